// The constant sparse matrices that lead from a layer's parameters to a pass's tables, and back.
#pragma once

#include "common/pass.h"

namespace lri {

// In compressed rows.
struct SparseMatrix {
  const int32_t *starts, *columns;
  const double* values;
  int64_t source_size, target_size;

  static SparseMatrix read(const Resources& resources, const std::string& name, int64_t source_size,
                           int64_t target_size) {
    const int64_t count = resources.size_of(name + ".values");
    return {resources.integers(name + ".starts", target_size + 1),
            resources.integers(name + ".columns", count),
            static_cast<const double*>(resources.reals(name + ".values", Dtype::kFloat64, count)),
            source_size, target_size};
  }
};

// Applies a matrix to each row of a table. The sums are in float64.
struct SparseProduct : SparseMatrix {
  int64_t rows;
  const void* source;                 // [rows, source_size]
  void* target;                       // [rows, target_size]
  bool source_double, target_double;  // otherwise they are float32
};

}  // namespace lri
