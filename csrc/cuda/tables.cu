// The kernels that work on small tables: the steering rows' gradient, sums of partial rows, and sparse maps.
#include "cuda/tile.cuh"

namespace lri::cuda {

constexpr int kSteeringQuads = 4;

// A warp owns one filter's coset and 16 of its responses, and adds up the outputs at which that coset won.
template <class T>
LRI_KERNEL(T)
steering_gradient_kernel(const __grid_constant__ Args a) {
  const int quads = padded(a.p.responses()) / 4;
  int64_t job = int64_t(blockIdx.x) * (kBlock / kWarp) + warp();
  const int coset = split(job, a.p.cosets),
            first = split(job, ceil_div(quads, kSteeringQuads)) * kSteeringQuads;
  const int filter = split(job, a.p.groups * a.p.filters);
  if (job >= a.slots) return;
  const int64_t voxels = a.box.voxels();
  const Quad<T>* products = staged<T>(a, a.grad_products, filter) + first * voxels;
  T sum[4 * kSteeringQuads] = {};
  for (int64_t v = job * kWarp + lane(); v < voxels; v += int64_t(a.slots) * kWarp) {
    if (a.cosets[filter * voxels + v] != coset) continue;
#pragma unroll
    for (int q = 0; q < kSteeringQuads; ++q) {
      if (first + q >= quads) break;
      const Quad<T> quad = products[q * voxels + v];
#pragma unroll
      for (int i = 0; i < 4; ++i) sum[4 * q + i] += quad.v[i];
    }
  }
  double* row =
      a.partials + job * a.p.steering() + filter * a.p.filter_steering() + 4 * (coset * quads + first);
#pragma unroll
  for (int j = 0; j < 4 * kSteeringQuads; ++j) {
    const T total = warp_sum(sum[j]);
    if (lane() == 0 && 4 * first + j < a.p.responses()) row[j] += total;
  }
}

void steering_gradient(Args a, Launcher launch) {
  const int64_t warps = int64_t(a.slots) * a.p.groups * a.p.filters *
                        ceil_div(padded(a.p.responses()), 4 * kSteeringQuads) * a.p.cosets;
  const auto kernel =
      a.p.dtype == Dtype::kFloat64 ? steering_gradient_kernel<double> : steering_gradient_kernel<float>;
  launch(kernel, ceil_div<int64_t>(warps, kBlock / kWarp), kBlock, 0, a);
}

struct Rows {
  const double* partials;
  int64_t rows, size;
  double* total;
};

// A block owns 32 columns. Each warp adds every eighth row, and the first warp adds the eight results.
LRI_KERNEL(double) add_rows_kernel(const __grid_constant__ Rows r) {
  LRI_SHARED_MEMORY(memory);
  double* shares = reinterpret_cast<double*>(memory);
  const int64_t column = int64_t(blockIdx.x) * kWarp + lane();
  double sum = 0;
  for (int64_t row = warp(); column < r.size && row < r.rows; row += kBlock / kWarp)
    sum += r.partials[row * r.size + column];
  shares[threadIdx.x] = sum;
  __syncthreads();
  if (warp() > 0 || column >= r.size) return;
  for (int other = lane() + kWarp; other < kBlock; other += kWarp) sum += shares[other];
  r.total[column] = sum;
}

void add_rows(const double* partials, int64_t rows, int64_t size, double* total, Launcher launch) {
  launch(add_rows_kernel, ceil_div<int64_t>(size, kWarp), kBlock, kBlock * sizeof(double),
         Rows{partials, rows, size, total});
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

void sparse_product(const SparseProduct& product, int device, void* stream) {
  check(cudaSetDevice(device), "selecting the device");
  const Launcher launch{static_cast<cudaStream_t>(stream), 0};
  launch(sparse_product_kernel, ceil_div<int64_t>(product.rows * product.target_size, kBlock), kBlock, 0,
         product);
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
