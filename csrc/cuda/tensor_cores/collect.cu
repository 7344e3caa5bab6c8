// The two small kernels of the backward pass: the size of a float16 gradient, and the parameters' gradients.
#include "cuda/tensor_cores/parameters.cuh"

namespace lri::cuda::tensor_cores {
namespace {

constexpr int kWarps = kBlock / kWarp;

// Each lane's sum over the block's warps, in a fixed order.
LRI_DEVICE float sum_over_warps(float value) {
  float* const all = shared_at<float>(0);
  __syncthreads();
  all[threadIdx.x] = value;
  __syncthreads();
  float sum = 0;
  for (int k = 0; k < kWarps; ++k) sum += all[k * kWarp + lane()];
  return sum;
}

// Writes the gradient of one filter's profiles, if it is wanted. Returns that of its round coefficient.
template <int kStride>
LRI_DEVICE float collect_profiles(const CollectArgs& a, int index, const Filter& filter) {
  constexpr int kMaps = kStride == 1 ? SpreadLayout<32>::kMaps : StridedLayout::kMaps;
  const int map_size = a.shape.filters * a.shape.channels;
  float round = 0;
  for (int first = 0; first < a.p.channels; first += kWarp) {
    const int channel = first + lane();
    float knots[kDegrees][kKnots] = {};
    for (int sharer = warp(); sharer < a.sharers; sharer += kWarps) {
      const int64_t block =
          (int64_t(index / a.shape.filters) * a.sharers + sharer) * a.groups + first / a.shape.channels;
      const float* own = a.weights + block * kMaps * map_size + index % a.shape.filters * a.shape.channels +
                         channel % a.shape.channels;
      LRI_UNROLL
      for (int map = 0; map < kMaps; ++map) {
        const MapKind kind = MapKind::of(map, kStride);
        LRI_UNROLL
        for (int knot = 0; knot < kKnots; ++knot)
          if (knot_share(kind, knot))
            knots[kind.degree][knot] += knot_share(kind, knot) * own[map * map_size];
      }
    }
    const Profiles profiles(a, index, channel);
    LRI_UNROLL
    for (int knot = 0; knot < kKnots; ++knot) {
      float total = 0;
      LRI_UNROLL
      for (int degree = 0; degree < kDegrees; ++degree) {
        const float slope = sum_over_warps(knots[degree][knot]);
        if (channel >= a.p.channels) continue;
        if (degree == 0) round += slope * profiles.knots[0][knot];
        // A separable filter's degrees share one profile.
        total = (a.p.profiles == 1 ? total : 0) + filter.gain[degree] * slope;
        if (a.b.want.grad_weight && warp() == 0)
          static_cast<float*>(a.b.grad_weight)[Profiles::index(a.p, index, channel, degree) + knot] = total;
      }
    }
  }
  return warp_sum(round);
}

}  // namespace

// Each block finds the largest exponent in its share of the gradient.
LRI_KERNEL(float) find_sizes_kernel(const __grid_constant__ SpreadArgs a) {
  constexpr uint32_t kExponent = 0x7c00, kExponentShift = 10;
  const int64_t size = a.p.batch * a.p.filters * a.p.out_volume();
  const auto* gradient = static_cast<const uint16_t*>(a.b.grad_output);
  const int64_t cells = reinterpret_cast<uintptr_t>(gradient) % kCell ? 0 : size / kChunk;
  const int first = blockIdx.x * kBlock + threadIdx.x;
  uint32_t high = 0, low = 0;
  LRI_UNROLL_ON_CUDA(4)
  for (int64_t cell = first; cell < cells; cell += kSizeParts * kBlock) {
    const Words<4> values = reinterpret_cast<const Words<4>*>(gradient)[cell];
    LRI_UNROLL
    for (uint32_t word : values.word)
      high = max(high, word & kExponent << 16), low = max(low, word & kExponent);
  }
  for (int64_t k = cells * kChunk + first; k < size; k += kSizeParts * kBlock)
    low = max(low, gradient[k] & kExponent);
  uint32_t* const all = shared_at<uint32_t>(0);
  all[threadIdx.x] = max(high >> 16, low) >> kExponentShift;
  for (uint32_t count = kBlock / 2; count; count /= 2) {
    __syncthreads();
    if (threadIdx.x < count) all[threadIdx.x] = max(all[threadIdx.x], all[threadIdx.x + count]);
  }
  if (threadIdx.x == 0) a.sizes[blockIdx.x] = all[0];
}

// A block adds up one filter's partial sums, and takes them to its parameters by the chain rule.
LRI_KERNEL(float) collect_partials_kernel(const __grid_constant__ CollectArgs a) {
  const int index = blockIdx.x;
  const Filter filter(a, index);
  const float round = a.shape.maps != StridedLayout::kMaps ? collect_profiles<1>(a, index, filter)
                                                           : collect_profiles<2>(a, index, filter);
  if (!a.b.want.grad_coefficients) return;
  float sums[kTurnedSums] = {};
  for (int row = threadIdx.x; row < a.turned_rows; row += kBlock) {
    LRI_UNROLL
    for (int k = 0; k < kTurnedSums; ++k)
      sums[k] += a.turned[(int64_t(row) * a.turned_filters + index) * kTurnedSums + k];
  }
  LRI_UNROLL
  for (int k = 0; k < kTurnedSums; ++k)
    sums[k] =
        warp_sum(sum_over_warps(sums[k])) * Filter::inverse(filter.gain[k < 3 ? 1 : 2]) * box_factor(a.p);
  if (threadIdx.x) return;
  float* const gradient = static_cast<float*>(a.b.grad_coefficients) + index * a.p.responses();
  gradient[0] = box_factor(a.p) * round;
  LRI_UNROLL
  for (int axis = 0; axis < 3; ++axis) {
    gradient[along_harmonic(axis)] = kAlongFactor * sums[axis];
    gradient[across_harmonic(axis)] = kAcrossFactor * sums[3 + axis];
  }
  // The slopes by the diagonal's three factors add up to 0.
  const float first = sums[6] * (1.0f / 6), last = sums[7] * (1.0f / 6);
  gradient[kAxialHarmonic] = kAxialFactor * 3 * last,
  gradient[kPlanarHarmonic] = kPlanarFactor * (2 * first + last);
}

void find_sizes(const SpreadArgs& a, Launcher launch) {
  launch(find_sizes_kernel, kSizeParts, kBlock, kBlock * sizeof(uint32_t), a);
}

void collect(const CollectArgs& a, Launcher launch) {
  launch(collect_partials_kernel, a.p.filters, kBlock, kBlock * sizeof(float), a);
}

}  // namespace lri::cuda::tensor_cores
