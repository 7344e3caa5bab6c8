// The tables that describe a kernel's taps and its basis. lri_cuda/_geometry/tables.py builds them.
#pragma once

#include "common/pass.h"

namespace lri {

struct BasisTables {
  const int32_t* taps;    // [taps, 3]: the kernel index of each tap's mirror image in the positive octant
  const int32_t* shells;  // [knots, 2]: the range of taps that each knot touches
  const void* basis;      // [knots, taps, padded(responses)]

  static BasisTables read(const Problem& p, const Resources& resources, bool with_shells) {
    const int32_t* taps = resources.integers("taps", 3 * p.taps);
    if (!with_shells) return {taps, nullptr, nullptr};
    return {taps, resources.integers("shells", 2 * p.knots),
            resources.reals("basis", p.compute_type(), int64_t(p.knots) * p.taps * padded(p.responses()))};
  }
};

}  // namespace lri
