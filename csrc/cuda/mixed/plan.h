// The mixed path on CUDA. For each slab of the output, the caller's matrix product mixes the channels, and
// one kernel filters, steers and pools. Backward, a kernel unpools, another spreads, and two more products
// follow.
//
// Maps are stored as [group, sample, D, H, W, block of filters, map, filter]. A block of threads is a block
// of filters on kRows rows, and each thread marches along its row.
#pragma once

#include <algorithm>
#include <cmath>
#include <functional>
#include <vector>

#include "common/steering.h"
#include "common/stencils.h"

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

enum class Product {
  kMix,             // maps = input x matrix
  kInputGradient,   // its part of the input's gradient += maps x transposed matrix
  kWholeGradient,   // the same, where the slab holds whole samples: it need not add
  kWeightGradient,  // matrix = transposed input x maps
};
// The matrix is [group, input channel, block of filters, map, filter].
using Multiply = std::function<void(Product, const Slab&, const void* matrix, const void* maps)>;

// Where a block's outputs lie. It is worked out once, and kept in shared memory rather than in registers.
struct alignas(16) Outputs {
  int64_t row[kRows];  // in one map, or -1 past the slab's edge
  int64_t sample, first_map, partial_row;
  int first_channel, channels, length;
};

// A kernel's shared memory, in bytes. It starts with the tables of its view.
struct Layout {
  int h_table, w_table, outputs, bias, turns, steering, exchange, bytes;
  int steering_pitch;  // of a filter's rows, in values: an odd number of quads, so that they meet no bank
                       // conflicts

  explicit Layout(const Problem& p, bool pools) {
    const int value = p.dtype == Dtype::kFloat64 ? 8 : 4;
    const bool steers = pools && p.steered();
    h_table = 4 * kRows * p.kernel[0], w_table = h_table + 4 * kRows * p.kernel[1];
    outputs = round_up(w_table + 4 * (kLongestRow + 1) * p.kernel[2], 16);
    bias = outputs + sizeof(Outputs), turns = bias + kFilters * p.filter_outputs * value;
    steering = turns + steers * p.cosets * padded(turn_entries(p.degree)) * value;
    steering_pitch = steers ? int(p.filter_steering()) | 4 : 0;
    exchange = steering + kFilters * steering_pitch * value;
    // A plane for each channel of a filter, and one for the winner.
    bytes = exchange + pools * (p.filter_outputs + (p.keeps == Keeps::kWinner)) * kPlane * value;
  }
};

struct Plan {
  Problem problem;
  int blocks;              // of filters, in a group
  Slab forward, backward;  // the largest
  std::string why_not;

  int element_bytes() const {
    return problem.dtype == Dtype::kFloat64 ? 8 : problem.dtype == Dtype::kFloat32 ? 4 : 2;
  }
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

// Of those that fit in `bytes`, the slab with which a pass moves fewest bytes. A slab's launches count as
// kSlabBytes, and the start of each row as four voxels.
inline Slab largest_slab(const Plan& plan, int64_t bytes, bool backward) {
  constexpr double kSlabBytes = 128 << 20;
  const Problem& p = plan.problem;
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
        const double channel = double(p.groups) * plan.element_bytes(), inputs = channel * slab.inputs();
        const double maps =
            inputs * plan.columns(p.maps()) + backward * channel * d * h * w * plan.columns(p.responses());
        // The products may copy the input, and make a piece of its gradient. Whole planes seldom need that.
        // A depthwise product also holds the terms of the weights' gradient.
        const double copies = p.depthwise ? inputs * plan.columns(2 + backward * p.maps())
                                          : inputs * p.channels * (1 + backward);
        if (maps + copies > bytes) continue;
        const int64_t most = std::min(p.batch, int64_t(bytes / (maps + copies)));
        slab.samples = int(ceil_div(p.batch, ceil_div(p.batch, most)));
        const double count = double(ceil_div(p.out[0], d)) * ceil_div(p.out[1], h) * ceil_div(p.out[2], w);
        const double cost =
            count * (maps * (1 + 4.0 / w) + (h == p.out[1] && w == p.out[2] ? 0 : 2 * copies) +
                     kSlabBytes / slab.samples);
        if (cost < least) least = cost, best = slab;
      }
    }
  }
  return best;
}

inline Plan make_plan(const Problem& p, int shared_limit, int64_t scratch_bytes) {
  Plan plan{p, ceil_div(p.filters, kFilters), {}, {}, why_not_mixed(p)};
  if (!plan.why_not.empty()) return plan;
  // The matrix and its gradient count too, unless they alone would take most of the room.
  const int64_t room =
      scratch_bytes - std::min(scratch_bytes / 2, 2 * plan.matrix_size() * plan.element_bytes());
  plan.forward = largest_slab(plan, room, false), plan.backward = largest_slab(plan, room, true);
  double smallest = double(p.groups) * plan.columns(std::max(p.maps(), p.responses())) * plan.element_bytes();
  for (int a = 0; a < 3; ++a) smallest *= most_read(p, a, 1);
  if (smallest > 128 << 20) plan.why_not = "one window's mixed maps don't fit in the scratch memory";
  if (Layout(p, true).bytes > shared_limit)
    plan.why_not = "a block's steering rows don't fit in shared memory";
  return plan;
}

}  // namespace lri::cuda::mixed
