// One channel's shell moments, or its share of the responses, for one run. The fold along W happens as the
// lines are read, so its sums are never stored.
#pragma once

#include "cpu/bricks/vectors.h"

namespace lri::cpu::LRI_VARIANT::bricks {

// The staged voxels along W that a run reads, in the order in which a line holds them.
struct Window {
  int64_t voxel[kRun * 2 * 64];  // in bytes
  int count = 0, first[kRun];    // where each position's taps start

  LRI_INLINE Window(const Plan& plan, const int32_t* positions) {
    const Axis& w = plan.axis[2];
    const int taps = plan.problem.kernel[2], apart = plan.shares_lines ? 1 : w.tap;
    const int span = plan.shares_lines ? (taps - 1) * w.tap + 1 : taps;
    for (int v = 0; v < kRun; ++v) {
      const bool follows = v && plan.shares_lines && positions[v] - positions[v - 1] == w.step;
      first[v] = follows ? first[v - 1] + w.step : count;
      for (; count < first[v] + span; ++count)
        voxel[count] = int64_t(positions[v] + (count - first[v]) * apart) * Variant::kVectorBytes;
    }
  }
};

template <class T>
__attribute__((noinline)) void fold_lines(const Lines& lines, const Window& window, const Vec<T>* staged,
                                          int64_t pitch, Vec<T>* sums) {
  const int count = window.count;
  for (const Fold& fold : lines.folds) {
    with_count<3>(fold.axes + 1, [&](auto axes) LRI_LAMBDA {
      constexpr int kAxes = axes.value - 1, kImages = 1 << kAxes;
      const Vec<T>* from[kImages];
      for (int i = 0; i < kImages; ++i) from[i] = address(&at_byte(staged, fold.image[i]), 0);
#pragma GCC unroll 2
      for (int x = 0; x < count; ++x) {
        const int64_t at = window.voxel[x];
        Vec<T> value[kImages];
        for (int i = 0; i < kImages; ++i) value[i] = at_byte(from[i], at);
        butterfly<kAxes>(value);
        LRI_UNROLL
        for (int i = 0; i < kImages; ++i) sums[i * pitch + x] = value[i];
      }
      sums += kImages * pitch;
    });
  }
}

// For kCount positions, whose taps start at `first` in line 0.
template <int kRows, int kCount, bool kOdd, class T>
LRI_INLINE void gather_tile(const Gather& gather, const T* weights, const Vec<T>* const* first,
                            unsigned fresh, Vec<T>* target) {
  Vec<T> sum[kRows][kCount] = {};
  const int32_t *rows = gather.rows.at.data(), *high = gather.columns.at.data(), *low = gather.mirror.data();
  const Vec<T>* at[kCount];
  for (int v = 0; v < kCount; ++v) at[v] = first[v];
  for (int64_t c = 0, count = gather.columns.at.size(); c < count; ++c, weights += kRows) {
    Vec<T> value[kCount];
    LRI_UNROLL
    for (int v = 0; v < kCount; ++v) {
      value[v] = kOdd ? at_byte(at[v], high[c]) - at_byte(at[v], low[c])
                      : at_byte(at[v], high[c]) + at_byte(at[v], low[c]);
    }
    LRI_UNROLL
    for (int r = 0; r < kRows; ++r) {
      LRI_UNROLL
      for (int v = 0; v < kCount; ++v) sum[r][v] += weights[r] * value[v];
    }
  }
  LRI_UNROLL
  for (int r = 0; r < kRows; ++r) {
    Vec<T>* row = &at_byte(target, rows[r]);
    if (fresh >> r & 1) {
      LRI_UNROLL
      for (int v = 0; v < kCount; ++v) row[v] = sum[r][v];
    } else {
      LRI_UNROLL
      for (int v = 0; v < kCount; ++v) row[v] += sum[r][v];
    }
  }
}

template <class T>
__attribute__((noinline)) void gather_lines(const Lines& lines, const Window& window, const T* weights,
                                            const Vec<T>* sums, bool adds, Vec<T>* target) {
  const Vec<T>* first[kRun];
  for (int v = 0; v < kRun; ++v) first[v] = address(sums, window.first[v]);
  for (const Gather& gather : lines.gathers) {
    const unsigned fresh = adds ? 0 : gather.fresh;
    with_count<kGatherRows>(gather.rows.size(), [&](auto rows) LRI_LAMBDA {
      constexpr int kCount = (rows.value + 1) * kRun < kRegisters ? kRun : kRun / 2;
      LRI_ROLLED
      for (int v = 0; v < kRun; v += kCount) {
        gather.odd ? gather_tile<rows.value, kCount, true>(gather, weights + gather.packed, first + v, fresh,
                                                           target + v)
                   : gather_tile<rows.value, kCount, false>(gather, weights + gather.packed, first + v, fresh,
                                                            target + v);
      }
    });
  }
}

template <class T>
void gather_channel(const Plan& plan, const Window& window, const T* weights, const Vec<T>* staged,
                    Vec<T>* sums, bool adds, Vec<T>* target) {
  for (const Lines& lines : plan.lines) {
    fold_lines<T>(lines, window, staged, plan.line_pitch, sums);
    gather_lines(lines, window, weights, sums, adds, target);
  }
}

// Copies weights out of their table, in the order in which they are read.
template <class T>
void pack(const Lines& lines, const T* table, T* packed) {
  for (const Gather& gather : lines.gathers) {
    const Side &rows = gather.rows, &columns = gather.columns;
    T* to = packed + gather.packed;
    for (int c = 0; c < columns.size(); ++c) {
      for (int r = 0; r < rows.size(); ++r)
        *to++ = table[rows.source[r] + columns.source[c]] * columns.scale[c];
    }
  }
}

}  // namespace lri::cpu::LRI_VARIANT::bricks
