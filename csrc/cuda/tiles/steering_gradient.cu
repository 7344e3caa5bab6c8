// The gradient of the steering rows, from the stashed products.
#include "cuda/tiles/tile.cuh"

namespace lri::cuda::tiles {

// A block owns one filter and up to kSteeringCosets cosets. A thread owns one response of some outputs, and
// keeps a sum for each coset in shared memory.
template <class T>
LRI_KERNEL(T)
steering_gradient_kernel(const __grid_constant__ Args a) {
  const int pitch = a.basis_entries, streams = kBlock / pitch, stream = threadIdx.x / pitch;
  unsigned job = blockIdx.x;
  const int first = split(job, ceil_div(a.p.cosets, kSteeringCosets)) * kSteeringCosets;
  const int filter = split(job, a.p.groups * a.p.filters), slot = job,
            cosets = min(kSteeringCosets, a.p.cosets - first);
  T* sums = shared_at<T>(0);
  for (int coset = 0; coset < cosets; ++coset) sums[coset * kBlock + threadIdx.x] = 0;

  const int64_t voxels = a.slab.voxels(), start = int64_t(slot) * streams + stream;
  const int step = a.slots * streams, count = stream < streams ? int((voxels - start + step - 1) / step) : 0;
  const int16_t* winners = a.cosets + filter * voxels + start;
  const T* products =
      static_cast<const T*>(a.grad_products) + (filter * voxels + start) * pitch + threadIdx.x % pitch;
#pragma unroll 4
  for (int i = 0; i < count; ++i, winners += step, products += int64_t(step) * pitch) {
    const unsigned coset = *winners - first;
    const T product = *products;
    if (coset < unsigned(cosets)) sums[coset * kBlock + threadIdx.x] += product;
  }
  __syncthreads();

  double* row = a.partials + slot * a.p.steering() + filter * a.p.filter_steering() + first * pitch;
  for (int item = threadIdx.x; item < cosets * pitch; item += kBlock) {
    T total = 0;
    for (int other = 0; other < streams; ++other)
      total += sums[item / pitch * kBlock + other * pitch + item % pitch];
    if (item % pitch < a.p.responses()) row[item] += total;
  }
}

void steering_gradient(Args a, Launcher launch) {
  const int64_t blocks = int64_t(a.slots) * a.p.groups * a.p.filters * ceil_div(a.p.cosets, kSteeringCosets);
  const auto kernel =
      a.p.dtype == Dtype::kFloat64 ? steering_gradient_kernel<double> : steering_gradient_kernel<float>;
  launch(kernel, blocks, kBlock, std::min(a.p.cosets, kSteeringCosets) * kBlock * value_bytes(a.p), a);
}

}  // namespace lri::cuda::tiles
