// The stencils of the mixed path: from a filter's mixed maps to its responses, and back.
//
// A stencil is written once, for both back ends. It works on one row of `count` voxels along W, and has
//
//   Shape, takes(problem)
//   kMarches, kState                     the kind of its table along the row, and the values that it keeps
//   live respond(p, buffers, view, count, emit)   calls emit(voxel, responses) for each output in turn
//   before_spread(r)                     turns the responses' gradient into what `spread` reads
//   spread(p, buffers, view, count, store)   the transpose, as a gather: store(voxel, map, its gradient)
#pragma once

#include <string>

#include "common/stencils/box.h"
#include "common/stencils/shells.h"
#include "common/stencils/turned.h"

namespace lri {

constexpr int kShellDegree = 4;  // the highest that has a stencil

// Calls f with the first of the stencils that takes the problem, and says whether there is one.
template <class... Stencils, class F>
bool with_first(const Problem& p, F&& f) {
  return ((Stencils::takes(p) && (f(Stencils()), true)) || ...);
}

// The stencils of one size serve float32 sums alone.
template <class T, class F>
bool with_stencil(const Problem& p, F&& f) {
  if (p.family == Family::kFree) {
    if constexpr (sizeof(T) == 4) {
      if (with_first<TurnedCube>(p, f)) return true;
    }
    return with_first<Turned<1>, Turned<6>>(p, f);
  }
  if constexpr (sizeof(T) == 4) {
    if (with_first<Box<3, 3, 3, 2>, Box<1, 3, 3, 2>, Box<4, 4, 4, 3>, Box<5, 5, 5, 2>, Box<5, 5, 5, 3>>(p, f))
      return true;
  }
  return with_first<Shells<0>, Shells<1>, Shells<2>, Shells<3>, Shells<kShellDegree>>(p, f);
}

inline bool marches(const Problem& p) {
  bool result = false;
  if (p.dtype != Dtype::kFloat64) with_stencil<float>(p, [&](auto stencil) { result = stencil.kMarches; });
  return result;
}

inline std::string why_not_mixed(const Problem& p) {
  if (p.keeps == Keeps::kChoice) return "global pooling has no kernels that mix first";
  if (p.family == Family::kFree && p.mirrors)
    return "free filters with mirrors have no kernels that mix first";
  for (int a = 0; a < 3; ++a) {
    if (int64_t(p.out[a]) * p.stride[a] > INT32_MAX) return "the input is too long to mix first";
  }
  return with_stencil<double>(p, [](auto) {}) ? "" : "this degree has no kernels that mix first";
}

}  // namespace lri
