// The poolings: how one filter's responses at one voxel become output channels.
//
// A pooling is written once, for both back ends and every path. V is a SIMD vector on the CPU and a number in
// a CUDA thread, and response j is r[j * kPitch]. A pooling has
//
//   kName, kKeeps             its name in Python, and what its backward pass needs of the forward pass
//   kTakes<Shape>             whether it can pool responses of that shape
//   channels(degree)          the output channels of one filter
//   sums(problem)             the sums over space of one channel
//   forward(shape, r, site)
//   backward(shape, r, site)  which replaces the responses with their gradient
//
// The site is the path's view of that filter and voxel. Its channels count from the filter's first.
//
//   p                         the problem
//   emit(channel, value)      adds the bias, then stores or sums. Returns where a gradient flows
//   upstream(channel)         the gradient of what was emitted, and with a second argument, the emitted
//   value,
//                             also through the ReLU. Both ignore a channel that the last filter drops
//   mask(), add(sum, value)   the voxel's share in sums over space, and a way to add to them
//
// and for a pooling that tries orientations
//
//   steering()                the filter's coefficients for each coset
//   keeps_winner(), keep_winner(code), winner()
//   chosen(), chosen_response(shape, r)   the orientation that won over the whole volume
//   unsteer(shape, winner, grad, r)       the transpose of steering to one orientation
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
    if constexpr (decltype(pooling)::template kTakes<Shape>) f(pooling);
  });
}

}  // namespace lri
