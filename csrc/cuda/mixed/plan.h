// The mixed path on CUDA. For each slab of the output, the caller's matrix product mixes the channels, and
// one kernel filters, steers and pools. Backward, a kernel unpools, another spreads, and two more products
// follow.
//
// Maps are stored as [group, sample, D, H, W, block of filters, map, filter]. A block of threads is a block
// of filters on kRows rows, and each thread marches along its row.
#pragma once

#include <algorithm>
#include <functional>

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

// Fewer samples first, then shorter sides. Forward, a slab of whole planes needs no copy of its input, so D
// goes first. Backward, the halo costs more than that copy.
inline Slab largest_slab(const Plan& plan, int64_t bytes, bool backward) {
  const Problem& p = plan.problem;
  Slab slab{0, 1, {{0, p.out[0]}, {0, p.out[1]}, {0, p.out[2]}}, {}};
  const auto sample_bytes = [&] {
    // The product may copy its input, and make a piece of the input's gradient.
    double inputs = plan.columns(p.maps()) + (1 + backward) * p.channels,
           outputs = backward * plan.columns(p.responses());
    for (int a = 0; a < 3; ++a) {
      slab.in[a].count = most_read(p, a, slab.out[a].count);
      inputs *= slab.in[a].count, outputs *= slab.out[a].count;
    }
    return (inputs + outputs) * p.groups * plan.element_bytes();
  };
  int cuts[3] = {1, 1, 1};
  while (sample_bytes() > bytes) {
    const double favour[3] = {backward ? 1.0 : 8.0, 1, 0.25};
    double length[3];
    for (int a = 0; a < 3; ++a)
      length[a] = slab.out[a].count > 4 ? favour[a] * slab.out[a].count : slab.out[a].count / 8.0;
    const int a = int(std::max_element(length, length + 3) - length);
    int& side = slab.out[a].count;
    if (side == 1) break;
    cuts[a] += 1 + cuts[a] / 8;
    side = std::min(side - 1, side > 8 ? round_up(ceil_div(p.out[a], cuts[a]), 4) : side);
    if (side > 4) side = side / 4 * 4;  // whole tiles of rows
  }
  const int64_t most = std::clamp<int64_t>(int64_t(bytes / sample_bytes()), 1, p.batch);
  slab.samples = int(ceil_div(p.batch, ceil_div(p.batch, most)));
  return slab;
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
