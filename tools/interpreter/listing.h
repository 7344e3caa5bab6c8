// Reads the instructions that `cuobjdump -sass` prints.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace sass {

// Uniform registers and predicates follow the ordinary ones. The last of each kind is constant.
constexpr int kZero = 255, kUniform = 256, kUniformZero = 319, kRegisters = 324;
constexpr int kTrue = 7, kUniformPredicate = 8, kPredicates = 16;

struct Operand {
  enum Kind { kRegister, kPredicate, kNumber, kAddress, kConstant, kName } kind = kName;
  int index = kZero;   // of a register or a predicate, or of an address's first register
  int second = kZero;  // an address's other register
  int wide = 0;        // bits 0 and 1: those registers hold 64 bits
  int64_t value = 0;   // a number's bits, or an address's offset
  bool negated = false, inverted = false, absolute = false;
  int scale = 1;  // of an address's first register
  // Of a pair of 16-bit numbers: whether the upper one is taken first, and whether the lower one is taken
  // twice.
  bool high = false, only_low = false;
  std::string text;
};

// Instruction modifiers, such as the WIDE of IMAD.WIDE. Each is one bit of a mask.
constexpr std::string_view kModifiers[] = {
    "EQ",      "NE",    "LT",  "LE",  "GT",   "GE",  "EQU", "NEU",    "LTU",   "LEU", "GTU",  "GEU",
    "NAN",     "NUM",   "AND", "OR",  "XOR",  "EX",  "X",   "HI",     "WIDE",  "U8",  "S8",   "U16",
    "S16",     "U32",   "S32", "U64", "S64",  "64",  "128", "SX32",   "L",     "R",   "W",    "RP",
    "F16",     "BF16",  "F32", "F64", "RED",  "DIV", "U",   "FTZ",    "TRUNC", "RCP", "BFLY", "BF",
    "BF16_V2", "16816", "16",  "M88", "MT88", "2",   "4",   "BYPASS", "IDX",   "ANY", "MAX",  "CONV"};
// These change no value.
constexpr std::string_view kHints[] = {
    "E",     "LU",    "EF",      "LUT",      "MOV",    "IADD",           "SHL",
    "MMA",   "NTZ",   "PACK_AB", "SYNC",     "ALL",    "DEFER_BLOCKING", "REL",
    "NOINC", "NODEC", "RESULT",  "CONSTANT", "LTC128B"};
constexpr uint64_t kUnknownModifier = uint64_t(1) << 63;

// The mask of some modifiers, between which stand spaces or full stops.
constexpr uint64_t modifiers(std::string_view names) {
  uint64_t mask = 0;
  while (!names.empty()) {
    const std::string_view name = names.substr(0, names.find_first_of(" ."));
    uint64_t bit = kUnknownModifier;
    for (size_t i = 0; i < std::size(kModifiers); ++i) bit = name == kModifiers[i] ? uint64_t(1) << i : bit;
    for (std::string_view hint : kHints) bit = name == hint ? 0 : bit;
    mask |= bit;
    names.remove_prefix(std::min(name.size() + 1, names.size()));
  }
  return mask;
}

struct Warp;
struct Instruction;
using Action = void (*)(Warp&, const Instruction&);

// Where an instruction takes longer than its one slot of the scheduler.
enum class Pipe { kOther, kPacked, kTensorCores };

struct Instruction {
  std::string text, opcode;
  uint64_t modifiers = 0;
  Operand guard;
  std::vector<Operand> operands;
  Action action;
  Pipe pipe;

  const Operand& operator[](size_t i) const { return operands.at(i); }
};

// Sets an instruction's action and pipe. One that is not known throws its name when it runs.
void find_meaning(Instruction& instruction);

std::vector<Instruction> read_listing(const std::string& text);

}  // namespace sass
