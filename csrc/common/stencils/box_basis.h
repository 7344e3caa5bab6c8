// The basis of a box kernel up to degree 3, at compile time. lri_cuda/_geometry/basis.py defines it.
#pragma once

#include "common/shapes.h"

namespace lri {

constexpr double root(double square) {
  double x = square > 1 ? square : 1;
  for (int i = 0; i < 12; ++i) x = (x + square / x) / 2;
  return square > 0 ? x : 0;
}

// Times the root of 4 pi, at a point of the unit sphere.
constexpr double low_harmonic(int j, double x, double y, double z) {
  const double polynomials[] = {1,
                                y,
                                z,
                                x,
                                x * y,
                                y * z,
                                3 * z * z - 1,
                                x * z,
                                x * x - y * y,
                                y * (3 * x * x - y * y),
                                x * y * z,
                                y * (5 * z * z - 1),
                                z * (5 * z * z - 3),
                                x * (5 * z * z - 1),
                                z * (x * x - y * y),
                                x * (x * x - 3 * y * y)};
  const double squared_norms[] = {1,    3,     3,   3,     15,   15,    1.25,  15,
                                  3.75, 4.375, 105, 2.625, 1.75, 2.625, 26.25, 4.375};
  return root(squared_norms[j]) * polynomials[j];
}

constexpr int box_knots(int d, int h, int w) {
  int last = 0;
  while (4 * last * last < (d - 1) * (d - 1) + (h - 1) * (h - 1) + (w - 1) * (w - 1)) ++last;
  return last + 1;
}

// With three knots, the maps are those of radii 0, 1 and the root of 2, in place of 2. They span the same
// profiles, but the taps at that radius then read one map and not two.
constexpr double last_step(int knots) { return knots == 3 ? root(2) - 1 : 1; }

template <int kD, int kH, int kW, int kDegree>
struct BoxBasis {
  static constexpr int kKnots = box_knots(kD, kH, kW), kResponses = (kDegree + 1) * (kDegree + 1);
  static constexpr int kRows = (kH + 1) / 2, kColumns = (kD + 1) / 2 * kRows, kAlong = (kW + 1) / 2;
  // On the positive octant. A column is a place along D and H.
  double value[kKnots][kResponses][kColumns][kAlong] = {};

  constexpr BoxBasis() {
    double sums[kKnots][kResponses] = {};
    for (int tap = 0; tap < kColumns * kAlong; ++tap) {
      const int column = tap / kAlong, u = tap % kAlong;
      const double x = column / kRows + (kD % 2 ? 0 : 0.5), y = column % kRows + (kH % 2 ? 0 : 0.5),
                   z = u + (kW % 2 ? 0 : 0.5);
      const double radius = root(x * x + y * y + z * z), unit = radius > 0 ? 1 / radius : 0;
      for (int j = 0; j < (radius > 0 ? kResponses : 1); ++j) {
        const double harmonic = low_harmonic(j, x * unit, y * unit, z * unit) / root(kD * kH * kW);
        for (int q = 0; q < kKnots; ++q) {
          const double at = radius > 1 ? 1 + (radius - 1) / last_step(kKnots) : radius;  // counted in knots
          const int below = smaller(int(at), kKnots - 2);
          const double hat = q == below ? below + 1 - at : q == below + 1 ? at - below : 0;
          value[q][j][column][u] = hat * hat > 1e-18 ? hat * harmonic : 0;
          sums[q][j] += value[q][j][column][u] * (x > 0 ? 2 : 1) * (y > 0 ? 2 : 1) * (z > 0 ? 2 : 1);
        }
      }
    }
    for (int q = 0; q < kKnots; ++q) {
      for (int j = 1; j < kResponses; ++j) {
        const double mean = harmonic_term(j).parity == 0 && sums[q][0] != 0 ? sums[q][j] / sums[q][0] : 0;
        for (int tap = 0; tap < kColumns * kAlong; ++tap) {
          double& v = value[q][j][tap / kAlong][tap % kAlong];
          v -= mean * value[q][0][tap / kAlong][tap % kAlong];
          if (v * v < 1e-24) v = 0;
        }
      }
    }
  }
};

template <int kD, int kH, int kW, int kDegree>
inline constexpr BoxBasis<kD, kH, kW, kDegree> kBoxBasis;

}  // namespace lri
