#include "cpu/variants.h"

#include <stdexcept>

namespace lri::cpu {

#define LRI_DECLARE_VARIANT(name, bytes)                                                        \
  namespace name {                                                                              \
  void forward(const Plan&, const Buffers&, Arena&);                                            \
  void backward(const Plan&, const Buffers&, Arena&);                                           \
  namespace mixed {                                                                             \
  void forward(const cpu::mixed::Plan&, const Buffers&, Arena&);                                \
  void backward(const cpu::mixed::Plan&, const Buffers&, Arena&);                               \
  }                                                                                             \
  const Variant kVariant{#name, bytes, {forward, backward}, {mixed::forward, mixed::backward}}; \
  }

#ifdef LRI_PORTABLE_VARIANT
LRI_DECLARE_VARIANT(portable, 16)
#endif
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
#ifdef LRI_PORTABLE_VARIANT
  result.push_back(&portable::kVariant);
#endif
#ifdef LRI_TEST_VARIANT
  result.push_back(&lanes16::kVariant);
#endif
  return result;
}

const Variant& variant_named(const std::string& name) {
  for (const Variant* variant : variants()) {
    if (name == variant->name) return *variant;
  }
  throw std::invalid_argument("this processor cannot run the SIMD variant '" + name + "'");
}

}  // namespace lri::cpu
