// The poolings: how one filter's responses at one voxel become output channels.
//
// A pooling is written once, for every pass on both back ends. V is a SIMD vector on the CPU and a number in
// a CUDA thread, and response j is r[j * kPitch]. A pooling has:
//
//   kName                         its name in Python
//   kKeeps                        what its backward pass needs of the forward pass
//   takes<Shape>()                whether it can pool that shape. nvcc 12 fails on a variable template here
//   channels(degree)              the number of output channels of one filter
//   sums(problem)                 the number of sums over space of one channel
//   forward(shape, r, epilogue)   hands the output channels to the epilogue
//   backward(shape, r, epilogue)  replaces the responses with their gradient
//
// The epilogue belongs to the pass. It knows where this filter's outputs at this voxel are stored, and counts
// channels from the filter's first. It ignores a channel that the last filter of a group drops.
//
//   p                             the problem
//   emit(channel, value)          adds the bias, then stores or sums. Returns where a gradient will flow
//   upstream(channel)             the gradient of what was emitted
//   upstream(channel, value)      the same, but zero where the ReLU stopped this value
//   mask()                        the voxel's weight in sums over space
//   add(sum, value)               adds to one of those sums
//
// For a pooling that tries orientations, it also has:
//
//   steering()                    the filter's coefficients for each coset
//   keeps_winner(), keep_winner(code), winner()
//                                 whether the winner is wanted, and how it is stored and read
//   chosen(), chosen_response(shape, r)
//                                 the orientation that won over the whole volume, and its response here
//   steer_backward(shape, winner, grad, r)
//                                 the transpose of steering to the winning orientation
#pragma once

#include <stdexcept>
#include <string>

#include "common/pooling/bispectrum.h"
#include "common/pooling/energy.h"
#include "common/pooling/global_maximum.h"
#include "common/pooling/maximum.h"

namespace lri {

template <class... Members>
struct PoolingList {
  template <class F>
  static LRI_INLINE void with(int index, F&& f) {
    int next = 0;
    ((next++ == index ? f(Members()) : void()), ...);
  }
  static int index_of(const std::string& name) {
    int index = 0;
    if (((name == Members::kName || (++index, false)) || ...)) return index;
    throw std::invalid_argument("there is no pooling named '" + name + "'");
  }
};

using Poolings = PoolingList<Maximum, GlobalMaximum, Energy, Bispectrum>;

// Calls f with the problem's pooling. The binding has made sure that it takes the shape.
template <class Shape, class F>
LRI_INLINE void with_pooling(const Problem& p, F&& f) {
  Poolings::with(p.pooling, [&](auto pooling) LRI_LAMBDA {
    if constexpr (decltype(pooling)::template takes<Shape>()) f(pooling);
  });
}

// Empty if the pooling has kernels for the problem's degree.
inline std::string why_not_pooled(const Problem& p) {
  bool pools = false;
  with_shape<kMaxDegree>(p,
                         [&](auto shape) { with_pooling<decltype(shape)>(p, [&](auto) { pools = true; }); });
  return pools ? "" : "this pooling has no kernels for degree " + std::to_string(p.degree);
}

}  // namespace lri
