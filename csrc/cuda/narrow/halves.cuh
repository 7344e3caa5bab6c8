// Float32 as the sum of two float16, and the powers of two that keep those in range.
#pragma once

#include "cuda/narrow/column.cuh"

namespace lri::cuda::narrow {

constexpr int kFraction = 23, kBias = 127, kInfinite = 255;  // of float32's exponent

LRI_DEVICE uint32_t size_of(uint32_t bits) { return bits & 0x7fffffff; }
LRI_DEVICE float power_of_two(int biased) { return from_bits<float>(uint32_t(max(biased, 0)) << kFraction); }

// Takes numbers of some biased exponent to 2^kTop.
template <int kTop>
struct Scale {
  static constexpr int kLeast = 16;  // so that both factors are normal numbers
  int exponent = kLeast;

  LRI_DEVICE float factor() const { return from_bits<float>((2 * kBias + kTop - exponent) << kFraction); }
  LRI_DEVICE float inverse() const { return from_bits<float>((exponent - kTop) << kFraction); }
  // The bits of the number that it takes to 2^power, or of infinity.
  LRI_DEVICE uint32_t source_of(int power) const {
    return uint32_t(min(exponent - kTop + power, kInfinite)) << kFraction;
  }
};

// A value's first 11 bits, and the rest.
struct Split {
  float high, low;

  LRI_DEVICE explicit Split(float value)
      : high(from_bits<float>(bits_of(value) & ~0x1fff)), low(value - high) {}
};

LRI_DEVICE uint32_t packed(float first, float second) { return ptx::rounded(first, second, false); }

LRI_DEVICE void set_halves(float first, float second, uint32_t& high, uint32_t& low) {
  const Split a(first), b(second);
  high = packed(a.high, b.high), low = packed(a.low, b.low);
}

// A left operand of `mma`.
struct Left {
  uint32_t high[4], low[4];
};

// One of three products, the largest last. That of both low halves is below float32's rounding. `right` has
// its two registers of high halves first.
constexpr int kProducts = 3;
LRI_DEVICE void multiply(int product, float (&sums)[4], const Left& left, const Words<4>& right) {
  const uint32_t* half = right.word + (product == 1 ? 2 : 0);
  ptx::mma(sums, product == 0 ? left.low : left.high, half[0], half[1], false);
}

}  // namespace lri::cuda::narrow
