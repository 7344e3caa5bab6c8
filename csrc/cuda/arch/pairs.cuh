// Two 16-bit numbers in one register, and arithmetic on both at once. Each operation rounds to that type.
#pragma once

#include "cuda/arch/ptx.cuh"

namespace lri::cuda {

template <bool kIsBrain>
struct Pair {
  static constexpr bool kBrain = kIsBrain;  // bfloat16, rather than float16
  uint32_t bits;

  static LRI_DEVICE Pair of(float low, float high) { return {ptx::rounded(low, high, kBrain)}; }
  static LRI_DEVICE Pair both(float value) { return of(value, value); }
  // The same for a normal number that is known when compiling. It becomes a part of the instruction that uses
  // it.
  static LRI_DEVICE Pair constant(float value) {
    constexpr int kDropped = kBrain ? 16 : 13, kBiasChange = kBrain ? 0 : 112 << 23;
    const uint32_t bits = from_bits<uint32_t>(value), size = (bits & 0x7fffffff) - kBiasChange;
    return {((size + (1 << (kDropped - 1))) >> kDropped | (bits >> 16 & 0x8000)) * 0x10001};
  }

  friend LRI_DEVICE Pair operator+(Pair a, Pair b) { return {ptx::add(a.bits, b.bits, kBrain)}; }
  friend LRI_DEVICE Pair operator-(Pair a, Pair b) { return {ptx::subtract(a.bits, b.bits, kBrain)}; }
  friend LRI_DEVICE Pair operator*(Pair a, Pair b) { return {ptx::multiply(a.bits, b.bits, kBrain)}; }
  friend LRI_DEVICE Pair operator-(Pair a) { return {ptx::negate(a.bits, kBrain)}; }
  friend LRI_DEVICE Pair multiply_add(Pair a, Pair b, Pair c) {
    return {ptx::multiply_add(a.bits, b.bits, c.bits, kBrain)};
  }
  friend LRI_DEVICE Pair absolute(Pair a) { return {ptx::absolute(a.bits, kBrain)}; }
  friend LRI_DEVICE Pair maximum(Pair a, Pair b) { return {ptx::maximum(a.bits, b.bits, kBrain)}; }

  // A mask has all 16 bits of a half set, or none.
  friend LRI_DEVICE uint32_t greater(Pair a, Pair b) { return ptx::greater(a.bits, b.bits, kBrain); }
  friend LRI_DEVICE Pair select(uint32_t mask, Pair yes, Pair no) {
    return {ptx::select(mask, yes.bits, no.bits)};
  }
  // Negates each half for which `signs` has the top bit set.
  friend LRI_DEVICE Pair flipped(Pair a, uint32_t signs) { return {a.bits ^ (signs & 0x80008000)}; }
};

// The mask of the halves whose top bit is set.
LRI_DEVICE uint32_t sign_mask(uint32_t bits) { return ptx::permute(bits, 0, 0xbb99); }

// Pairs that are made of the halves of two others.
LRI_DEVICE uint32_t same_halves(bool high, uint32_t first, uint32_t second) {
  return ptx::permute(first, second, high ? 0x7632 : 0x5410);
}
LRI_DEVICE uint32_t inner_halves(uint32_t first, uint32_t second) {
  return ptx::permute(first, second, 0x5432);
}

// What one instruction loads or stores.
template <int kCount>
struct alignas(kCount < 4 ? 4 * kCount : 16) Words {
  uint32_t word[kCount];
};

template <int kCount>
LRI_DEVICE Words<kCount>& words_at(void* place) {
  return *static_cast<Words<kCount>*>(place);
}

template <int kCount>
LRI_DEVICE Words<kCount> words_at(const void* place) {
  return *static_cast<const Words<kCount>*>(place);
}

}  // namespace lri::cuda
