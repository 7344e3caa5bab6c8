// Steers four orientations for the price of one. A half turn (a rotation by 180° about an axis) only changes
// the signs of the spherical harmonics, so the four orientations of a coset share one dot product.
#pragma once

#include "common/arithmetic.h"

namespace lri {

// The response to one coset's first rotation, split by character. Its half turns differ only in signs.
template <class V>
struct Quartet {
  V part[4];

  static LRI_INLINE Quartet empty() { return {{-V{}, -V{}, -V{}, -V{}}}; }  // adding to -0 is free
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
  LRI_INLINE V peak(bool half_turns, bool absolute) const {
    if (half_turns) return larger(pair(true, absolute), pair(false, absolute));
    return absolute ? magnitude(turned(0)) : turned(0);
  }
};

// A rotation's Wigner matrix acts on the spherical harmonics. It has a square block for each degree, and a
// table holds those blocks one after another.
LRI_INLINE constexpr int wigner_entries(int degree) {
  return (degree + 1) * (2 * degree + 1) * (2 * degree + 3) / 3;
}

// Where row j of that matrix starts. Its columns are the harmonics of the same degree n.
LRI_INLINE constexpr int wigner_row(int j, int n) {
  return wigner_entries(n - 1) + (j - n * n) * (2 * n + 1);
}

#ifndef __CUDA_ARCH__
// Keeps the compiler from fusing a part that is a single product into the sum that uses it. Each caller would
// then round in its own way, and inference would differ from training in the last bit.
template <class V>
LRI_INLINE void settle(V& part) {
#ifdef __AVX2__
  asm("" : "+v"(part));
#else
  asm("" : "+m"(part));
#endif
}

// A mirror image only negates the odd degrees, so the two cosets of a pair share their products.
template <int kPitch, class Shape, class V, class Rows, class F>
LRI_INLINE void each_mirrored_coset(Shape shape, const V* r, Rows steering, int cosets, F&& f) {
  for (int coset = 0; coset < cosets; coset += 2, steering += 2 * padded(shape.responses())) {
    Quartet<V> even = Quartet<V>::empty(), odd = even, both[2];
    shape.each([&](Term t) LRI_LAMBDA {
      (t.degree % 2 ? odd : even).part[character(t.parity)] += steering[t.response] * r[t.response * kPitch];
    });
    LRI_UNROLL
    for (int k = 0; k < 4; ++k) {
      settle(even.part[k]), settle(odd.part[k]);
      both[0].part[k] = even.part[k] + odd.part[k], both[1].part[k] = even.part[k] - odd.part[k];
    }
    f(coset, both[0]);
    f(coset + 1, both[1]);
  }
}
#endif

// Calls f(coset, quartet) for each coset of one filter, whose responses are r[0], r[kPitch], ...
// steering[coset * padded(responses) + j] is a number, or a vector where each lane has a filter of its own.
template <int kPitch, class Shape, class V, class Rows, class Settings, class F>
LRI_INLINE void each_coset(Shape shape, const V* r, Rows steering, const Settings& p, F&& f) {
  if constexpr (Shape::kSteerable) {
#ifndef __CUDA_ARCH__
    if constexpr (!std::is_arithmetic_v<V>) {
      if (p.mirrors) return each_mirrored_coset<kPitch>(shape, r, steering, p.cosets, f);
    }
#endif
    LRI_ROLLED
    for (int coset = 0, cosets = p.cosets; coset < cosets; ++coset, steering += padded(shape.responses())) {
      Quartet<V> quartet = Quartet<V>::empty();
      shape.each([&](Term t) LRI_LAMBDA {
        quartet.part[character(t.parity)] += steering[t.response] * r[t.response * kPitch];
      });
#ifndef __CUDA_ARCH__
      for (int k = 0; Shape::kDegree == 1 && k < 4; ++k) settle(quartet.part[k]);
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

// Coset c of the right angles takes axis a from this axis, and negates all three if the permutation is odd.
// That is the order of `right_angles` in lri_cuda/_geometry/rotations.py.
LRI_INLINE constexpr int source_axis(int coset, int a) {
  const int first = coset / 2, second = coset % 2 ? (first == 2 ? 1 : 2) : (first == 0 ? 1 : 0);
  return a == 0 ? first : a == 1 ? second : 3 - first - second;
}
LRI_INLINE constexpr bool is_odd(int coset) {
  return (source_axis(coset, 0) + 1) % 3 != source_axis(coset, 1);
}

// Up to degree 2, the right angles' 54 steering values are 13 numbers with signs, which fit in registers.
template <class V>
struct RightAngles {
  V constant, along[3], across[3];  // degree 1 along an axis, and the product of the other two axes
  V axial[3], planar[3];            // harmonics 6 and 8, by the axis that becomes the third

  // From the table of all cosets.
  static LRI_INLINE RightAngles of(const V* rows, bool mirrors) {
    const int row = padded(9) << mirrors;
    return {rows[0],
            {rows[3], rows[1], rows[2]},
            {rows[5], rows[7], rows[4]},
            {rows[3 * row + 6], rows[4 * row + 6], rows[6]},
            {rows[3 * row + 8], rows[4 * row + 8], rows[8]}};
  }
};

template <int kPitch, class V, class Settings, class F>
LRI_INLINE void each_coset(Harmonics<2>, const V* r, RightAngles<V> c, const Settings&, F&& f) {
  constexpr int kAlong[3] = {3, 1, 2}, kAcross[3] = {5, 7, 4};
  LRI_UNROLL
  for (int index = 0; index < 6 << Settings::mirrors; ++index) {
    const int coset = index >> Settings::mirrors, third = source_axis(coset, 2);
    const V sign = is_odd(coset) ? -1 : 1, odd_sign = Settings::mirrors && index % 2 ? -sign : sign;
    Quartet<V> quartet{
        {c.constant * r[0] + c.axial[third] * r[6 * kPitch] + sign * c.planar[third] * r[8 * kPitch]}};
    LRI_UNROLL
    for (int a = 0; a < 3; ++a) {
      const int from = source_axis(coset, a);
      quartet.part[a + 1] =
          c.across[from] * r[kAcross[a] * kPitch] + odd_sign * c.along[from] * r[kAlong[a] * kPitch];
    }
    f(index, quartet);
  }
}

}  // namespace lri
