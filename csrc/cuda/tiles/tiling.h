// Chooses the largest tiles that fit in a device's shared memory, and lays that memory out for each kernel.
#pragma once

#include <algorithm>
#include <stdexcept>
#include <string>

#include "common/problem.h"

namespace lri::cuda {

constexpr int kWarp = 32, kBlock = 256;
constexpr int kPatch = 8;           // a warp's outputs are kPatch x kPatch: two for each lane
constexpr int kUnrolledDegree = 4;  // higher degrees take the general path
constexpr int kMomentChannels = 8;  // of one block of the moments' weight gradient

// Filters (or knots) that a thread works on at once: as many as leave its two outputs' responses in
// registers.
LRI_INLINE constexpr int filter_block(int responses, size_t value_bytes) {
  return value_bytes == 8 || responses > 16 ? 1 : responses > 9 ? 2 : 4;
}

inline size_t value_bytes(const Problem& p) { return p.dtype == Dtype::kFloat64 ? 8 : 4; }

// A block's outputs are `planes` patches of 8 x 8, and its input is held in shared memory with their halo.
struct Tiling {
  int planes;         // a power of two
  int extent[3];      // of the input tile
  int pitch, values;  // values in a row of it, and in all of it
};

// A kernel's shared memory, in bytes: the taps' offsets from 0 on, then input tiles, then one shell's
// moments.
struct Layout {
  int tiles, moments, bytes;

  // Too large a layout stops at a size that no device has.
  static Layout of(const Problem& p, int taps, int64_t tile_values, int moment_channels) {
    const int64_t tiles = taps * 4 * sizeof(int), moments = tiles + tile_values * value_bytes(p);
    const int64_t end = moments + moment_channels * padded(p.responses()) * kPatch * kPatch * value_bytes(p);
    return {int(tiles), int(moments), int(smaller<int64_t>(end, INT32_MAX))};
  }
};

struct Plan {
  Problem problem;
  int64_t scratch_bytes;  // most that the backward pass holds of the responses' gradient
  Tiling tall;            // one channel, a plane for each warp
  Tiling flat;            // one plane, a channel for each warp
  int warps;              // of a block on the moments path
  std::string why_not;    // empty if the problem can take its path

  // The general kernels have no tile, but the weights' gradient needs a value from each thread.
  Layout one_tile() const {
    return problem.path == Path::kGeneral ? Layout::of(problem, 0, kBlock, 0)
                                          : Layout::of(problem, problem.taps, tall.values, 0);
  }
  Layout respond_moments() const {
    return Layout::of(problem, problem.taps, int64_t(warps) * flat.values, warps);
  }
  Layout weight_gradient_moments() const {
    return Layout::of(problem, problem.taps, int64_t(warps) * flat.values, kMomentChannels);
  }
};

// One that is too large for any device gets only its planes.
inline Tiling make_tiling(const Problem& p, int planes) {
  Tiling tiling{planes, {}, 0, INT32_MAX};
  double values = 1;
  for (int a = 0; a < 3; ++a) {
    tiling.extent[a] = ((a ? kPatch : planes) - 1) * p.stride[a] + (p.kernel[a] - 1) * p.dilation[a] + 1;
    values *= tiling.extent[a];
  }
  if (values > 1 << 20) return tiling;
  tiling.pitch = round_up(tiling.extent[2] + 4, 8) - 4;
  // A block also reuses it for one value from each thread.
  tiling.values = std::max(tiling.extent[0] * tiling.extent[1] * tiling.pitch, kBlock);
  return tiling;
}

inline Plan make_plan(const Problem& p, int shared_limit, int64_t scratch_bytes) {
  if (p.batch * p.out[0] * ceil_div(p.out[1], kPatch) * ceil_div(p.out[2], kPatch) > INT32_MAX) {
    throw std::length_error("input is too large for CUDA: the limit is 2^31 patches of 8 x 8 outputs");
  }
  if (p.filter_weights() > 1 << 28) {
    throw std::length_error(
        "kernel_size is too large for CUDA with this many input channels: a filter may have 2^28 folded "
        "weights");
  }
  Plan plan{};
  plan.problem = p, plan.scratch_bytes = scratch_bytes;
  const auto fits = [&](const Layout& layout) { return layout.bytes <= shared_limit; };
  int planes = kBlock / kWarp;
  while (planes / 2 >= p.out[0]) planes /= 2;
  plan.tall = make_tiling(p, planes);
  if (p.path == Path::kGeneral) return plan;
  while (plan.tall.planes > 1 && !fits(plan.one_tile())) plan.tall = make_tiling(p, plan.tall.planes / 2);
  plan.flat = make_tiling(p, 1);
  plan.warps =
      std::clamp(ceil_div(p.filters, filter_block(p.responses(), value_bytes(p))), 2, kBlock / kWarp);
  while (plan.warps > 2 && !fits(plan.weight_gradient_moments())) --plan.warps;

  if (p.family != Family::kFree && p.degree > kUnrolledDegree) {
    plan.why_not = "degrees above " + std::to_string(kUnrolledDegree) + " have no tiled kernels";
  } else if (!fits(plan.one_tile()) || (p.moments() && !fits(plan.weight_gradient_moments()))) {
    plan.why_not = "a tile with this kernel size, stride and dilation doesn't fit in shared memory";
  }
  return plan;
}

}  // namespace lri::cuda
