// The kernels that work on small tables, and what is asked of a device.
#include "cuda/device.cuh"

namespace lri::cuda {

struct Rows {
  const double* partials;
  int64_t rows, size;
  double* total;
  bool adds;
};

// A block owns 32 columns. Each warp adds every eighth row, and the first warp adds the eight results.
LRI_KERNEL(double) add_rows_kernel(const __grid_constant__ Rows r) {
  double* shares = shared_at<double>(0);
  const int64_t column = int64_t(blockIdx.x) * kWarp + lane();
  double sum = 0;
  for (int64_t row = warp(); column < r.size && row < r.rows; row += kBlock / kWarp)
    sum += r.partials[row * r.size + column];
  shares[threadIdx.x] = sum;
  __syncthreads();
  if (warp() > 0 || column >= r.size) return;
  for (int other = lane() + kWarp; other < kBlock; other += kWarp) sum += shares[other];
  r.total[column] = r.adds ? r.total[column] + sum : sum;
}

void add_rows(const double* partials, int64_t rows, int64_t size, double* total, Launcher launch, bool adds) {
  launch(add_rows_kernel, ceil_div<int64_t>(size, kWarp), kBlock, kBlock * sizeof(double),
         Rows{partials, rows, size, total, adds});
}

LRI_KERNEL(double) sparse_product_kernel(const __grid_constant__ SparseProduct s) {
  const int64_t index = int64_t(blockIdx.x) * kBlock + threadIdx.x;
  if (index >= s.rows * s.target_size) return;
  const int64_t row = index / s.target_size, entry = index % s.target_size;
  double sum = 0;
  for (int64_t k = s.starts[entry]; k < s.starts[entry + 1]; ++k) {
    const int64_t at = row * s.source_size + s.columns[k];
    sum += s.values[k] * (s.source_double ? static_cast<const double*>(s.source)[at]
                                          : static_cast<const float*>(s.source)[at]);
  }
  if (s.target_double) {
    static_cast<double*>(s.target)[index] = sum;
  } else {
    static_cast<float*>(s.target)[index] = float(sum);
  }
}

void sparse_product(const SparseProduct& product, Launcher launch) {
  launch(sparse_product_kernel, ceil_div<int64_t>(product.rows * product.target_size, kBlock), kBlock, 0,
         product);
}

Device describe(int index) {
  const auto attribute = [&](cudaDeviceAttr which) {
    int value;
    check(cudaDeviceGetAttribute(&value, which, index), "querying the device");
    return value;
  };
  Device device{index};
  device.capability =
      10 * attribute(cudaDevAttrComputeCapabilityMajor) + attribute(cudaDevAttrComputeCapabilityMinor);
  device.processors = attribute(cudaDevAttrMultiProcessorCount);
  device.shared_limit = attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin);
  return device;
}

std::string why_unusable(int device) {
  int count = 0;  // left unwritten where there is no driver
  cudaFuncAttributes attributes;
  cudaError_t status = cudaGetDeviceCount(&count);
  if (status == cudaSuccess) status = cudaSetDevice(device);
  if (status == cudaSuccess) status = cudaFuncGetAttributes(&attributes, sparse_product_kernel);
  if (status == cudaSuccess) return "";
  cudaGetLastError();
  return std::string("its CUDA kernels can't run here (") + cudaGetErrorString(status) + ")";
}

}  // namespace lri::cuda
