#include "cpu/sparse.h"

namespace lri::cpu {
namespace {

// Several rows at once share the matrix's loads, and their sums don't wait for each other.
template <int kRows, class Source, class Target>
void map_rows(const SparseProduct& s, int64_t first) {
  const Source* source = static_cast<const Source*>(s.source) + first * s.source_size;
  Target* target = static_cast<Target*>(s.target) + first * s.target_size;
  for (int64_t entry = 0; entry < s.target_size; ++entry) {
    double sum[kRows] = {};
    for (int64_t k = s.starts[entry]; k < s.starts[entry + 1]; ++k) {
      for (int r = 0; r < kRows; ++r) sum[r] += s.values[k] * source[r * s.source_size + s.columns[k]];
    }
    for (int r = 0; r < kRows; ++r) target[r * s.target_size + entry] = Target(sum[r]);
  }
}

template <class Source, class Target>
void map_all(const SparseProduct& s, int threads) {
  const bool large = s.rows > 4 && s.rows * s.starts[s.target_size] > 30000;
#pragma omp parallel for num_threads(threads) if (large && threads > 1)
  for (int64_t row = 0; row < s.rows; row += 4) {
    const int64_t left = s.rows - row;
    if (left >= 4) map_rows<4, Source, Target>(s, row);
    if (left == 2 || left == 3) map_rows<2, Source, Target>(s, row);
    if (left == 1 || left == 3) map_rows<1, Source, Target>(s, s.rows - 1);
  }
}

}  // namespace

void sparse_product(const SparseProduct& s, int threads) {
  if (s.source_double)
    return s.target_double ? map_all<double, double>(s, threads) : map_all<double, float>(s, threads);
  s.target_double ? map_all<float, double>(s, threads) : map_all<float, float>(s, threads);
}

}  // namespace lri::cpu
