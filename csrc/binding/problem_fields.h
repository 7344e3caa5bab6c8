// Reads a problem from Python's dict, and refuses one that the kernels could not run safely.
#pragma once

#include <pybind11/stl.h>

#include <array>

#include "binding/tensors.h"
#include "common/pooling.h"
#include "common/stencils.h"

namespace lri {

inline void require(bool holds, const char* message) {
  if (!holds) throw py::value_error(message);
}

// The enumerator whose position is that of the field's value among the names.
template <class Enum>
Enum named(const py::dict& fields, const char* field, std::initializer_list<const char*> names) {
  const auto value = fields[field].cast<std::string>();
  const auto found = std::find(names.begin(), names.end(), value);
  if (found == names.end())
    throw py::value_error("there is no " + std::string(field) + " named '" + value + "'");
  return Enum(found - names.begin());
}

inline Problem read_problem(const py::dict& fields) {
  const auto number = [&](const char* name) { return fields[name].cast<int>(); };
  const auto flag = [&](const char* name) { return fields[name].cast<bool>(); };
  Problem p{};
  p.family = named<Family>(fields, "family", {"harmonic", "free"});
  p.path = named<Path>(fields, "path", {"direct", "moments", "general", "mixed"});
  p.dtype = named<Dtype>(fields, "dtype", {"float32", "float64", "float16", "bfloat16"});
  p.pooling = Poolings::index_of(fields["pooling"].cast<std::string>());
  p.absolute = flag("absolute"), p.relu = flag("relu"), p.klein = flag("klein");
  p.summed = flag("summed"), p.masked = flag("masked"), p.ball = flag("ball");
  p.mirrors = flag("mirrors"), p.right_angles = flag("right_angles"), p.depthwise = flag("depthwise");
  p.option = number("option");
  p.profiles = number("profiles");
  p.batch = fields["batch"].cast<int64_t>();
  p.groups = number("groups"), p.channels = number("channels");
  p.filters = number("filters"), p.outputs = number("outputs");
  p.degree = number("degree"), p.knots = number("knots"), p.cosets = number("cosets"),
  p.taps = number("taps");
  const std::pair<const char*, int*> triples[] = {{"input", p.in},        {"output", p.out},
                                                  {"kernel", p.kernel},   {"stride", p.stride},
                                                  {"padding", p.padding}, {"dilation", p.dilation}};
  for (const auto& [name, values] : triples) {
    const auto triple = fields[name].cast<std::array<int, 3>>();
    for (int a = 0; a < 3; ++a) {
      require(triple[a] >= (values == p.padding ? 0 : 1), "a size is not positive");
      require(values != p.kernel || triple[a] < 64, "the kernel is too large");
      values[a] = triple[a];
    }
  }
  require(p.batch > 0 && p.groups > 0 && p.channels > 0 && p.outputs > 0 && p.cosets > 0 && p.taps > 0 &&
              p.knots > 0,
          "a count is not positive");
  require(p.degree >= 0 && p.degree <= kMaxDegree, "the degree is out of range");
  const bool free = p.family == Family::kFree;
  require(!p.mirrors || p.cosets % 2 == 0, "mirrors come in pairs");
  const int proper = p.cosets >> p.mirrors;
  require(!free || proper == 1 || proper == 6, "free filters have 1 or 6 cosets, or as many pairs");
  require(!p.depthwise || (p.mixed() && p.groups == 1 && p.channels == 1), "this is no depthwise problem");
  require(free ? p.kernel[0] == p.kernel[1] && p.kernel[0] == p.kernel[2]
               : p.profiles == 1 || p.profiles == p.degree + 1,
          "the weights' shape is wrong");
  require(!p.right_angles || (p.klein && proper == 6), "the right angles are 6 cosets");
  Poolings::with(p.pooling, [&](auto pooling) {
    using Pooling = decltype(pooling);
    require(!free || Pooling::template kTakes<Cosets<6>>, "this pooling takes no free filters");
    p.keeps = Pooling::kKeeps, p.filter_outputs = Pooling::channels(p.degree),
    p.channel_sums = Pooling::sums(p);
  });
  require(p.filters == ceil_div(p.outputs, p.filter_outputs), "filters and outputs disagree");
  require(p.keeps != Keeps::kChoice || p.summed, "this pooling needs sums over space");
  p.last_step = p.mixed() && marches(p) ? last_step(p.knots) : 1;
  return p;
}

}  // namespace lri
