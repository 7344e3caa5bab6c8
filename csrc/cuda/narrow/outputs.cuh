// Where a lane's outputs lie, and the epilogue of common/pooling.h for one of them.
#pragma once

#include "cuda/narrow/convolve.cuh"

namespace lri::cuda::narrow {

// A lane has some sums of its own in shared memory: over space, or for the coefficients' gradient.
LRI_DEVICE float& lane_sum(const Args& a, int k) {
  return shared_at<float>(a.sums_at)[k * kThreads + threadIdx.x];
}

// Takes one of them out. The lanes for which `holds_totals` is true get the total of their filter.
LRI_DEVICE float take_total(const Args& a, int k) {
  const float total = sum_over_rows(lane_sum(a, k)), other = __shfl_xor_sync(0xffffffffu, total, 2);
  lane_sum(a, k) = 0;
  return a.step_planes == 2 ? total + other : total;
}
LRI_DEVICE bool holds_totals(const Args& a) { return lane() < a.group_filters(); }

LRI_DEVICE int own_filter(const Args& a) { return own_group(a.tiling) * a.group_filters() + Place(a).filter; }

// Output 2i + k of a lane is on step i, and k rows down.
struct Outputs {
  const Args& a;
  int sample, channel;  // the second is the filter's first
  int64_t first, first_in_mask;
  uint32_t exist;  // a bit for each

  LRI_DEVICE Outputs(const Args& a, const Tile& tile)
      : a(a), sample(tile.sample), channel(own_filter(a) * a.p.filter_outputs) {
    const Place place(a);
    const int within_tile = place.d * a.out_plane + place.h * a.p.out[2] + place.w;
    first = first_output(a, tile, int64_t(sample) * a.p.outputs + channel) + within_tile;
    first_in_mask = first_output(a, tile, sample) + within_tile;
    const int steps = a.steps(tile.planes - place.d), rows = a.p.out[1] - tile.h - place.h;
    const bool any = channel < a.p.outputs && tile.w + place.w < a.p.out[2] && rows > 0;
    exist = any ? (rows > 1 ? ~0u : 0x55555555) & ~(~0u << 2 * steps) : 0;
  }

  LRI_DEVICE uint32_t offset(int output) const {
    return output / 2 * a.step_planes * a.out_plane + output % 2 * a.p.out[2];
  }

  // Elements for kCount outputs from an even one on. They are 0 where there is no output.
  template <int kCount>
  LRI_DEVICE void load(const Source& source, int64_t index, int output, uint32_t (&to)[kCount]) const {
    LRI_UNROLL
    for (uint32_t& value : to) value = 0;
    const char* const from = element(source, index + offset(output));
    load_bits(source, from, exist >> output, to, [&](int k) { return Offset{int(offset(k))}; });
  }

  // The same as bits of float32, from the mask or from `upstream`.
  template <int kCount>
  LRI_DEVICE void load_floats(const Source& source, int64_t index, int output, uint32_t (&to)[kCount]) const {
    LRI_UNROLL
    for (int k = 0; k < kCount; ++k) to[k] = bits_of(exist >> (output + k) & 1 ? 1.0f : 0.0f);
    if (source.bytes) load(source, index, output, to), widen(source, to);
  }
  // Their weights in a sum over space.
  template <int kCount>
  LRI_DEVICE void load_shares(int output, uint32_t (&to)[kCount]) const {
    load_floats(a.mask, first_in_mask, output, to);
  }

  LRI_DEVICE float bias(int k) const {
    return a.b.biased && channel + k < a.p.outputs ? __ldg(static_cast<const float*>(a.b.bias) + channel + k)
                                                   : 0;
  }
  // Of a mean over space.
  LRI_DEVICE float mean_gradient(int k) const {
    const float* own = static_cast<const float*>(a.b.grad_output) + int64_t(sample) * a.p.outputs + channel;
    return channel + k < a.p.outputs ? __ldg(own + k) : 0;
  }
};

// Adds an output to the lane's sums over space, and tells whether a gradient will flow from it.
LRI_DEVICE bool add_to_mean(const Problem& p, float value, float share, float& sum, float& slope) {
  const bool flows = share != 0 && !(p.relu && value <= 0);
  if (flows) sum += share * value, slope += share;
  return flows;
}

struct Epilogue {
  const Outputs& outputs;
  const Problem& p;
  int output;
  float share;

  LRI_DEVICE bool has(int k) const { return share != 0 && outputs.channel + k < p.outputs; }
  LRI_DEVICE int64_t index(int k) const {
    return outputs.first + outputs.offset(output) + int64_t(k) * outputs.a.out_volume;
  }

  LRI_DEVICE void emit(int k, float value) const {
    const Args& a = outputs.a;
    if (!has(k)) return;
    value += outputs.bias(k);
    if (!p.summed) return store(a.b.output, index(k), p.dtype, value);
    add_to_mean(p, value, share, lane_sum(a, 1 + kMeanSums * k), lane_sum(a, 2 + kMeanSums * k));
  }

  LRI_DEVICE float upstream(int k, float value) const {
    if (!has(k)) return 0;
    if (p.summed) return p.relu && value + outputs.bias(k) <= 0 ? 0 : share * outputs.mean_gradient(k);
    const Source& source = outputs.a.upstream;
    uint32_t bits[1];
    load_bits<false>(source, element(source, index(k)), 1, bits, [](int) { return Offset{}; });
    widen(source, bits);
    return from_bits<float>(bits[0]);
  }
};

}  // namespace lri::cuda::narrow
