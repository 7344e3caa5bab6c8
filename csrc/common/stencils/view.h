// How a row of voxels sees its neighbours. Padding, strides, dilation and the edges of a slab are all in
// three small tables, so a stencil has no test for them: whatever lies outside leads to one cell of zeros.
#pragma once

#include "common/arithmetic.h"
#include "common/mixing.h"
#include "common/ranges.h"

namespace lri {

constexpr uint32_t kOutside = 1u << 30;  // beyond every cell, and three of them don't overflow

// Along one axis: the source voxel that a tap of one of our own voxels meets.
struct Reach {
  int64_t start;
  int step, tap, divisor, size;

  // The outputs are ours, and they read inputs.
  static LRI_INLINE Reach forward(const Problem& p, int a, int first, Range inputs) {
    return {int64_t(first) * p.stride[a] - p.padding[a] - inputs.first, p.stride[a], p.dilation[a], 1,
            inputs.count};
  }
  // The inputs are ours, and they gather from the outputs that read them.
  static LRI_INLINE Reach transposed(const Problem& p, int a, int first, Range outputs) {
    return {first + p.padding[a] - int64_t(outputs.first) * p.stride[a], 1, -p.dilation[a], p.stride[a],
            outputs.count};
  }

  // Counted from the source's first voxel, or -1.
  LRI_INLINE int at(int64_t offset) const {
    const int64_t scaled = start + offset;
    if (scaled < 0 || scaled >= int64_t(size) * divisor) return -1;
    if (divisor == 1) return int(scaled);
    return unsigned(scaled) % divisor ? -1 : int(unsigned(scaled) / divisor);
  }
  LRI_INLINE int at(int own, int k) const { return at(int64_t(own) * step + int64_t(k) * tap); }

  // The table along the row. A sliding stencil has an entry for each column that it passes, and the others
  // one for each voxel and tap.
  LRI_INLINE int entries(bool slides, int voxels, int taps) const {
    return slides ? (voxels - 1) * step + taps : voxels * taps;
  }
  LRI_INLINE int entry(bool slides, int index, int taps) const {
    return slides ? at(index - (tap < 0 ? taps - 1 : 0)) : at(index / taps, index % taps);
  }
};

LRI_INLINE uint32_t offset_of(int voxel, uint32_t pitch) { return voxel < 0 ? kOutside : voxel * pitch; }

// A cell holds the maps of a block of filters at one voxel. `Lanes` reads one map of it: a vector with a lane
// for each filter on the CPU, and the thread's own filter on CUDA.
template <class Lanes>
struct View {
  using Value = typename Lanes::Value;
  using Number = typename Lanes::Number;  // of one lane
  using Cell = const typename Lanes::Stored*;
  Lanes lanes;
  Cell first;
  const uint32_t *d, *h, *w;  // the offsets of a cell add up
  uint32_t zeros;             // the offset of that cell, which follows all others

  LRI_INLINE Cell cell(uint32_t offset) const { return first + smaller(offset, zeros); }
  LRI_INLINE Value load(Cell cell, int map) const { return lanes.load(cell, map); }
};

template <class F, int... kIndices>
LRI_INLINE void each_of(F&& f, std::integer_sequence<int, kIndices...>) {
  (f(std::integral_constant<int, kIndices>()), ...);
}

// Calls f with each of 0 ... kCount - 1 as a compile-time constant.
template <int kCount, class F>
LRI_INLINE void each_index(F&& f) {
  each_of(f, std::make_integer_sequence<int, kCount>());
}

}  // namespace lri
