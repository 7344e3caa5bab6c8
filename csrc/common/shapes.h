// The shape of a filter's responses: which folded sum feeds which response, and how a half turn signs it.
#pragma once

#include <utility>

#include "common/problem.h"

namespace lri {

// One entry of a folded kernel. Bit `a` of a parity is set where the entry is odd along axis `a`.
struct Term {
  int entry, response, degree, parity;
};

// A half turn flips two axes, so it can't tell a parity from its complement: four characters remain.
LRI_INLINE constexpr int character(int parity) {
  const int single = parity == 7 || parity == 6 || parity == 5 || parity == 3 ? 7 - parity : parity;
  return single == 4 ? 3 : single;
}

// Half turn 0 is the identity; 1, 2 and 3 turn about the three axes.
LRI_INLINE constexpr bool flips(int half_turn, int character) {
  return half_turn != 0 && character != 0 && half_turn != character;
}

LRI_INLINE constexpr Term harmonic_term(int j) {
  int n = 0;
  while ((n + 1) * (n + 1) <= j) ++n;
  const int m = j - n * n - n, sine = m < 0, order = sine ? -m : m;
  return {j, j, n, (order + sine) % 2 + 2 * sine + 4 * ((n + order) % 2)};
}

// A free kernel has eight parity parts for each coset. The two of one character add into one response.
LRI_INLINE constexpr Term coset_term(int entry) {
  const int character = entry / 2 % 4, single = character == 3 ? 4 : character;
  return {entry, entry / 2, 0, entry % 2 ? 7 - single : single};
}

template <class Shape, class F, int... kEntries>
LRI_INLINE void unroll_terms(F&& f, std::integer_sequence<int, kEntries...>) {
  (f(Shape::template term_at<kEntries>()), ...);
}

template <int kN>
struct Harmonics {
  static constexpr bool kSteerable = true;
  static constexpr int kDegree = kN, kResponses = (kN + 1) * (kN + 1), kEntries = kResponses;
  template <int kEntry>
  static LRI_INLINE Term term_at() {
    constexpr Term term = harmonic_term(kEntry);
    return term;
  }
  template <class F>
  LRI_INLINE void each(F&& f) const {
    unroll_terms<Harmonics>(f, std::make_integer_sequence<int, kEntries>());
  }
  LRI_INLINE constexpr int responses() const { return kResponses; }
  LRI_INLINE constexpr int degree() const { return kDegree; }
  static LRI_INLINE Harmonics of(const Problem&) { return {}; }
};

template <int kCosets>
struct Cosets {
  static constexpr bool kSteerable = false;
  static constexpr int kDegree = 0, kResponses = 4 * kCosets, kEntries = 8 * kCosets;
  template <int kEntry>
  static LRI_INLINE Term term_at() {
    constexpr Term term = coset_term(kEntry);
    return term;
  }
  template <class F>
  LRI_INLINE void each(F&& f) const {
    unroll_terms<Cosets>(f, std::make_integer_sequence<int, kEntries>());
  }
  static LRI_INLINE Cosets of(const Problem&) { return {}; }
  LRI_INLINE constexpr int responses() const { return kResponses; }
};

// Harmonics of a degree that is known only at run time.
struct AnyHarmonics {
  static constexpr bool kSteerable = true;
  static constexpr int kDegree = kMaxDegree, kResponses = kMaxResponses, kEntries = kResponses;  // at most
  int max_degree;
  static LRI_INLINE AnyHarmonics of(const Problem& problem) { return {problem.degree}; }
  template <class F>
  LRI_INLINE void each(F&& f) const {
    for (int j = 0; j < responses(); ++j) f(harmonic_term(j));
  }
  LRI_INLINE int responses() const { return (max_degree + 1) * (max_degree + 1); }
  LRI_INLINE int degree() const { return max_degree; }
};

// Harmonics of any degree from kLowest on. The terms are unrolled up to the highest degree, and left early,
// so one copy of the code serves them all at nearly the speed of a copy for each.
template <int kLowest>
struct HarmonicsFrom : AnyHarmonics {
  template <class F>
  LRI_INLINE void each(F&& f) const {
    Harmonics<kLowest>().each(f);
    each_from<kLowest + 1>(f, std::make_integer_sequence<int, 2 * kLowest + 3>());
  }

 private:
  template <int kN, class F, int... kOrders>
  LRI_INLINE void each_from(F&& f, std::integer_sequence<int, kOrders...>) const {
    if (kN > max_degree) return;
    (f(Harmonics<kN>::template term_at<kN * kN + kOrders>()), ...);
    if constexpr (kN < kMaxDegree) each_from<kN + 1>(f, std::make_integer_sequence<int, 2 * kN + 3>());
  }
};

// Calls `f` with the compile-time shape of a problem whose degree is at most kUpTo.
// Without kMirrors, the caller has no free filters with mirrors.
template <int kUpTo, bool kMirrors = true, class F>
void with_shape(const Problem& problem, F&& f) {
  if constexpr (kUpTo < 0) {
    if constexpr (kMirrors) {
      if (problem.mirrors) return problem.cosets == 2 ? f(Cosets<2>()) : f(Cosets<12>());
    }
    problem.cosets == 1 ? f(Cosets<1>()) : f(Cosets<6>());
  } else if (problem.family != Family::kFree && problem.degree == kUpTo) {
    f(Harmonics<kUpTo>());
  } else {
    with_shape<kUpTo - 1, kMirrors>(problem, f);
  }
}

// The same for a problem of any degree. Those above kUpTo share one shape, which keeps the build short.
template <int kUpTo, class F>
void with_any_shape(const Problem& problem, F&& f) {
  if (problem.family == Family::kFree || problem.degree <= kUpTo) return with_shape<kUpTo>(problem, f);
  f(HarmonicsFrom<kUpTo + 1>{{problem.degree}});
}

}  // namespace lri
