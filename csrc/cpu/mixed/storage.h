// Moves runs of values between tensors of any type and the lanes of vectors.
#pragma once

#include "cpu/simd.h"

namespace lri::cpu::LRI_VARIANT::mixed {

// Both round to the nearest, and ties to even.
struct BFloat16 {
  uint16_t bits;

  BFloat16() = default;
  explicit BFloat16(float value) {
    const auto wide = from_bits<uint32_t>(value);
    bits = value != value ? 0x7fc0 : (wide + 0x7fff + (wide >> 16 & 1)) >> 16;
  }
  explicit operator float() const { return from_bits<float>(uint32_t(bits) << 16); }
};

struct Float16 {
  uint16_t bits;

  Float16() = default;
  explicit Float16(float value) {
    const uint32_t wide = from_bits<uint32_t>(value), size = wide & 0x7fffffff;
    // Beside 0.5, a float32 has the spacing of the smallest float16 values.
    const uint32_t small = from_bits<uint32_t>(from_bits<float>(size) + 0.5f) - from_bits<uint32_t>(0.5f);
    const uint32_t normal = (size - (112 << 23) + 0xfff + (size >> 13 & 1)) >> 13;
    bits = (wide >> 16 & 0x8000) | (size > 0x7f800000  ? 0x7e00
                                    : size < 113 << 23 ? small
                                                       : smaller(normal, 0x7c00u));
  }
  explicit operator float() const {
    const uint32_t size = bits & 0x7fff, exponent = size >= 0x7c00 ? 224 : 112;
    const float value =
        size < 0x400 ? int(size) * 0x1p-24f : from_bits<float>((size << 13) + (exponent << 23));
    return from_bits<float>(from_bits<uint32_t>(value) | uint32_t(bits & 0x8000) << 16);
  }
};

// Calls f with a value of the type in which maps are stored.
template <class T, class F>
LRI_INLINE void with_storage(Dtype dtype, F&& f) {
  if constexpr (sizeof(T) == 4) {
    if (dtype == Dtype::kFloat16) return f(Float16());
    if (dtype == Dtype::kBFloat16) return f(BFloat16());
  }
  f(T());
}

template <class T, class S>
LRI_INLINE Vec<T> load_run(const S* from, int count) {
  if constexpr (std::is_arithmetic_v<S>) {
    return load_some<T>(from, count);
  } else {
    T values[kLanes<T>] = {};
    for (int i = 0; i < smaller(count, kLanes<T>); ++i) values[i] = T(from[i]);
    return load_unaligned(values);
  }
}

template <class T, class S>
LRI_INLINE void store_run(Vec<T> v, S* to, int count) {
  if constexpr (std::is_arithmetic_v<S>) {
    store_some<T>(v, to, count);
  } else {
    for (int i = 0; i < smaller(count, kLanes<T>); ++i) to[i] = S(v[i]);
  }
}

// Lane l of row[i] is tensor[l * pitch + i], for the first `lanes` lanes. The row has room for whole vectors
// of voxels.
template <class T, class S>
__attribute__((noinline)) void read_row(const S* tensor, int64_t pitch, int lanes, int count, Vec<T>* row) {
  for (int first = 0; first < count; first += kLanes<T>) {
    Vec<T> block[kLanes<T>];
    LRI_UNROLL
    for (int l = 0; l < kLanes<T>; ++l)
      block[l] = l < lanes ? load_run<T>(tensor + l * pitch + first, count - first) : Vec<T>{};
    transpose<T>(block);
    LRI_UNROLL
    for (int i = 0; i < kLanes<T>; ++i) row[first + i] = block[i];
  }
}

template <class T, class S>
__attribute__((noinline)) void write_row(const Vec<T>* row, S* tensor, int64_t pitch, int lanes, int count) {
  for (int first = 0; first < count; first += kLanes<T>) {
    Vec<T> block[kLanes<T>];
    split_lanes<T>(row + first, count - first, block);
    LRI_UNROLL
    for (int l = 0; l < kLanes<T>; ++l) {
      if (l < lanes) store_run<T>(block[l], tensor + l * pitch + first, count - first);
    }
  }
}

}  // namespace lri::cpu::LRI_VARIANT::mixed
