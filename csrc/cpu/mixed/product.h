// The one matrix product behind the mix and both of its gradients.
#pragma once

#include "cpu/simd.h"

namespace lri::cpu::LRI_VARIANT::mixed {

// A matrix of numbers, each of which is broadcast to a vector.
template <class T>
struct Numbers {
  const T* data;
  int64_t row, column;  // the distances between neighbours

  Numbers transposed() const { return {data, column, row}; }
};

// A matrix whose rows are consecutive vectors.
template <class V>
struct Vectors {
  V* data;
  int64_t row;
};

template <int kRows, int kColumns, class T>
LRI_INLINE void product_tile(Numbers<T> a, Vectors<const Vec<T>> b, Vectors<Vec<T>> c, int depth, bool adds) {
  Vec<T> sum[kRows][kColumns] = {};
  int64_t row_bytes[kRows];
  for (int r = 0; r < kRows; ++r) row_bytes[r] = r * a.row * sizeof(T);
#pragma GCC unroll 2
  for (int k = 0; k < depth; ++k, a.data = address(a.data, a.column), b.data = address(b.data, b.row)) {
    Vec<T> value[kColumns];
    LRI_UNROLL
    for (int v = 0; v < kColumns; ++v) {
      value[v] = b.data[v];
#ifdef __AVX2__
      asm("" : "+v"(value[v]));  // load it once, not once for each row
#endif
    }
    LRI_UNROLL
    for (int r = 0; r < kRows; ++r) {
      const T factor = at_byte(a.data, row_bytes[r]);
      LRI_UNROLL
      for (int v = 0; v < kColumns; ++v) sum[r][v] += factor * value[v];
    }
  }
  LRI_UNROLL
  for (int r = 0; r < kRows; ++r, c.data += c.row) {
    LRI_UNROLL
    for (int v = 0; v < kColumns; ++v) c.data[v] = adds ? c.data[v] + sum[r][v] : sum[r][v];
  }
}

// c = a x b, or with `adds` c += a x b. `columns` counts vectors.
template <class T>
__attribute__((noinline)) void product(Numbers<T> a, Vectors<const Vec<T>> b, Vectors<Vec<T>> c, int rows,
                                       int depth, int columns, bool adds) {
  constexpr int kWidest = kRegisters == 16 ? 3 : 4;
  for (int column = 0, width; column < columns; column += width) {
    width = ceil_div(columns - column, ceil_div(columns - column, kWidest));
    with_count<kWidest>(width, [&](auto wide) LRI_LAMBDA {
      constexpr int kColumns = wide.value, kTallest = smaller(8, kRegisters * 3 / 4 / kColumns);
      for (int row = 0, height; row < rows; row += height) {
        // A last tile of one row would wait on its own sums, so the last two share what is left.
        height = rows - row < 2 * kTallest && rows - row > kTallest ? (rows - row + 1) / 2
                                                                    : smaller(rows - row, kTallest);
        with_count<kTallest>(height, [&](auto tall) LRI_LAMBDA {
          product_tile<tall.value, kColumns, T>({a.data + row * a.row, a.row, a.column},
                                                {b.data + column, b.row},
                                                {c.data + row * c.row + column, c.row}, depth, adds);
        });
      }
    });
  }
}

}  // namespace lri::cpu::LRI_VARIANT::mixed
