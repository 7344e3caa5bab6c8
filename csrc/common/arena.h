// The workspace of one call.
#pragma once

#include "common/problem.h"

namespace lri {

constexpr size_t kArenaAlignment = 64;

// Hands out aligned pieces of a workspace. A pass runs twice: first with an arena that only counts the bytes,
// when it must return before it touches anything, and then with that much memory.
class Arena {
 public:
  static Arena counting() { return Arena(0, true); }
  static Arena at(void* base) { return Arena(reinterpret_cast<uintptr_t>(base), false); }

  template <class T>
  T* take(int64_t count) {
    const size_t at = used_;
    used_ += round_up<size_t>(count * sizeof(T), kArenaAlignment);
    return reinterpret_cast<T*>(base_ + at);
  }
  void* take(Dtype type, int64_t count) { return take<char>(count * bytes_of(type)); }
  size_t used() const { return used_; }
  bool only_counts() const { return counts_; }

 private:
  Arena(uintptr_t base, bool counts) : base_(base), counts_(counts) {}

  uintptr_t base_;
  bool counts_;
  size_t used_ = 0;
};

}  // namespace lri
