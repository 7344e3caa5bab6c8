// The lanes of a warp meet in these twins as they do in a shuffle. This file isn't instrumented, so it tells
// the race checker of its accesses itself.
#include "twins.h"

#include <cmath>
#include <vector>

#include "cuda_runtime.h"
#include "fragments.h"
#include "races.h"

namespace lri::cuda::ptx {
namespace {

using fragments::narrow;
using fragments::widen;

constexpr int kLanes = 32, kRowBytes = 16, kMostThreads = 256;

int lane() { return threadIdx.x % kLanes; }

template <class F>
uint32_t each_half(uint32_t a, uint32_t b, uint32_t c, bool brain, F&& f) {
  const auto half = [&](int k) { return f(widen(a, k, brain), widen(b, k, brain), widen(c, k, brain)); };
  return half(0) | half(1) << 16;
}

void access(const void* place, int bytes, bool writes) {
  if (reinterpret_cast<uintptr_t>(place) % bytes) emulator::fail("a misaligned address");
  emulator::races::access(place, bytes, writes);
}

// The first lanes each name a row of 16 bytes.
const emulator::Offer* exchange_rows(const void* row, int lanes) {
  emulator::Offer own = {};
  if (lane() < lanes) access(row, kRowBytes, false), std::memcpy(own.words, row, kRowBytes);
  return emulator::exchange(own);
}

uint32_t matrix_of(const emulator::Offer* rows, bool transposed) {
  return fragments::of_matrix([&](int row, int t) { return rows[row].words[t]; }, lane(), transposed);
}

struct Copy {
  void* to;
  int bytes;
  char data[kRowBytes];
};
std::vector<Copy> copies[kMostThreads];

}  // namespace

uint32_t add(uint32_t a, uint32_t b, bool brain) {
  return each_half(a, b, 0, brain, [&](float x, float y, float) { return narrow(x + y, brain); });
}
uint32_t subtract(uint32_t a, uint32_t b, bool brain) { return add(a, negate(b, brain), brain); }
uint32_t multiply(uint32_t a, uint32_t b, bool brain) {
  return each_half(a, b, 0, brain, [&](float x, float y, float) { return narrow(x * y, brain); });
}
uint32_t multiply_add(uint32_t a, uint32_t b, uint32_t c, bool brain) {
  return each_half(a, b, c, brain, [&](float x, float y, float z) { return narrow(x * y + z, brain); });
}
uint32_t maximum(uint32_t a, uint32_t b, bool brain) {
  return each_half(a, b, 0, brain, [&](float x, float y, float) {
    return narrow(std::isunordered(x, y) ? NAN : std::max(x, y), brain);
  });
}
uint32_t greater(uint32_t a, uint32_t b, bool brain) {
  return each_half(a, b, 0, brain, [](float x, float y, float) { return x > y ? 0xffffu : 0; });
}
uint32_t absolute(uint32_t a, bool) { return a & 0x7fff7fff; }
uint32_t negate(uint32_t a, bool) { return a ^ 0x80008000; }
uint32_t rounded(float low, float high, bool brain) { return narrow(low, brain) | narrow(high, brain) << 16; }
uint32_t permute(uint32_t low, uint32_t high, uint32_t selector) {
  return fragments::permute(low, high, selector);
}
uint32_t select(uint32_t mask, uint32_t yes, uint32_t no) { return (mask & yes) | (~mask & no); }

void mma(float (&sums)[4], const uint32_t (&a)[4], uint32_t b0, uint32_t b1, bool brain) {
  // A warp's lanes all leave one meeting before any leaves the next, so the first can unpack for all.
  static fragments::Product product([](int, int) { return 0; }, [](int, int) { return 0; }, brain);
  static int served = 0;
  const emulator::Offer* all = emulator::exchange({{a[0], a[1], a[2], a[3], b0, b1}});
  if (served++ % kLanes == 0) {
    product = {[&](int l, int k) { return all[l].words[k]; },
               [&](int l, int k) { return all[l].words[4 + k]; }, brain};
  }
  std::copy_n(product.added_to({sums[0], sums[1], sums[2], sums[3]}, lane()).begin(), 4, sums);
}

void load_matrices(uint32_t (&to)[4], const void* row, bool transposed) {
  const emulator::Offer* rows = exchange_rows(row, kLanes);
  for (int k = 0; k < 4; ++k) to[k] = matrix_of(rows + 8 * k, transposed);
}

uint32_t load_matrix(const void* row, bool transposed) {
  return matrix_of(exchange_rows(row, 8), transposed);
}

uint32_t warp_maximum(uint32_t value) {
  const emulator::Offer* all = emulator::exchange({{value}});
  for (int other = 0; other < kLanes; ++other) value = std::max(value, all[other].words[0]);
  return value;
}

uint32_t transpose(uint32_t matrix) {
  const emulator::Offer* all = emulator::exchange({{matrix}});
  return fragments::of_matrix([&](int row, int t) { return all[4 * row + t].words[0]; }, lane(), true);
}

// The target is NaN until the thread waits, and counts as written at both times.
void start_copy(void* to, const void* from, int bytes, bool reads) {
  Copy copy{to, bytes, {}};
  if (reads) access(from, bytes, false), std::memcpy(copy.data, from, bytes);
  access(to, bytes, true), std::memset(to, 0xff, bytes);
  copies[threadIdx.x].push_back(copy);
}

void await_copies() {
  for (const Copy& copy : copies[threadIdx.x])
    access(copy.to, copy.bytes, true), std::memcpy(copy.to, copy.data, copy.bytes);
  copies[threadIdx.x].clear();
}

}  // namespace lri::cuda::ptx

bool emulator::drop_copies() {
  bool any = false;
  for (auto& own : lri::cuda::ptx::copies) any |= !own.empty(), own.clear();
  return any;
}
