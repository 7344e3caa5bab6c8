// The bound on the CPU's scratch memory. Where not every thread's share fits in it, fewer threads work.
#pragma once

#include <algorithm>
#include <vector>

#include "common/arena.h"

namespace lri::cpu {

// Together, these stay within the manual's 64 MB.
constexpr int64_t kWorkerBytes = 44 << 20;  // of all threads' own memory
constexpr int64_t kTableBytes = 16 << 20;   // of what they share

// One for each thread, as far as they fit in `bytes`, and at least one. A worker takes its memory from the
// arena, which is its constructor's last argument.
template <class Worker, class... Arguments>
std::vector<Worker> make_workers(int threads, int64_t bytes, Arena& arena, const Arguments&... arguments) {
  std::vector<Worker> workers;
  const size_t before = arena.used();
  workers.emplace_back(arguments..., arena);
  const int64_t count = std::min<int64_t>(threads, bytes / int64_t(arena.used() - before));
  while (int64_t(workers.size()) < count) workers.emplace_back(arguments..., arena);
  return workers;
}

}  // namespace lri::cpu
