// Folding, steering and energy, written once: V is a SIMD vector on the CPU and a scalar in a CUDA thread.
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

// Keeps a NaN in `best`.
template <class V>
LRI_INLINE V larger(V candidate, V best) {
  return candidate > best ? candidate : best;
}

// Turns the 2^kAxes mirror images of a tap into their sums of each parity. It is its own transpose.
template <int kAxes, class V>
LRI_INLINE void butterfly(V* v) {
  if constexpr (kAxes > 0) {
    constexpr int kHalf = 1 << (kAxes - 1);
    butterfly<kAxes - 1>(v);
    butterfly<kAxes - 1>(v + kHalf);
    for (int i = 0; i < kHalf; ++i) {
      const V high = v[i], low = v[i + kHalf];
      v[i] = high + low;
      v[i + kHalf] = high - low;
    }
  }
}

// The response to one coset's first rotation, split by character. Its half turns differ only in signs.
template <class V>
struct Quartet {
  V part[4];

  LRI_INLINE V turned(int half_turn) const {
    const V head = half_turn < 2 ? part[0] + part[1] : part[0] - part[1];
    const V tail = half_turn < 2 ? part[2] + part[3] : part[2] - part[3];
    return half_turn % 2 ? head - tail : head + tail;
  }
  // The larger response of half turns 0 and 1, or of 2 and 3.
  LRI_INLINE V pair(bool second, bool absolute) const {
    const V head = second ? part[0] - part[1] : part[0] + part[1];
    const V tail = second ? part[2] - part[3] : part[2] + part[3];
    return (absolute ? magnitude(head) : head) + magnitude(tail);
  }
  LRI_INLINE V peak(bool klein, bool absolute) const {
    if (klein) return larger(pair(true, absolute), pair(false, absolute));
    return absolute ? magnitude(turned(0)) : turned(0);
  }
};

// Calls f(coset, quartet) for each coset of one filter, whose responses are r[0], r[kPitch], ...
template <int kPitch, class Shape, class V, class T, class F>
LRI_INLINE void each_coset(Shape shape, const V* r, const T* steering, int cosets, F&& f) {
  if constexpr (Shape::kSteerable) {
    for (int coset = 0; coset < cosets; ++coset, steering += padded(shape.responses())) {
      Quartet<V> quartet{{-V{}, -V{}, -V{}, -V{}}};  // adding to -0 is free
      shape.each([&](Term t) LRI_LAMBDA {
        quartet.part[character(t.parity)] += steering[t.response] * r[t.response * kPitch];
      });
      f(coset, quartet);
    }
  } else {
    shape.each([&](Term t) LRI_LAMBDA {
      const V* first = r + t.response * kPitch;
      if (t.entry % 8 == 0)
        f(t.entry / 8, Quartet<V>{{first[0], first[kPitch], first[2 * kPitch], first[3 * kPitch]}});
    });
  }
}

template <class V>
struct Strongest {
  V value, code;  // the code is that of Buffers::winner
};

// The maximum over orientations; the first of equals wins. A NaN reaches every coset, so it stays.
template <bool kIndexed, int kPitch, class Shape, class V, class T>
LRI_INLINE Strongest<V> strongest(Shape shape, const V* r, const T* steering, int cosets, bool klein,
                                  bool absolute) {
  const V zero{}, one = zero + T(1);
  V value{}, index{};
  Quartet<V> kept{};
  each_coset<kPitch>(shape, r, steering, cosets, [&](int coset, const Quartet<V>& quartet) LRI_LAMBDA {
    const V peak = quartet.peak(klein, absolute);
    if (coset == 0) {
      value = peak;
      kept = quartet;
      return;
    }
    if constexpr (kIndexed) {
      const auto wins = peak > value;
      index = wins ? T(coset) - zero : index;
      for (int k = 0; k < 4; ++k) kept.part[k] = wins ? quartet.part[k] : kept.part[k];
    }
    value = larger(peak, value);
  });
  if constexpr (!kIndexed) return {value, zero};

  V head = kept.turned(0);
  if (klein) {
    const auto second = kept.pair(true, absolute) > kept.pair(false, absolute);
    head = second ? kept.part[0] - kept.part[1] : kept.part[0] + kept.part[1];
    V tail = second ? kept.part[2] - kept.part[3] : kept.part[2] + kept.part[3];
    if (absolute) tail = head < zero ? -tail : tail;
    index = T(4) * index + (second ? one + one : zero) + (tail < zero ? one : zero);
  }
  V code = one + T(2) * index;
  if (absolute) code = value == zero ? zero : code + (head < zero ? one : zero);
  return {value, code};
}

// The energy of each degree.
template <int kPitch, class Shape, class V>
LRI_INLINE void energies(Shape shape, const V* r, V* energy) {
  // Only degree 0 reads the centre tap. Starting from r - r passes a NaN there on to the others.
  for (int n = 0; n <= shape.degree(); ++n) energy[n] = r[0] - r[0];
  shape.each([&](Term t) LRI_LAMBDA { energy[t.degree] += r[t.response * kPitch] * r[t.response * kPitch]; });
}

}  // namespace lri
