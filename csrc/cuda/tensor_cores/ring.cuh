// The planes of the input that a tile's responses need, in shared memory. A cell holds 8 channels of one
// voxel, whatever the input's strides are, and zeros stand for the padding.
#pragma once

#include "cuda/tensor_cores/block.cuh"

namespace lri::cuda::tensor_cores {

// A moment is a sum of up to 20 times the largest input. So that none overflows, float16 is divided by this.
template <class V>
LRI_INLINE constexpr float headroom() {
  return V::kBrain ? 1 : 32;
}

template <class V, int kStride>
struct Ring {
  static constexpr int kPlanes = 3 + kStride, kPhases = 2 * kStride;
  static constexpr int kPhaseCells = RespondLayout::kPhaseCells, kRow = RespondLayout::row_cells(kStride);

  const RespondArgs& a;
  const Tile& tile;

  static LRI_DEVICE int cell(int h, int w) { return h * kRow + w % kPhases * kPhaseCells + w / kPhases; }
  // Planes count from the first that the tile reads.
  LRI_DEVICE int at(int plane) const {
    return a.layout.ring_at + uint32_t(plane) % kPlanes * a.layout.plane_bytes;
  }

  LRI_DEVICE void start(int plane) const {
    const int d = tile.d * kStride - a.p.padding[0] + plane;
    const char* first = a.input.data + tile.sample * a.input.sample + d * a.input.plane;
    const int rows = within(d, read(0)) ? read(1) : 0;
    a.input.cells == Input::kOfChannels ? start_copies(first, rows, at(plane)) : load(first, rows, at(plane));
  }

  // Completes this thread's share of some planes. A barrier must follow.
  LRI_DEVICE void finish(int first, int count) const {
    ptx::await_copies();
    const int unscaled = !V::kBrain && a.input.cells == Input::kOfChannels ? count : 0;
    LRI_ROLLED
    for (int plane = first; plane < first + unscaled; ++plane) {
      each_item(2 * a.layout.cells, [&](int item) {
        LRI_ROLLED
        for (int chunk = item % 2; chunk < a.layout.chunks; chunk += 2) {
          const int place = at(plane) + item / 2 * kCell + chunk * a.layout.chunk_bytes;
          put(place, shared_words<4>(place));
        }
      });
    }
  }

 private:
  // Inputs past the last window count as padding, or a NaN there would reach the gradients.
  LRI_DEVICE int read(int axis) const {
    return min(a.p.in[axis], (a.p.out[axis] - 1) * kStride + 3 - a.p.padding[axis]);
  }

  template <class F>
  static LRI_DEVICE void each_item(uint32_t count, F&& f) {
    LRI_ROLLED
    for (uint32_t item = opaque(threadIdx.x); item < count; item += blockDim.x) f(item);
  }

  // Moves `place` from the start of a plane to a cell's voxel. False if that is padding.
  LRI_DEVICE bool find(uint32_t cell, int rows, const char*& place) const {
    const uint32_t in_row = cell % kRow, column = in_row % kPhaseCells * kPhases + in_row / kPhaseCells;
    const uint32_t h = tile.h * kStride - a.p.padding[1] + cell / kRow,
                   w = tile.w * kStride - a.p.padding[2] + column;
    const bool inside = within(h, rows) && within(w, read(2)) && column < (kRun - 1) * kStride + 3;
    place = inside ? place + uint64_t(h) * a.input.row + uint64_t(w) * a.input.voxel : a.input.data;
    return inside;
  }

  static LRI_DEVICE void put(int place, Words<4> values) {
    if constexpr (!V::kBrain) {
      LRI_UNROLL
      for (uint32_t& word : values.word) word = (V{word} * V::both(1 / headroom<V>())).bits;
    }
    shared_words<4>(place) = values;
  }

  // Two threads share a voxel, so that a request reads whole sectors.
  LRI_DEVICE void start_copies(const char* plane, int rows, int to) const {
    each_item(2 * a.layout.cells, [&](uint32_t item) {
      const char* from = plane;
      const bool inside = find(item / 2, rows, from);
      LRI_ROLLED
      for (int chunk = item % 2; chunk < a.layout.chunks; chunk += 2) {
        ptx::start_copy(shared_at<char>(to + item / 2 * kCell + chunk * a.layout.chunk_bytes),
                        from + chunk * kCell, kCell, inside);
      }
    });
  }

  // A thread loads up to kBatch cells of one voxel before it stores any, so that their latencies overlap.
  LRI_DEVICE void load(const char* plane, int rows, int to) const {
    constexpr int kBatch = 4;
    const uint32_t step = a.input.channel;
    each_item(a.layout.cells * ceil_div(a.layout.chunks, kBatch), [&](int cell) {
      int first = 0;
      LRI_ROLLED
      for (; cell >= a.layout.cells; cell -= a.layout.cells) first += kBatch;
      const char* from = plane + uint64_t(step) * uint32_t(first * kChunk);
      const bool inside = find(cell, rows, from);
      const int place = to + cell * kCell + first * a.layout.chunk_bytes,
                left = a.p.channels - first * kChunk;
      if (left >= kBatch * kChunk) {
        Words<4> cells[kBatch];
        LRI_UNROLL
        for (int k = 0; k < kBatch; ++k) cells[k] = {};
        if (inside) {
          LRI_UNROLL
          for (int k = 0; k < kBatch; ++k)
            cells[k] =
                gather<uint16_t, 4>(from + uint64_t(step) * (k * kChunk), step, [](int) { return true; });
        }
        LRI_UNROLL
        for (int k = 0; k < kBatch; ++k) put(place + k * a.layout.chunk_bytes, cells[k]);
        return;
      }
      LRI_ROLLED
      for (int k = 0; k * kChunk < left; ++k, from += uint64_t(step) * kChunk) {
        const int count = inside ? left - k * kChunk : 0;
        put(place + k * a.layout.chunk_bytes,
            gather<uint16_t, 4>(from, step, [&](int c) { return c < count; }));
      }
    });
  }
};

}  // namespace lri::cuda::tensor_cores
