// The nine responses of 32 filters on a row of 16 outputs, in a warp's registers.
//
// A lane takes the moments of two neighbours along W, for two channels at a time: the sums of the taps under
// each harmonic's pattern, on each shell. A response has two moments, so the K of one `mma` is 8 channels on
// 2 shells, and the moments are its right operand as they stand. The products leave a lane with four
// neighbours along W for each of four filters, which is how the output lies in memory.
#pragma once

#include "cuda/tensor_cores/folds.cuh"
#include "cuda/tensor_cores/parameters.cuh"
#include "cuda/tensor_cores/ring.cuh"

namespace lri::cuda::tensor_cores {

// The first has degree 0. Then come one for each axis, one across each axis, and two for the diagonal.
enum Response { kRound, kAlong, kAcross = kAlong + 3, kAxial = kAcross + 3, kPlanar, kResponses };
// The round response has all four shells, so it takes a second product.
constexpr int kRoundAgain = kResponses, kProducts = kResponses + 1;
constexpr int kLaneFilters = 4, kFilterStep = 8;

LRI_INLINE constexpr int weights_of(int product) { return product == kRoundAgain ? 4 : (product + 2) / 3; }

// The weights as left operands: [team, chunk, kind, 16 filters].
template <class V>
LRI_DEVICE void arrange_weights(const RespondArgs& a) {
  const int channels = a.layout.chunks * kChunk, filters = a.layout.teams * kFilters;
  LRI_ROLLED
  for (int own = threadIdx.x / kChunk; own < filters; own += blockDim.x / kChunk) {
    const int index = own_group(a.tiling) * filters + own;
    const Filter filter(a, index);
    LRI_ROLLED
    for (int channel = threadIdx.x % kChunk; channel < channels; channel += kChunk) {
      const Profiles profiles(a, index, channel);
      const auto w = [&](int degree, int shell) {
        return filter.gain[degree] * profiles.weight({degree, shell});
      };
      const float kinds[RespondLayout::kShellPairs][2] = {{w(0, 1), w(0, 2)},
                                                          {w(1, 1), w(1, 2)},
                                                          {w(2, 2), w(2, 3)},
                                                          {w(2, 1), -w(2, 2)},
                                                          {w(0, 0), w(0, 3)}};
      const int chunk = own / kFilters * a.layout.chunks + channel / kChunk;
      const int at = chunk * RespondLayout::kChunkWeights + own / 16 % 2 * kFragment;
      LRI_UNROLL
      for (int k = 0; k < 2 * RespondLayout::kShellPairs; ++k)
        set_in_fragment<V>(at + k / 2 * 2 * kFragment, own % 16, k % 2 * kChunk + channel % kChunk,
                           kinds[k / 2][k % 2]);
    }
  }
}

// m[d][h][w] are the 27 folds of one window.
template <class V>
LRI_DEVICE void shell_moments(const V (&m)[3][3][3], V (&moments)[kProducts][2]) {
  const V face[3] = {m[kSum][kMid][kMid], m[kMid][kSum][kMid], m[kMid][kMid][kSum]};
  const V edge[3] = {m[kMid][kSum][kSum], m[kSum][kMid][kSum], m[kSum][kSum][kMid]};
  LRI_UNROLL
  for (int shell = 0; shell < 2; ++shell) {
    const V* axes = shell ? edge : face;
    const V two = axes[0] + axes[1];
    moments[kRound][shell] = two + axes[2];
    moments[kAxial][shell] = multiply_add(V::both(-2), axes[2], two);
    moments[kPlanar][shell] = axes[0] - axes[1];
  }
  moments[kRoundAgain][0] = m[kMid][kMid][kMid], moments[kRoundAgain][1] = m[kSum][kSum][kSum];
  LRI_UNROLL
  for (int axis = 0; axis < 3; ++axis) {
    const auto at = [&](Fold own, Fold next, Fold last) {
      return axis == 0 ? m[own][next][last] : axis == 1 ? m[last][own][next] : m[next][last][own];
    };
    // Degree 1 has three shells, but the corners' weight is a mix of the other two.
    const V corners = at(kDifference, kSum, kSum),
            edges = at(kDifference, kSum, kMid) + at(kDifference, kMid, kSum);
    moments[kAlong + axis][0] =
        multiply_add(V::both(corner_as_face(1)), corners, at(kDifference, kMid, kMid));
    moments[kAlong + axis][1] = multiply_add(V::both(corner_as_edge(1)), corners, edges);
    moments[kAcross + axis][0] = at(kMid, kDifference, kDifference);
    moments[kAcross + axis][1] = at(kSum, kDifference, kDifference);
  }
}

// [response][16 filters][even or odd outputs], each as the sums of `mma`.
using Sums = float[kResponses][2][2][4];

// Adds one chunk of channels. planes[d] is the cell that this lane names in the window's first row.
template <class V, int kStride>
LRI_DEVICE void add_chunk(Sums& sums, const int (&planes)[3], int weights) {
  constexpr int kColumns = 3 + kStride;
  V columns[3][3][kColumns];
  LRI_UNROLL
  for (int k = 0; k < 9; ++k) {
    const char* row = shared_at<char>(planes[k / 3] + k % 3 * kCell * RespondLayout::row_cells(kStride));
    uint32_t taps[4];
    ptx::load_matrices(taps, row, false);
    LRI_UNROLL
    for (int w = 0; w < 4; ++w) columns[k / 3][k % 3][w] = {taps[w]};
    // The fifth column is the first one of the next lanes.
    if constexpr (kStride == 2) columns[k / 3][k % 3][4] = {ptx::load_matrix(row + kCell)};
  }
  LRI_UNROLL
  for (int w = 0; w < kColumns; ++w) {
    LRI_UNROLL
    for (int h = 0; h < 3; ++h) fold_in_place(columns[0][h][w], columns[1][h][w], columns[2][h][w]);
    LRI_UNROLL
    for (int d = 0; d < 3; ++d) fold_in_place(columns[d][0][w], columns[d][1][w], columns[d][2][w]);
  }
  V moments[2][kProducts][2];
  LRI_UNROLL
  for (int output = 0; output < 2; ++output) {
    V m[3][3][3];
    LRI_UNROLL
    for (int k = 0; k < 9; ++k) {
      V* const line = m[k / 3][k % 3];
      LRI_UNROLL
      for (int w = 0; w < 3; ++w) line[w] = columns[k / 3][k % 3][output * kStride + w];
      fold_in_place(line[0], line[1], line[2]);
    }
    shell_moments(m, moments[output]);
  }
  LRI_UNROLL
  for (int k = 0; k < 2 * kProducts; ++k) {
    const int product = k / 2, half = k % 2;
    const Words<4> left = shared_words<4>(weights + (2 * weights_of(product) + half) * kFragment);
    LRI_UNROLL
    for (int output = 0; output < 2; ++output) {
      const V* right = moments[output][product];
      ptx::mma(sums[product % kResponses][half][output], left.word, right[0].bits, right[1].bits, V::kBrain);
    }
  }
}

// A lane's outputs: four along W from here, for the filters `filter`, `filter + kFilterStep` and so on.
struct Place {
  int64_t index;  // in the output
  int filters_left, outputs_left;

  LRI_DEVICE bool has_filter(int k) const { return k * kFilterStep < filters_left; }
  LRI_DEVICE int64_t index_of(const Problem& p, int k) const {
    return index + k * kFilterStep * p.out_volume();
  }
};

// [filter][pair of outputs][response]. They are divided by the headroom, and times their degree's gain.
template <class V>
using Responses = V[kLaneFilters][2][kResponses];

LRI_DEVICE int own_team(const RespondArgs& a) { return warp() >= a.layout.rows; }
LRI_DEVICE int own_row(const RespondArgs& a) { return warp() - own_team(a) * a.layout.rows; }
LRI_DEVICE int first_filter(const RespondArgs& a) {
  return (own_group(a.tiling) * a.layout.teams + own_team(a)) * kFilters + lane_row();
}

// Calls f(place, respond) for each plane of each of the block's tiles. respond(r) fills the responses.
template <class V, int kStride, class F>
LRI_DEVICE void march(const RespondArgs& a, F&& f) {
  using Planes = Ring<V, kStride>;
  arrange_weights<V>(a);
  each_tile(a.tiling, a.layout.rows, [&](const Tile& tile) {
    const Planes ring{a, tile};
    const int row = own_row(a), filter = first_filter(a), w = tile.w + 4 * lane_pair();
    const int own_cell = kCell * Planes::cell(row * kStride, lane() % 8 * Planes::kPhases + lane() / 8);
    const int weights = own_team(a) * a.layout.chunks * RespondLayout::kChunkWeights + kCell * lane();
    Place place{output_index(a.p, tile.sample, filter, tile.d, tile.h + row, w), 0, a.p.out[2] - w};
    if (tile.h + row < a.p.out[1] && place.outputs_left > 0) place.filters_left = a.p.filters - filter;
    // Step -1 only starts the first window's planes. Each later one starts those that the next step adds.
    LRI_ROLLED
    for (int step = -1, started = 0, fresh = 0; step < tile.planes; ++step) {
      ring.finish(started - fresh, fresh);
      __syncthreads();
      fresh = step < 0 ? 3 : step + 1 < tile.planes ? kStride : 0;
      LRI_ROLLED
      for (int k = 0; k < fresh; ++k) ring.start(started++);
      if (step < 0) continue;
      f(place, [&](Responses<V>& r) {
        Sums sums = {};
        int planes[3], at = weights;
        LRI_UNROLL
        for (int d = 0; d < 3; ++d) planes[d] = ring.at(step * kStride + d) + own_cell;
        add_chunk<V, kStride>(sums, planes,
                              at);  // apart from the others, so that nothing has to clear the sums
        LRI_ROLLED
        for (int chunk = 1; chunk < a.layout.chunks; ++chunk) {
          LRI_UNROLL
          for (int& plane : planes) plane += a.layout.chunk_bytes;
          add_chunk<V, kStride>(sums, planes, at += RespondLayout::kChunkWeights);
        }
        LRI_UNROLL
        for (int j = 0; j < kResponses; ++j) {
          LRI_UNROLL
          for (int k = 0; k < 2 * kLaneFilters; ++k)
            r[k / 2][k % 2][j] = V::of(sums[j][k / 4][0][k % 4], sums[j][k / 4][1][k % 4]);
        }
      });
      place.index += a.p.out[1] * a.p.out[2];
    }
  });
}

}  // namespace lri::cuda::tensor_cores
