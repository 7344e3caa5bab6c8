// Shell moments of a 3 x 3 x 3 kernel up to degree 2, the commonest in a U-Net, without leaving the
// registers.
#pragma once

#include "cpu/bricks/vectors.h"

namespace lri::cpu::LRI_VARIANT::bricks {

// Along the axis with this step, (low, centre, high) becomes (difference, centre, sum). It is its own
// transpose.
template <int kStep, int kSize, class V>
LRI_INLINE void fold_axis(V (&v)[kSize]) {
  LRI_UNROLL
  for (int line = 0; line < kSize / 3; ++line) {
    const int first = line / kStep * 3 * kStep + line % kStep;
    const V low = v[first], high = v[first + 2 * kStep];
    v[first] = high - low;
    v[first + 2 * kStep] = high + low;
  }
}

// Calls f(index among the folded sums, shell, factor) for each tap at which a harmonic is not zero.
template <class F>
LRI_INLINE void each_cube_tap(Term t, F&& f) {
  LRI_UNROLL
  for (int tap = 0; tap < 8; ++tap) {
    const auto digit = [&](int a) LRI_LAMBDA { return tap >> a & 1 ? (t.parity >> a & 1 ? 0 : 2) : 1; };
    if (cube_factor(t, tap)) f(9 * digit(0) + 3 * digit(1) + digit(2), cube_shell(tap), cube_factor(t, tap));
  }
}

// Calls f(feature row, shell, index of its weight) for each knot that sees a harmonic on a shell.
template <class Shape, class F>
LRI_INLINE void each_cube_weight(Term t, F&& f) {
  bool present[4] = {};
  each_cube_tap(t, [&](int, int shell, int) LRI_LAMBDA { present[shell] = true; });
  LRI_UNROLL
  for (int item = 0; item < 12; ++item) {
    const int knot = item / 4, shell = item % 4;
    const bool sees = knot == 0 ? shell == 0 : shell >= knot;  // the shells lie at 0, 1, √2 and √3
    if (sees && present[shell])
      f(knot ? 1 + (knot - 1) * Shape::kResponses + t.entry : 0, shell, 12 * t.entry + item);
  }
}

// Distances between taps in the staged input, in bytes.
struct CubePitch {
  int64_t deep, down, along;

  explicit CubePitch(const Plan& plan)
      : deep(int64_t(Variant::kVectorBytes) * plan.axis[0].tap * plan.axis[1].extent() *
             plan.axis[2].extent()),
        down(int64_t(Variant::kVectorBytes) * plan.axis[1].tap * plan.axis[2].extent()),
        along(int64_t(Variant::kVectorBytes) * plan.axis[2].tap) {}

  template <class V>
  LRI_INLINE V* line(V* first, int d, int h) const {
    return address(&at_byte(first, d * deep + h * down), 0);
  }
};

// 27 sums would not fit in the registers, so it takes the three planes of the folded cube one by one.
template <class Shape, class T>
__attribute__((noinline)) void cube_moments(Shape shape, const Plan& plan, const T* weights,
                                            const Vec<T>* staged, const int32_t* positions, Vec<T>* moments) {
  using V = Vec<T>;
  const CubePitch pitch(plan);
#pragma GCC unroll 1
  for (int v = 0; v < kRun; ++v, ++moments) {
    V shells[Shape::kResponses][4];
    shape.each([&](Term t) LRI_LAMBDA {
      for (V& shell : shells[t.entry]) shell = -V{};
    });
    LRI_UNROLL
    for (int plane = 0; plane < 3; ++plane) {
      const V* first = staged + positions[v];
      asm volatile("" : "+r"(first));  // load again, rather than hold the last plane's inputs
      V sums[9];
      LRI_UNROLL
      for (int h = 0; h < 3; ++h) {
        const V *low = pitch.line(first, plane == 1, h), *high = pitch.line(first, 2, h);
        LRI_UNROLL
        for (int w = 0; w < 3; ++w) {
          const V value = at_byte(low, w * pitch.along);
          sums[3 * h + w] = plane == 1   ? value
                            : plane == 0 ? at_byte(high, w * pitch.along) - value
                                         : at_byte(high, w * pitch.along) + value;
        }
      }
      fold_axis<1>(sums);
      fold_axis<3>(sums);
      shape.each([&](Term t) LRI_LAMBDA {
        each_cube_tap(t, [&](int i, int shell, int factor) LRI_LAMBDA {
          if (i / 9 == plane) shells[t.entry][shell] += T(factor) * sums[i % 9];
        });
        if (plane != (t.parity & 1 ? 0 : 2)) return;  // a later plane has more of this harmonic
        V total{};
        int last = -1;
        each_cube_weight<Shape>(t, [&](int row, int shell, int w) LRI_LAMBDA {
          total =
              row == last ? total + weights[w] * shells[t.entry][shell] : weights[w] * shells[t.entry][shell];
          moments[(last = row) * kRun] = total;
        });
      });
    }
  }
}

// The transpose of `cube_moments`.
template <class Shape, class T>
__attribute__((noinline)) void cube_moments_backward(Shape shape, const Plan& plan, const T* weights,
                                                     const Vec<T>* moments, const int32_t* positions,
                                                     Vec<T>* __restrict staged) {
  using V = Vec<T>;
  const CubePitch pitch(plan);
#pragma GCC unroll 1
  for (int v = 0; v < kRun; ++v, ++moments) {
    V sums[27];
    _Pragma("GCC unroll 27") for (V& sum : sums) sum = -V{};
    const T* weight = address(weights, 0);
    shape.each([&](Term t) LRI_LAMBDA {
      V shells[4] = {-V{}, -V{}, -V{}, -V{}};
      each_cube_weight<Shape>(
          t, [&](int row, int shell, int w) LRI_LAMBDA { shells[shell] += weight[w] * moments[row * kRun]; });
      each_cube_tap(t,
                    [&](int i, int shell, int factor) LRI_LAMBDA { sums[i] += T(factor) * shells[shell]; });
    });
    fold_axis<9>(sums);
    LRI_UNROLL
    for (int d = 0; d < 3; ++d) {
      V plane[9];
      LRI_UNROLL
      for (int i = 0; i < 9; ++i) plane[i] = sums[9 * d + i];
      fold_axis<3>(plane);
      fold_axis<1>(plane);
      LRI_UNROLL
      for (int i = 0; i < 9; ++i)
        at_byte(pitch.line(staged + positions[v], d, i / 3), i % 3 * pitch.along) += plane[i];
    }
  }
}

// Calls f with the shape, if the plan is for a small cube.
template <class F>
LRI_INLINE bool with_small_cube(const Plan& plan, F&& f) {
  if (plan.cube_weights.empty()) return false;
  plan.problem.degree == 2   ? f(Harmonics<2>())
  : plan.problem.degree == 1 ? f(Harmonics<1>())
                             : f(Harmonics<0>());
  return true;
}

}  // namespace lri::cpu::LRI_VARIANT::bricks
