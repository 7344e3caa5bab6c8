// GCC's -fsanitize=thread makes the kernels report each access. These hooks take them, in place of libtsan.
#include "races.h"

#include <array>
#include <memory>
#include <unordered_map>
#include <vector>

namespace emulator::races {
namespace {

// The last write and the last read. Earlier reads are kept too, of another lane, warp and block.
struct History {
  Moment write, reads[4];
};
constexpr size_t kPage = 256;

bool enabled, watching;
Moment now;
const char* conflict;
uintptr_t stack_start, shared_start;
size_t stack_bytes;
std::vector<History> shared_history;
std::unordered_map<uintptr_t, std::array<History, kPage>> global_history;

// 0 for one thread, then 1 within a warp, 2 within a block, and 3.
int distance(const Moment& other) {
  return other.block != now.block ? 3 : other.thread / 32 != now.thread / 32 ? 2 : other.thread != now.thread;
}

void require_order(const Moment& earlier) {
  const int apart = earlier.exists ? distance(earlier) : 0;
  const bool same_phase = earlier.block_barriers == now.block_barriers;
  if (apart == 3) conflict = "a race between blocks";
  if (apart == 2 && same_phase) conflict = "a race between warps";
  if (apart == 1 && same_phase && earlier.warp_barriers == now.warp_barriers)
    conflict = "a race between lanes";
}

void touch(uintptr_t at, bool writes) {
  const bool shared = at - shared_start < shared_history.size();
  History& history = shared ? shared_history[at - shared_start] : global_history[at / kPage][at % kPage];
  require_order(history.write);
  if (writes) {
    for (const Moment& read : history.reads) require_order(read);
    history.write = now;
  } else {
    if (history.reads[0].exists) history.reads[distance(history.reads[0])] = history.reads[0];
    history.reads[0] = now;
  }
}

// Apart, so that a hook returns at once while nothing is watched.
__attribute__((noinline)) void watch(uintptr_t at, size_t bytes, bool writes) {
  watching = false;  // the linker may have chosen an instrumented copy of a library function
  for (size_t offset = 0; offset < bytes; offset += 4) touch(at + offset, writes);
  watching = !conflict;
}

}  // namespace

void access(const void* place, size_t bytes, bool writes) {
  const auto at = reinterpret_cast<uintptr_t>(place);
  if (watching && at - stack_start >= stack_bytes) watch(at, bytes, writes);
}

void start_launch() { global_history.clear(), conflict = nullptr; }

void start_block(const void* shared, size_t bytes) {
  shared_start = reinterpret_cast<uintptr_t>(shared);
  shared_history.assign(enabled ? bytes : 0, {});
}

void enter(Moment moment, const void* stack, size_t bytes) {
  now = moment, stack_start = reinterpret_cast<uintptr_t>(stack), stack_bytes = bytes;
  watching = enabled && !conflict;
}

void leave() { watching = false; }

const char* found() { return conflict; }

}  // namespace emulator::races

#define HOOKS(prefix, bytes)                                                                 \
  void __tsan_##prefix##read##bytes(void* at) { emulator::races::access(at, bytes, false); } \
  void __tsan_##prefix##write##bytes(void* at) { emulator::races::access(at, bytes, true); }

extern "C" {
// clang-format off
HOOKS(, 1) HOOKS(, 2) HOOKS(, 4) HOOKS(, 8) HOOKS(, 16)
HOOKS(unaligned_, 2) HOOKS(unaligned_, 4) HOOKS(unaligned_, 8) HOOKS(unaligned_, 16)
    // clang-format on
    void __tsan_read_range(void* at, size_t bytes) {
  emulator::races::access(at, bytes, false);
}
void __tsan_write_range(void* at, size_t bytes) { emulator::races::access(at, bytes, true); }
void __tsan_vptr_update(void*, void*) {}
void __tsan_init() {}
char __tsan_atomic8_load(const char* at, int) {
  return __atomic_load_n(at, __ATOMIC_ACQUIRE);
}  // guards a static

__attribute__((visibility("default"))) void emulator_check_races(int on) { emulator::races::enabled = on; }
}
