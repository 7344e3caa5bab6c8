// The stencils of the mixed path: from a filter's mixed maps to its responses, and back.
//
// A stencil is written once, for both back ends. It works on one row of `count` voxels along W, and has:
//
//   Shape                  the shape of the responses that it gives
//   takes(problem)         whether it can serve this problem
//   kSlides                whether it slides along the row, and loads each column of neighbours only once
//   kState                 how many values it keeps alive, which decides a CUDA kernel's registers
//   forward(p, buffers, view, count, emit)
//                          calls emit(voxel, responses) for each output in turn
//   prepare_backward(r)    turns the responses' gradient into the form that `backward` reads
//   backward(p, buffers, view, count, store)
//                          the transpose of `forward`, as a gather: it calls store(voxel, map, gradient)
#pragma once

#include <string>

#include "common/stencils/box.h"
#include "common/stencils/shells.h"
#include "common/stencils/turned.h"

namespace lri {

constexpr int kShellDegree = 4;  // the highest degree that has a stencil

// Calls f with the first of the stencils that takes the problem, and says whether there is one.
template <class... Stencils, class F>
bool with_first(const MixedProblem& p, F&& f) {
  return ((Stencils::takes(p) && (f(Stencils()), true)) || ...);
}

// Calls f with the problem's stencil for sums of type T. The stencils of a fixed size serve float32 alone.
template <class T, class F>
bool with_stencil(const MixedProblem& p, F&& f) {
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

// Whether the problem's stencil slides along its rows.
inline bool slides(const MixedProblem& p) {
  bool result = false;
  if (p.dtype != Dtype::kFloat64) with_stencil<float>(p, [&](auto stencil) { result = stencil.kSlides; });
  return result;
}

inline MixedProblem mixed_problem(const Problem& problem) {
  MixedProblem p{problem, 1};
  if (slides(p)) p.last_step = last_step(p.knots);
  return p;
}

// Empty if there is a stencil and a pooling for the problem.
inline std::string why_not_mixed(const MixedProblem& p) {
  if (p.keeps == Keeps::kChoice) return "global pooling has no kernels that mix first";
  if (p.family == Family::kFree && p.mirrors)
    return "free filters with mirrors have no kernels that mix first";
  for (int a = 0; a < 3; ++a) {
    if (int64_t(p.out[a]) * p.stride[a] > INT32_MAX) return "the input is too long to mix first";
  }
  return with_stencil<double>(p, [](auto) {}) ? "" : "this degree has no kernels that mix first";
}

}  // namespace lri
