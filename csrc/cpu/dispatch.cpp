// Finds the SIMD variants that this processor can run, and holds the code that needs none.
#include "cpu/plan.h"

namespace lri::cpu {

#define LRI_DECLARE_VARIANT(name, bytes)                   \
  namespace name {                                         \
  size_t forward(const Plan&, const Buffers&);             \
  size_t backward(const Plan&, const Buffers&);            \
  const Variant kVariant{#name, bytes, forward, backward}; \
  }

LRI_DECLARE_VARIANT(portable, 16)
#ifdef LRI_X86_VARIANTS
LRI_DECLARE_VARIANT(avx2, 32)
LRI_DECLARE_VARIANT(avx512, 64)
#endif
#ifdef LRI_TEST_VARIANT  // the AVX-512 vector width, compiled for any processor
LRI_DECLARE_VARIANT(lanes16, 64)
#endif

std::vector<const Variant*> variants() {
  std::vector<const Variant*> result;
#ifdef LRI_X86_VARIANTS
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl")) {
    result.push_back(&avx512::kVariant);
  }
  if (avx2) result.push_back(&avx2::kVariant);
#endif
  result.push_back(&portable::kVariant);
#ifdef LRI_TEST_VARIANT
  result.push_back(&lanes16::kVariant);
#endif
  return result;
}

void sparse_product(const SparseProduct& product, int threads) {
  const bool large = product.rows * product.starts[product.target_size] > 30000;
#pragma omp parallel for num_threads(threads) if (large && threads > 1)
  for (int64_t row = 0; row < product.rows; ++row) {
    for (int64_t entry = 0; entry < product.target_size; ++entry) product.compute(row, entry);
  }
}

}  // namespace lri::cpu
