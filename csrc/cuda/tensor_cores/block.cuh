// What every tensor-core kernel has: its bounds, its loop over the tiles, and access to four outputs at once.
#pragma once

#include "cuda/arch/pairs.cuh"
#include "cuda/tensor_cores/plan.h"

// Eight warps fill a multiprocessor's registers.
#define LRI_WIDE_KERNEL __global__ void __launch_bounds__(kBlock, 1)

namespace lri::cuda::tensor_cores {

struct Tile {
  int sample, d, h, w, planes;
};

template <class F>
LRI_DEVICE void each_tile(const Tiling& tiling, int rows, F&& f) {
  LRI_ROLLED
  for (uint32_t index = own_sharer(tiling); index < uint32_t(tiling.count); index += tiling.sharers) {
    uint32_t rest = index;
    const int w = kRun * split(rest, uint32_t(tiling.tiles[2])),
              h = rows * split(rest, uint32_t(tiling.tiles[1]));
    const int d = tiling.planes * split(rest, uint32_t(tiling.tiles[0]));
    f(Tile{int(rest), d, h, w, min(tiling.planes, tiling.sides[0] - d)});
  }
}

template <int kCount>
LRI_DEVICE Words<kCount>& shared_words(int byte) {
  return *shared_at<Words<kCount>>(byte);
}

// The element of the output, of its gradient and of the winners.
LRI_DEVICE int64_t output_index(const Problem& p, int sample, int filter, int d, int h, int w) {
  return (int64_t(sample) * p.filters + filter) * p.out_volume() + ((d * p.out[1] + h) * p.out[2] + w);
}

// Packs values of type T, which lie `step` bytes apart, into words. Those for which has(k) is false are 0.
template <class T, int kCount, class Has>
LRI_DEVICE Words<kCount> gather(const void* first, uint32_t step, Has&& has) {
  constexpr int kEach = 4 / sizeof(T);
  Words<kCount> result = {};
  LRI_UNROLL
  for (int k = 0; k < kCount * kEach; ++k) {
    const auto* place = reinterpret_cast<const T*>(static_cast<const char*>(first) + uint64_t(step) * k);
    const uint32_t value = has(k) ? __ldg(place) : 0;
    uint32_t& word = result.word[k / kEach];
    word =
        kEach == 2 && k % 2 ? same_halves(false, word, value) : word | value << 8 * sizeof(T) * (k % kEach);
  }
  return result;
}

// The reverse.
template <class T, int kCount, class Has>
LRI_DEVICE void scatter(void* first, uint64_t step, Words<kCount> values, Has&& has) {
  constexpr int kEach = 4 / sizeof(T);
  LRI_UNROLL
  for (int k = 0; k < kCount * kEach; ++k) {
    const T value = T(values.word[k / kEach] >> 8 * sizeof(T) * (k % kEach));
    if (has(k)) *reinterpret_cast<T*>(static_cast<char*>(first) + step * k) = value;
  }
}

// Calls f with a value of the problem's type of pairs.
template <class F>
void with_pairs(const Problem& p, F&& f) {
  p.dtype == Dtype::kBFloat16 ? f(Pair<true>{}) : f(Pair<false>{});
}

}  // namespace lri::cuda::tensor_cores
