// Chooses the largest tiles that fit in a device's shared memory, and lays that memory out for each kernel.
#pragma once

#include <algorithm>
#include <stdexcept>
#include <string>

#include "common/folded.h"
#include "cuda/api.h"

namespace lri::cuda::tiles {

constexpr int kPatch = 8;  // in a tile of patches, a warp's outputs are kPatch x kPatch: two for each lane
constexpr int kUnrolledDegree = 6;  // higher degrees take the general kernels
constexpr int kMomentDegree = 4;
constexpr int kSteeringCosets = 24;  // of one block of the steering rows' gradient
constexpr int kMomentChannels = 8;   // of one block of the moments' weight gradient

// Filters (or knots) that a thread works on at once: as many as leave its two outputs' responses in
// registers. Eight responses are those of a free filter, which has twice as many weights.
LRI_INLINE constexpr int filter_block(int responses, size_t value_bytes) {
  return value_bytes == 8 || responses > 16 ? 1 : responses > 9 || responses == 8 ? 2 : 4;
}

inline size_t value_bytes(const FoldedProblem& p) { return bytes_of(p.compute_type()); }

// A block's outputs, whose input is held in shared memory with their halo. Threads go through the tile in its
// order, and each owns two outputs on adjacent rows.
struct Tiling {
  int size[3], warps;
  int extent[3];      // of the input tile
  int pitch, values;  // values in a row of it, and in all of it
  // 2^16 over the threads of a row of pairs and of a plane, rounded up: a product with it is a division.
  int per_row, per_plane;
  int plane, thread_mask;  // the threads of a plane; and of a block's thread, the bits that count in its tile
};

// A kernel's shared memory, in bytes: the taps' offsets from 0 on, then input tiles, then one shell's
// moments.
struct Layout {
  int tiles, moments, bytes;

  // Too large a layout stops at a size that no device has.
  static Layout of(const FoldedProblem& p, int taps, int64_t tile_values, int moment_channels) {
    const int64_t tiles = taps * 4 * sizeof(int), moments = tiles + tile_values * value_bytes(p);
    const int64_t end = moments + moment_channels * padded(p.responses()) * kPatch * kPatch * value_bytes(p);
    return {int(tiles), int(moments), int(smaller<int64_t>(end, INT32_MAX))};
  }
};

struct Plan {
  FoldedProblem problem;
  bool tiled;             // otherwise the general kernels read the input from global memory
  int64_t scratch_bytes;  // the most that the backward pass may hold of the responses' gradient
  Tiling fitted;          // one channel, in the tiles that leave fewest threads idle
  Tiling tall;            // one channel, a patch for each warp
  Tiling flat;            // one plane, a channel for each warp
  int warps;              // in a block of the moments passes

  // The general kernels have no tile, but the weights' gradient needs a value from each thread.
  Layout one_tile(const Tiling& tiling) const {
    return tiled ? Layout::of(problem, problem.taps, tiling.values, 0) : Layout::of(problem, 0, kBlock, 0);
  }
  Layout respond_moments() const {
    return Layout::of(problem, problem.taps, int64_t(warps) * flat.values, warps);
  }
  Layout weight_gradient_moments() const {
    return Layout::of(problem, problem.taps, int64_t(warps) * flat.values, kMomentChannels);
  }
};

// The most threads of a warp that read the same bank of shared memory, summed over the warps.
inline int bank_conflicts(const FoldedProblem& p, const Tiling& tiling) {
  const int pairs = tiling.size[1] / 2, width = tiling.size[2], threads = tiling.size[0] * pairs * width;
  int wavefronts = 0;
  for (int first = 0; first < threads; first += kWarp) {
    int banks[32] = {};
    for (int t = first; t < std::min(first + kWarp, threads); ++t) {
      const int64_t row =
          int64_t(t / width / pairs) * p.stride[0] * tiling.extent[1] + t / width % pairs * 2 * p.stride[1];
      ++banks[(row * tiling.pitch + t % width * p.stride[2]) % 32];
    }
    wavefronts += *std::max_element(banks, banks + 32);
  }
  return wavefronts;
}

// One that is too large for any device gets no pitch.
inline Tiling make_tiling(const FoldedProblem& p, int depth, int height, int width) {
  const int plane = height / 2 * width;
  Tiling tiling{{depth, height, width},
                ceil_div(depth * plane, kWarp),
                {},
                0,
                INT32_MAX,
                ceil_div(1 << 16, width),
                ceil_div(1 << 16, plane),
                plane,
                (depth * plane > kWarp ? kBlock : kWarp) - 1};
  double values = 1;
  for (int a = 0; a < 3; ++a) {
    tiling.extent[a] = (tiling.size[a] - 1) * p.stride[a] + (p.kernel[a] - 1) * p.dilation[a] + 1;
    values *= tiling.extent[a];
  }
  if (values > 1 << 20) return tiling;
  // With a pitch of 4 mod 8, a patch at stride 1 reads 32 banks.
  tiling.pitch = round_up(tiling.extent[2] + 4, 8) - 4;
  // A block also reuses it for one value from each thread.
  tiling.values = std::max(tiling.extent[0] * tiling.extent[1] * tiling.pitch, kBlock);
  return tiling;
}

inline Tiling make_patches(const FoldedProblem& p, int planes) {
  return make_tiling(p, planes, kPatch, kPatch);
}

// Of the tiles that leave room for two blocks on a multiprocessor, the one with fewest instructions in all.
inline Tiling fit_tiling(const Plan& plan, int shared_limit, const Resources& resources) {
  const FoldedProblem& p = plan.problem;
  const int filters = std::min(p.filters, filter_block(p.responses(), value_bytes(p)));
  // The constants are in lri_cuda/_paths/rates.json.
  const double tap = resources.constant("tap_instructions") +
                     resources.constant("weight_instructions") * filters * p.entries();
  const double thread = p.channels * p.taps * tap +
                        resources.constant("coset_instructions") * filters * p.cosets +
                        resources.constant("thread_instructions");
  const double staged_voxel = resources.constant("staged_voxel_instructions");
  const double few_warps = resources.constant("few_warps_penalty"),
               short_rows = resources.constant("short_row_penalty");
  const int room = std::max(plan.one_tile(plan.tall).bytes, std::min(shared_limit / 2, 72 << 10) - 1024);
  const auto cost = [&](const Tiling& t) {
    const double staging = staged_voxel * p.channels * t.extent[0] * t.extent[1] * t.extent[2];
    // A small block leaves a multiprocessor short of warps, and a short row wastes what it loads.
    double total = (t.warps * kWarp * thread + staging) * (1 + few_warps / t.warps + short_rows / t.size[2]);
    for (int a = 0; a < 3; ++a) total *= ceil_div(p.out[a], t.size[a]);
    return total;
  };
  Tiling best = plan.tall;
  for (int width = 1; width <= std::min(p.out[2], kWarp); ++width) {
    for (int pairs = 1; pairs <= std::min(ceil_div(p.out[1], 2), kBlock / width); ++pairs) {
      for (int depth = 1; depth <= std::min(p.out[0], kBlock / width / pairs); ++depth) {
        const Tiling tiling = make_tiling(p, depth, 2 * pairs, width);
        if (plan.one_tile(tiling).bytes <= room && cost(tiling) < cost(best)) best = tiling;
      }
    }
  }
  for (Tiling wider = best; wider.pitch < best.extent[2] + 16;) {
    wider.values = std::max(wider.extent[0] * wider.extent[1] * ++wider.pitch, kBlock);
    if (plan.one_tile(wider).bytes <= room && bank_conflicts(p, wider) < bank_conflicts(p, best))
      best = wider;
  }
  return best;
}

// The largest tiles of patches that fit in shared memory, or else the smallest. This much planning is cheap.
inline Plan plan_patches(const FoldedProblem& p, bool tiled, int shared_limit) {
  Plan plan{p, tiled};
  int planes = kBlock / kWarp;
  while (planes / 2 >= p.out[0]) planes /= 2;
  plan.fitted = plan.tall = make_patches(p, planes);
  if (!tiled) return plan;
  while (planes > 1 && plan.one_tile(plan.tall).bytes > shared_limit)
    plan.tall = make_patches(p, planes /= 2);
  plan.fitted = plan.tall, plan.flat = make_patches(p, 1);
  plan.warps =
      std::clamp(ceil_div(p.filters, filter_block(p.responses(), value_bytes(p))), 2, kBlock / kWarp);
  while (plan.warps > 2 && plan.weight_gradient_moments().bytes > shared_limit) --plan.warps;
  return plan;
}

inline Assessment assess_tiles(const FoldedProblem& p, int shared_limit) {
  if (p.dtype == Dtype::kFloat64) return {"float64 has no tiled kernels"};
  if (p.moments && p.family == Family::kFree) return {"free filters have no moments"};
  const int top_degree = p.moments ? kMomentDegree : kUnrolledDegree;
  if (p.family != Family::kFree && p.degree > top_degree)
    return {"degrees above " + std::to_string(top_degree) + " have no tiled kernels"};
  const Plan plan = plan_patches(p, true, shared_limit);
  if (plan.one_tile(plan.tall).bytes > shared_limit ||
      (p.moments && plan.weight_gradient_moments().bytes > shared_limit))
    return Assessment::no_room(
        "a tile with this kernel size, stride and dilation doesn't fit in shared memory");
  return {};
}

inline Plan make_plan(const FoldedProblem& p, bool tiled, int shared_limit, const Resources& resources) {
  if (p.batch * p.out[0] * ceil_div(p.out[1], kPatch) * ceil_div(p.out[2], kPatch) > INT32_MAX) {
    throw std::length_error("input is too large for CUDA: the limit is 2^31 patches of 8 x 8 outputs");
  }
  if (p.filter_weights() > 1 << 28) {
    throw std::length_error(
        "kernel_size is too large for CUDA with this many input channels: a filter may have 2^28 folded "
        "weights");
  }
  Plan plan = plan_patches(p, tiled, shared_limit);
  plan.scratch_bytes = int64_t(resources.constant("scratch_bytes"));
  // A masked problem keeps the patches, which follow a mask more closely.
  if (tiled && !p.masked && !p.moments) plan.fitted = fit_tiling(plan, shared_limit, resources);
  return plan;
}

}  // namespace lri::cuda::tiles
