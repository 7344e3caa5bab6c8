// Chooses the path, and the largest tiles that fit in a device's shared memory.
#pragma once

#include <algorithm>
#include <stdexcept>

#include "cuda/api.h"

namespace lri::cuda {

constexpr int kWarp = 32, kBlock = 256;
constexpr int kPatch = 8;           // a warp's outputs are kPatch x kPatch: two for each lane
constexpr int kUnrolledDegree = 4;  // higher degrees take the general path
constexpr int kMomentChannels = 8;  // of one block of the wide weight gradient

// Filters (or knots) that a thread works on at once: as many as leave its two outputs' responses in
// registers.
LRI_INLINE constexpr int filter_block(int responses, size_t value_bytes) {
  return value_bytes == 8 || responses > 16 ? 1 : responses > 9 ? 2 : 4;
}

inline size_t value_bytes(const Problem& p) { return p.dtype == Dtype::kFloat64 ? 8 : 4; }

// Shared memory holds the taps' offsets, then `tiles` input tiles, then one shell's moments of `channels`.
inline size_t shared_bytes(const Problem& p, const Tiling& tiling, int tiles, int channels = 0) {
  return p.taps * 4 * sizeof(int) +
         (size_t(tiles) * tiling.values + channels * padded(p.responses()) * kPatch * kPatch) *
             value_bytes(p);
}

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

inline Plan choose_tiles(const Problem& p, int shared_limit) {
  if (p.batch * p.out[0] * ceil_div(p.out[1], kPatch) * ceil_div(p.out[2], kPatch) > INT32_MAX) {
    throw std::length_error("input is too large for CUDA: the limit is 2^31 patches of 8 x 8 outputs");
  }
  if (p.filter_weights() > 1 << 28) {
    throw std::length_error(
        "kernel_size is too large for CUDA with this many input channels: a filter may have 2^28 folded "
        "weights");
  }
  Plan plan{};
  plan.problem = p, plan.shared_limit = shared_limit;
  const auto fits = [&](const Tiling& tiling, int tiles, int channels) {
    return shared_bytes(p, tiling, tiles, channels) <= size_t(plan.shared_limit);
  };
  int planes = kBlock / kWarp;
  while (planes / 2 >= p.out[0]) planes /= 2;
  plan.tall = make_tiling(p, planes);
  while (plan.tall.planes > 1 && !fits(plan.tall, 1, 0)) plan.tall = make_tiling(p, plan.tall.planes / 2);
  plan.flat = make_tiling(p, 1);
  plan.warps =
      std::clamp(ceil_div(p.filters, filter_block(p.responses(), value_bytes(p))), 2, kBlock / kWarp);
  while (plan.warps > 2 && !fits(plan.flat, plan.warps, kMomentChannels)) --plan.warps;

  if (p.kind != Kind::kGroup && p.degree > kUnrolledDegree) {
    plan.why_general = "degrees above " + std::to_string(kUnrolledDegree) + " have no tiled kernels";
  } else if (!fits(plan.tall, 1, 0) || (p.moments && !fits(plan.flat, plan.warps, kMomentChannels))) {
    plan.why_general = "a tile with this kernel size, stride and dilation doesn't fit in shared memory";
  }
  plan.path = !plan.why_general.empty() ? Path::kGeneral : p.moments ? Path::kWide : Path::kNarrow;
  if (plan.path == Path::kGeneral) plan.tall.planes = planes;
  return plan;
}

}  // namespace lri::cuda
