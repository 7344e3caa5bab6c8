// The mixed passes on CUDA. They work through the output in slabs, and lri_cuda/_paths/cuda_mixed.py leads
// the way. For each slab, PyTorch's matrix product mixes the channels into maps, and one kernel filters,
// steers and pools those. Backward, one kernel gives the responses' gradient, another that of the maps, and
// two more products follow.
//
// Maps are stored as [group, sample, D, H, W, block of filters, map, filter], and the products' matrix as
// [group, input channel, block of filters, map, filter]. A block of threads is a block of filters on kRows
// rows, and each thread slides along its row.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "common/steering.h"
#include "common/stencils.h"
#include "cuda/api.h"

namespace lri::cuda::mixed {

constexpr int kFilters = 16, kRows = 16, kLongestRow = 32;
// Outputs pass through shared memory, kRun of a row at a time, so that those in global memory are adjacent.
// With these pitches, neither side meets bank conflicts.
constexpr int kRun = 8, kRowPitch = kRun + 1, kFilterPitch = kRows * kRowPitch + 2,
              kPlane = kFilters * kFilterPitch;

struct Slab {
  int64_t first_sample;
  int samples;
  Range out[3], in[3];

  LRI_INLINE int64_t inputs() const { return int64_t(samples) * in[0].count * in[1].count * in[2].count; }
};

// Where a block's outputs lie. It is worked out once, and kept in shared memory rather than in registers.
struct alignas(16) Outputs {
  int64_t row[kRows];  // in one map, or -1 past the slab's edge
  int64_t sample, first_map, partial_row;
  int first_channel, channels, length;
};

// Where each part of a kernel's shared memory starts, in bytes. The tables of its view come first.
struct Layout {
  int h_table, w_table, outputs, bias, headroom, wigner, steering, exchange, bytes;
  // From one filter's steering rows to the next, in values. An odd number of quads meets no bank conflicts.
  int steering_pitch = 0;

  Layout(const MixedProblem& p, bool pools) {
    constexpr int kValue = sizeof(float);
    h_table = 4 * kRows * p.kernel[0], w_table = h_table + 4 * kRows * p.kernel[1];
    outputs = round_up(w_table + 4 * (kLongestRow + 1) * p.kernel[2], 16);
    bias = outputs + sizeof(Outputs), headroom = bias + kFilters * p.filter_outputs * kValue;
    steering = wigner = headroom + kFilters * kValue;
    if (pools && p.steered()) {
      steering += p.cosets * padded(wigner_entries(p.degree)) * kValue;
      steering_pitch = int(p.filter_steering()) | 4;
    }
    bytes = exchange = steering + kFilters * steering_pitch * kValue;
    // The exchange has a plane for each channel of a filter, and one for the winner.
    if (pools)
      bytes += (p.keeps == Keeps::kWinner ? p.filter_outputs + 1 : p.filter_outputs) * kPlane * kValue;
  }
};

struct Plan {
  // A depthwise layer is taken as one group, whose every filter reads an input channel of its own.
  bool depthwise;
  MixedProblem problem;
  int blocks;  // of filters, in a group

  explicit Plan(const Problem& p)
      : depthwise(p.groups > 1 && p.channels == 1 && p.outputs == p.filter_outputs),
        problem(mixed_problem(p)) {
    if (depthwise) problem.groups = 1, problem.filters = p.groups, problem.outputs *= p.groups;
    blocks = ceil_div(problem.filters, kFilters);
  }

  // Float16 maps could overflow where the output doesn't, so they are mixed with scaled weights: see
  // matrix.cu.
  bool scaled() const { return problem.dtype == Dtype::kFloat16; }
  int element_bytes() const { return bytes_of(problem.dtype); }
  int64_t columns(int maps) const { return int64_t(blocks) * maps * kFilters; }
  int64_t matrix_size() const { return problem.groups * columns(problem.maps()) * problem.channels; }
};

// The sides that cut an axis into nearly equal parts, of whole tiles where they are long enough.
inline std::vector<int> sides(int length, int tile) {
  std::vector<int> result{length};
  for (int64_t parts = 2; result.back() > 1; parts += 1 + parts / 6) {
    const int side = int(ceil_div<int64_t>(length, parts)),
              whole = side >= tile ? round_up(side, tile) : side;
    if (whole < result.back()) result.push_back(whole);
  }
  return result;
}

// The bytes that PyTorch may allocate for the products of a slab with this many input voxels.
inline double product_bytes(const Plan& plan, double voxels, bool backward) {
  const MixedProblem& p = plan.problem;
  if (plan.depthwise) {  // a copy of the input, and backward also the terms of a gradient in float32
    const double terms = backward ? plan.columns(p.maps() + 2) * sizeof(float) : 0;
    return voxels * (plan.columns(2) * plan.element_bytes() + terms);
  }
  // A copy of the input, and a piece of its gradient. Slabs of whole planes seldom need them.
  return voxels * p.groups * p.channels * plan.element_bytes() * (backward ? 2 : 1);
}

// Of the slabs that fit in the scratch memory, the one with which a pass moves fewest bytes.
inline Slab largest_slab(const Plan& plan, bool backward, const Resources& resources) {
  // The last two constants are in lri_cuda/_paths/rates.json.
  const int64_t scratch = int64_t(resources.constant("scratch_bytes"));
  const double launch_bytes = resources.constant("slab_launch_bytes");
  const double row_start = resources.constant("row_start_voxels");
  // The matrix and its copies count too, unless they alone would take most of the room.
  const int64_t matrices = (plan.scaled() ? 3 : 2) * plan.matrix_size() * plan.element_bytes();
  const int64_t bytes = scratch - std::min(scratch / 2, matrices);
  const MixedProblem& p = plan.problem;
  const auto shaped = [&](int d, int h, int w) {
    return Slab{0,
                1,
                {{0, d}, {0, h}, {0, w}},
                {{0, most_read(p, 0, d)}, {0, most_read(p, 1, h)}, {0, most_read(p, 2, w)}}};
  };
  Slab best = shaped(1, 1, 1);
  double least = HUGE_VAL;
  const std::vector<int> heights = sides(p.out[1], 4), widths = sides(p.out[2], kRun);
  for (int d : sides(p.out[0], 4)) {
    for (int h : heights) {
      for (int w : widths) {
        Slab slab = shaped(d, h, w);
        double elements = double(slab.inputs()) * plan.columns(p.maps());
        if (backward) elements += double(d) * h * w * plan.columns(p.responses());
        const double maps = elements * p.groups * plan.element_bytes();
        const double copies = product_bytes(plan, double(slab.inputs()), backward);
        if (maps + copies > bytes) continue;
        const int64_t most = std::min(p.batch, int64_t(bytes / (maps + copies)));
        slab.samples = int(ceil_div(p.batch, ceil_div(p.batch, most)));
        const double count = double(ceil_div(p.out[0], d)) * ceil_div(p.out[1], h) * ceil_div(p.out[2], w);
        const double cost =
            count * (maps * (1 + row_start / w) + (h == p.out[1] && w == p.out[2] ? 0 : 2 * copies) +
                     launch_bytes / slab.samples);
        if (cost < least) least = cost, best = slab;
      }
    }
  }
  return best;
}

inline Assessment assess_plan(const Plan& plan, int shared_limit) {
  constexpr double kLargestWindowBytes = 128 << 20;
  const MixedProblem& p = plan.problem;
  if (p.dtype == Dtype::kFloat64) return {"float64 has no kernels that mix first"};
  if (const std::string refusal = why_not_mixed(p); !refusal.empty()) return {refusal};
  double window = double(p.groups) * plan.columns(std::max(p.maps(), p.responses())) * plan.element_bytes();
  for (int a = 0; a < 3; ++a) window *= most_read(p, a, 1);
  if (window > kLargestWindowBytes)
    return Assessment::no_room("one window's mixed maps don't fit in the scratch memory");
  if (const int needed = Layout(p, true).bytes; needed > shared_limit) {
    return Assessment::no_room("mixing first takes " + std::to_string(ceil_div(needed, 1024)) +
                               " kB of shared memory for this layer, and the GPU has " +
                               std::to_string(shared_limit / 1024));
  }
  return {};
}

}  // namespace lri::cuda::mixed
