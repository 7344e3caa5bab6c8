// The loop of the kernels that own outputs. A warp has 32 filters on a row of 16, and takes plane after
// plane.
#pragma once

#include "cuda/tensor_cores/moments.cuh"
#include "cuda/tensor_cores/ring.cuh"

namespace lri::cuda::tensor_cores {

constexpr int kLaneFilters = 4, kFilterStep = 8;

// A lane's outputs: four along W from here, for the filters `filter`, `filter + kFilterStep` and so on.
struct Place {
  int64_t index;  // in the output
  int counts;     // of the filters that exist, times 8, and of the outputs

  LRI_DEVICE bool has_filter(int k) const { return counts >= 8 * (k + 1); }
  LRI_DEVICE int outputs(int k) const { return has_filter(k) ? counts % 8 : 0; }
  template <class T>
  LRI_DEVICE T* in(T* tensor, const RespondArgs& a, int k) const {
    return tensor + index + uint64_t(a.out_volume) * (k * kFilterStep);
  }
};

// A warp's share of its block.
struct Share {
  int team, row, filter;  // the last is the lane's first, among all of the layer's

  LRI_DEVICE explicit Share(const RespondArgs& a) {
    const int index = ptx::uniform(warp());
    team = index >= a.layout.rows, row = index - team * a.layout.rows;
    filter = (own_group(a.tiling) * a.layout.teams + team) * kFilters + lane_row();
  }
};

// Calls f(place, planes) for each plane of each of the block's tiles.
template <class V, int kStride, class F>
LRI_DEVICE void march(const RespondArgs& a, const Share& own, F&& f) {
  using R = Ring<V, kStride>;
  const int column = lane() % 8 * R::kPhases + lane() / 8;
  const char* const cell = ptx::pinned(shared_at<char>(kCell * R::cell(own.row * kStride, column)));
  const int advance = kStride == 1 ? 1 : a.p.stride[0];
  each_tile(a.tiling, a.layout.rows, [&](const Tile& tile) {
    R ring(a, tile);
    const int h = tile.h + own.row, w = tile.w + 4 * lane_pair();
    const int outputs = min(a.p.out[2] - w, 4), filters = ceil_div(a.p.filters - own.filter, kFilterStep);
    Place place{output_index(a.p, tile.sample, own.filter, tile.d, h, w),
                opaque(h < a.p.out[1] && outputs > 0 ? 8 * filters + outputs : 0)};
    // Step -1 only starts the first window's planes. Each later one starts those that the next step adds.
    LRI_ROLLED
    for (int step = -1; step < tile.planes; ++step) {
      ring.finish();
      __syncthreads();
      ring.start(step < 0 ? a.p.kernel[0] : step + 1 < tile.planes ? advance : 0);
      if (step < 0) continue;
      const int first = step * advance;
      f(place, Planes{{cell + ring.at(first), cell + ring.at(first + 1), cell + ring.at(first + 2)}});
      place.index += a.out_plane;
    }
  });
}

// The gradient and the winners of four outputs.
struct Upstream {
  Words<2> gradient;
  Words<1> codes;
};

LRI_DEVICE void load_upstream(const RespondArgs& a, const Place& place, Upstream (&to)[kLaneFilters]) {
  const auto gradient = [&](int k) { return place.in(static_cast<const uint16_t*>(a.b.grad_output), a, k); };
  const auto winner = [&](int k) { return place.in(static_cast<const uint8_t*>(a.b.winner), a, k); };
  if (a.aligned) {
    LRI_UNROLL
    for (int k = 0; k < kLaneFilters; ++k) {
      to[k] = {};
      if (place.has_filter(k)) to[k] = {words_at<2>(gradient(k)), words_at<1>(winner(k))};
    }
    return;
  }
  LRI_UNROLL
  for (int k = 0; k < kLaneFilters; ++k) {
    const int count = place.outputs(k);
    const auto has = [&](int w) { return w < count; };
    to[k] = {gather<uint16_t, 2>(gradient(k), 2, has), gather<uint8_t, 1>(winner(k), 1, has)};
  }
}

}  // namespace lri::cuda::tensor_cores
