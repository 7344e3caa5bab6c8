// Finds two accesses to one place, one of them a write, that no barrier or launch puts in order.
#pragma once

#include <cstddef>
#include <cstdint>

namespace emulator::races {

// Who runs, and how many barriers of each kind it has passed.
struct Moment {
  uint32_t block, block_barriers, warp_barriers;
  uint16_t thread;
  bool exists;
};

void start_launch();
void start_block(const void* shared, size_t bytes);
// Accesses are checked from `enter` to `leave`, but for those to the thread's own stack.
void enter(Moment now, const void* stack, size_t bytes);
void leave();
void access(const void* place, size_t bytes, bool writes);
// The first conflict of this launch, or null.
const char* found();

}  // namespace emulator::races
