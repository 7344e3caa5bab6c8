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
void each_sector(Mask lanes, const Lanes<uint64_t>& addresses, F&& f) {
  Lanes<uint64_t> seen;
  int count = 0;
  for (int l = 0; l < kLanes; ++l) {
    const uint64_t sector = addresses[l] / 32;
    if (!(lanes >> l & 1) || (count && seen[count - 1] == sector) ||
        std::count(&seen[0], &seen[0] + count, sector))
      continue;
    f(seen[count++] = sector);
  }
}

// L1 has what shared memory leaves of their common store. It is taken to start afresh when it is full.
void count_read(Warp& w, uint64_t sector) {
  constexpr size_t kCommonBytes = 256 << 10;
  if (32 * w.block.cached.size() + w.block.shared.size() > kCommonBytes) w.block.cached.clear();
  w.block.counts.sectors += w.block.cached.insert(sector).second;
}

template <Space kSpace>
void load(Warp& w, const Instruction& i) {
  const auto addresses = w.addresses(i[1]);
  const int bytes = access_bytes(i), first = i[0].index;
  if (kSpace == Space::kGlobal)
    each_sector(w.active, addresses, [&](uint64_t sector) { count_read(w, sector); });
  if (kSpace == Space::kShared) w.count_shared(addresses, bytes, w.active);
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
  if (kSpace == Space::kGlobal) each_sector(w.active, addresses, [&](uint64_t) { ++w.block.counts.sectors; });
  if (kSpace == Space::kShared) w.count_shared(addresses, bytes, w.active);
  for (int l = 0; l < kLanes; ++l) {
    if (!(w.active >> l & 1)) continue;
    uint32_t words[4] = {};
    for (int word = 0; word * 4 < bytes && first != kZero; ++word) words[word] = w.registers[first + word][l];
    std::memcpy(place<kSpace>(w, addresses[l], l, bytes), words, bytes);
  }
}

// The last operand, if there are three, says which lanes read. The others write zeros.
void start_copy(Warp& w, const Instruction& i) {
  const auto to = w.addresses(i[0]), from = w.addresses(i[1]);
  const int bytes = access_bytes(i);
  const Mask reads = i.operands.size() > 2 ? w.holds(i[2]) : ~0u;
  w.count_shared(to, bytes, w.active);
  each_sector(w.active & reads, from, [&](uint64_t sector) {
    HAS("BYPASS") ? void(++w.block.counts.sectors) : count_read(w, sector);
  });
  for (int l = 0; l < kLanes; ++l) {
    if (!(w.active >> l & 1)) continue;
    Warp::Copy copy{w.shared(to[l], bytes), bytes, {}};
    if (reads >> l & 1) std::memcpy(copy.data, place<Space::kGlobal>(w, from[l], l, bytes), bytes);
    std::memset(copy.to, 0xff, bytes);
    w.copies.push_back(copy);
  }
}

void await_copies(Warp& w, const Instruction& i) {
  if (i[1].value) throw std::runtime_error("a wait for only some copies");
  for (const Warp::Copy& copy : w.copies) std::memcpy(copy.to, copy.data, copy.bytes);
  w.copies.clear();
}

constexpr const char* kSizes = "U8 S8 U16 S16 64 128";

}  // namespace

uint8_t* Warp::shared(uint32_t address, int bytes) { return place<Space::kShared>(*this, address, 0, bytes); }

// Wide accesses go 16 or 8 lanes at a time.
void Warp::count_shared(const Lanes<uint64_t>& addresses, int bytes, Mask lanes) {
  const int together = kLanes / std::max(bytes / 4, 1), width = std::max(bytes, 4);
  for (int first = 0; first < kLanes; first += together) {
    uint32_t seen[kLanes][kLanes];
    int depth[kLanes] = {}, cycles = 0;
    for (int l = first; l < first + together; ++l) {
      const uint32_t place = uint32_t(addresses[l]) / width, bank = place % together;
      if (lanes >> l & 1 && !std::count(seen[bank], seen[bank] + depth[bank], place))
        seen[bank][depth[bank]++] = place, cycles = std::max(cycles, depth[bank]);
    }
    block.counts.shared_cycles += cycles, block.counts.conflicts += std::max(cycles - 1, 0);
  }
}

const std::vector<Meaning> kMemory = {
    {"LDG", kSizes, load<Space::kGlobal>},
    {"STG", kSizes, store<Space::kGlobal>},
    {"LDS", kSizes, load<Space::kShared>},
    {"STS", kSizes, store<Space::kShared>},
    {"LDL", kSizes, load<Space::kLocal>},
    {"STL", kSizes, store<Space::kLocal>},
    {"LDC", kSizes, load<Space::kConstant>},
    {"LD", kSizes, load<Space::kGlobal>},  // a generic address. Only `wmma` uses it, for global memory
    {"LDGSTS", "64 128 BYPASS", start_copy},
    {"LDGDEPBAR", "", [](WARP_AND_INSTRUCTION) {}},
    {"DEPBAR", "LE", await_copies},
};

}  // namespace sass
