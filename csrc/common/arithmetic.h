// Arithmetic that is written once: V is a SIMD vector on the CPU and a scalar in a CUDA thread.
#pragma once

#include <cmath>
#include <cstring>
#include <type_traits>

#include "common/shapes.h"

namespace lri {

// The type of one lane, and integers of a value's shape.
template <class V, bool = std::is_arithmetic_v<V>>
struct Parts {
  using Number = V;
  using Bits = std::conditional_t<sizeof(V) == 4, int32_t, int64_t>;
};
template <class V>
struct Parts<V, false> {
  using Number = std::decay_t<decltype(V{}[0])>;
  using Bits = decltype(V{} < V{});
};
template <class V>
using Number = typename Parts<V>::Number;

template <class To, class From>
LRI_INLINE To from_bits(From from) {
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

template <class V>
LRI_INLINE typename Parts<V>::Bits bits_of(V v) {
  return from_bits<typename Parts<V>::Bits>(v);
}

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
