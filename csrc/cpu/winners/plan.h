// The backward pass from the winners alone.
//
// An output's gradient reaches only its winner's dense kernel. So this pass needs no responses: it adds each
// output's window to the sums of the orientation that won there, and takes those to the parameters at the
// end. That costs a multiply-add for every tap, so it suits small kernels on few channels.
//
// A *pair* is a filter with one of its input channels. A *row* is the taps of a kernel along W, in one
// vector.
#pragma once

#include "common/folded.h"

namespace lri::cpu::winners {

constexpr int kRowTaps = 8;
// The weights' gradient has two methods. *Sorting* a tile's outputs by winner keeps the sums in registers.
// *Gathering* copies each window once for several filters, and each output then adds it to its winner's sums
// in memory.
constexpr int kMostGatheredTaps = 64, kFewestGatheredFilters = 3, kMostGatheredFilters = 32;

inline int kernel_taps(const Problem& p) { return p.kernel[0] * p.kernel[1] * p.kernel[2]; }
inline int kernel_rows(const Problem& p) { return p.kernel[0] * p.kernel[1]; }
inline bool gathers(const Problem& p) {
  return kernel_taps(p) <= kMostGatheredTaps && p.filters >= kFewestGatheredFilters &&
         p.orientations() <= 144;
}

struct Plan {
  FoldedProblem problem;
  int threads;
};

// backward.simd.cpp defines this for each variant.
template <class Variant>
void backward(const Plan& plan, const FoldedBuffers& buffers, Arena& arena);

}  // namespace lri::cpu::winners
