// Chooses the slabs: large enough to pay for their halos, small enough for the caches and to keep all threads
// busy.
#include "cpu/mixed/plan.h"

#include <algorithm>
#include <limits>

#include "common/stencils.h"

namespace lri::cpu::mixed {
namespace {

constexpr double kWorkerBytes = 44 << 20, kGradientBytes = 16 << 20;  // of all workers; of all copies
constexpr double kCacheBytes = 2 << 20;
constexpr int kLongestSide = 64, kMostVectorBytes = 64;

double volume(const int* grid) { return double(grid[0]) * grid[1] * grid[2]; }

double ring_vectors(const Problem& p, const int* side, bool backward) {
  const Rings rings(p, side, backward);
  return volume(rings.maps) * p.maps() + volume(rings.grads) * p.responses();
}

double worker_bytes(const Problem& p, const int* side, bool backward, int vector_bytes) {
  const int value = p.dtype == Dtype::kFloat64 ? 8 : 4, channels = round_up(p.channels, vector_bytes / value);
  const double vectors =
      ring_vectors(p, side, backward) + (backward ? 3.0 : 1.0) * channels * p.maps() +
      backward * kChunk * p.maps() + 2.0 * p.filter_steering() +
      (Rings(p, side, backward).grads[2] + 16.0) * (p.responses() + 2 * p.filter_outputs + 2);
  return vectors * vector_bytes + (kChunk + 16 + backward * volume(side)) * channels * value;
}

// In rough cycles.
double task_cost(const Problem& p, const int* side, bool backward, int vector_bytes) {
  const double product = 0.55 * p.channels * p.maps() + p.channels / 2.0;
  const double stencil =
      (marches(p) ? 2.0 : 8.0) * p.taps * p.responses() + 8.0 * p.cosets * p.responses() / 9;
  const double penalty = ring_vectors(p, side, backward) * vector_bytes > kCacheBytes ? 1.08 : 1;
  double mixed = 1, outputs = 1, rows = 1;
  for (int a = 0; a < 3; ++a) {
    const int own = backward ? ceil_div(side[a], p.stride[a]) : side[a],
              near = backward ? most_readers(p, a, side[a]) : own;
    mixed *= most_read(p, a, backward && (a == 2 || p.keeps != Keeps::kWinner) ? near : own);
    outputs *= near, rows *= a < 2 ? near : 1;
  }
  const double gradients = backward * volume(side) * (2 * product + stencil);
  return penalty * (mixed * product + (outputs + rows * (p.kernel[2] + 2)) * stencil + gradients) +
         12.0 * p.channels * p.maps() + 3000;
}

// The sides that cut an axis into nearly equal parts.
std::vector<int> sides(int length, int longest) {
  std::vector<int> result;
  for (int side = std::min(length, longest); side > 0; side -= 1 + side / 12)
    result.push_back(ceil_div(length, ceil_div(length, side)));
  result.erase(std::unique(result.begin(), result.end()), result.end());
  return result;
}

Cut choose_cut(const Plan& plan, int threads, bool backward) {
  const Problem& p = plan.problem;
  const int* grid = backward ? p.in : p.out;
  const int bytes = plan.variant->vector_bytes, longest = p.masked ? 12 : kLongestSide;
  // Each team but the first has a copy of the weights' gradient.
  const double copies =
      backward ? 1 + kGradientBytes * plan.lanes / bytes / p.groups / p.filters / p.channels / p.parameters()
               : threads;
  double least = std::numeric_limits<double>::infinity();
  Cut best{{1, 1, 1}, {grid[0], grid[1], grid[2]}, 1, 1};
  for (int d : sides(grid[0], longest)) {
    for (int h : sides(grid[1], longest)) {
      for (int w : sides(grid[2], longest)) {
        Cut cut{{d, h, w}, {ceil_div(grid[0], d), ceil_div(grid[1], h), ceil_div(grid[2], w)}};
        const int workers =
            int(std::min<double>(threads, kWorkerBytes / worker_bytes(p, cut.side, backward, bytes)));
        const double task = task_cost(p, cut.side, backward, bytes);
        for (cut.members = 1; cut.members <= std::min(workers, plan.blocks);
             cut.members += 1 + cut.members / 8) {
          cut.teams = int(std::min({double(workers / cut.members), double(cut.slabs(p)), copies}));
          // The members' shares of the input's gradient are added after each slab.
          const double share = backward * volume(cut.side) * p.channels * (0.25 + 0.75 / cut.members);
          const double cost = ceil_div<int64_t>(cut.slabs(p), cut.teams) *
                                  (ceil_div(plan.blocks, cut.members) * task + share) +
                              backward * (cut.teams - 1.0) * p.filters * p.channels * p.parameters();
          if (cost < least) least = cost, best = cut;
        }
      }
    }
  }
  return best;
}

}  // namespace

std::string why_not(const Problem& p) {
  const int smallest[3] = {1, 1, 1};
  if (worker_bytes(p, smallest, true, kMostVectorBytes) > kWorkerBytes)
    return "one window's mixed maps don't fit in the scratch memory";
  return why_not_mixed(p);
}

Plan make_plan(const Problem& p, const Variant& variant, int threads) {
  const int lanes = variant.vector_bytes / (p.dtype == Dtype::kFloat64 ? 8 : 4);
  Plan plan{p, &variant, lanes, ceil_div(p.filters, lanes), {}, {}};
  plan.forward = choose_cut(plan, std::max(threads, 1), false);
  plan.backward = choose_cut(plan, std::max(threads, 1), true);
  return plan;
}

}  // namespace lri::cpu::mixed
