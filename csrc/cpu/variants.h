// The build compiles each file named *.simd.cpp once for each variant. This finds the variant for a call.
#pragma once

#include <stdexcept>

#include "common/pass.h"

namespace lri::cpu {

// Float32 has a variant for each instruction set. Float64 serves checks rather than training, so it has only
// one, which any processor runs.
namespace variant {

template <int kBytes, class T = float>
struct Portable {
  using Value = T;
  static constexpr int kVectorBytes = kBytes;
  static bool runs_here() { return true; }
};

struct portable : Portable<16> {
  static constexpr const char* kName = "portable";
};
struct float64 : Portable<16, double> {};
// For tests: the vector width and tiles of AVX-512, compiled for any processor.
struct lanes16 : Portable<64> {
  static constexpr const char* kName = "lanes16";
};

#ifdef __x86_64__
struct avx2 : Portable<32> {
  static constexpr const char* kName = "avx2";
  static bool runs_here() { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
};
struct avx512 : Portable<64> {
  static constexpr const char* kName = "avx512";
  static bool runs_here() {
    return avx2::runs_here() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512vl");
  }
};
#endif

template <class... Variants>
struct List {
  template <class F>
  static void each([[maybe_unused]] F&& f) {
    ((Variants::runs_here() ? f(Variants()) : void()), ...);
  }
};

#ifdef LRI_FLOAT32_VARIANTS  // the build lists them, fastest first
using Runnable = List<LRI_FLOAT32_VARIANTS>;
#endif

}  // namespace variant

#ifdef LRI_FLOAT32_VARIANTS
// Calls f with the variant that serves this problem on this device.
template <class F>
void with_variant(const Problem& p, const Device& device, F&& f) {
  if (p.dtype == Dtype::kFloat64) return f(variant::float64());
  bool found = false;
  variant::Runnable::each([&](auto each) {
    if (device.simd == each.kName) found = true, f(each);
  });
  if (!found) throw std::invalid_argument("this processor cannot run the SIMD variant '" + device.simd + "'");
}
#endif

}  // namespace lri::cpu
