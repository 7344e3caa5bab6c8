// The operands and results of the two products that follow the spreading: the maps times the weights, which
// is the input's gradient, and the maps times the input, which is the weights'.
//
// The maps lie in shared memory as [map][cell of 8 voxels][filter], so 8 filters of a cell are one matrix.
#pragma once

#include "cuda/tensor_cores/parameters.cuh"

namespace lri::cuda::tensor_cores {

constexpr int kGroupChannels = 32;  // of one warp's product with the weights

// A lane's four registers of that product have these channels. After a transposition, it has eight
// neighbours.
LRI_DEVICE int channel_of(int row, int k) { return row / 2 * kChunk + 2 * k + row % 2; }

// Calls set(filter, channel, fragment, row, weight) for the block's filters and channels. weight(kind) is
// that of a map, and belongs in this row of the first or second fragment of its 32 channels.
template <class F>
LRI_DEVICE void each_weight(const SpreadArgs& a, int filters, int channels, F&& set) {
  LRI_ROLLED
  for (int own = threadIdx.x / kChunk; own < filters; own += blockDim.x / kChunk) {
    const Filter filter(a, a.first_filter + own);
    LRI_ROLLED
    for (int index = threadIdx.x % kChunk; index < channels; index += kChunk) {
      const int k = index / kChunk % 4, group = index / kGroupChannels;
      const int channel = group * kGroupChannels + channel_of(index % kChunk, k);
      const Profiles profiles(a, a.first_filter + own, own_group(a.tiling) * channels + channel);
      set(own, group, k / 2, k % 2 * 8 + index % kChunk,
          [&](MapKind kind) { return filter.gain[kind.degree] * profiles.weight(kind); });
    }
  }
}

// A voxel of the input or of its gradient.
struct Voxel {
  int sample, d, h, w;

  LRI_DEVICE bool on_row(const Problem& p) const { return within(d, p.in[0]) && within(h, p.in[1]); }
  LRI_DEVICE char* in(const Input& tensor, int channel) const {
    return tensor.data + sample * tensor.sample + d * tensor.plane + int64_t(h) * tensor.row +
           int64_t(w) * tensor.voxel + int64_t(channel) * tensor.channel;
  }
};

// Stores the gradient of 32 channels on a run of 8 * kWords voxels. values[k] are a lane's neighbours along
// W, in channel_of(lane_row(), k). The launches for later filters add to it.
template <class V, int kWords>
LRI_DEVICE void store_input_gradient(const SpreadArgs& a, Voxel first, int first_channel,
                                     const Words<kWords> (&values)[4]) {
  const Input& to = a.input_gradient;
  if (!first.on_row(a.p)) return;
  const auto sum = [](auto words, auto more) {
    LRI_UNROLL
    for (size_t k = 0; k < sizeof words / 4; ++k) words.word[k] = (V{words.word[k]} + V{more.word[k]}).bits;
    return words;
  };
  if (to.cells == Input::kOfChannels) {
    const int channel = first_channel + kChunk * lane_pair();
    first.w += lane_row() / 2 * 2 * kWords + lane_row() % 2;
    LRI_UNROLL
    for (int word = 0; word < kWords; ++word, first.w += 2) {
      Words<4> cell;
      LRI_UNROLL
      for (int k = 0; k < 4; ++k) cell.word[k] = ptx::transpose(values[k].word[word]);
      auto* const place = reinterpret_cast<Words<4>*>(first.in(to, channel));
      if (within(first.w, a.p.in[2]) && channel < a.p.channels)
        *place = a.first_filter ? sum(cell, *place) : cell;
    }
    return;
  }
  first.w += 2 * kWords * lane_pair();
  const int channel = first_channel + channel_of(lane_row(), 0);
  char* const start = first.in(to, channel);
  const auto place = [&](int k) { return start + uint64_t(to.channel) * (2 * k); };
  if (to.cells == Input::kOfVoxels) {
    const int left = first.w < a.p.in[2] ? a.p.channels - channel : 0;
    Words<kWords> totals[4] = {values[0], values[1], values[2], values[3]};
    if (a.first_filter) {
      LRI_UNROLL
      for (int k = 0; k < 4; ++k)
        if (2 * k < left) totals[k] = sum(values[k], *reinterpret_cast<Words<kWords>*>(place(k)));
    }
    LRI_UNROLL
    for (int k = 0; k < 4; ++k)
      if (2 * k < left) *reinterpret_cast<Words<kWords>*>(place(k)) = totals[k];
    return;
  }
  LRI_UNROLL
  for (int k = 0; k < 4; ++k) {
    const auto has = [&](int w) { return channel + 2 * k < a.p.channels && within(first.w + w, a.p.in[2]); };
    const auto added = [&](int w) { return a.first_filter && has(w); };
    scatter<uint16_t>(place(k), to.voxel, sum(values[k], gather<uint16_t, kWords>(place(k), to.voxel, added)),
                      has);
  }
}

// A tile of the input in shared memory, as matrices of 8 voxels along W and 8 channels. A matrix's rows are
// its voxels if the input has cells of channels, and otherwise its channels.
template <int kChannels, int kRowCells>
struct InputTile {
  static constexpr int kChunks = kChannels / kChunk, kRowBytes = kRowCells * kChunks * kMatrix;

  // The rows of every other matrix are shuffled, so that a read which takes half of each meets no bank
  // conflict.
  static LRI_DEVICE int at(int cell, int chunk, int row) {
    return (cell * kChunks + chunk) * kMatrix + (row ^ cell % 2 * 5) * kCell;
  }

  // Eight threads fill a matrix, and the next eight the other half of the same sectors.
  static LRI_DEVICE void start(const SpreadArgs& a, Voxel first, int rows, int to) {
    constexpr int kRowThreads = kRowBytes / kCell;
    const Input& x = a.input;
    const bool of_channels = x.cells == Input::kOfChannels;
    const uint32_t thread = opaque(threadIdx.x), row = thread % 8, matrix = thread % kRowThreads / 8;
    const int cell = of_channels ? matrix / kChunks : matrix % kRowCells;
    const int chunk = of_channels ? matrix % kChunks : matrix / kRowCells;
    const int channel = own_group(a.tiling) * kChannels + kChunk * chunk + (of_channels ? 0 : row);
    const int skipped = thread / kRowThreads, step = blockDim.x / kRowThreads;
    first.h += skipped, first.w += kChunk * cell + (of_channels ? row : 0);
    const char* from = first.in(x, channel);
    const int height = within(first.d, a.p.in[0]) && channel < a.p.channels ? a.p.in[1] : 0;
    to += skipped * kRowBytes + at(cell, chunk, row);
    LRI_ROLLED
    for (int h = skipped; h < rows;
         h += step, first.h += step, from += uint64_t(x.row) * step, to += step * kRowBytes) {
      const auto has = [&](int k) { return within(first.h, height) && within(first.w + k, a.p.in[2]); };
      if (x.cells == Input::kNone) {
        shared_words<4>(to) = gather<uint16_t, 4>(from, x.voxel, has);
      } else {
        ptx::start_copy(shared_at<char>(to), from, kCell, has(0));
      }
    }
  }
};

// Writes a warp's sums for 16 filters of one map, from `filter` on.
template <int kChunks>
LRI_DEVICE void store_partials(const SpreadArgs& a, int map, int filter, const float (&sums)[kChunks][4],
                               float factor) {
  const int64_t block =
      a.first_filter / a.shape.filters * int64_t(a.tiling.groups) * a.tiling.sharers + blockIdx.x;
  float* const first = a.partials + ((block * a.shape.maps + map) * a.shape.filters + filter + lane_row()) *
                                        (kChunks * kChunk);
  LRI_UNROLL
  for (int k = 0; k < 2 * kChunks; ++k) {
    const float* pair = sums[k / 2] + k % 2 * 2;
    *reinterpret_cast<Words<2>*>(first + (k % 2 * 8 * kChunks + k / 2) * kChunk + 2 * lane_pair()) = {
        {from_bits<uint32_t>(factor * pair[0]), from_bits<uint32_t>(factor * pair[1])}};
  }
}

template <class V>
LRI_DEVICE uint32_t unscaled(float low, float high, float factor) {
  return (V::kBrain ? V::of(low, high) : V::of(factor * low, factor * high)).bits;
}

}  // namespace lri::cuda::tensor_cores
