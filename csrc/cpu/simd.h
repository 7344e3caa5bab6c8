// The vector type of one variant. The build compiles the kernels once for each LRI_VARIANT.
#pragma once

#include <cstring>
#include <utility>

#include "common/arithmetic.h"
#include "cpu/variants.h"

namespace lri::cpu::LRI_VARIANT {

using Variant = variant::LRI_VARIANT;

#ifdef __aarch64__
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = Variant::kVectorBytes == 64 ? 32 : 16;
#endif

template <class T>
struct Simd {
  typedef T Vector __attribute__((vector_size(Variant::kVectorBytes)));
};
template <class T>
using Vec = typename Simd<T>::Vector;
template <class T>
using Mask = decltype(Vec<T>{} < Vec<T>{});
template <class T>
constexpr int kLanes = Variant::kVectorBytes / sizeof(T);

template <class T>
LRI_INLINE Vec<T> load_unaligned(const T* from) {
  Vec<T> v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

// base + offset, as an address that the compiler can't take apart. GCC would otherwise rebuild it for each
// constant offset from it, which takes more instructions than the arithmetic.
template <class V>
LRI_INLINE V* address(V* base, int64_t offset) {
  base += offset;
  asm("" : "+r"(base));
  return base;
}

template <class V>
LRI_INLINE V& at_byte(V* base, int64_t bytes) {
  return *reinterpret_cast<V*>(reinterpret_cast<uintptr_t>(base) + bytes);
}

// Calls f with `count`, at most kMost, as a compile-time constant.
template <int kMost, class F>
LRI_INLINE void with_count(int count, F&& f) {
  if (kMost == 1 || count == kMost) {
    f(std::integral_constant<int, kMost>());
  } else if constexpr (kMost > 1) {
    with_count<kMost - 1>(count, f);
  }
}

template <class T>
LRI_INLINE void clear(T* data, int64_t count) {
  std::memset(static_cast<void*>(data), 0, count * sizeof(T));
}

// Seen as blocks of kBlock lanes: the even (or odd) blocks of `a` and `b`, in turn.
template <int kBlock, bool kOdd, class V, int... kLane>
LRI_INLINE V interleave(V a, V b, std::integer_sequence<int, kLane...>) {
  constexpr int kCount = sizeof...(kLane);
#ifdef __clang__
  return __builtin_shufflevector(a, b,
                                 (kLane + (kLane & kBlock ? kCount - kBlock : 0) + (kOdd ? kBlock : 0))...);
#else
  using Indices = decltype(a < b);
  return __builtin_shuffle(
      a, b, Indices{(kLane + (kLane & kBlock ? kCount - kBlock : 0) + (kOdd ? kBlock : 0))...});
#endif
}

template <class T, int kBlock, bool kOdd>
LRI_INLINE Vec<T> interleave(Vec<T> a, Vec<T> b) {
  return interleave<kBlock, kOdd>(a, b, std::make_integer_sequence<int, kLanes<T>>());
}

// Transposes a square of kLanes vectors.
template <class T, int kBlock = kLanes<T> / 2>
LRI_INLINE void transpose(Vec<T>* v) {
  if constexpr (kBlock > 0) {
    LRI_UNROLL
    for (int i = 0; i < kLanes<T>; ++i) {
      if (i & kBlock) continue;
      const Vec<T> a = v[i], b = v[i + kBlock];
      v[i] = interleave<T, kBlock, false>(a, b);
      v[i + kBlock] = interleave<T, kBlock, true>(a, b);
    }
    transpose<T, kBlock / 2>(v);
  }
}

// To and from bytes, GCC would convert lane by lane, unless it may go through 16 bits.
template <class T>
struct Shorts {
  typedef int16_t Vector __attribute__((vector_size(2 * kLanes<T>)));
};

// The first `count` values from `from` on, as T; the other lanes are zero.
template <class T, class S>
LRI_INLINE Vec<T> load_some(const S* from, int64_t count) {
  typedef S Stored __attribute__((vector_size(kLanes<T> * sizeof(S))));
  Vec<T> v{};
  if (count >= kLanes<T>) {
    Stored stored;
    std::memcpy(&stored, from, sizeof stored);
    if constexpr (std::is_same_v<S, T>) return stored;
    const auto shorts = __builtin_convertvector(stored, typename Shorts<T>::Vector);
    return __builtin_convertvector(__builtin_convertvector(shorts, Mask<T>), Vec<T>);
  }
  for (int i = 0; i < kLanes<T> && i < count; ++i) v[i] = T(from[i]);
  return v;
}

template <class T, class S>
LRI_INLINE void store_some(Vec<T> v, S* to, int64_t count) {
  typedef S Stored __attribute__((vector_size(kLanes<T> * sizeof(S))));
  if (count < kLanes<T>) {
    for (int i = 0; i < kLanes<T> && i < count; ++i) to[i] = S(v[i]);
  } else if constexpr (std::is_same_v<S, T>) {
    std::memcpy(to, &v, sizeof v);
  } else {
    const auto shorts =
        __builtin_convertvector(__builtin_convertvector(v, Mask<T>), typename Shorts<T>::Vector);
    const Stored stored = __builtin_convertvector(shorts, Stored);
    std::memcpy(to, &stored, sizeof stored);
  }
}

// block[lane] gets that lane of the first `count` vectors.
template <class T>
LRI_INLINE void split_lanes(const Vec<T>* values, int count, Vec<T>* block) {
  LRI_UNROLL
  for (int i = 0; i < kLanes<T>; ++i) block[i] = i < count ? values[i] : Vec<T>{};
  transpose<T>(block);
}

// Lane i of the result is the sum of the lanes of v[i], for i below kCount. Overwrites v.
template <class T, int kCount, int kBlock = kLanes<T> / 2>
LRI_INLINE Vec<T> lane_sums(Vec<T>* v) {
  if constexpr (kBlock == 0) {
    return v[0];
  } else {
    constexpr int kLeft = smaller(kBlock, kCount);
    LRI_UNROLL
    for (int i = 0; i < kLeft; ++i) {
      const Vec<T> a = v[i], b = i + kBlock < kCount ? v[i + kBlock] : a;
      v[i] = interleave<T, kBlock, false>(a, b) + interleave<T, kBlock, true>(a, b);
    }
    return lane_sums<T, kLeft, kBlock / 2>(v);
  }
}

}  // namespace lri::cpu::LRI_VARIANT
