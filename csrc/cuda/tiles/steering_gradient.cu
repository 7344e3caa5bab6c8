// The gradient of the steering rows, from the stashed products.
#include "cuda/tiles/tile.cuh"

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
  const int64_t voxels = a.slab.voxels();
  const Quad<T>* products = stashed<T>(a, a.grad_products, filter) + first * voxels;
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

}  // namespace lri::cuda
