// The checked launch, and the launchers that every family shares.
#pragma once

#include <cuda_runtime.h>

#include <stdexcept>

#include "common/sparse.h"
#include "cuda/api.h"

namespace lri::cuda {

inline void check(cudaError_t status, const char* what) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // or a later launch would report it again
  throw std::runtime_error(std::string("lri-cuda: ") + what + " failed: " + cudaGetErrorString(status));
}

struct Launcher {
  cudaStream_t stream;
  int shared_limit;

  // It makes the device the current one. The caller in Python restores the one before.
  static Launcher on(const Device& device, void* stream) {
    check(cudaSetDevice(device.index), "selecting the device");
    return {static_cast<cudaStream_t>(stream), device.shared_limit};
  }

  void zero(void* data, size_t bytes) const {
    if (bytes) check(cudaMemsetAsync(data, 0, bytes, stream), "clearing a buffer");
  }

  template <class Argument>
  void operator()(void (*kernel)(Argument), int64_t blocks, int threads, size_t shared,
                  const Argument& argument) const {
    if (blocks <= 0) return;
    if (blocks > INT32_MAX)
      throw std::length_error("lri-cuda: the layer has too many channels for one launch");
    if (shared > 48 << 10) {
      // Always to the device's limit, so that threads with different needs can't undo each other's setting.
      check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize, shared_limit),
            "opting in to more shared memory");
    }
    cudaLaunchConfig_t config = {};
    config.gridDim = dim3(unsigned(blocks));
    config.blockDim = dim3(threads);
    config.dynamicSmemBytes = shared;
    config.stream = stream;
    check(cudaLaunchKernelEx(&config, kernel, argument), "a kernel launch");
  }
};

// total[column] becomes, or with `adds` gains, the sum of that column of `partials`, in a fixed order.
void add_rows(const double* partials, int64_t rows, int64_t size, double* total, Launcher launch,
              bool adds = false);

void sparse_product(const SparseProduct& product, Launcher launch);

}  // namespace lri::cuda
