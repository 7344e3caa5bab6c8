#include "listing.h"

#include <cmath>
#include <cstring>
#include <sstream>

namespace sass {
namespace {

bool starts_with(const std::string& text, std::string_view head) { return text.rfind(head, 0) == 0; }

bool take(std::string& text, std::string_view head) {
  if (!starts_with(text, head)) return false;
  text.erase(0, head.size());
  return true;
}

// Negative if the text names no register.
int register_number(std::string text) {
  const bool uniform = take(text, "U");
  if (!take(text, "R") || text.empty()) return -1;
  if (text[0] == 'Z') return uniform ? kUniformZero : kZero;
  return std::isdigit(text[0]) ? std::stoi(text) + (uniform ? kUniform : 0) : -1;
}

// As in desc[UR4][R2.64+0x10], [R3.X4+UR5] and c[0x0][0x210].
void read_address(const std::string& text, Operand& operand) {
  operand.kind = Operand::kAddress;
  std::istringstream parts(text.substr(text.rfind('[') + 1));
  int registers = 0;
  for (std::string part; std::getline(parts, part, '+');) {
    if (register_number(part) < 0) {
      operand.value = std::stoll(part, nullptr, 16);
      continue;
    }
    if (const size_t scale = part.find(".X"); scale != part.npos)
      operand.scale = std::stoi(part.substr(scale + 2));
    operand.wide |= (part.find(".64") != part.npos) << registers;
    (registers++ ? operand.second : operand.index) = register_number(part);
  }
  if (starts_with(text, "c["))
    operand.kind = starts_with(text, "c[0x0]") ? Operand::kConstant : Operand::kName;
}

Operand read_operand(std::string text) {
  Operand operand;
  operand.text = text;
  operand.negated = take(text, "-");
  operand.inverted = take(text, "~") || take(text, "!");
  operand.absolute = take(text, "|");
  const size_t letter = starts_with(text, "UP");
  if (text.find('[') != text.npos) {
    read_address(text, operand);
  } else if (register_number(text) >= 0) {
    operand.kind = Operand::kRegister, operand.index = register_number(text);
    operand.high = text.find(".H1") != text.npos, operand.only_low = text.find("_H0") != text.npos;
  } else if (text.size() == letter + 2 && text[letter] == 'P' && text.back() != 'R') {
    operand.kind = Operand::kPredicate;
    operand.index = letter * kUniformPredicate + (text.back() == 'T' ? kTrue : text.back() - '0');
  } else if (starts_with(text, "0x")) {
    operand.kind = Operand::kNumber, operand.value = std::stoll(operand.text, nullptr, 16),
    operand.negated = false;
  } else if (std::isdigit(text[0]) || text.find("INF") != text.npos || text.find("QNAN") != text.npos) {
    const float number = text.find("QNAN") != text.npos ? NAN : std::strtof(operand.text.c_str(), nullptr);
    operand.kind = Operand::kNumber, operand.value = __builtin_bit_cast(uint32_t, number),
    operand.negated = false;
  } else if (text[0] == 'B' && std::isdigit(text[1])) {
    operand.index = std::stoi(text.substr(1));  // a convergence barrier
  }
  return operand;
}

}  // namespace

std::vector<Instruction> read_listing(const std::string& text) {
  std::vector<Instruction> program;
  std::istringstream lines(text);
  for (std::string line; std::getline(lines, line);) {
    const size_t start = line.find("*/"), end = line.find(';');
    if (start == line.npos || end == line.npos) continue;
    Instruction& instruction = program.emplace_back();
    const size_t first = line.find_first_not_of(' ', start + 2);
    instruction.text = line.substr(first, end - first);
    std::istringstream words(instruction.text);
    std::string word;
    words >> word;
    const bool guarded = take(word, "@");
    instruction.guard = read_operand(guarded ? word : "PT");
    if (guarded) words >> word;
    instruction.opcode = word.substr(0, word.find('.'));
    if (word != instruction.opcode) instruction.modifiers = modifiers(word.substr(word.find('.') + 1));
    while (words >> word) {
      if (word.back() == ',') word.pop_back();
      if (!word.empty()) instruction.operands.push_back(read_operand(word));
    }
    find_meaning(instruction);
  }
  return program;
}

}  // namespace sass
