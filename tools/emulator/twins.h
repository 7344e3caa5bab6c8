// The host's twins of the instructions in csrc/cuda/arch/ptx.cuh, which says what each does.
#pragma once

#include <algorithm>
#include <cstdint>

namespace lri::cuda::ptx {

constexpr bool kHasTensorCores = true;

uint32_t add(uint32_t a, uint32_t b, bool brain);
uint32_t subtract(uint32_t a, uint32_t b, bool brain);
uint32_t multiply(uint32_t a, uint32_t b, bool brain);
uint32_t multiply_add(uint32_t a, uint32_t b, uint32_t c, bool brain);
uint32_t maximum(uint32_t a, uint32_t b, bool brain);
uint32_t greater(uint32_t a, uint32_t b, bool brain);
uint32_t absolute(uint32_t a, bool brain);
uint32_t negate(uint32_t a, bool brain);
uint32_t rounded(float low, float high, bool brain);
uint32_t permute(uint32_t low, uint32_t high, uint32_t selector);
uint32_t select(uint32_t mask, uint32_t yes, uint32_t no);

inline const char* pinned(const char* place) { return place; }
template <class T>
T* moved(T* place, int count, int bytes) {
  return reinterpret_cast<T*>(reinterpret_cast<uintptr_t>(place) + int64_t(count) * bytes);
}
inline int largest_of(int a, int b, int c) { return std::max({a, b, c}); }
inline int uniform(int value) { return value; }

uint32_t warp_maximum(uint32_t value);
inline bool any(bool holds) { return warp_maximum(holds); }

void mma(float (&sums)[4], const uint32_t (&a)[4], uint32_t b0, uint32_t b1, bool brain);
void load_matrices(uint32_t (&to)[4], const void* row, bool transposed);
uint32_t load_matrix(const void* row, bool transposed);
uint32_t transpose(uint32_t matrix);

void start_copy(void* to, const void* from, int bytes, bool reads);
void await_copies();

}  // namespace lri::cuda::ptx
