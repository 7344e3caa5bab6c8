// Arithmetic that is written once: V is a SIMD vector on the CPU and a scalar in a CUDA thread.
#pragma once

#include <cmath>
#include <type_traits>

#include "common/shapes.h"

namespace lri {

template <class V>
LRI_INLINE V magnitude(V v) {
  if constexpr (std::is_same_v<V, float>) {
    return fabsf(v);
  } else if constexpr (std::is_same_v<V, double>) {
    return fabs(v);
  } else {
    using Bits = decltype(v < v);
    return V(Bits(v) & ~Bits(-V{}));
  }
}

// A NaN in both stays.
template <class V>
LRI_INLINE V larger(V candidate, V best) {
#ifdef __CUDA_ARCH__
  return fmax(candidate, best);
#else
  return candidate > best ? candidate : best;
#endif
}

// Turns the 2^kAxes mirror images of a tap into their sums of each parity. It is its own transpose.
template <int kAxes, class V>
LRI_INLINE void butterfly(V* v) {
  if constexpr (kAxes > 0) {
    constexpr int kHalf = 1 << (kAxes - 1);
    butterfly<kAxes - 1>(v);
    butterfly<kAxes - 1>(v + kHalf);
    LRI_UNROLL
    for (int i = 0; i < kHalf; ++i) {
      const V high = v[i], low = v[i + kHalf];
      v[i] = high + low;
      v[i + kHalf] = high - low;
    }
  }
}

}  // namespace lri
