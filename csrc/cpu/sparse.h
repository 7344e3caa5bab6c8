// Applies a sparse matrix to each row of a small table.
#pragma once

#include "common/sparse.h"

namespace lri::cpu {

void sparse_product(const SparseProduct& product, int threads);

}  // namespace lri::cpu
