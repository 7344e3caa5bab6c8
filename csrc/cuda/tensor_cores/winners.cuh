// Reads the codes of common/winner.h for the right angles, four at a time, one in each byte.
//
// Less 1, a code's bits say from the lowest on: whether the response was negative; the two bits of the half
// turn; with mirrors, whether it is the mirror image; and the three bits of the coset. No table is read with
// them, so a corrupt code does no harm.
#pragma once

#include "cuda/tensor_cores/block.cuh"

namespace lri::cuda::tensor_cores {

// Two of the four winners. They lie in bytes 1 and 3, or else in bytes 0 and 2.
struct WinnerPair {
  uint32_t index, reversed;
  int lift;  // the shift that takes a byte's top bit to the top of a half

  // In the top bit of each half.
  LRI_DEVICE uint32_t bit(int which) const { return index << (lift + 7 - which); }
  // Whether the half turn negates an axis.
  LRI_DEVICE uint32_t negates(int axis) const {
    return axis == 0 ? bit(2) : axis == 1 ? bit(1) : bit(1) ^ bit(2);
  }
  // Whether the coset and the mirror, together, negate all three.
  LRI_DEVICE uint32_t reverses() const { return reversed << lift; }

  // The gradient of the winning response, from that of its absolute value.
  template <class V>
  LRI_DEVICE V through_absolute(V gradient) const {
    return flipped(V{gradient.bits & sign_mask(bit(7))}, bit(0));
  }
};

struct Winners {
  uint32_t index;     // each code less 1. Its top bit is clear if the code was 0
  uint32_t reversed;  // in each byte's top bit

  int coset_bit;

  LRI_DEVICE Winners(uint32_t codes, bool mirrors) : index(codes + 0x7f7f7f7f), coset_bit(3 + mirrors) {
    // A coset is odd if its two low bits differ.
    reversed = index << 4 ^ index << 3 ^ index * (mirrors ? 4 : 0);
  }

  LRI_DEVICE WinnerPair pair(bool odd_bytes) const { return {index, reversed, odd_bytes ? 0 : 8}; }

  // A pair's two cosets, as the lowest hexadecimal digits. The code 0 has the coset 7.
  LRI_DEVICE uint32_t cosets(bool odd_bytes) const {
    const uint32_t bytes = index >> coset_bit & 0x07070707;
    return (bytes + (bytes >> 12)) >> (odd_bytes ? 8 : 0);
  }
};

}  // namespace lri::cuda::tensor_cores
