// What the tensor cores' instructions compute, after the PTX manual. The emulator and the interpreter share
// it, so the interpreter's check against nvcc's own `wmma` code holds for both.
//
// A register holds a pair of 16-bit numbers. In every fragment, lane 4g + t has the pair that starts at
// column 2t of row g, in each 8 x 8 part of the matrix.
#pragma once

#include <array>
#include <cstdint>

namespace fragments {

// Number 0 or 1 of a pair, in bfloat16 or in float16.
inline float widen(uint32_t pair, int which, bool brain) {
  const uint32_t bits = pair >> 16 * which & 0xffff;
  if (brain) return __builtin_bit_cast(float, bits << 16);
  const uint32_t shifted = (bits & 0x7fff) << 13;
  const float size = (bits & 0x7c00) == 0x7c00 ? __builtin_bit_cast(float, shifted | 0x7f800000)
                                               : __builtin_bit_cast(float, shifted) * 0x1p112f;
  return bits >> 15 ? -size : size;
}

// Rounds to the nearest even.
inline uint32_t narrow(float value, bool brain) {
  const auto bits = __builtin_bit_cast(uint32_t, value);
  if (value != value) return 0x7fff;
  if (brain) return (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
  const uint32_t sign = bits >> 16 & 0x8000, size = bits & 0x7fffffff;
  if (size >= 0x47800000) return sign | 0x7c00;
  // Below 2^-14, adding a half leaves the subnormal number in the last bits.
  if (size < 0x38800000)
    return sign | (__builtin_bit_cast(uint32_t, __builtin_bit_cast(float, size) + 0.5f) & 0x7ff);
  return sign | (size - 0x38000000 + 0xfff + (size >> 13 & 1)) >> 13;
}

// `mma.m16n8k16`. a(lane, k) is register k of 4, and b(lane, k) of 2. B's rows are the product's columns.
struct Product {
  float left[16][16], right[8][16];

  template <class A, class B>
  Product(A&& a, B&& b, bool brain) {
    for (int lane = 0; lane < 32; ++lane) {
      for (int k = 0; k < 4; ++k) {
        for (int which = 0; which < 2; ++which) {
          const int g = lane / 4, column = lane % 4 * 2 + which;
          left[g + k % 2 * 8][column + k / 2 * 8] = widen(a(lane, k), which, brain);
          if (k < 2) right[g][column + k * 8] = widen(b(lane, k), which, brain);
        }
      }
    }
  }

  // A lane's four sums. Tensor cores are reported to round them towards zero. A GPU may differ in their last
  // bits.
  std::array<float, 4> added_to(std::array<float, 4> sums, int lane) const {
    for (int k = 0; k < 4; ++k) {
      const float *row = left[lane / 4 + k / 2 * 8], *column = right[lane % 4 * 2 + k % 2];
      double sum = sums[k];
      for (int n = 0; n < 16; ++n) sum += double(row[n]) * column[n];
      constexpr int kDroppedBits = 29;
      sums[k] = float(
          __builtin_bit_cast(double, __builtin_bit_cast(uint64_t, sum) >> kDroppedBits << kDroppedBits));
    }
    return sums;
  }
};

// A lane's register of an 8 x 8 matrix, or of its transpose: `ldmatrix` and `movmatrix`. pair(row, t) is the
// pair that starts at column 2t.
template <class F>
uint32_t of_matrix(F&& pair, int lane, bool transposed) {
  const int g = lane / 4, t = lane % 4;
  if (!transposed) return pair(g, t);
  const auto at = [&](int row) { return pair(row, g / 2) >> g % 2 * 16 & 0xffff; };
  return at(2 * t) | at(2 * t + 1) << 16;
}

// `prmt`. Each of the selector's four lowest digits picks a byte, or with 8 added that byte's sign.
inline uint32_t permute(uint32_t low, uint32_t high, uint32_t selector) {
  uint32_t result = 0;
  for (int k = 0; k < 4; ++k) {
    const int digit = selector >> 4 * k & 15;
    const uint32_t byte = (low | uint64_t(high) << 32) >> 8 * (digit & 7) & 255;
    result |= (digit & 8 ? (byte >> 7) * 255 : byte) << 8 * k;
  }
  return result;
}

}  // namespace fragments
