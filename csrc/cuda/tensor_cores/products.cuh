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

  LRI_DEVICE char* in(const Input& tensor) const {
    return tensor.data + sample * tensor.sample + d * tensor.plane + int64_t(h) * tensor.row +
           int64_t(w) * tensor.voxel;
  }
};

// Stores the gradient of 32 channels on some rows, each of two runs of 8 * kWords voxels. The rows are kWords
// apart. values[row][run][k] are a lane's neighbours along W, in channel_of(lane_row(), k).
template <class V, int kWords, int kRows>
LRI_DEVICE void store_input_gradient(const SpreadArgs& a, Voxel first, int first_channel,
                                     const Words<kWords> (&values)[kRows][2][4]) {
  constexpr int kWidth = kChunk * kWords;
  const Input& to = a.input_gradient;
  if (!within(first.d, a.p.in[0])) return;
  const auto sum = [](auto words, auto more) {
    LRI_UNROLL
    for (size_t k = 0; k < sizeof words / 4; ++k) words.word[k] = (V{words.word[k]} + V{more.word[k]}).bits;
    return words;
  };
  // Calls f(row, the place of the lane's first voxel and channel on it).
  const auto each_row = [&](uint32_t w, uint32_t channel, auto f) {
    char* place = first.in(to) + w * to.voxel + uint64_t(to.channel) * channel;
    LRI_UNROLL
    for (int row = 0; row < kRows; ++row, place += kWords * uint64_t(to.row))
      if (within(first.h + row * kWords, a.p.in[1])) f(row, place);
  };
  if (to.cells == Input::kOfChannels) {
    const int channel = first_channel + kChunk * lane_pair(),
              w = lane_row() / 2 * 2 * kWords + lane_row() % 2;
    return each_row(w, channel, [&](int row, char* start) {
      LRI_UNROLL
      for (int k = 0; k < 2 * kWords; ++k) {
        const int run = k / kWords, word = k % kWords, further = run * kWidth + 2 * word;
        Words<4> cell;
        LRI_UNROLL
        for (int n = 0; n < 4; ++n) cell.word[n] = ptx::transpose(values[row][run][n].word[word]);
        if (!within(first.w + w + further, a.p.in[2]) || channel >= a.p.channels) continue;
        Words<4>& place = words_at<4>(start + further * to.voxel);
        place = a.adds ? sum(cell, place) : cell;
      }
    });
  }
  const int channel = first_channel + channel_of(lane_row(), 0), w = 2 * kWords * lane_pair();
  const uint64_t next_channel = 2 * uint64_t(to.channel);
  if (to.cells == Input::kOfVoxels && a.p.channels % kChunk == 0) {
    const int width = channel < a.p.channels ? a.p.in[2] - first.w - w : 0;
    return each_row(w, channel, [&](int row, char* start) {
      const auto each_place = [&](auto f) {
        LRI_UNROLL
        for (int k = 0; k < 8; ++k)
          if (k % 2 * kWidth < width)
            f(k % 2, k / 2, words_at<kWords>(start + k / 2 * next_channel + k % 2 * 2 * kWidth));
      };
      if (!a.adds) return each_place([&](int run, int k, auto& place) { place = values[row][run][k]; });
      Words<kWords> before[2][4] = {};
      each_place([&](int run, int k, auto& place) { before[run][k] = place; });
      each_place([&](int run, int k, auto& place) { place = sum(values[row][run][k], before[run][k]); });
    });
  }
  each_row(w, channel, [&](int row, char* start) {
    LRI_UNROLL
    for (int n = 0; n < 8; ++n) {
      const int run = n % 2, k = n / 2;
      char* const place = start + k * next_channel + run * kWidth * to.voxel;
      const auto has = [&](int i) {
        return channel + 2 * k < a.p.channels && within(first.w + w + run * kWidth + i, a.p.in[2]);
      };
      const auto before = gather<uint16_t, kWords>(place, to.voxel, [&](int i) { return a.adds && has(i); });
      scatter<uint16_t>(place, to.voxel, sum(values[row][run][k], before), has);
    }
  });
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

  // Starts to stage 8 rows of kPlanes planes, which go backwards from `first`. The block has at least
  // kThreads.
  template <int kPlanes, int kThreads>
  static LRI_DEVICE void start(const SpreadArgs& a, Voxel first, int to) {
    constexpr int kRows = 8, kRowThreads = kRowBytes / kCell, kStep = kThreads / kRowThreads;
    const Input& x = a.input;
    const uint32_t thread = opaque(threadIdx.x), row = thread % 8, matrix = thread % kRowThreads / 8;
    const uint32_t skipped = thread % kThreads / kRowThreads;
    // Calls f(target, source, whether that row and channel exist, w). Eight threads fill a matrix.
    const auto each_cell = [&](uint32_t cell, uint32_t chunk, uint32_t w, uint32_t channel, auto f) {
      w += kChunk * cell, channel += own_group(a.tiling) * kChannels + kChunk * chunk;
      LRI_ROLLED
      for (int plane = kPlanes > 1 ? thread / kThreads : 0; plane < kPlanes;
           plane += kPlanes > 1 ? blockDim.x / kThreads : 1) {
        const char* from =
            first.in(x) - plane * x.plane + (skipped * x.row + w * x.voxel) + uint64_t(x.channel) * channel;
        const int height = within(first.d - plane, a.read[0]) & (int(channel) < a.p.channels) ? a.read[1] : 0;
        const int target = to + (plane * kRows + skipped) * kRowBytes + at(cell, chunk, row);
        LRI_UNROLL
        for (int h = 0; h < kRows; h += kStep, from += uint64_t(x.row) * kStep)
          f(target + h * kRowBytes, from, within(first.h + skipped + h, height), first.w + w);
      }
    };
    const auto copy = [&](int target, const char* from, bool exists, int w) {
      ptx::start_copy(shared_at<char>(target), from, kCell, exists & within(w, a.read[2]));
    };
    // The next eight threads take the other half of the same sectors.
    if (x.cells == Input::kOfChannels) return each_cell(matrix / kChunks, matrix % kChunks, row, 0, copy);
    if (x.cells == Input::kOfVoxels) return each_cell(matrix % kRowCells, matrix / kRowCells, 0, row, copy);
    each_cell(matrix % kRowCells, matrix / kRowCells, 0, row,
              [&](int target, const char* from, bool exists, int w) {
                shared_words<4>(target) = gather<uint16_t, 4>(
                    from, x.voxel, [&](int k) { return exists & within(w + k, a.read[2]); });
              });
  }
};

// Writes a warp's sums for 16 filters of one map, from `filter` on.
template <int kChunks>
LRI_DEVICE void store_partials(const SpreadArgs& a, int map, int filter, const float (&sums)[kChunks][4],
                               float factor) {
  float* const first =
      a.partials + ((int64_t(blockIdx.x) * a.shape.maps + map) * a.shape.filters + filter + lane_row()) *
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
