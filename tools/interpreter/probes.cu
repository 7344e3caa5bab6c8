// Checks the twins against code whose layouts NVIDIA's compiler chooses: `wmma` promises only a matrix
// product.
#include <cuda_bf16.h>
#include <cuda_pipeline.h>
#include <mma.h>

using namespace nvcuda::wmma;

// c += a * b, for matrices of 16 x 16.
struct Probe {
  const void *a, *b;
  float* c;
};
constexpr int kSide = 16, kBytes = 2 * kSide * kSide;

// From shared memory, the operands come through `cp.async` and `ldmatrix`. From global memory, those that lie
// the other way round come through `movmatrix`.
template <class T, class LayoutA, class LayoutB, bool kShared>
__global__ void product_kernel(const __grid_constant__ Probe p) {
  extern __shared__ int4 cells[];
  if (kShared) {
    __pipeline_memcpy_async(cells + threadIdx.x, static_cast<const int4*>(p.a) + threadIdx.x, sizeof(int4));
    __pipeline_memcpy_async(cells + 32 + threadIdx.x, static_cast<const int4*>(p.b) + threadIdx.x,
                            sizeof(int4));
    __pipeline_commit();
    __pipeline_wait_prior(0);
    __syncthreads();
  }
  fragment<matrix_a, kSide, kSide, kSide, T, LayoutA> a;
  fragment<matrix_b, kSide, kSide, kSide, T, LayoutB> b;
  fragment<accumulator, kSide, kSide, kSide, float> c;
  load_matrix_sync(a, static_cast<const T*>(kShared ? cells : p.a), kSide);
  load_matrix_sync(b, static_cast<const T*>(kShared ? cells + 32 : p.b), kSide);
  load_matrix_sync(c, p.c, kSide, mem_row_major);
  mma_sync(c, a, b, c);
  store_matrix_sync(p.c, c, kSide, mem_row_major);
}

template <class T, bool kShared>
auto product(bool a_by_rows) {
  return a_by_rows ? product_kernel<T, row_major, col_major, kShared>
                   : product_kernel<T, col_major, row_major, kShared>;
}

// One operand lies by rows, and the other by columns.
extern "C" __attribute__((visibility("default"))) void multiply(const void* a, const void* b, float* c,
                                                                bool brain, bool a_by_rows, bool shared) {
  cudaLaunchConfig_t config = {};
  config.gridDim = 1, config.blockDim = 32, config.dynamicSmemBytes = 2 * kBytes;
  const auto kernel = brain    ? product<__nv_bfloat16, false>(a_by_rows)
                      : shared ? product<__half, true>(a_by_rows)
                               : product<__half, false>(a_by_rows);
  cudaLaunchKernelEx(&config, kernel, Probe{a, b, c});
}
