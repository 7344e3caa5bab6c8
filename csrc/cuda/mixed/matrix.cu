// Arranges a layer's weights as the products' matrix, and collects its parameters' gradients.
#include "cuda/mixed/rows.cuh"

namespace lri::cuda::mixed {

// A thread has one filter and one input channel.
struct Pair {
  bool exists, real;  // a filter past the last is not real
  int64_t in_matrix, in_weights;

  LRI_DEVICE explicit Pair(const Matrix& m) {
    unsigned job = blockIdx.x * (kBlock / kFilters) + threadIdx.x / kFilters;
    const int lane = threadIdx.x % kFilters, channel = split(job, m.p.channels), block = split(job, m.blocks),
              group = job;
    exists = group < m.p.groups, real = block * kFilters + lane < m.p.filters;
    in_matrix = ((int64_t(group) * m.p.channels + channel) * m.blocks + block) * m.p.maps() * kFilters + lane;
    in_weights = ((int64_t(group) * m.p.filters + block * kFilters + lane) * m.p.channels + channel) *
                 m.p.parameters();
  }
};

LRI_INLINE int64_t pair_blocks(const Matrix& m) {
  return ceil_div<int64_t>(int64_t(m.p.groups) * m.blocks * m.p.channels, kBlock / kFilters);
}

template <class T>
LRI_KERNEL(T)
arrange_kernel(const __grid_constant__ Matrix m) {
  if (blockIdx.x == 0) {
    for (unsigned i = threadIdx.x; i < m.source.voxel; i += kBlock)
      store(m.source.data, m.source.zeros + i, m.p.dtype, T(0));
    for (unsigned i = threadIdx.x; i < m.target.voxel; i += kBlock)
      store(m.target.data, m.target.zeros + i, m.p.dtype, T(0));
  }
  const Pair pair(m);
  if (!pair.exists) return;
  const T* __restrict__ weights = static_cast<const T*>(m.b.weights) + pair.in_weights;
#pragma unroll 1
  for (int first = 0; first < m.p.maps(); first += 8) {
    T values[8];
#pragma unroll
    for (int i = 0; i < 8; ++i)
      values[i] = pair.real && first + i < m.p.maps() ? weights[m.p.parameter_of(first + i)] : T(0);
#pragma unroll
    for (int i = 0; i < 8; ++i) {
      if (first + i < m.p.maps())
        store(m.data, pair.in_matrix + (first + i) * kFilters, m.p.dtype, values[i]);
    }
  }
}

// The last blocks add up the coefficients' gradient, a warp for each.
template <class T>
LRI_KERNEL(T)
collect_kernel(const __grid_constant__ Matrix m) {
  const Problem& p = m.p;
  if (blockIdx.x < pair_blocks(m)) {
    const Pair pair(m);
    if (!m.b.want.grad_weights || !pair.exists || !pair.real) return;
    T* grad = static_cast<T*>(m.b.grad_weights) + pair.in_weights;
    const auto entry = [&](int map) { return load<T>(m.data, pair.in_matrix + map * kFilters, p.dtype); };
    if (p.family == Family::kFree) {
      for (int map = 0; map < p.maps(); ++map) grad[map] = entry(map) + (m.first ? T(0) : grad[map]);
      return;
    }
    for (int profile = 0; profile < p.profiles; ++profile) {
      for (int knot = 0; knot < p.knots; ++knot, ++grad) {
        T total = m.first ? T(0) : *grad;
#pragma unroll 1
        for (int n = profile; n <= (knot ? p.degree : p.degree - p.missing_maps()); n += p.profiles) {
          total += entry(knot ? knot * (p.degree + 1) + n - p.missing_maps() : n);
        }
        *grad = total;
      }
    }
    return;
  }
  const unsigned index = (blockIdx.x - unsigned(pair_blocks(m))) * (kBlock / kWarp) + warp();
  const unsigned real = p.filters * p.responses(), stored = m.blocks * kFilters * p.responses();
  if (index >= p.groups * real) return;
  const T* column = static_cast<const T*>(m.partials) + index / real * stored + index % real;
  double total = 0;
  for (int row = lane(); row < m.rows; row += kWarp) total += column[int64_t(row) * p.groups * stored];
  total = warp_sum(total);
  T& grad = static_cast<T*>(m.b.grad_steering)[index];
  if (lane() == 0) grad = T(m.first ? total : total + grad);
}

void arrange(const Matrix& m, Launcher launch) {
  launch(m.p.dtype == Dtype::kFloat64 ? arrange_kernel<double> : arrange_kernel<float>, pair_blocks(m),
         kBlock, 0, m);
}

void collect(const Matrix& m, Launcher launch) {
  const int64_t sums = m.b.want.grad_steering * int64_t(m.p.groups) * m.p.filters * m.p.responses();
  launch(m.p.dtype == Dtype::kFloat64 ? collect_kernel<double> : collect_kernel<float>,
         pair_blocks(m) + ceil_div<int64_t>(sums, kBlock / kWarp), kBlock, 0, m);
}

}  // namespace lri::cuda::mixed
