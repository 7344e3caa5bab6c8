// The state of a block and of its warps, and how an instruction reads and writes its operands.
#pragma once

#include <array>
#include <cstring>
#include <map>
#include <stdexcept>
#include <unordered_set>

#include "listing.h"

namespace sass {

constexpr int kLanes = 32;
constexpr int kLocalBytes = 8192;
using Mask = uint32_t;  // a bit for each lane
template <class T>
using Lanes = std::array<T, kLanes>;

template <class F>
auto each_lane(F&& f) {
  Lanes<decltype(f(0))> result;
  for (int lane = 0; lane < kLanes; ++lane) result[lane] = f(lane);
  return result;
}

template <class F>
Mask lanes_where(F&& f) {
  Mask mask = 0;
  for (int lane = 0; lane < kLanes; ++lane) mask |= Mask(bool(f(lane))) << lane;
  return mask;
}

// Each instruction counts once for a warp.
struct Counts {
  int64_t instructions = 0, packed = 0, products = 0;
  int64_t shared_cycles = 0,
          conflicts = 0;  // a cycle serves one word of each bank. Conflicts are the extra ones
  int64_t sectors = 0;    // of 32 bytes, to and from L2
};

struct Block {
  uint32_t index;
  std::vector<uint8_t> constants, shared;
  Counts& counts;
  // The sectors in L1. Writes go through it.
  std::unordered_set<uint64_t> cached = {};
  bool votes = false, vote_result = false;
};

struct Warp {
  Block& block;
  int index;
  std::vector<Lanes<uint32_t>> registers{kRegisters};
  Mask predicates[kPredicates] = {};
  std::vector<uint8_t> local;

  // Lanes that have parted ways wait in `parked`, by the instruction that they will run next.
  std::map<int, Mask> parked{{0, ~0u}};
  Mask alive = ~0u, together = 0, active = 0;  // `active` are those of `together` that pass the guard
  Mask convergence[16] = {};
  int next = 0;
  bool at_barrier = false;
  // Asynchronous copies that have started. Their targets are NaN until the warp waits for them.
  struct Copy {
    uint8_t* to;
    int bytes;
    uint8_t data[16];
  };
  std::vector<Copy> copies;

  Warp(Block& block, int index) : block(block), index(index) {
    predicates[kTrue] = predicates[kUniformPredicate + kTrue] = ~0u;
  }

  // Runs up to the next barrier of the block, or to the end.
  void run(const std::vector<Instruction>& program);

  uint8_t* shared(uint32_t address, int bytes);
  void count_shared(const Lanes<uint64_t>& addresses, int bytes, Mask lanes);

  // From sm_90 on, only loads read the bank of constants. Before, any instruction may.
  template <class T>
  Lanes<T> constant(const Operand& x) const {
    T value;
    std::memcpy(&value, &block.constants.at(x.value + sizeof value - 1) + 1 - sizeof value, sizeof value);
    return each_lane([&](int) { return value; });
  }

  Mask holds(const Operand& x) const { return x.inverted ? ~predicates[x.index] : predicates[x.index]; }

  Lanes<uint32_t> bits(const Operand& x) const {
    if (x.kind == Operand::kRegister) return registers[x.index];
    if (x.kind == Operand::kConstant) return constant<uint32_t>(x);
    if (x.kind != Operand::kNumber) throw std::runtime_error("unknown operand " + x.text);
    return each_lane([&](int) { return uint32_t(x.value); });
  }

  Lanes<uint32_t> integers(const Operand& x) const {
    const auto v = bits(x);
    const uint32_t flip = x.negated || x.inverted ? ~0u : 0, carry = x.negated;
    return each_lane([&](int l) { return (v[l] ^ flip) + carry; });
  }

  // As a term of a sum whose carry counts: a negated zero carries.
  Lanes<uint64_t> terms(const Operand& x) const {
    const auto v = bits(x);
    const uint32_t flip = x.negated || x.inverted ? ~0u : 0;
    return each_lane([&](int l) { return uint64_t(v[l] ^ flip) + x.negated; });
  }

  Lanes<uint64_t> pair(int first) const {
    if (first == kZero || first == kUniformZero) return {};
    return each_lane([&](int l) { return registers[first][l] | uint64_t(registers[first + 1][l]) << 32; });
  }

  Lanes<uint64_t> longs(const Operand& x) const {
    if (x.kind == Operand::kNumber) return each_lane([&](int) { return uint64_t(int32_t(x.value)); });
    const auto v = x.kind == Operand::kConstant ? constant<uint64_t>(x) : pair(x.index);
    return each_lane([&](int l) { return x.negated ? -v[l] : v[l]; });
  }

  Lanes<float> floats(const Operand& x) const {
    const auto v = bits(x);
    const uint32_t keep = x.absolute ? ~0u >> 1 : ~0u, flip = uint32_t(x.negated) << 31;
    return each_lane([&](int l) { return __builtin_bit_cast(float, (v[l] & keep) ^ flip); });
  }

  Lanes<double> doubles(const Operand& x) const {
    if (x.kind != Operand::kRegister || x.absolute) throw std::runtime_error("unknown operand " + x.text);
    return each_lane(
        [&, v = pair(x.index)](int l) { return __builtin_bit_cast(double, v[l]) * (x.negated ? -1 : 1); });
  }

  Lanes<uint64_t> addresses(const Operand& x) const {
    if (x.kind != Operand::kAddress && x.kind != Operand::kConstant)
      throw std::runtime_error("unknown operand " + x.text);
    const auto part = [&](int r, bool wide) {
      return wide ? pair(r) : each_lane([&](int l) { return uint64_t(int32_t(registers[r][l])); });
    };
    const auto a = part(x.index, x.wide & 1), b = part(x.second, x.wide & 2);
    return each_lane([&](int l) { return a[l] * x.scale + b[l] + x.value; });
  }

  void set(const Operand& x, Mask value) {
    if (x.index % kUniformPredicate == kTrue) return;
    const Mask changed = x.index < kUniformPredicate ? active : ~0u;
    predicates[x.index] = (predicates[x.index] & ~changed) | (value & changed);
  }

  // Writes f(lane), of 4 or 8 bytes, from the operand's register on.
  template <class F>
  void put(const Operand& x, F&& f) {
    if (x.index == kZero || x.index == kUniformZero) return;
    const auto values = each_lane(f);
    constexpr int kWords = sizeof values[0] / 4;
    const auto words = __builtin_bit_cast(std::array<uint32_t, kLanes * kWords>, values);
    const Mask changed = x.index < kUniform ? active : ~0u;
    for (int word = 0; word < kWords; ++word) {
      Lanes<uint32_t>& to = registers[x.index + word];
      for (int l = 0; l < kLanes; ++l) to[l] = changed >> l & 1 ? words[l * kWords + word] : to[l];
    }
  }
};

// An opcode, the modifiers that it may have, and what it does.
struct Meaning {
  const char *opcode, *modifiers;
  Action action;
  Pipe pipe = Pipe::kOther;
};
extern const std::vector<Meaning> kArithmetic, kMemory, kControl, kTensorCores;

#define HAS(names) (i.modifiers & std::integral_constant<uint64_t, modifiers(names)>::value)
#define WARP_AND_INSTRUCTION [[maybe_unused]] Warp &w, [[maybe_unused]] const Instruction &i

}  // namespace sass
