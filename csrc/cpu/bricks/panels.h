// Register-blocked products with a panel, and the gradient of its weights.
#pragma once

#include "cpu/bricks/vectors.h"

namespace lri::cpu::LRI_VARIANT::bricks {

// Rows of kRun accumulators that fit in the vector registers.
constexpr int kTileRows = kRegisters / 16 * 3;

// A last tile of one row would wait on its own sums, so the last two tiles share what is left.
LRI_INLINE int tile_rows(int left) {
  return left == kTileRows + 1 ? (left + 1) / 2 : smaller(left, kTileRows);
}

// Copies a panel's weights out of their table, in the order in which `multiply` reads them.
template <class T>
void pack(const Panel& panel, const T* table, T* packed) {
  const Side &rows = panel.rows, &columns = panel.columns;
  packed += panel.packed;
  for (int first = 0, count; first < rows.size(); first += count) {
    count = tile_rows(rows.size() - first);
    for (int r = 0; r < count; ++r) {
      const T* row = table + rows.source[first + r];
      const T scale = rows.scale[first + r];
      for (int c = 0; c < columns.size(); ++c)
        packed[c * count + r] = row[columns.source[c]] * scale * columns.scale[c];
    }
    packed += int64_t(count) * columns.size();
  }
}

template <int kRows, class T>
LRI_INLINE void multiply_tile(Vec<T>* target, const int32_t* rows, const Vec<T>* source,
                              const int32_t* columns, int count, const T* weights, bool overwrite) {
  Vec<T> sum[kRows][kRun] = {};
  if (!overwrite) {
    LRI_UNROLL
    for (int r = 0; r < kRows; ++r) {
      const Vec<T>* row = &at_byte(target, rows[r]);
      LRI_UNROLL
      for (int v = 0; v < kRun; ++v) sum[r][v] = row[v];
    }
  }
#pragma GCC unroll 2
  for (const int32_t* end = columns + count; columns != end; ++columns, weights += kRows) {
    const Vec<T>* column = address(&at_byte(source, *columns), 0);
    LRI_UNROLL
    for (int v = 0; v < kRun; ++v) {
      Vec<T> value = column[v];
#ifdef __AVX2__
      asm("" : "+v"(value));  // load it once, not once for each row
#endif
      LRI_UNROLL
      for (int r = 0; r < kRows; ++r) sum[r][v] += weights[r] * value;
    }
  }
  LRI_UNROLL
  for (int r = 0; r < kRows; ++r) {
    Vec<T>* row = &at_byte(target, rows[r]);
    LRI_UNROLL
    for (int v = 0; v < kRun; ++v) row[v] = sum[r][v];
  }
}

template <class T>
__attribute__((noinline)) void multiply(const std::vector<Panel>& panels, const T* packed,
                                        const Vec<T>* source, Vec<T>* target) {
  for (const Panel& panel : panels) {
    const int rows = panel.rows.size(), columns = panel.columns.size();
    if (rows <= kTileRows && panel.copies == 1) {  // the many small panels of the basis
      with_count<kTileRows>(rows, [&](auto tile) LRI_LAMBDA {
        multiply_tile<tile.value>(target, panel.rows.at.data(), source, panel.columns.at.data(), columns,
                                  packed + panel.packed, panel.overwrite);
      });
      continue;
    }
    for (int copy = 0; copy < panel.copies * kRun; copy += kRun) {
      for (int first = 0, count; first < rows; first += count) {
        count = tile_rows(rows - first);
        with_count<kTileRows>(count, [&](auto tile) LRI_LAMBDA {
          multiply_tile<tile.value>(target + copy, panel.rows.at.data() + first, source + copy,
                                    panel.columns.at.data(), columns,
                                    packed + panel.packed + int64_t(first) * columns, panel.overwrite);
        });
      }
    }
  }
}

// The same buffer of rows for each of several runs.
template <class T>
struct Strip {
  Vec<T>* data;
  int64_t pitch;
  Vec<T>* operator[](int run) const { return data + run * pitch; }
};

constexpr int kTileColumns = 4;

// The gradient of a panel is stored by rows, which are padded to whole tiles.
inline int64_t gradient_size(const Panel& panel) {
  return int64_t(panel.rows.size()) * round_up(panel.columns.size(), kTileColumns);
}

template <int kRows, class T>
LRI_INLINE void correlate_tile(const Strip<T>& grads, const int32_t* rows, const Strip<T>& features,
                               const int32_t* columns, int runs, int length, double* gradient, int pitch) {
  Vec<T> sum[kRows][kTileColumns] = {};
  int64_t row_bytes[kRows], column_bytes[kTileColumns];
  for (int r = 0; r < kRows; ++r) row_bytes[r] = rows[r];
  for (int c = 0; c < kTileColumns; ++c) column_bytes[c] = columns[c];
  for (int run = 0; run < runs; ++run) {
    const Vec<T>*grad = grads[run], *feature = features[run];
    for (const Vec<T>* end = grad + length; grad < end;
         grad = address(grad, 1), feature = address(feature, 1)) {
      Vec<T> row[kRows];
      LRI_UNROLL
      for (int r = 0; r < kRows; ++r) row[r] = at_byte(grad, row_bytes[r]);
      LRI_UNROLL
      for (int c = 0; c < kTileColumns; ++c) {
        Vec<T> value = at_byte(feature, column_bytes[c]);
#ifdef __AVX2__
        asm("" : "+v"(value));
#endif
        LRI_UNROLL
        for (int r = 0; r < kRows; ++r) sum[r][c] += row[r] * value;
      }
    }
  }
  constexpr int kAtOnce = smaller(kLanes<T>, kTileColumns);
  LRI_UNROLL
  for (int r = 0; r < kRows; ++r) {
    LRI_UNROLL
    for (int first = 0; first < kTileColumns; first += kAtOnce) {
      const Vec<T> totals = lane_sums<T, kAtOnce>(sum[r] + first);
      LRI_UNROLL
      for (int c = 0; c < kAtOnce; ++c) gradient[int64_t(r) * pitch + first + c] += totals[c];
    }
  }
}

// gradient[row][column] += the sum over all runs, copies and lanes of grads[row] * features[column].
template <class T>
__attribute__((noinline)) void correlate(const Panel& panel, Strip<T> grads, Strip<T> features, int runs,
                                         double* gradient) {
  const int rows = panel.rows.size(), columns = panel.columns.size(), pitch = round_up(columns, kTileColumns);
  for (int column = 0; column < columns; column += kTileColumns) {
    int32_t at[kTileColumns];
    for (int c = 0; c < kTileColumns; ++c) at[c] = panel.columns.at[smaller(column + c, columns - 1)];
    for (int first = 0, count; first < rows; first += count) {
      count = tile_rows(rows - first);
      with_count<kTileRows>(count, [&](auto tile) LRI_LAMBDA {
        correlate_tile<tile.value>(grads, panel.rows.at.data() + first, features, at, runs,
                                   panel.copies * kRun, gradient + int64_t(first) * pitch + column, pitch);
      });
    }
  }
}

// Adds a panel's gradient to the table that `pack` reads.
inline void unpack(const Panel& panel, const double* gradient, double* table) {
  const Side &rows = panel.rows, &columns = panel.columns;
  for (int r = 0; r < rows.size(); ++r, gradient += round_up(columns.size(), kTileColumns)) {
    for (int c = 0; c < columns.size(); ++c)
      table[rows.source[r] + columns.source[c]] += gradient[c] * columns.scale[c];
  }
}

}  // namespace lri::cpu::LRI_VARIANT::bricks
