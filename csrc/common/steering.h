// Steers four orientations for the price of one: a half turn only changes the signs of responses.
#pragma once

#include "common/arithmetic.h"

namespace lri {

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

// A rotation's matrix on the harmonics has a square block for each degree. A table holds them one after
// another.
LRI_INLINE constexpr int turn_entries(int degree) {
  return (degree + 1) * (2 * degree + 1) * (2 * degree + 3) / 3;
}

// Where row j of that matrix starts. Its columns are the harmonics of the same degree n.
LRI_INLINE constexpr int turn_row(int j, int n) { return turn_entries(n - 1) + (j - n * n) * (2 * n + 1); }

// Calls f(coset, quartet) for each coset of one filter, whose responses are r[0], r[kPitch], ...
// steering[coset * padded(responses) + j] is a number, or a vector where each lane has a filter of its own.
template <int kPitch, class Shape, class V, class Rows, class F>
LRI_INLINE void each_coset(Shape shape, const V* r, Rows steering, int cosets, F&& f) {
  if constexpr (Shape::kSteerable) {
    for (int coset = 0; coset < cosets; ++coset, steering += padded(shape.responses())) {
      Quartet<V> quartet{{-V{}, -V{}, -V{}, -V{}}};  // adding to -0 is free
      shape.each([&](Term t) LRI_LAMBDA {
        quartet.part[character(t.parity)] += steering[t.response] * r[t.response * kPitch];
      });
#ifndef __CUDA_ARCH__
      // A part that is a lone product could be fused into its use, and each caller would round in its own
      // way.
      if constexpr (Shape::kDegree == 1) asm("" : "+m"(quartet));
#endif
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

}  // namespace lri
