// Arranges a layer's weights as the products' matrix, and collects its parameters' gradients.
#include "cuda/mixed/rows.cuh"

namespace lri::cuda::mixed {

// A thread has one filter and one input channel.
struct Pair {
  bool exists, real;  // a filter past the last is not real
  int64_t in_matrix, in_weights;
  int filter;  // counted over all groups and their whole blocks

  LRI_DEVICE explicit Pair(const Matrix& m) {
    uint32_t job = blockIdx.x * (kBlock / kFilters) + threadIdx.x / kFilters;
    const int lane = threadIdx.x % kFilters, channel = m.digits[0].split(job), block = m.digits[1].split(job),
              group = job;
    exists = group < m.p.groups, real = block * kFilters + lane < m.p.filters;
    filter = (group * m.blocks + block) * kFilters + lane;
    in_matrix = ((int64_t(group) * m.p.channels + channel) * m.blocks + block) * m.cell + lane;
    in_weights =
        ((int64_t(group) * m.p.filters + block * kFilters + lane) * m.p.channels + channel) * m.parameters;
  }
};

LRI_INLINE int64_t pair_blocks(const Matrix& m) {
  return ceil_div<int64_t>(int64_t(m.p.groups) * m.blocks * m.p.channels, kBlock / kFilters);
}

// Calls f(map, its knot, its parameter, whether it is the first map of that parameter).
template <class F>
LRI_DEVICE void each_map(const MixedProblem& p, F&& f) {
  if (p.last_step != 1 && p.profiles == 3) {  // size 3 and degree 2, written out
    f(0, 0, 0, true);
    each_index<6>([&](int i) { f(1 + i / 2 + i % 2 * 3, 1 + i % 2, i / 2 * 3 + 1 + i % 2, true); });
    return;
  }
  const bool free = p.family == Family::kFree;
  const int knots = free ? p.parameters() : p.knots, degrees = free ? 1 : p.degree + 1,
            missing = p.missing_maps();
#pragma unroll 1
  for (int n = 0; n < degrees; ++n) {
    const int profile = p.profiles > 1 ? n * knots : 0;
    if (n == 0 || !missing) f(n, 0, profile, n == 0 || profile);
#pragma unroll 2
    for (int knot = 1; knot < knots; ++knot)
      f(knot * degrees + n - missing, knot, profile + knot, n == 0 || profile);
  }
}

// A mixed map can be far larger than the input and the output, since the basis and the coefficients that
// scale it down come later. In float16 it would overflow. So each filter's weights are divided by its
// headroom: a power of two that is at least the sum of their magnitudes over the input channels. No map then
// exceeds the largest input, and the kernels multiply the responses by the headroom again in float32. A warp
// owns one filter.
LRI_KERNEL(float) headroom_kernel(const __grid_constant__ Matrix m) {
  constexpr int kFraction = (1 << 23) - 1;  // the bits of a float32 below its exponent
  uint32_t job = blockIdx.x * (kBlock / kWarp) + warp();
  const uint32_t index = job, in_block = job % kFilters;
  job /= kFilters;
  const int filter = m.digits[1].split(job) * kFilters + in_block, group = job;
  const float* weights = static_cast<const float*>(m.b.weight) +
                         (int64_t(group) * m.p.filters + filter) * m.p.channels * m.parameters;
  float sum = 0;
  for (int channel = lane(); filter < m.p.filters && channel < m.p.channels; channel += kWarp) {
    float largest = 0;
#pragma unroll 1
    for (int i = 0; i < m.parameters; ++i)
      largest = fmaxf(largest, fabsf(weights[int64_t(channel) * m.parameters + i]));
    sum += largest;
  }
  const float bounded = fminf(fmaxf(warp_sum(sum), 0x1p-60f), 0x1p60f);
  if (lane() == 0) m.headroom[index] = from_bits<float>((bits_of(bounded) + kFraction) & ~kFraction);
}

// Exact for a power of two.
LRI_DEVICE float reciprocal(float power) { return from_bits<float>(2 * bits_of(1.0f) - bits_of(power)); }

template <class S, class T = typename Lanes<S>::Value>
LRI_KERNEL(T)
arrange_kernel(const __grid_constant__ Matrix m) {
  if (blockIdx.x == 0) {
#pragma unroll 1
    for (unsigned i = threadIdx.x; i < m.source.voxel; i += kBlock)
      store(m.source.data, m.source.zeros + i, m.p.dtype, T(0));
#pragma unroll 1
    for (unsigned i = threadIdx.x; i < m.target.voxel; i += kBlock)
      store(m.target.data, m.target.zeros + i, m.p.dtype, T(0));
  }
  const Pair pair(m);
  if (!pair.exists) return;
  const T* weights = static_cast<const T*>(m.b.weight) + pair.in_weights;
  const Lanes<S> lanes{m.p.dtype == Dtype::kBFloat16};
  S* cell = static_cast<S*>(m.data) + pair.in_matrix;
  T before = 0;
  each_map(m.p, [&](int map, int knot, int parameter, bool) {
    const T weight = pair.real ? __ldg(weights + parameter) : T(0), step = m.p.last_step;
    const T entry = knot == 2 && step != 1 ? before + step * (weight - before) : weight;
    lanes.store(cell, map, entry);
    if (sizeof(S) == 2 && m.scaled)
      lanes.store(static_cast<S*>(m.scaled) + pair.in_matrix, map,
                  entry * reciprocal(m.headroom[pair.filter]));
    before = weight;
  });
}

// The last blocks add up the coefficients' gradient, a warp for each.
template <class S, class T = typename Lanes<S>::Value>
LRI_KERNEL(T)
collect_kernel(const __grid_constant__ Matrix m) {
  const MixedProblem& p = m.p;
  if (blockIdx.x < pair_blocks(m)) {
    const Pair pair(m);
    if (!m.b.want.grad_weight || !pair.exists || !pair.real) return;
    T* grad = static_cast<T*>(m.b.grad_weight) + pair.in_weights;
    const Lanes<S> lanes{p.dtype == Dtype::kBFloat16};
    const S* cell = static_cast<const S*>(m.data) + pair.in_matrix;
#pragma unroll 1
    for (int n = 1; m.first && p.missing_maps() && n < p.profiles; ++n) grad[n * p.knots] = 0;
    each_map(p, [&](int map, int knot, int parameter, bool first) {
      T total = lanes.load(cell, map);
      if (p.last_step != 1 && knot == 1) total += (1 - p.last_step) * lanes.load(cell, map + p.degree + 1);
      if (knot == 2) total *= p.last_step;
      grad[parameter] = total + (first && m.first ? T(0) : grad[parameter]);
    });
    return;
  }
  const unsigned index = (blockIdx.x - unsigned(pair_blocks(m))) * (kBlock / kWarp) + warp();
  const unsigned real = p.filters * p.responses(), stored = m.blocks * kFilters * p.responses();
  if (index >= p.groups * real) return;
  const T* column = static_cast<const T*>(m.partials) + index / real * stored + index % real;
  double total = 0;
  for (int row = lane(); row < m.rows; row += kWarp) total += column[int64_t(row) * p.groups * stored];
  total = warp_sum(total);
  T& grad = static_cast<T*>(m.b.grad_coefficients)[index];
  if (lane() == 0) grad = T(m.first ? total : total + grad);
}

void arrange(const Matrix& m, Launcher launch) {
  if (m.headroom)
    launch(headroom_kernel, int64_t(m.p.groups) * m.blocks * kFilters / (kBlock / kWarp), kBlock, 0, m);
  launch(m.p.dtype == Dtype::kFloat32 ? arrange_kernel<float> : arrange_kernel<AnyHalf>, pair_blocks(m),
         kBlock, 0, m);
}

void collect(const Matrix& m, Launcher launch) {
  const int64_t sums = m.b.want.grad_coefficients ? m.p.coefficients_size() : 0;
  launch(m.p.dtype == Dtype::kFloat32 ? collect_kernel<float> : collect_kernel<AnyHalf>,
         pair_blocks(m) + ceil_div<int64_t>(sums, kBlock / kWarp), kBlock, 0, m);
}

}  // namespace lri::cuda::mixed
