// The integrals of three real harmonics over the sphere (Gaunt's coefficients), worked out by the compiler.
#pragma once

#include <utility>

#include "common/problem.h"

namespace lri {

// Calls f(a, b, c) for the triples of degrees that have an integral, in the order of their channels.
template <class F>
LRI_INLINE constexpr void each_triple(int degree, F&& f) {
  for (int c = 0; c <= degree; ++c) {
    for (int b = 0; b <= c; ++b) {
      for (int a = c - b; a <= b; a += 2) f(a, b, c);
    }
  }
}

namespace gaunt {

constexpr double kPi = 3.14159265358979323846;

LRI_INLINE constexpr double factorial(int n) {
  double result = 1;
  while (n > 1) result *= n--;
  return result;
}

LRI_INLINE constexpr double root(double square) {
  double result = square + 1;
  for (int step = 0; step < 40; ++step) result = (result + square / result) / 2;
  return result;
}

// By Rodrigues' formula, Legendre's function is sin^order times a polynomial in z. This is its factor of
// z^(2k - n - order).
LRI_INLINE constexpr double legendre(int n, int order, int k) {
  return ((n - k) % 2 ? -1 : 1) * factorial(2 * k) /
         ((1 << n) * factorial(k) * factorial(n - k) * factorial(2 * k - n - order));
}

// The integral of z^power (1 - z²)^rings from -1 to 1, for an even power.
LRI_INLINE constexpr double moment(int power, int rings) {
  double result = 2.0 / (power + 1);
  for (int i = 1; i <= rings; ++i) result *= 2.0 * i / (power + 1 + 2 * i);
  return result;
}

LRI_INLINE constexpr double integral(const int (&n)[3], const int (&m)[3]) {
  int order[3] = {}, sines = 0;
  double square = 1, around = 0, along = 0;
  for (int i = 0; i < 3; ++i) order[i] = m[i] < 0 ? -m[i] : m[i], sines += m[i] < 0;
  // Each cosine and sine is two exponentials. Those products remain whose frequencies cancel.
  for (int signs = 0; signs < 8 && sines % 2 == 0; ++signs) {
    int frequency = 0, sign = sines ? -1 : 1;
    for (int i = 0; i < 3; ++i) {
      frequency += signs >> i & 1 ? -order[i] : order[i];
      if (signs >> i & 1 && m[i] < 0) sign = -sign;
    }
    if (frequency == 0) around += sign * kPi / 4;
  }
  if (around == 0) return 0;
  const int orders = order[0] + order[1] + order[2], degrees = n[0] + n[1] + n[2];
  for (int i = (n[0] + order[0] + 1) / 2; i <= n[0]; ++i) {
    for (int j = (n[1] + order[1] + 1) / 2; j <= n[1]; ++j) {
      for (int k = (n[2] + order[2] + 1) / 2; k <= n[2]; ++k) {
        along += legendre(n[0], order[0], i) * legendre(n[1], order[1], j) * legendre(n[2], order[2], k) *
                 moment(2 * (i + j + k) - degrees - orders, orders / 2);
      }
    }
  }
  for (int i = 0; i < 3; ++i)
    square *=
        (2 * n[i] + 1) / ((order[i] ? 2 : 4) * kPi) * factorial(n[i] - order[i]) / factorial(n[i] + order[i]);
  const double value = root(square) * around * along;
  return value * value < 1e-18 ? 0 : value;
}

}  // namespace gaunt

// A channel is the sum of its terms, weight · r[i] · r[j] · r[k]. Those that share k follow one another.
struct Coupling {
  int channel, i, j, k;
  double weight;
  bool ends_k, ends_channel;
};

template <int kDegree>
struct Couplings {
  Coupling terms[kDegree < 4 ? 96 : 256] = {};
  int count = 0, starts[16] = {};  // of the channels

  LRI_INLINE constexpr Couplings() {
    int channel = 0;
    each_triple(kDegree, [&](int a, int b, int c) {
      for (int k = c * c; k < (c + 1) * (c + 1); ++k) {
        const int before = count;
        for (int j = b * b; j < (b + 1) * (b + 1) && j <= k; ++j) {
          for (int i = a * a; i < (a + 1) * (a + 1) && i <= j; ++i) {
            const double value = gaunt::integral({a, b, c}, {i - a * a - a, j - b * b - b, k - c * c - c});
            // The orders of equal degrees can be permuted, and each permutation is the same product.
            const int all = a == c             ? 6
                            : a == b || b == c ? 2
                                               : 1,
                      equal = i == k             ? 6
                              : i == j || j == k ? 2
                                                 : 1;
            if (value != 0) terms[count++] = {channel, i, j, k, value * all / equal, false, false};
          }
        }
        if (count > before) terms[count - 1].ends_k = true;
      }
      terms[count - 1].ends_channel = true, starts[++channel] = count;
    });
  }
};

template <int kDegree>
inline constexpr Couplings<kDegree> kCouplings;

template <int kDegree, int kIndex>
struct CouplingAt {
  static constexpr Coupling kTerm = kCouplings<kDegree>.terms[kIndex];
  static constexpr int channel = kTerm.channel, i = kTerm.i, j = kTerm.j, k = kTerm.k;
  static constexpr double weight = kTerm.weight;
  static constexpr bool ends_k = kTerm.ends_k, ends_channel = kTerm.ends_channel;
};

template <int kDegree, int kFirst, class F, int... kIndices>
LRI_INLINE void unroll_couplings(F&& f, std::integer_sequence<int, kIndices...>) {
  (f(CouplingAt<kDegree, kFirst + kIndices>()), ...);
}

template <int kDegree, int kChannel>
struct CouplingRange {
  static constexpr int kFirst = kChannel < 0 ? 0 : kCouplings<kDegree>.starts[kChannel];
  static constexpr int kEnd =
      kChannel < 0 ? kCouplings<kDegree>.count : kCouplings<kDegree>.starts[kChannel + 1];
};

// Calls f with each term of one channel or of all, as a type whose members are constants.
template <int kDegree, int kChannel = -1, class F>
LRI_INLINE void each_coupling(F&& f) {
  using Range = CouplingRange<kDegree, kChannel>;
  unroll_couplings<kDegree, Range::kFirst>(f, std::make_integer_sequence<int, Range::kEnd - Range::kFirst>());
}

}  // namespace lri
