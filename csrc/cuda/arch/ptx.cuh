// The instructions of sm_80 and later that the tensor-core kernels use. A register holds two 16-bit numbers:
// bfloat16 where `brain` is set, and otherwise float16. Every flag and size must be a compile-time constant.
#pragma once

#include "cuda/device.cuh"

#ifndef __CUDACC__
#include <twins.h>  // the emulator's
#else

namespace lri::cuda::ptx {

// Kernels must compile to nothing where this is false.
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 800
constexpr bool kHasTensorCores = false;
#else
constexpr bool kHasTensorCores = true;
#endif

// Each hexadecimal digit of the selector picks a byte, or with 8 added that byte's sign.
LRI_DEVICE uint32_t permute(uint32_t low, uint32_t high, uint32_t selector) {
  asm("prmt.b32 %0, %0, %1, %2;" : "+r"(low) : "r"(high), "r"(selector));
  return low;
}

// Bit by bit. Written in C++, the compiler would split a mask into its halves.
LRI_DEVICE uint32_t select(uint32_t mask, uint32_t yes, uint32_t no) {
  asm("lop3.b32 %0, %0, %1, %2, 0xca;" : "+r"(mask) : "r"(yes), "r"(no));
  return mask;
}

// Without `.rn`, ptxas could fuse a product into a sum, in one kernel and not in another.
#define LRI_ON_PAIRS(instruction)                              \
  if (brain) {                                                 \
    asm(instruction ".bf16x2 %0, %0, %1;" : "+r"(a) : "r"(b)); \
  } else {                                                     \
    asm(instruction ".f16x2 %0, %0, %1;" : "+r"(a) : "r"(b));  \
  }                                                            \
  return a

LRI_DEVICE uint32_t multiply_add(uint32_t a, uint32_t b, uint32_t c, bool brain) {
  if (brain) {
    asm("fma.rn.bf16x2 %0, %0, %1, %2;" : "+r"(a) : "r"(b), "r"(c));
  } else {
    asm("fma.rn.f16x2 %0, %0, %1, %2;" : "+r"(a) : "r"(b), "r"(c));
  }
  return a;
}

// A NaN in either stays.
LRI_DEVICE uint32_t maximum(uint32_t a, uint32_t b, bool brain) { LRI_ON_PAIRS("max.NaN"); }

#if __CUDA_ARCH__ >= 900
LRI_DEVICE uint32_t add(uint32_t a, uint32_t b, bool brain) { LRI_ON_PAIRS("add.rn"); }
LRI_DEVICE uint32_t subtract(uint32_t a, uint32_t b, bool brain) { LRI_ON_PAIRS("sub.rn"); }
LRI_DEVICE uint32_t multiply(uint32_t a, uint32_t b, bool brain) { LRI_ON_PAIRS("mul.rn"); }
// A mask of the halves where a > b.
LRI_DEVICE uint32_t greater(uint32_t a, uint32_t b, bool brain) { LRI_ON_PAIRS("set.gt.u32"); }
#else
// Before sm_90, bfloat16 has only the multiply-add. Its constants here are 1, -1 and -0.
LRI_DEVICE uint32_t add(uint32_t a, uint32_t b, bool brain) {
  if (brain) return multiply_add(a, 0x3f803f80, b, true);
  asm("add.rn.f16x2 %0, %0, %1;" : "+r"(a) : "r"(b));
  return a;
}
LRI_DEVICE uint32_t subtract(uint32_t a, uint32_t b, bool brain) {
  if (brain) return multiply_add(b, 0xbf80bf80, a, true);
  asm("sub.rn.f16x2 %0, %0, %1;" : "+r"(a) : "r"(b));
  return a;
}
LRI_DEVICE uint32_t multiply(uint32_t a, uint32_t b, bool brain) {
  if (brain) return multiply_add(a, b, 0x80008000, true);
  asm("mul.rn.f16x2 %0, %0, %1;" : "+r"(a) : "r"(b));
  return a;
}
LRI_DEVICE uint32_t greater(uint32_t a, uint32_t b, bool brain) {
  if (brain) return permute(subtract(b, a, true), 0, 0xbb99);
  asm("set.gt.u32.f16x2 %0, %0, %1;" : "+r"(a) : "r"(b));
  return a;
}
#endif
#undef LRI_ON_PAIRS

// In float16, ptxas folds these two into the instruction that takes their result. In bfloat16 it would spend
// a packed instruction on each, and that pipe is busier than the one for integers.
LRI_DEVICE uint32_t absolute(uint32_t a, bool brain) {
  if (brain) return a & 0x7fff7fff;
  asm("abs.f16x2 %0, %0;" : "+r"(a));
  return a;
}
LRI_DEVICE uint32_t negate(uint32_t a, bool brain) {
  if (brain) return a ^ 0x80008000;
  asm("neg.f16x2 %0, %0;" : "+r"(a));
  return a;
}

LRI_DEVICE uint32_t rounded(float low, float high, bool brain) {
  uint32_t pair;
  if (brain) {
    asm("cvt.rn.bf16x2.f32 %0, %1, %2;" : "=r"(pair) : "f"(high), "f"(low));
  } else {
    asm("cvt.rn.f16x2.f32 %0, %1, %2;" : "=r"(pair) : "f"(high), "f"(low));
  }
  return pair;
}

// The warp adds A (16 x 16) times B (16 x 8) to the sums. Lane 4g + t has the pair of columns at 2t: of A's
// rows g and g + 8, and then the same 8 columns further; and of the sums' rows g and g + 8. Of B it has
// column g, in the pairs of rows at 2t and 2t + 8.
LRI_DEVICE void mma(float (&sums)[4], const uint32_t (&a)[4], uint32_t b0, uint32_t b1, bool brain) {
#define LRI_MMA(type)                                                        \
  asm("mma.sync.aligned.m16n8k16.row.col.f32." type "." type                 \
      ".f32 {%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};" \
      : "+f"(sums[0]), "+f"(sums[1]), "+f"(sums[2]), "+f"(sums[3])           \
      : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b0), "r"(b1))
  if (brain) {
    LRI_MMA("bf16");
  } else {
    LRI_MMA("f16");
  }
#undef LRI_MMA
}

LRI_DEVICE uint32_t shared_address(const void* place) { return uint32_t(__cvta_generic_to_shared(place)); }

// Keeps an address of shared memory in a register. The compiler would work it out anew inside a loop.
LRI_DEVICE const char* pinned(const char* place) {
  return static_cast<const char*>(__cvta_shared_to_generic(opaque(shared_address(place))));
}

// A value that all lanes of a warp share. The compiler then knows that they take the same branches on it.
LRI_DEVICE int uniform(int value) { return __shfl_sync(0xffffffffu, value, 0); }

// In one instruction, where the compiler would take three. ptxas fuses these two, but splits a `mad.wide`.
template <class T>
LRI_DEVICE T* moved(T* place, int count, int bytes) {
  asm("{ .reg .s64 t; mul.wide.s32 t, %1, %2; add.s64 %0, %0, t; }" : "+l"(place) : "r"(count), "r"(bytes));
  return place;
}

// From sm_90 on, it takes one instruction.
LRI_DEVICE int largest_of(int a, int b, int c) { return __vimax3_s32(a, b, c); }

// Over the whole warp.
LRI_DEVICE bool any(bool holds) { return __any_sync(0xffffffffu, holds); }
LRI_DEVICE uint32_t warp_maximum(uint32_t value) {
  asm volatile("redux.sync.max.u32 %0, %0, 0xffffffff;" : "+r"(value));
  return value;
}

// Four matrices of 8 x 8 from shared memory. Lanes 8m to 8m + 7 name the rows of matrix m, and lane 4g + t
// gets the pair at 2t of row g, or of column g.
LRI_DEVICE void load_matrices(uint32_t (&to)[4], const void* row, bool transposed) {
#define LRI_LOAD(how)                                                                    \
  asm volatile("ldmatrix.sync.aligned.m8n8.x4" how ".shared.b16 {%0, %1, %2, %3}, [%4];" \
               : "=r"(to[0]), "=r"(to[1]), "=r"(to[2]), "=r"(to[3])                      \
               : "r"(shared_address(row))                                                \
               : "memory")
  if (transposed) {
    LRI_LOAD(".trans");
  } else {
    LRI_LOAD("");
  }
#undef LRI_LOAD
}

LRI_DEVICE uint32_t load_matrix(const void* row, bool transposed) {
  uint32_t matrix;
#define LRI_LOAD(how)                                                        \
  asm volatile("ldmatrix.sync.aligned.m8n8.x1" how ".shared.b16 {%0}, [%1];" \
               : "=r"(matrix)                                                \
               : "r"(shared_address(row))                                    \
               : "memory")
  if (transposed) {
    LRI_LOAD(".trans");
  } else {
    LRI_LOAD("");
  }
#undef LRI_LOAD
  return matrix;
}

LRI_DEVICE uint32_t transpose(uint32_t matrix) {
  asm volatile("movmatrix.sync.aligned.m8n8.trans.b16 %0, %0;" : "+r"(matrix));
  return matrix;
}

// Copies 4 or 16 aligned bytes to shared memory, or zeros without `reads`. They have arrived once this thread
// has called `await_copies`.
LRI_DEVICE void start_copy(void* to, const void* from, int bytes, bool reads) {
#define LRI_COPY(cache, size)                                                                             \
  asm volatile("{ .reg .pred p; setp.eq.u32 p, %2, 0; cp.async." cache ".shared.global [%0], [%1], " size \
               ", p; }" ::"r"(shared_address(to)),                                                        \
               "l"(from), "r"(uint32_t(reads))                                                            \
               : "memory")
  if (bytes == 16) {
    LRI_COPY("cg", "16");
  } else {
    LRI_COPY("ca", "4");
  }
#undef LRI_COPY
}

LRI_DEVICE void await_copies() { asm volatile("cp.async.wait_all;" ::: "memory"); }

}  // namespace lri::cuda::ptx
#endif
