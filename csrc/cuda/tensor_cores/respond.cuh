// The nine responses of 32 filters on a row of 16 outputs, in a warp's registers.
//
// A response has two moments, so the K of one `mma` is 8 channels on 2 shells, and the moments are its right
// operand as they stand. The products leave a lane with four neighbours along W for each of four filters,
// which is how the output lies in memory.
#pragma once

#include "cuda/tensor_cores/march.cuh"

namespace lri::cuda::tensor_cores {

// The block's weights in shared memory, as left operands: [team, chunk, kind, 16 filters].
template <class V>
struct Weights {
  const char* own;  // the lane's part of its team's first

  // A barrier must follow.
  LRI_DEVICE Weights(const RespondArgs& a, const Share& share)
      : own(ptx::pinned(
            shared_at<char>(share.team * a.layout.chunks * RespondLayout::kChunkWeights + kCell * lane()))) {
    const int channels = a.layout.chunks * kChunk, filters = a.layout.teams * kFilters;
    LRI_ROLLED
    for (int row = threadIdx.x / kChunk; row < filters; row += blockDim.x / kChunk) {
      const int index = own_group(a.tiling) * filters + row;
      const Filter filter(a, index);
      LRI_ROLLED
      for (int channel = threadIdx.x % kChunk; channel < channels; channel += kChunk) {
        const Profiles profiles(a, index, channel);
        const int chunk = row / kFilters * a.layout.chunks + channel / kChunk;
        const int at = chunk * RespondLayout::kChunkWeights + row / 16 % 2 * kFragment;
        LRI_UNROLL
        for (int k = 0; k < 2 * RespondLayout::kShellPairs; ++k) {
          const MomentWeight w = MomentWeight::of(k / 2, k % 2);
          set_in_fragment<V>(at + k / 2 * 2 * kFragment, row % 16, k % 2 * kChunk + channel % kChunk,
                             w.sign * filter.gain[w.kind.degree] * profiles.weight(w.kind));
        }
      }
    }
  }
};

// [filter][pair of outputs][response]. They are divided by the headroom, and times their degree's gain.
template <class V>
using Responses = V[kLaneFilters][2][kResponses];

template <class V, int kStride, bool kFlat>
LRI_DEVICE void respond_in_box(const RespondArgs& a, Planes planes, Weights<V> weights, Responses<V>& r) {
  float sums[kResponses][2][2][4] = {};  // [response][16 filters][even or odd outputs]
  const auto add_chunk = [&] {
    V moments[2][kProducts][2];
    take_moments<false, kStride, kFlat>(planes, moments);
    LRI_UNROLL
    for (int k = 0; k < 2 * kProducts; ++k) {
      const int product = k / 2, half = k % 2;
      if (kFlat && !is_in_plane(product)) continue;
      const Words<4> left = words_at<4>(weights.own + (2 * weights_of(product) + half) * kFragment);
      LRI_UNROLL
      for (int output = 0; output < 2; ++output) {
        const V* right = moments[output][product];
        ptx::mma(sums[product % kResponses][half][output], left.word, right[0].bits, right[1].bits,
                 V::kBrain);
      }
    }
  };
  add_chunk();  // apart from the others, so that nothing has to clear the sums
  LRI_ROLLED
  for (int left = a.layout.chunks - 1; left > 0; --left) {
    LRI_UNROLL
    for (const char*& cell : planes.cells) cell += a.layout.chunk_bytes;
    weights.own += RespondLayout::kChunkWeights;
    add_chunk();
  }
  LRI_UNROLL
  for (int j = 0; j < kResponses; ++j) {
    LRI_UNROLL
    for (int k = 0; k < 2 * kLaneFilters; ++k)
      r[k / 2][k % 2][j] = V::of(sums[j][k / 4][0][k % 4], sums[j][k / 4][1][k % 4]);
  }
}

template <class V, int kStride>
LRI_DEVICE void respond(const RespondArgs& a, const Planes& planes, const Weights<V>& weights,
                        Responses<V>& r) {
  is_flat(a.p) ? respond_in_box<V, kStride, true>(a, planes, weights, r)
               : respond_in_box<V, kStride, false>(a, planes, weights, r);
}

}  // namespace lri::cuda::tensor_cores
