// The sums of several filters on one channel. Each window is copied once, and the winner's code itself picks
// the sums.
#pragma once

#include "cpu/winners/rows.h"

namespace lri::cpu::LRI_VARIANT::winners {

class Gathering {
 public:
  static int filters(const Problem& p) {
    return ceil_div(p.filters, ceil_div(p.filters, kMostGatheredFilters));
  }
  static int row_pitch(const Problem& p) { return p.kernel[2]; }
  static int pitch(const Problem& p) { return round_up(kernel_taps(p), kLanes<T>); }
  static Boxes boxes(const Problem& p) {
    const int width = std::min(p.out[2], kOutputs), height = std::min(p.out[1], kOutputs / width);
    return {p, kOutputs / (width * height), height, width};
  }

  Gathering(const Problem& p, const Buffers& buffers, Arena& arena)
      : p_(p), b_(buffers), upstream_(p, buffers) {
    const Boxes all = boxes(p);
    line_ = extent(p, 2, all.side[2]) + kRowTaps, plane_ = extent(p, 1, all.side[1]) * line_;
    staged_size_ = extent(p, 0, all.side[0]) * plane_;
    // The extra vector keeps the filters' sums in different sets of the cache.
    table_ = (2 * p.orientations() + 1) * pitch(p) + kLanes<T>;
    staged_ = arena.take<T>(staged_size_), windows_ = arena.take<T>(kOutputs * pitch(p) + kRowTaps);
    sums_ = arena.take<T>(int64_t(filters(p)) * table_);
    codes_ = arena.take<uint16_t>(kTogether * kOutputs), gradients_ = arena.take<T>(kTogether * kOutputs);
  }

  void start() {
    clear(staged_, staged_size_), clear(windows_, kOutputs * pitch(p_)),
        clear(sums_, int64_t(filters(p_)) * table_);
  }

  void add(const Box& box, int64_t channel, int64_t filter, int count, double* totals) {
    if (!upstream_.touches(box)) return;
    stage(p_, static_cast<const T*>(b_.input), channel, box, staged_, plane_, line_);
    copy_windows(box);
    const int outputs = box.size[0] * box.size[1] * box.size[2];
    for (int first = 0; first < count; first += kTogether) {
      const int together = std::min(kTogether, count - first);
      for (int k = 0; k < together; ++k)
        upstream_.read(box, filter + first + k, codes_ + k * kOutputs, gradients_ + k * kOutputs);
      coming_ = upstream_.first_gradient(box, filter + std::min(first + kTogether, count - 1));
      with_count<kTogether>(together,
                            [&](auto some) { add_all<some.value>(sums_ + first * table_, outputs); });
    }
    if ((pending_ += outputs) >= kOutputsInFloat) settle(totals);
  }

  void settle(double* totals) {
    const int size = pitch(p_);
    for (int filter = 0; pending_ && filter < filters(p_); ++filter) {
      T* __restrict positive = sums_ + filter * table_ + size;
      for (int turn = 0; turn < p_.orientations(); ++turn, positive += 2 * size, totals += size) {
        for (int k = 0; k < size; ++k) totals[k] += positive[k] - positive[size + k];
      }
      clear(sums_ + filter * table_, table_);
    }
    pending_ = 0;
  }

 private:
  // Several filters take turns, since neighbours with the same winner would wait for each other.
  static constexpr int kOutputs = 1024, kTogether = 3;
  // Equal terms round the same way every time, so the sums in the input's type stay short.
  static constexpr int kOutputsInFloat = 1500;

  // Each row's spare taps are overwritten by the next.
  void copy_windows(const Box& box) {
    const int size = pitch(p_), width = p_.kernel[2], rows = kernel_rows(p_), step = p_.stride[2];
    int offsets[kMostGatheredTaps];
    for (int k = 0; k < rows; ++k) offsets[k] = k / p_.kernel[1] * plane_ + k % p_.kernel[1] * line_;
    T* to = windows_;
    for (int d = 0; d < box.size[0]; ++d) {
      for (int h = 0; h < box.size[1]; ++h) {
        const T* from = staged_ + d * p_.stride[0] * plane_ + h * p_.stride[1] * line_;
        for (int w = 0; w < box.size[2]; ++w, from += step, to += size) {
          for (int k = 0; k < rows; ++k) row_at(to + k * width) = row_at(from + offsets[k]);
        }
      }
    }
  }

  template <int kFilters>
  void add_all(T* sums, int outputs) {
    constexpr int kMostVectors = 4;
    for (int first = 0, vectors = pitch(p_) / kLanes<T>; first < vectors; first += kMostVectors) {
      with_count<kMostVectors>(std::min(kMostVectors, vectors - first), [&](auto count) {
        add_vectors<kFilters, count.value>(sums + first * kLanes<T>, windows_ + first * kLanes<T>, outputs);
      });
    }
  }

  template <int kFilters, int kVectors>
  __attribute__((noinline)) void add_vectors(T* sums, const T* window, int outputs) const {
    const int64_t size = pitch(p_), table = table_;
    const uint16_t* const codes = codes_;
    const T* const gradients = gradients_;
    const uintptr_t coming = uintptr_t(coming_), map_bytes = upstream_.map_pitch() * sizeof(T);
    for (int output = 0; output < outputs; ++output, window += size) {
      // Each output asks for a part of the next filters' gradients, or `read` would wait for the memory.
      __builtin_prefetch(reinterpret_cast<const void*>(coming + output % 4 * map_bytes + output * sizeof(T)),
                         0, 2);
      Vec<T> taps[kVectors];
      LRI_UNROLL
      for (int k = 0; k < kVectors; ++k) taps[k] = reinterpret_cast<const Vec<T>*>(window)[k];
      LRI_UNROLL
      for (int filter = 0; filter < kFilters; ++filter) {
        Vec<T>* const to = reinterpret_cast<Vec<T>*>(
            address(sums + filter * table, codes[filter * kOutputs + output] * size));
        const T gradient = gradients[filter * kOutputs + output];
        LRI_UNROLL
        for (int k = 0; k < kVectors; ++k) to[k] += gradient * taps[k];
      }
    }
  }

  const Problem& p_;
  const Buffers& b_;
  const Upstream upstream_;
  int line_, plane_, staged_size_, table_, pending_ = 0;
  T *staged_, *windows_, *sums_, *gradients_;
  uint16_t* codes_;
  const T* coming_ = nullptr;
};

}  // namespace lri::cpu::LRI_VARIANT::winners
