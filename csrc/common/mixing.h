// What the passes that mix first have in common, on the CPU and on CUDA. A matrix product mixes the input
// channels into a few maps for each filter, and a stencil (stencils.h) turns those maps into the filter's
// responses.
#pragma once

#include "common/basis.h"
#include "common/steering.h"

namespace lri {

struct MixedProblem : Problem {
  float last_step;  // the distance from knot 1 to the radius of the last map: see stencils/box_basis.h

  // A free filter has a map for each tap, and a harmonic one for each knot and degree. But where knot 0 is a
  // single centre tap, only degree 0 has a map there.
  LRI_INLINE int missing_maps() const { return kernel[0] % 2 && kernel[1] % 2 && kernel[2] % 2 ? degree : 0; }
  LRI_INLINE int maps() const {
    return family == Family::kFree ? parameters() : knots * (degree + 1) - missing_maps();
  }
  // Among the weights of one filter and input channel, the one that mixes this map.
  LRI_INLINE int parameter_of(int map) const {
    if (family == Family::kFree || map == 0) return map;
    map += missing_maps();
    return (profiles > 1 ? map % (degree + 1) * knots : 0) + map / (degree + 1);
  }
};

struct MixedTables : BasisTables {
  const void* wigner;  // [cosets, padded(wigner_entries(degree))]: see steering.h

  static MixedTables read(const Problem& p, const Resources& resources) {
    if (p.family == Family::kFree) return {};
    const int64_t size = p.cosets * padded(wigner_entries(p.degree));
    return {BasisTables::read(p, resources, true),
            p.steered() ? resources.reals("wigner", p.compute_type(), size) : nullptr};
  }
};

struct MixedBuffers : Buffers, MixedTables {};

}  // namespace lri
