// Widens a 16-bit value whose type is chosen at run time. It is one block of PTX, because the hundreds of
// branches that an unrolled stencil would otherwise have make nvcc slow.
#pragma once

#include <cstring>

#include "cuda/device.cuh"

namespace lri::cuda {

// Either float16 or bfloat16.
struct AnyHalf {
  uint16_t bits;
};

LRI_INLINE float widened(AnyHalf value, bool bfloat) {
#ifdef __CUDA_ARCH__
  float result;
  asm("{ .reg .pred p; setp.ne.u32 p, %2, 0; cvt.f32.f16 %0, %1; @p mov.b32 %0, {0, %1}; }"
      : "=f"(result)
      : "h"(value.bits), "r"(uint32_t(bfloat)));
  return result;
#else
  // In CUDA 12.0, only the device has __ushort_as_half.
  __half as_half;
  __nv_bfloat16 as_bfloat;
  memcpy(static_cast<void*>(&as_half), &value.bits, sizeof(value.bits));
  memcpy(static_cast<void*>(&as_bfloat), &value.bits, sizeof(value.bits));
  return bfloat ? __bfloat162float(as_bfloat) : __half2float(as_half);
#endif
}

}  // namespace lri::cuda
