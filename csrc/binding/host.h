// How the binding treats host memory.
#pragma once

#include <sys/mman.h>

#include "binding/tensors.h"

namespace lri {

// The first write to fresh memory takes a fault for each page, which can cost as much as a kernel's
// arithmetic. So ask for huge pages within a large result, as NumPy does.
inline void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kHuge = 2 << 20;
  const uintptr_t start = reinterpret_cast<uintptr_t>(data), first = round_up(start, kHuge),
                  end = (start + bytes) / kHuge * kHuge;
  if (data && first < end) madvise(reinterpret_cast<void*>(first), end - first, MADV_HUGEPAGE);
#endif
}

}  // namespace lri
