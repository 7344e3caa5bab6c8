// What all kernels use: the place of a thread, sums over a warp, and loads and stores of any type.
#pragma once

#include <cuda_bf16.h>
#include <cuda_fp16.h>

#include "common/arithmetic.h"
#include "common/winner.h"
#include "cuda/launch.cuh"

#define LRI_DEVICE __device__ __forceinline__
// Two blocks on a multiprocessor cap a float32 kernel at 128 registers.
#define LRI_KERNEL(T) __global__ void __launch_bounds__(kBlock, sizeof(T) == 4 ? 2 : 1)
#ifndef LRI_SHARED_MEMORY
#define LRI_SHARED_MEMORY(name) extern __shared__ int4 name[]
#endif

namespace lri::cuda {

template <class T>
struct alignas(16) Quad {
  T v[4];
};

// Rows of a table.
template <class T>
struct SteeringRows {
  const Quad<T>* quads;
  Quad<T> quad = {};

  // A row must be read in order, so that one load serves four values.
  LRI_INLINE T operator[](int j) {
    if (j % 4 == 0) quad = quads[j / 4];
    return quad.v[j % 4];
  }
  LRI_INLINE void operator+=(int values) { quads += values / 4; }
};

// Hides where a value comes from. What depends on it is then computed where it is needed, rather than ahead
// of the main loop, where it would take the registers that the responses need.
template <class I>
LRI_DEVICE I opaque(I value) {
  asm volatile("" : "+r"(value));
  return value;
}

LRI_DEVICE int lane() { return opaque(threadIdx.x) % kWarp; }
LRI_DEVICE int warp() { return opaque(threadIdx.x) / kWarp; }

// A lane's place in a fragment of `mma`.
LRI_DEVICE int lane_row() { return lane() / 4; }
LRI_DEVICE int lane_pair() { return lane() % 4; }

// Where each block owns one of some groups of filters, and shares its tiles with the others that own it.
template <class Tiling>
LRI_DEVICE int own_group(const Tiling& tiling) {
  return blockIdx.x % uint32_t(tiling.groups);
}
template <class Tiling>
LRI_DEVICE int own_sharer(const Tiling& tiling) {
  return blockIdx.x / uint32_t(tiling.groups);
}

LRI_DEVICE bool within(int index, int count) { return uint32_t(index) < uint32_t(count); }

// Takes the lowest digit, in base `count`, off an index.
template <class I, class Count>
LRI_DEVICE Count split(I& index, Count count) {
  count = opaque(count);
  const Count digit = Count(index % count);
  index /= count;
  return digit;
}

// The sum over groups of kLanes lanes, in a fixed order, in every lane.
template <int kLanes = kWarp, class T>
LRI_DEVICE T warp_sum(T value) {
#pragma unroll
  for (int distance = kLanes / 2; distance > 0; distance /= 2)
    value += __shfl_xor_sync(0xffffffffu, value, distance);
  return value;
}

// The type of the maps is a run-time choice: they are touched once, outside every main loop.
template <class T>
LRI_DEVICE T load(const void* map, int64_t at, Dtype dtype) {
  if constexpr (sizeof(T) == 4) {
    if (dtype == Dtype::kFloat16) return __half2float(static_cast<const __half*>(map)[at]);
    if (dtype == Dtype::kBFloat16) return __bfloat162float(static_cast<const __nv_bfloat16*>(map)[at]);
  }
  return static_cast<const T*>(map)[at];
}

template <class T>
LRI_DEVICE void store(void* map, int64_t at, Dtype dtype, T value) {
  if (sizeof(T) == 4 && dtype == Dtype::kFloat16) {
    static_cast<__half*>(map)[at] = __float2half_rn(float(value));
  } else if (sizeof(T) == 4 && dtype == Dtype::kBFloat16) {
    static_cast<__nv_bfloat16*>(map)[at] = __float2bfloat16_rn(float(value));
  } else {
    static_cast<T*>(map)[at] = value;
  }
}

// The part of the block's shared memory that starts at this byte.
template <class T>
LRI_DEVICE T* shared_at(int byte) {
  LRI_SHARED_MEMORY(memory);
  return reinterpret_cast<T*>(reinterpret_cast<char*>(memory) + byte);
}

LRI_DEVICE int load_winner(const void* map, int64_t at, int orientations) {
  return winner_bytes(orientations) == 2 ? static_cast<const int16_t*>(map)[at]
                                         : static_cast<const uint8_t*>(map)[at];
}

LRI_DEVICE void store_winner(void* map, int64_t at, int orientations, int code) {
  if (winner_bytes(orientations) == 2) {
    static_cast<int16_t*>(map)[at] = int16_t(code);
  } else {
    static_cast<uint8_t*>(map)[at] = uint8_t(code);
  }
}

}  // namespace lri::cuda
