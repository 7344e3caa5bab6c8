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
class Ring {
 public:
  static constexpr int kPlanes = 3 + kStride, kPhases = 2 * kStride;
  static constexpr int kPhaseCells = RespondLayout::kPhaseCells, kRow = RespondLayout::row_cells(kStride);
  static constexpr int kLoadedRow = RespondLayout::loaded_row(kStride);

  // Lists where each voxel lies in a plane of the input, and in one of the ring. A barrier must follow.
  LRI_DEVICE Ring(const RespondArgs& a, const Tile& tile)
      : a_(a), d_(tile.d * a.p.stride[0] - a.p.padding[0]) {
    plane_ = a.input.data + tile.sample * a.input.sample + d_ * a.input.plane;
    each_item(a.layout.entries, [&](uint32_t index) {
      // Neighbouring threads fill neighbouring cells. Those that load take pairs, which start at an even
      // voxel.
      const bool copies = a.input.cells == Input::kOfChannels;
      const uint32_t row = copies ? index / kRow : index / kLoadedRow;
      const uint32_t in_row = index - row * (copies ? kRow : kLoadedRow), pair = in_row / 2;
      constexpr int kPhasePairs = kLoadedRow / kPhases;
      const int column =
          copies ? in_row % kPhaseCells * kPhases + in_row / kPhaseCells
                 : pair % kPhasePairs * kPhases + pair / kPhasePairs * 2 + in_row % 2 - a.p.padding[2] % 2;
      const uint32_t h = tile.h * kStride - a.p.padding[1] + row,
                     w = tile.w * kStride - a.p.padding[2] + column;
      const bool needed = within(column, (kRun - 1) * kStride + 3);
      const bool inside = within(h, a.read[1]) && within(w, a.read[2]) && (needed || !copies);
      entries()[index] = {inside ? h * (a.input.row / 2) + w * (a.input.voxel / 2) : kPadding,
                          needed ? kCell * cell(row, column) : -1};
    });
  }

  static LRI_DEVICE int cell(int h, int w) { return h * kRow + w % kPhases * kPhaseCells + w / kPhases; }
  // Planes count from the first that the tile reads.
  LRI_DEVICE int at(int plane) const {
    return a_.layout.ring_at + uint32_t(plane) % kPlanes * a_.layout.plane_bytes;
  }

  // Starts to stage the next planes.
  LRI_DEVICE void start(int count) {
    complete_ = started_;
    LRI_ROLLED
    for (; started_ < complete_ + count; ++started_, plane_ += a_.input.plane) {
      const uint32_t limit = within(d_ + started_, a_.read[0]) ? kPadding : 0;
      a_.input.cells == Input::kOfChannels ? start_copies(limit, at(started_)) : load(limit, at(started_));
    }
  }

  // Completes this thread's share of them. A barrier must follow.
  LRI_DEVICE void finish() const {
    ptx::await_copies();
    const int unscaled = !V::kBrain && a_.input.cells == Input::kOfChannels ? complete_ : started_;
    LRI_ROLLED
    for (int plane = unscaled; plane < started_; ++plane) {
      each_item(2 * a_.layout.cells, [&](int item) {
        LRI_ROLLED
        for (int chunk = item % 2; chunk < a_.layout.chunks; chunk += 2) {
          const int place = at(plane) + item / 2 * kCell + chunk * a_.layout.chunk_bytes;
          put(place, shared_words<4>(place));
        }
      });
    }
  }

 private:
  static constexpr uint32_t kPadding = UINT32_MAX;

  struct alignas(8) Entry {
    uint32_t source;  // in elements. Those from a plane's `limit` on are padding
    int target;       // in bytes, or negative for a voxel that only completes a pair
  };
  LRI_DEVICE Entry* entries() const { return shared_at<Entry>(a_.layout.entries_at); }

  template <class F>
  static LRI_DEVICE void each_item(uint32_t count, F&& f) {
    LRI_ROLLED
    for (uint32_t item = threadIdx.x; item < count; item += blockDim.x) f(item);
  }

  static LRI_DEVICE void put(int place, Words<4> values) {
    if constexpr (!V::kBrain) {
      LRI_UNROLL
      for (uint32_t& word : values.word) word = (V{word} * V::constant(1 / headroom<V>())).bits;
    }
    shared_words<4>(place) = values;
  }

  // Two threads share a voxel, so that a request reads whole sectors.
  LRI_DEVICE void start_copies(uint32_t limit, int to) const {
    each_item(2 * a_.layout.cells, [&](uint32_t item) {
      const uint32_t source = entries()[item / 2].source;
      const char* from = plane_ + 2 * uint64_t(source) + item % 2 * kCell;
      int place = to + item / 2 * kCell + item % 2 * a_.layout.chunk_bytes;
      LRI_ROLLED
      for (int chunk = item % 2; chunk < a_.layout.chunks;
           chunk += 2, from += 2 * kCell, place += 2 * a_.layout.chunk_bytes)
        ptx::start_copy(shared_at<char>(place), from, kCell, source < limit);
    });
  }

  // A thread takes two chunks of a pair of voxels. It loads before it stores, so that the latencies overlap.
  LRI_DEVICE void load(uint32_t limit, int to) const {
    constexpr int kChannels = RespondLayout::kBatch * kChunk;
    const uint32_t step = a_.input.channel;
    each_item(a_.layout.batches, [&](uint32_t item) {
      const uint32_t batch = item * a_.layout.inverse_pairs >> RespondLayout::kInverseShift;
      const Words<4> listed = words_at<4>(entries() + 2 * item - batch * a_.layout.entries);
      const Entry pair[2] = {{listed.word[0], int(listed.word[1])}, {listed.word[2], int(listed.word[3])}};
      const char* const first = plane_ + uint64_t(step) * (batch * kChannels);
      const int left = a_.p.channels - batch * kChannels;
      const auto put_chunk = [&](int target, int chunk, Words<4> values) {
        const int chunk_at = to + (batch * RespondLayout::kBatch + chunk) * a_.layout.chunk_bytes;
        if (target >= 0) put(chunk_at + target, values);
      };
      if (a_.paired && left >= kChannels) {
        Words<kChannels> both = {};
        if (pair[0].source < limit)
          both = gather<uint32_t, kChannels>(first + 2 * uint64_t(pair[0].source), step,
                                             [](int) { return true; });
        LRI_UNROLL
        for (int k = 0; k < 2 * RespondLayout::kBatch; ++k) {
          Words<4> values;
          LRI_UNROLL
          for (int word = 0; word < 4; ++word) {
            const uint32_t* channels = both.word + k / 2 * kChunk + 2 * word;
            values.word[word] = same_halves(k % 2, channels[0], channels[1]);
          }
          put_chunk(pair[k % 2].target, k / 2, values);
        }
        return;
      }
      const int channels = min(left, kChannels);
      LRI_ROLLED
      for (int chunk = 0; chunk * kChunk < channels; ++chunk) {
        Words<4> values[2];
        LRI_UNROLL
        for (int voxel = 0; voxel < 2; ++voxel) {
          const char* from = first + uint64_t(step) * (chunk * kChunk) + 2 * uint64_t(pair[voxel].source);
          const int count = pair[voxel].source < limit ? channels - chunk * kChunk : 0;
          values[voxel] = gather<uint16_t, 4>(from, step, [&](int channel) { return channel < count; });
        }
        put_chunk(pair[0].target, chunk, values[0]), put_chunk(pair[1].target, chunk, values[1]);
      }
    });
  }

  const RespondArgs& a_;
  const int d_;
  const char* plane_;  // the next to start
  int started_ = 0, complete_ = 0;
};

}  // namespace lri::cuda::tensor_cores
