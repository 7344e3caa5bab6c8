// The input's gradient, at a stride of 1. One plane of it at a time takes a plane of each winner's kernel
// from the outputs that read it. A column of those marches along H, with the rows that are still open in
// registers.
#pragma once

#include "cpu/winners/dense.h"

namespace lri::cpu::LRI_VARIANT::winners {

class Spreading {
 public:
  Spreading(const FoldedProblem& p, const FoldedBuffers& buffers, Arena& arena)
      : p_(p), b_(buffers), upstream_(p, buffers), pitch_(kernel_rows(p) * kRowTaps) {
    kernels_ = arena.take<T>(int64_t(p.orientations() + 1) * pitch_);
    ring_ = arena.take<Entry>(2 * p.kernel[0] * kPlane), sums_ = arena.take<T>(kLine * kLine);
    codes_ = arena.take<uint16_t>(kSide * kSide), gradients_ = arena.take<T>(kSide * kSide);
  }

  // Writes these planes of one channel, in all samples from `first_sample` up to `end_sample`.
  void run(int64_t channel, int64_t first_sample, int64_t end_sample, int first, int end) {
    const int64_t plane = int64_t(p_.in[1]) * p_.in[2];
    const auto map = [&](int64_t sample) {
      return static_cast<T*>(b_.grad_input) + (sample * p_.in_channels() + channel) * p_.in_volume();
    };
    for (int64_t sample = first_sample; sample < end_sample; ++sample)
      clear(map(sample) + first * plane, (end - first) * plane);
    const Boxes columns(p_, p_.out[0], kSide, kSide);
    const int64_t each = columns.count() / p_.batch, first_filter = channel / p_.channels * p_.filters;
    for (int64_t filter = first_filter; filter < first_filter + p_.filters; ++filter) {
      clear(kernels_, int64_t(p_.orientations() + 1) * pitch_);
      Dense(p_, b_, kRowTaps, pitch_).fill(filter * p_.channels + channel % p_.channels, kernels_ + pitch_);
      for (int64_t index = first_sample * each; index < end_sample * each && !b_.interruption->happened();
           ++index) {
        Box box = columns[index];
        box.size[0] = 1;
        for (int step = 0, d = first + 1 - p_.kernel[0]; d < end; ++d, ++step) {
          box.first[0] = d + p_.padding[0];
          const Entry* const newest = enter(box, filter, step % p_.kernel[0]);
          if (d < first) continue;
          with_count<kRowTaps>(p_.kernel[1], [&](auto rows) { spread<rows.value>(box, newest); });
          add_sums(box, map(box.sample) + d * plane);
        }
      }
    }
  }

 private:
  static constexpr int kSide = 32, kPlane = kSide * kSide + kRowTaps, kLine = kSide + kRowTaps;

  // The ring has each plane twice, so that the last few always lie together.
  const Entry* enter(const Box& box, int64_t filter, int slot) {
    Entry* __restrict const to = ring_ + (slot + p_.kernel[0]) * kPlane;
    const int count = box.size[1] * box.size[2], pitch = pitch_;
    if (box.first[0] < 0 || box.first[0] >= p_.out[0]) {
      clear(to, count);
    } else {
      upstream_.read(box, filter, codes_, gradients_);
      for (int k = 0; k < count; ++k)
        to[k] = {bucket_of(codes_[k]) * pitch, codes_[k] ? signed_by(codes_[k], gradients_[k]) : 0};
    }
    std::copy_n(to, count, to - p_.kernel[0] * kPlane);
    return to;
  }

  template <int kHeight>
  __attribute__((noinline)) void spread(const Box& box, const Entry* newest) {
    const int depth = p_.kernel[0], height = box.size[1], width = box.size[2];
    const T* const kernels = kernels_;
    // An infinite gradient would make NaN of the spare taps' zeros.
    const auto used = Row{0, 1, 2, 3, 4, 5, 6, 7} < T(p_.kernel[2]);
    clear(sums_, (height + kHeight - 1) * kLine);
    for (int w = 0; w < width; ++w) {
      Row open[kHeight] = {};
      T* to = sums_ + w;
      const auto close = [&]() LRI_LAMBDA {
        row_at(to) += Row(decltype(used)(open[0]) & used), to += kLine;
        LRI_UNROLL
        for (int y = 0; y < kHeight; ++y) open[y] = y + 1 < kHeight ? open[y + 1] : Row{};
      };
      for (int h = 0; h < height; ++h) {
        // These start anew, so that no chain of sums is longer than one output's.
        Row own[kHeight];
        const Entry* entry = newest + h * width + w;
        const T* plane = kernels;
        LRI_UNROLL
        for (int y = 0; y < kHeight; ++y)
          own[y] = entry->gradient * row_at(plane + entry->offset + y * kRowTaps);
        for (int z = 1; z < depth; ++z) {
          entry -= kPlane, plane += kHeight * kRowTaps;
          const T* const kernel = address(plane, entry->offset);
          LRI_UNROLL
          for (int y = 0; y < kHeight; ++y) own[y] += entry->gradient * row_at(kernel + y * kRowTaps);
        }
        LRI_UNROLL
        for (int y = 0; y < kHeight; ++y) open[y] += own[y];
        close();
      }
      LRI_UNROLL
      for (int y = 1; y < kHeight; ++y) close();
    }
  }

  void add_sums(const Box& box, T* plane) const {
    const int top = box.first[1] - p_.padding[1], left = box.first[2] - p_.padding[2];
    const int from = std::max(-left, 0), end = std::min(extent(p_, 2, box.size[2]), p_.in[2] - left);
    for (int h = std::max(-top, 0); h < std::min(extent(p_, 1, box.size[1]), p_.in[1] - top); ++h) {
      T* __restrict const to = plane + int64_t(top + h) * p_.in[2];
      for (int w = from; w < end; ++w) to[left + w] += sums_[h * kLine + w];
    }
  }

  const FoldedProblem& p_;
  const FoldedBuffers& b_;
  const Upstream upstream_;
  const int pitch_;
  T *kernels_, *sums_, *gradients_;
  Entry* ring_;
  uint16_t* codes_;
};

}  // namespace lri::cpu::LRI_VARIANT::winners
