// The sums of one pair, by sorting each box's outputs by their winners.
#pragma once

#include <numeric>

#include "cpu/winners/rows.h"

namespace lri::cpu::LRI_VARIANT::winners {

class Sorting {
 public:
  static int filters(const Problem&) { return 1; }
  static int row_pitch(const Problem&) { return kRowTaps; }
  static int pitch(const Problem& p) { return kernel_rows(p) * kRowTaps; }
  static Boxes boxes(const Problem& p) {
    return {p, (kPlanes - p.kernel[0]) / p.stride[0] + 1, (kRows - p.kernel[1]) / p.stride[1] + 1,
            (kLine - kRowTaps) / p.stride[2] + 1};
  }

  Sorting(const Problem& p, const Buffers& buffers, Arena& arena)
      : p_(p), b_(buffers), upstream_(p, buffers) {
    const Boxes all = boxes(p);
    const int outputs = all.side[0] * all.side[1] * all.side[2];
    staged_ = arena.take<T>(kPlanes * kPlane), sums_ = arena.take<T>(size());
    codes_ = arena.take<uint16_t>(outputs), gradients_ = arena.take<T>(outputs);
    entries_ = arena.take<Entry>(outputs), ends_ = arena.take<int>(kStreams * (p.orientations() + 1));
  }

  void start() { clear(staged_, kPlanes * kPlane), clear(sums_, size()); }

  void add(const Box& box, int64_t channel, int64_t filter, int, double* totals) {
    if (!upstream_.touches(box)) return;
    stage(p_, static_cast<const T*>(b_.input), channel, box, staged_, kPlane, kLine);
    upstream_.read(box, filter, codes_, gradients_);
    sort(box);
    with_count<kRowTaps>(p_.kernel[1], [&](auto rows) {
      constexpr int kAtOnce = std::clamp((kRowRegisters - 1) / rows.value, 1, 4);
      const int planes = ceil_div(p_.kernel[0], ceil_div(p_.kernel[0], kAtOnce));
      for (int d = 0; d < p_.kernel[0]; d += planes)
        with_count<kAtOnce>(std::min(planes, p_.kernel[0] - d),
                            [&](auto count) { add_planes<count.value, decltype(rows)::value>(d); });
    });
    if (++pending_ == kBoxesInFloat) settle(totals);
  }

  void settle(double* totals) {
    for (int64_t k = 0; pending_ && k < size(); ++k) totals[k] += sums_[k], sums_[k] = 0;
    pending_ = 0;
  }

 private:
  // A staged row is one line of the cache, so that no load straddles two. An odd number of them keeps the
  // planes in different sets.
  static constexpr int kLine = 2 * kRowTaps, kRows = 39, kPlane = kRows * kLine, kPlanes = 20;
  // Equal terms round the same way every time, so the sums in the input's type stay short.
  static constexpr int kLongestRun = 256, kBoxesInFloat = 16;
  // Neighbours often have the same winner. They are counted apart, so that they don't wait for each other.
  static constexpr int kStreams = 4;

  int64_t size() const { return int64_t(p_.orientations()) * pitch(p_); }

  // Afterwards, bucket b ends at end_of(b).
  void sort(const Box& box) {
    const int buckets = p_.orientations() + 1, depth = box.size[0], height = box.size[1], width = box.size[2];
    const int steps[3] = {p_.stride[0] * kPlane, p_.stride[1] * kLine, p_.stride[2]};
    const uint16_t* __restrict const codes = codes_;
    const T* __restrict const gradients = gradients_;
    int* __restrict const ends = ends_;
    Entry* __restrict const entries = entries_;
    // Calls f(index in the box, its bucket's count, offset of its window).
    const auto each_output = [&](auto f) LRI_LAMBDA {
      for (int d = 0, k = 0; d < depth; ++d) {
        for (int h = 0; h < height; ++h) {
          int* const own = ends + h % kStreams;
          for (int w = 0, offset = d * steps[0] + h * steps[1]; w < width; ++w, ++k, offset += steps[2])
            f(k, own[kStreams * bucket_of(codes[k])], offset);
        }
      }
    };
    std::fill_n(ends, kStreams * buckets, 0);
    each_output([](int, int& count, int) { ++count; });
    std::exclusive_scan(ends, ends + kStreams * buckets, ends, 0);
    each_output(
        [&](int k, int& next, int offset) { entries[next++] = {offset, signed_by(codes[k], gradients[k])}; });
  }
  int end_of(int bucket) const { return ends_[kStreams * bucket + kStreams - 1]; }

  template <int kCount, int kHeight>
  __attribute__((noinline)) void add_planes(int first) {
    const T* const staged = staged_ + first * kPlane;
    T* to = sums_ + first * kHeight * kRowTaps;
    const Entry* entry = entries_ + end_of(0);
    for (int bucket = 1, pitch = Sorting::pitch(p_); bucket <= p_.orientations(); ++bucket, to += pitch) {
      for (const Entry* const end = entries_ + end_of(bucket); entry < end;) {
        const Entry* const stop = entry + std::min<int64_t>(end - entry, kLongestRun);
        Row sums[kCount * kHeight] = {};
        do {
          const T* const window = address(staged, entry->offset);
          LRI_UNROLL
          for (int k = 0; k < kCount * kHeight; ++k)
            sums[k] += entry->gradient * row_at(window + k / kHeight * kPlane + k % kHeight * kLine);
        } while (++entry != stop);
        LRI_UNROLL
        for (int k = 0; k < kCount * kHeight; ++k) row_at(to + k * kRowTaps) += sums[k];
      }
    }
  }

  const Problem& p_;
  const Buffers& b_;
  const Upstream upstream_;
  T *staged_, *sums_, *gradients_;
  uint16_t* codes_;
  Entry* entries_;
  int *ends_, pending_ = 0;
};

}  // namespace lri::cpu::LRI_VARIANT::winners
