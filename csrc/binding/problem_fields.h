// Reads a problem and a device from Python, and refuses a problem that the kernels could not run safely.
#pragma once

#include <pybind11/stl.h>

#include <array>

#include "binding/tensors.h"
#include "common/pooling.h"

namespace lri {

template <class Enum>
Enum named(const std::string& name, const char* what, const std::map<std::string, Enum>& values) {
  const auto found = values.find(name);
  if (found == values.end())
    throw py::value_error("there is no " + std::string(what) + " named '" + name + "'");
  return found->second;
}

inline Dtype dtype_named(const std::string& name) {
  return named<Dtype>(name, "dtype",
                      {{"float32", Dtype::kFloat32},
                       {"float64", Dtype::kFloat64},
                       {"float16", Dtype::kFloat16},
                       {"bfloat16", Dtype::kBFloat16}});
}

inline Device read_device(py::handle device) {
  const auto number = [&](const char* name) { return device.attr(name).cast<int>(); };
  return {number("number"),
          device.attr("simd").cast<std::string>(),
          std::max(number("threads"), 1),
          number("capability"),
          number("processors"),
          number("shared_limit"),
          device.attr("tf32").cast<bool>()};
}

inline Problem read_problem(const py::dict& fields) {
  const auto number = [&](const char* name) { return fields[name].cast<int>(); };
  const auto flag = [&](const char* name) { return fields[name].cast<bool>(); };
  const auto text = [&](const char* name) { return fields[name].cast<std::string>(); };
  Problem p{};
  p.family =
      named<Family>(text("family"), "family", {{"harmonic", Family::kHarmonic}, {"free", Family::kFree}});
  p.dtype = dtype_named(text("dtype"));
  p.pooling = Poolings::index_of(text("pooling"));
  p.absolute = flag("absolute"), p.relu = flag("relu"), p.half_turns = flag("half_turns");
  p.summed = flag("summed"), p.masked = flag("masked"), p.ball = flag("ball");
  p.mirrors = flag("mirrors"), p.right_angles = flag("right_angles");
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
  const int proper = p.mirrors ? p.cosets / 2 : p.cosets;
  require(!free || proper == 1 || proper == 6, "free filters have 1 or 6 cosets, or as many pairs");
  require(free ? p.kernel[0] == p.kernel[1] && p.kernel[0] == p.kernel[2]
               : p.profiles == 1 || p.profiles == p.degree + 1,
          "the weights' shape is wrong");
  require(!p.right_angles || (p.half_turns && proper == 6), "the right angles are 6 cosets");
  Poolings::with(p.pooling, [&](auto pooling) {
    using Pooling = decltype(pooling);
    require(!free || Pooling::template takes<Cosets<6>>(), "this pooling takes no free filters");
    p.keeps = Pooling::kKeeps, p.filter_outputs = Pooling::channels(p.degree),
    p.channel_sums = Pooling::sums(p);
  });
  require(p.filters == ceil_div(p.outputs, p.filter_outputs), "filters and outputs disagree");
  require(p.keeps != Keeps::kChoice || p.summed, "this pooling needs sums over space");
  return p;
}

}  // namespace lri
