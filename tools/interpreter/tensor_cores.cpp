// The instructions on pairs of 16-bit numbers, and on a warp's matrices.
#include <cmath>
#include <cstring>

#include "fragments.h"
#include "warp.h"

namespace sass {
namespace {

using fragments::narrow;
using fragments::widen;
using Halves = std::array<Lanes<float>, 2>;

// The source at `next`. A constant takes two operands, the upper half first.
Halves source(const Warp& w, const Instruction& i, size_t& next) {
  const Operand& x = i[next++];
  if (x.kind == Operand::kNumber) return {w.floats(i[next++]), w.floats(x)};
  const auto v = w.bits(x);
  const bool brain = HAS("BF16_V2");
  const auto half = [&](int which) {
    return each_lane([&](int l) {
      const float value = widen(v[l], which, brain), size = x.absolute ? std::abs(value) : value;
      return x.negated ? -size : size;
    });
  };
  return {half(x.high), half(!x.only_low)};
}

// f gives the bits of one half of the result.
template <int kSources, class F>
void each_half(Warp& w, const Instruction& i, F&& f) {
  Halves s[3] = {};
  size_t next = 1;
  for (int k = 0; k < kSources; ++k) s[k] = source(w, i, next);
  w.put(i[0], [&](int l) {
    return f(s[0][0][l], s[1][0][l], s[2][0][l]) | f(s[0][1][l], s[1][1][l], s[2][1][l]) << 16;
  });
}

#define HALVES(sources, expression)                                                         \
  [](WARP_AND_INSTRUCTION) {                                                                \
    each_half<sources>(w, i, [&, brain = bool(HAS("BF16_V2"))](float a, float b, float c) { \
      return (void)c, narrow(expression, brain);                                            \
    });                                                                                     \
  }

float extreme(const Warp& w, const Instruction& i, float a, float b) {
  if (HAS("NAN") && std::isunordered(a, b)) return NAN;
  return w.holds(i.operands.back()) ? std::fmin(a, b) : std::fmax(a, b);
}

void add(Warp& w, const Instruction& i) {
  if (!HAS("F32")) return Action(HALVES(2, a + b))(w, i);
  // Compilers widen a float16 by adding it to -0.
  size_t next = 1;
  const Halves a = source(w, i, next), b = source(w, i, next);
  w.put(i[0], [&](int l) { return a[0][l] + b[0][l]; });
}

void compare(Warp& w, const Instruction& i) {
  each_half<2>(w, i, [&](float a, float b, float) { return (HAS("GT") ? a > b : a < b) ? 0xffffu : 0; });
}

void require_whole(const Warp& w) {
  if (w.active != ~0u) throw std::runtime_error("a warp that has parted ways");
}

void multiply(Warp& w, const Instruction& i) {
  require_whole(w);
  if (!HAS("16816") || !HAS("F32")) throw std::runtime_error("unknown instruction");
  const auto words = [&](const Operand& x) {
    return
        [&w, first = x.index](int lane, int k) { return first == kZero ? 0 : w.registers[first + k][lane]; };
  };
  const fragments::Product product(words(i[1]), words(i[2]), HAS("BF16"));
  w.put(i[0], [&, sums = words(i[3])](int l) {
    const std::array<uint32_t, 4> before{sums(l, 0), sums(l, 1), sums(l, 2), sums(l, 3)};
    return product.added_to(__builtin_bit_cast(std::array<float, 4>, before), l);
  });
}

void load_matrices(Warp& w, const Instruction& i) {
  require_whole(w);
  const auto rows = w.addresses(i[1]);
  const int matrices = HAS("4") ? 4 : HAS("2") ? 2 : 1;
  w.count_shared(rows, 16, matrices == 4 ? ~0u : (1u << 8 * matrices) - 1);
  for (int m = 0; m < matrices; ++m) {
    uint32_t pairs[8][4];
    for (int row = 0; row < 8; ++row) std::memcpy(pairs[row], w.shared(rows[8 * m + row], 16), 16);
    w.registers[i[0].index + m] = each_lane([&](int l) {
      return fragments::of_matrix([&](int row, int t) { return pairs[row][t]; }, l, HAS("MT88"));
    });
  }
}

void transpose(Warp& w, const Instruction& i) {
  require_whole(w);
  ++w.block.counts.shared_cycles;  // it passes through the same pipe
  w.put(i[0], [v = w.bits(i[1])](int l) {
    return fragments::of_matrix([&](int row, int t) { return v[4 * row + t]; }, l, true);
  });
}

}  // namespace

const std::vector<Meaning> kTensorCores = {
    {"HADD2", "BF16_V2 F32", add, Pipe::kPacked},
    {"HMUL2", "BF16_V2", HALVES(2, a* b), Pipe::kPacked},
    {"HFMA2", "BF16_V2", HALVES(3, a* b + c), Pipe::kPacked},
    {"HSET2", "BF16_V2 GT LT AND", compare, Pipe::kPacked},
    // These two run in the integers' pipe.
    {"HMNMX2", "BF16_V2 NAN", HALVES(2, extreme(w, i, a, b))},
    {"VHMNMX", "BF16_V2 NAN", HALVES(3, extreme(w, i, extreme(w, i, a, b), c))},
    {"HMMA", "16816 F32 BF16", multiply, Pipe::kTensorCores},
    {"LDSM", "16 M88 MT88 2 4", load_matrices},
    {"MOVM", "16 MT88", transpose},
};

}  // namespace sass
