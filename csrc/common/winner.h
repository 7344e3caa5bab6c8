// The winner's code: all that the backward pass keeps of a maximum over orientations.
//
// Every pass uses this one code, and one layout for it: a contiguous tensor of the output's shape, with
// `winner_bytes` bytes an element. That is what lets any forward pass go with any backward pass.
#pragma once

#include "common/problem.h"

namespace lri {

LRI_INLINE constexpr int winner_bytes(int orientations) { return 2 * orientations < 256 ? 1 : 2; }

// The code 0 says that no gradient flows. V is a number or a vector of numbers, and `negative` is 0 or 1.
template <class V>
LRI_INLINE V encode_winner(V coset, V half_turn, V negative, bool half_turns) {
  return 1 + 2 * (half_turns ? 4 * coset + half_turn : coset) + negative;
}

// I is an integer or a vector of integers.
template <class I>
struct Winner {
  decltype(I{} < I{}) flows;
  I orientation, coset, half_turn, negative;

  // Even a corrupt code stays inside the tables.
  static LRI_INLINE Winner decode(I code, int orientations, bool half_turns) {
    const auto flows = code > 0 && code <= 2 * orientations;
    const I index = flows ? code - 1 : I{};
    return of(flows, index >> 1, index & 1, half_turns);
  }
  static LRI_INLINE Winner of(decltype(flows) flows, I orientation, I negative, bool half_turns) {
    return {flows, orientation, orientation >> (half_turns ? 2 : 0), orientation & (half_turns ? 3 : 0),
            negative};
  }
};

}  // namespace lri
