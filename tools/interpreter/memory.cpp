// The instructions that load and store. Global addresses are the host's own.
#include <algorithm>
#include <cstring>

#include "warp.h"

namespace sass {
namespace {

enum class Space { kGlobal, kShared, kLocal, kConstant };

int access_bytes(const Instruction& i) {
  return HAS("128") ? 16 : HAS("64") ? 8 : HAS("U16 S16") ? 2 : HAS("U8 S8") ? 1 : 4;
}

template <Space kSpace>
uint8_t* place(Warp& w, uint64_t address, int lane, int bytes) {
  if (address % bytes) throw std::runtime_error("a misaligned address");
  if (kSpace == Space::kGlobal) return reinterpret_cast<uint8_t*>(address);
  if (kSpace == Space::kLocal) w.local.resize(kLanes * kLocalBytes);
  auto& memory = kSpace == Space::kShared  ? w.block.shared
                 : kSpace == Space::kLocal ? w.local
                                           : w.block.constants;
  address = uint32_t(address);
  if (address + bytes > (kSpace == Space::kLocal ? kLocalBytes : memory.size()))
    throw std::runtime_error("an address out of range");
  return memory.data() + address + (kSpace == Space::kLocal ? lane * kLocalBytes : 0);
}

template <class F>
void each_sector(const Warp& w, const Lanes<uint64_t>& addresses, F&& f) {
  Lanes<uint64_t> seen;
  int count = 0;
  for (int l = 0; l < kLanes; ++l) {
    const uint64_t sector = addresses[l] / 32;
    if (!(w.active >> l & 1) || (count && seen[count - 1] == sector) ||
        std::count(&seen[0], &seen[0] + count, sector))
      continue;
    f(seen[count++] = sector);
  }
}

template <Space kSpace>
void load(Warp& w, const Instruction& i) {
  const auto addresses = w.addresses(i[1]);
  const int bytes = access_bytes(i), first = i[0].index;
  if (kSpace == Space::kGlobal)
    each_sector(w, addresses, [&](uint64_t sector) { w.block.sectors_read.insert(sector); });
  for (int l = 0; l < kLanes && first != kZero; ++l) {
    if (first < kUniform && !(w.active >> l & 1)) continue;
    const uint8_t* from = place<kSpace>(w, addresses[l], l, bytes);
    for (int word = 0; word < bytes / 4; ++word)
      std::memcpy(&w.registers[first + word][l], from + 4 * word, 4);
    if (bytes == 2)
      w.registers[first][l] = HAS("S16") ? int16_t(from[0] | from[1] << 8) : from[0] | from[1] << 8;
    if (bytes == 1) w.registers[first][l] = HAS("S8") ? int8_t(from[0]) : from[0];
  }
}

template <Space kSpace>
void store(Warp& w, const Instruction& i) {
  const auto addresses = w.addresses(i[0]);
  const int bytes = access_bytes(i), first = i[1].index;
  if (kSpace == Space::kGlobal) each_sector(w, addresses, [&](uint64_t) { ++w.block.sectors_written; });
  for (int l = 0; l < kLanes; ++l) {
    if (!(w.active >> l & 1)) continue;
    uint32_t words[4] = {};
    for (int word = 0; word * 4 < bytes && first != kZero; ++word) words[word] = w.registers[first + word][l];
    std::memcpy(place<kSpace>(w, addresses[l], l, bytes), words, bytes);
  }
}

constexpr const char* kSizes = "U8 S8 U16 S16 64 128";

}  // namespace

const std::vector<Meaning> kMemory = {
    {"LDG", kSizes, load<Space::kGlobal>},   {"STG", kSizes, store<Space::kGlobal>},
    {"LDS", kSizes, load<Space::kShared>},   {"STS", kSizes, store<Space::kShared>},
    {"LDL", kSizes, load<Space::kLocal>},    {"STL", kSizes, store<Space::kLocal>},
    {"LDC", kSizes, load<Space::kConstant>},
};

}  // namespace sass
