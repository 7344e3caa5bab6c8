// Stands in for the CUDA runtime, so that the unchanged .cu files run on the host: one fiber for each thread.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <functional>

#define __global__
#define __device__
#define __forceinline__ inline
#define __grid_constant__
#define __launch_bounds__(...)
#define LRI_SHARED_MEMORY(name) int4* name = static_cast<int4*>(emulator::shared_memory)

struct dim3 {
  unsigned x;
  dim3(unsigned x = 1) : x(x) {}
};
struct alignas(16) int4 {
  int x, y, z, w;
};
inline int4 make_int4(int x, int y, int z, int w) { return {x, y, z, w}; }
inline int __popc(int bits) { return __builtin_popcount(bits); }
template <class T>
T __ldg(const T* from) {
  return *from;
}
using std::max;
using std::min;

extern dim3 threadIdx, blockIdx, blockDim;

enum cudaError_t { cudaSuccess, cudaErrorInvalidValue, cudaErrorLaunchFailure };
enum cudaDeviceAttr {
  cudaDevAttrMultiProcessorCount,
  cudaDevAttrMaxSharedMemoryPerBlockOptin,
  cudaDevAttrComputeCapabilityMajor,
  cudaDevAttrComputeCapabilityMinor
};
enum cudaFuncAttribute { cudaFuncAttributeMaxDynamicSharedMemorySize };
struct cudaFuncAttributes {};
using cudaStream_t = void*;
struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  size_t dynamicSmemBytes;
  cudaStream_t stream;
};

namespace emulator {
extern void* shared_memory;
bool block_barrier(bool vote);
void warp_barrier();
// Each lane of a warp offers some words, and sees the offers of all 32 until its next exchange.
struct Offer {
  uint32_t words[6];
};
const Offer* exchange(Offer own);
void shuffle(void* value, size_t bytes, int lane_mask);
// Forgets the asynchronous copies that no thread waited for, and tells whether there were any.
bool drop_copies();
// Makes the running launch fail.
void fail(const char* why);
cudaError_t allow_shared(const void* kernel, int bytes);
cudaError_t launch(const cudaLaunchConfig_t& config, const void* kernel, const std::function<void()>& thread);
}  // namespace emulator

inline void __syncthreads() { emulator::block_barrier(false); }
inline int __syncthreads_or(bool vote) { return emulator::block_barrier(vote); }
inline void __syncwarp() { emulator::warp_barrier(); }
template <class T>
T __shfl_xor_sync(unsigned, T value, int lane_mask) {
  return emulator::shuffle(&value, sizeof value, lane_mask), value;
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int device);
inline cudaError_t cudaGetLastError() { return cudaSuccess; }
cudaError_t cudaSetDevice(int device);
inline cudaError_t cudaGetDeviceCount(int* count) { return *count = 3, cudaSuccess; }
const char* cudaGetErrorString(cudaError_t error);
inline cudaError_t cudaMemsetAsync(void* data, int value, size_t bytes, cudaStream_t) {
  return std::memset(data, value, bytes), cudaSuccess;
}
template <class Kernel>
cudaError_t cudaFuncGetAttributes(cudaFuncAttributes*, Kernel) {
  return cudaSuccess;
}
template <class Kernel>
cudaError_t cudaFuncSetAttribute(Kernel kernel, cudaFuncAttribute, int bytes) {
  return emulator::allow_shared(reinterpret_cast<const void*>(kernel), bytes);
}
template <class Argument>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Argument),
                               const Argument& argument) {
  return emulator::launch(*config, reinterpret_cast<const void*>(kernel), [&] { kernel(argument); });
}
