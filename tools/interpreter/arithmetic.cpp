// The instructions that compute. NVIDIA publishes no semantics: these are checked by the results that they
// give.
#include <algorithm>
#include <cmath>

#include "fragments.h"
#include "warp.h"

namespace sass {
namespace {

bool bit(Mask mask, int lane) { return mask >> lane & 1; }

// The first source. Predicates before it receive carries.
size_t after_predicates(const Instruction& i) {
  size_t first = 1;
  while (i[first].kind == Operand::kPredicate) ++first;
  return first;
}

uint32_t look_up(uint32_t a, uint32_t b, uint32_t c, int table) {
  uint32_t result = 0;
  for (int k = 0; k < 8; ++k)
    result |= (table >> k & 1 ? ~0u : 0) & (k & 4 ? a : ~a) & (k & 2 ? b : ~b) & (k & 1 ? c : ~c);
  return result;
}

template <class T>
Mask compare(const Instruction& i, const Lanes<T>& a, const Lanes<T>& b) {
  const Mask less = lanes_where([&](int l) { return a[l] < b[l]; }),
             equal = lanes_where([&](int l) { return a[l] == b[l]; }),
             greater = lanes_where([&](int l) { return a[l] > b[l]; });
  return (HAS("LT LE NE LTU LEU NEU NUM") ? less : 0) | (HAS("EQ LE GE EQU LEU GEU NUM") ? equal : 0) |
         (HAS("GT GE NE GTU GEU NEU NUM") ? greater : 0) |
         (HAS("EQU NEU LTU LEU GTU GEU NAN") ? ~(less | equal | greater) : 0);
}

Mask combine(const Instruction& i, Mask a, Mask b) { return HAS("OR") ? a | b : HAS("XOR") ? a ^ b : a & b; }

void set_predicates(Warp& w, const Instruction& i, Mask result) {
  const Mask other = w.holds(i[4]);
  w.set(i[0], combine(i, result, other));
  w.set(i[1], combine(i, ~result, other));
}

// As the instruction's type reads them.
Lanes<int64_t> numbers(const Instruction& i, const Lanes<uint32_t>& v) {
  return each_lane([&](int l) { return HAS("U32") ? int64_t(v[l]) : int64_t(int32_t(v[l])); });
}

void extreme(Warp& w, const Instruction& i, Lanes<uint32_t> first, size_t next) {
  auto best = numbers(i, first);
  const Mask least = w.holds(i.operands.back());
  for (; next + 1 < i.operands.size(); ++next) {
    const auto v = numbers(i, w.integers(i[next]));
    best =
        each_lane([&](int l) { return bit(least, l) ? std::min(best[l], v[l]) : std::max(best[l], v[l]); });
  }
  w.put(i[0], [&](int l) { return uint32_t(best[l]); });
}

void multiply_add(Warp& w, const Instruction& i) {
  const size_t s = after_predicates(i);
  const Mask carry = HAS("X") ? w.holds(i[s + 3]) : 0;
  const auto a = w.integers(i[s]), b = w.integers(i[s + 1]);
  if (!HAS("WIDE HI")) {
    const auto c = w.integers(i[s + 2]);
    return w.put(i[0], [&](int l) { return a[l] * b[l] + c[l] + bit(carry, l); });
  }
  const auto x = numbers(i, a), y = numbers(i, b);
  const auto c = w.longs(i[s + 2]);
  const auto sum =
      each_lane([&](int l) { return __uint128_t(uint64_t(x[l]) * uint64_t(y[l])) + c[l] + bit(carry, l); });
  if (s > 1) w.set(i[1], lanes_where([&](int l) { return sum[l] >> 64; }));
  HAS("WIDE") ? w.put(i[0], [&](int l) { return uint64_t(sum[l]); })
              : w.put(i[0], [&](int l) { return uint32_t(sum[l] >> 32); });
}

void add_three(Warp& w, const Instruction& i) {
  const size_t s = after_predicates(i);
  const auto a = w.terms(i[s]), b = w.terms(i[s + 1]), c = w.terms(i[s + 2]);
  const Mask first = HAS("X") ? w.holds(i[s + 3]) : 0, second = HAS("X") ? w.holds(i[s + 4]) : 0;
  const auto sum = each_lane([&](int l) { return a[l] + b[l] + c[l] + bit(first, l) + bit(second, l); });
  for (size_t k = 1; k < s; ++k) w.set(i[k], lanes_where([&](int l) { return sum[l] >> 32 >= k; }));
  w.put(i[0], [&](int l) { return uint32_t(sum[l]); });
}

void shift_and_add(Warp& w, const Instruction& i) {
  const size_t s = after_predicates(i);
  const Mask carry = HAS("X") ? w.holds(i.operands.back()) : 0;
  const int shift = i[i.operands.size() - (HAS("X") ? 2 : 1)].value;
  const auto low = w.integers(i[s]),
             high = HAS("HI") && !HAS("SX32") ? w.integers(i[s + 2]) : Lanes<uint32_t>{};
  const auto b = w.terms(i[s + 1]);
  const auto sum = each_lane([&](int l) {
    const uint64_t shifted = (HAS("SX32") ? uint64_t(int32_t(low[l])) : low[l] | uint64_t(high[l]) << 32)
                             << shift;
    return uint32_t(HAS("HI") ? shifted >> 32 : shifted) + b[l] + bit(carry, l);
  });
  if (s > 1) w.set(i[1], lanes_where([&](int l) { return sum[l] >> 32; }));
  w.put(i[0], [&](int l) { return uint32_t(sum[l]); });
}

void funnel_shift(Warp& w, const Instruction& i) {
  const auto low = w.bits(i[1]), count = w.bits(i[2]), high = w.bits(i[3]);
  w.put(i[0], [&](int l) {
    const uint64_t both = low[l] | uint64_t(high[l]) << 32;
    const uint32_t by =
        HAS("W") ? count[l] % (HAS("U64 S64") ? 64 : 32) : std::min(count[l], HAS("U64 S64") ? 63u : 32u);
    const uint64_t shifted = HAS("L") ? both << by : HAS("S32 S64") ? int64_t(both) >> by : both >> by;
    return uint32_t(HAS("HI") ? shifted >> 32 : shifted);
  });
}

void permute_bytes(Warp& w, const Instruction& i) {
  const auto low = w.bits(i[1]), choice = w.bits(i[2]), high = w.bits(i[3]);
  w.put(i[0], [&](int l) { return fragments::permute(low[l], high[l], choice[l]); });
}

void to_float(Warp& w, const Instruction& i) {
  if (i[1].text.find('.') != std::string::npos) throw std::runtime_error("unknown operand " + i[1].text);
  auto narrow = numbers(i, w.integers(i[1]));
  for (int64_t& v : narrow)
    v = HAS("S16") ? int16_t(v) : HAS("U16") ? uint16_t(v) : HAS("U8") ? uint8_t(v) : v;
  const auto wide = HAS("U64") ? w.longs(i[1]) : Lanes<uint64_t>{};
  w.put(i[0], [&](int l) {
    const long double exact = HAS("U64") ? static_cast<long double>(wide[l]) : narrow[l];
    return HAS("RP") && float(exact) < exact ? std::nextafter(float(exact), INFINITY) : float(exact);
  });
}

void to_integer(Warp& w, const Instruction& i) {
  const auto v = w.floats(i[1]);
  const auto within = [&](int l, long double low, long double high) {
    return v[l] != v[l] ? 0 : std::clamp<long double>(HAS("TRUNC") ? v[l] : std::nearbyint(v[l]), low, high);
  };
  if (HAS("U64")) return w.put(i[0], [&](int l) { return uint64_t(within(l, 0, UINT64_MAX)); });
  w.put(i[0], [&](int l) {
    return uint32_t(int64_t(HAS("U32") ? within(l, 0, UINT32_MAX) : within(l, INT32_MIN, INT32_MAX)));
  });
}

void select(Warp& w, const Instruction& i, const Lanes<uint32_t>& a, const Lanes<uint32_t>& b) {
  w.put(i[0], [&, first = w.holds(i[3])](int l) { return bit(first, l) ? a[l] : b[l]; });
}

void predicates_to_bits(Warp& w, const Instruction& i) {
  const auto rest = w.bits(i[2]);
  const Mask* const predicates = w.predicates + (i.opcode == "UP2UR" ? kUniformPredicate : 0);
  w.put(i[0], [&, chosen = uint32_t(i[3].value)](int l) {
    uint32_t all = 0;
    for (int k = 0; k < kTrue; ++k) all |= bit(predicates[k], l) << k;
    return (rest[l] & ~chosen) | (all & chosen);
  });
}

// It may also give the mask of the lanes in a first operand.
void vote(Warp& w, const Instruction& i) {
  const size_t last = i.operands.size() - 1;
  const Mask lanes = w.holds(i[last]) & w.active;
  if (last == 2) w.put(i[0], [&](int) { return lanes; });
  w.set(i[last - 1], (HAS("ANY") ? lanes != 0 : lanes == w.active) ? ~0u : 0);
}

void special_register(Warp& w, const Instruction& i) {
  const std::string& name = i[1].text;
  if (name == "SR_TID.X") return w.put(i[0], [&](int l) { return kLanes * w.index + l; });
  if (name == "SR_LANEID") return w.put(i[0], [&](int l) { return l; });
  if (name != "SR_CTAID.X" && name != "SR_CgaCtaId") throw std::runtime_error("unknown operand " + name);
  w.put(i[0], [value = name == "SR_CTAID.X" ? w.block.index : 0](int) { return value; });
}

// result = expression, of the lanes a, b and c of up to three sources of one type.
#define LANEWISE(read, count, expression)                                           \
  [](WARP_AND_INSTRUCTION) {                                                        \
    [[maybe_unused]] const auto x = w.read(i[1]), y = count > 1 ? w.read(i[2]) : x, \
                                z = count > 2 ? w.read(i[3]) : x;                   \
    w.put(i[0], [&](int l) {                                                        \
      [[maybe_unused]] const auto a = x[l], b = y[l], c = z[l];                     \
      return expression;                                                            \
    });                                                                             \
  }

constexpr const char* kComparisons = "EQ NE LT LE GT GE EQU NEU LTU LEU GTU GEU NAN NUM AND OR XOR BF";

}  // namespace

const std::vector<Meaning> kArithmetic = {
    {"FFMA", "", LANEWISE(floats, 3, std::fma(a, b, c))},
    {"FADD", "", LANEWISE(floats, 2, a + b)},
    {"FMUL", "", LANEWISE(floats, 2, a* b)},
    {"MUFU", "RCP", LANEWISE(floats, 1, 1 / a)},
    {"DFMA", "", LANEWISE(doubles, 3, std::fma(a, b, c))},
    {"DADD", "", LANEWISE(doubles, 2, a + b)},
    {"DMUL", "", LANEWISE(doubles, 2, a* b)},
    {"MOV", "", LANEWISE(bits, 1, a)},
    {"VIADD", "", LANEWISE(integers, 2, a + b)},
    {"IABS", "", LANEWISE(integers, 1, int32_t(a) < 0 ? -a : a)},
    {"POPC", "", LANEWISE(integers, 1, __builtin_popcount(a))},
    {"SGXT", "U32",
     [](WARP_AND_INSTRUCTION) {
       const auto v = w.bits(i[1]);
       const int unused = 32 - i[2].value;
       w.put(i[0], [&](int l) {
         return HAS("U32") ? v[l] << unused >> unused : uint32_t(int32_t(v[l] << unused) >> unused);
       });
     }},
    {"IMAD", "X HI WIDE U32", multiply_add},
    {"IADD3", "X", add_three},
    {"LEA", "HI X SX32", shift_and_add},
    {"SHF", "L R W HI U32 S32 U64 S64", funnel_shift},
    {"PRMT", "", permute_bytes},
    {"I2F", "U8 S16 U16 U32 U64 RP", to_float},
    {"I2FP", "F32 U32 S32", to_float},
    {"F2I", "FTZ TRUNC U32 U64", to_integer},
    {"S2R", "", special_register},
    {"S2UR", "", special_register},
    {"SEL", "", [](WARP_AND_INSTRUCTION) { select(w, i, w.bits(i[1]), w.bits(i[2])); }},
    {"FSEL", "",
     [](WARP_AND_INSTRUCTION) {
       select(w, i, __builtin_bit_cast(Lanes<uint32_t>, w.floats(i[1])),
              __builtin_bit_cast(Lanes<uint32_t>, w.floats(i[2])));
     }},
    {"FMNMX", "NAN",
     [](WARP_AND_INSTRUCTION) {
       const auto a = w.floats(i[1]), b = w.floats(i[2]);
       w.put(i[0], [&, least = w.holds(i[3])](int l) {
         return HAS("NAN") && std::isunordered(a[l], b[l]) ? NAN
                : bit(least, l)                            ? std::fmin(a[l], b[l])
                                                           : std::fmax(a[l], b[l]);
       });
     }},
    {"IMNMX", "U32", [](WARP_AND_INSTRUCTION) { extreme(w, i, w.integers(i[1]), 2); }},
    {"VIMNMX", "U32", [](WARP_AND_INSTRUCTION) { extreme(w, i, w.integers(i[1]), 2); }},
    {"VIMNMX3", "U32", [](WARP_AND_INSTRUCTION) { extreme(w, i, w.integers(i[1]), 2); }},
    {"VIADDMNMX", "U32",
     [](WARP_AND_INSTRUCTION) {
       extreme(w, i, each_lane([a = w.integers(i[1]), b = w.integers(i[2])](int l) { return a[l] + b[l]; }),
               3);
     }},
    {"FSETP", kComparisons,
     [](WARP_AND_INSTRUCTION) { set_predicates(w, i, compare(i, w.floats(i[2]), w.floats(i[3]))); }},
    {"FSET", kComparisons,
     [](WARP_AND_INSTRUCTION) {
       const Mask holds = combine(i, compare(i, w.floats(i[1]), w.floats(i[2])), w.holds(i[3]));
       w.put(i[0], [&](int l) { return float(bit(holds, l)); });
     }},
    {"ISETP", "EQ NE LT LE GT GE AND OR XOR U32 EX",
     [](WARP_AND_INSTRUCTION) {
       const auto a = numbers(i, w.integers(i[2])), b = numbers(i, w.integers(i[3]));
       // With EX these are upper words. Where they are equal, the comparison of the lower words decides.
       const Mask tied = HAS("EX") ? lanes_where([&](int l) { return a[l] == b[l]; }) : 0;
       set_predicates(w, i, (compare(i, a, b) & ~tied) | (tied ? tied & w.holds(i[5]) : 0));
     }},
    {"LOP3", "",
     [](WARP_AND_INSTRUCTION) {
       const size_t to = i[0].kind == Operand::kPredicate;
       const auto a = w.bits(i[to + 1]), b = w.bits(i[to + 2]), c = w.bits(i[to + 3]);
       const auto result =
           each_lane([&, table = int(i[to + 4].value)](int l) { return look_up(a[l], b[l], c[l], table); });
       if (to) w.set(i[0], lanes_where([&](int l) { return result[l]; }) | w.holds(i[6]));
       w.put(i[to], [&](int l) { return result[l]; });
     }},
    {"PLOP3", "",
     [](WARP_AND_INSTRUCTION) {
       const Mask a = w.holds(i[2]), b = w.holds(i[3]), c = w.holds(i[4]);
       w.set(i[0], look_up(a, b, c, i[5].value));
       w.set(i[1], look_up(a, b, c, i[6].value));
     }},
    {"P2R", "", predicates_to_bits},
    {"UP2UR", "", predicates_to_bits},
    {"R2P", "",
     [](WARP_AND_INSTRUCTION) {
       const auto v = w.bits(i[1]);
       const size_t byte = i[1].text.find(".B"),
                    first = byte == std::string::npos ? 0 : 8 * (i[1].text[byte + 2] - '0');
       for (int k = 0; k < kTrue; ++k) {
         if (bit(i[2].value, k))
           w.set({Operand::kPredicate, k}, lanes_where([&](int l) { return bit(v[l], first + k); }));
       }
     }},
    {"R2UR", "",
     [](WARP_AND_INSTRUCTION) {
       w.put(i[0], [value = w.bits(i[1])[__builtin_ctz(w.active)]](int) { return value; });
     }},
    {"CS2R", "",
     [](WARP_AND_INSTRUCTION) {
       if (i[1].text != "SRZ") throw std::runtime_error("unknown operand " + i[1].text);
       w.put(i[0], [](int) { return uint64_t(0); });
     }},
    {"F2F", "F32 F64",
     [](WARP_AND_INSTRUCTION) {
       if (i.text.find("F2F.F64.F32") != std::string::npos)
         return w.put(i[0], [v = w.floats(i[1])](int l) { return double(v[l]); });
       w.put(i[0], [v = w.doubles(i[1])](int l) { return float(v[l]); });
     }},
    {"F2FP", "F16 BF16 F32",
     LANEWISE(floats, 2, fragments::narrow(a, HAS("BF16")) << 16 | fragments::narrow(b, HAS("BF16")))},
    {"VOTE", "ANY", vote},
    {"VOTEU", "ANY", vote},
    {"REDUX", "MAX",
     [](WARP_AND_INSTRUCTION) {
       if (!HAS("MAX") || w.active != ~0u) throw std::runtime_error("unknown form of REDUX");
       const auto v = w.bits(i[1]);
       w.put(i[0], [largest = *std::max_element(v.begin(), v.end())](int) { return largest; });
     }},
    {"SHFL", "BFLY IDX",
     [](WARP_AND_INSTRUCTION) {
       if (!HAS("BFLY IDX") || i[4].value != 31) throw std::runtime_error("unknown form of SHFL");
       ++w.block.counts.shared_cycles;  // it passes through the same pipe
       w.put(i[1], [&, v = w.bits(i[2]), other = w.bits(i[3])](int l) {
         return v[((HAS("BFLY") ? l : 0) ^ other[l]) % kLanes];
       });
     }},
};

}  // namespace sass
