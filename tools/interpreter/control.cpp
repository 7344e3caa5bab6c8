// Branches and barriers, and the loop that runs a warp. Of lanes that have parted ways, those furthest back
// go first.
#include "warp.h"

namespace sass {
namespace {

constexpr int kInstructionBytes = 16;

void jump(Warp& w, Mask lanes, int64_t address) {
  if (lanes == w.together) {
    w.next = address / kInstructionBytes;
  } else if (lanes) {
    w.parked[address / kInstructionBytes] |= lanes;
    w.together &= ~lanes;
  }
}

Mask chosen(const Warp& w, const Instruction& i) {
  return i[0].kind == Operand::kPredicate ? w.active & w.holds(i[0]) : w.active;
}

// The lanes that must all have arrived before this instruction can run.
Mask awaited(const Warp& w, const Instruction& i) {
  if (i.opcode == "BSYNC") return w.convergence[i[0].index] & w.alive;
  for (const char* collective : {"WARPSYNC", "BAR", "SHFL", "HMMA", "LDSM", "MOVM", "VOTE", "VOTEU", "REDUX"})
    if (i.opcode == collective) return w.alive;
  return 0;
}

}  // namespace

const std::vector<Meaning> kControl = {
    // BRA.DIV leads to a slower copy of a shuffle, for lanes that have parted ways. Here a shuffle waits for
    // them. BRA.CONV is its opposite.
    {"BRA", "DIV CONV U",
     [](WARP_AND_INSTRUCTION) {
       if (!HAS("DIV")) jump(w, chosen(w, i), i.operands.back().value);
     }},
    {"CALL", "", [](WARP_AND_INSTRUCTION) { jump(w, w.active, i[0].value); }},
    {"RET", "", [](WARP_AND_INSTRUCTION) { jump(w, w.active, w.bits(i[0])[__builtin_ctz(w.active)]); }},
    {"EXIT", "",
     [](WARP_AND_INSTRUCTION) {
       const Mask lanes = i.operands.empty() ? w.active : chosen(w, i);
       w.alive &= ~lanes, w.together &= ~lanes;
     }},
    {"BSSY", "", [](WARP_AND_INSTRUCTION) { w.convergence[i[0].index] = w.active; }},
    {"BREAK", "", [](WARP_AND_INSTRUCTION) { w.convergence[i.operands.back().index] &= ~chosen(w, i); }},
    {"BAR", "RED OR",
     [](WARP_AND_INSTRUCTION) {
       if (HAS("RED")) w.block.votes |= (w.holds(i[1]) & w.active) != 0;
       w.at_barrier = true;
     }},
    {"B2R", "", [](WARP_AND_INSTRUCTION) { w.set(i[1], w.block.vote_result ? ~0u : 0); }},
    {"BSYNC", "", [](WARP_AND_INSTRUCTION) {}},
    {"WARPSYNC", "", [](WARP_AND_INSTRUCTION) {}},
    {"NOP", "", [](WARP_AND_INSTRUCTION) {}},
    {"YIELD", "", [](WARP_AND_INSTRUCTION) {}},
};

void find_meaning(Instruction& i) {
  i.action = [](WARP_AND_INSTRUCTION) { throw std::runtime_error("unknown instruction"); },
  i.pipe = Pipe::kOther;
  for (const auto* table : {&kArithmetic, &kMemory, &kControl, &kTensorCores}) {
    for (const Meaning& meaning : *table) {
      const bool named = i.opcode == meaning.opcode || i.opcode == std::string("U") + meaning.opcode;
      if (named && !(i.modifiers & ~modifiers(meaning.modifiers)))
        i.action = meaning.action, i.pipe = meaning.pipe;
    }
  }
}

void Warp::run(const std::vector<Instruction>& program) {
  for (at_barrier = false; alive && !at_barrier;) {
    auto ready = parked.begin();
    while (ready != parked.end() && awaited(*this, program.at(ready->first)) & ~ready->second) ++ready;
    if (ready == parked.end()) throw std::runtime_error("lanes wait for each other at different places");
    next = ready->first, together = ready->second;
    parked.erase(ready);
    do {
      const Instruction& instruction = program.at(next++);
      ++block.counts.instructions;
      block.counts.packed += instruction.pipe == Pipe::kPacked;
      block.counts.products += instruction.pipe == Pipe::kTensorCores;
      active = together & holds(instruction.guard);
      try {
        if (active) instruction.action(*this, instruction);
      } catch (const std::exception& error) {
        throw std::runtime_error(std::string("machine code: ") + error.what() + " in `" + instruction.text +
                                 "`");
      }
    } while (together && parked.empty() && !at_barrier);
    if (together) parked[next] |= together;
  }
}

}  // namespace sass
