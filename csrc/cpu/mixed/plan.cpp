// Chooses the slabs: large enough to pay for their halos, small enough for the caches and to keep all threads
// busy.
#include "cpu/mixed/plan.h"

#include <algorithm>
#include <limits>

#include "common/stencils.h"
#include "cpu/scratch.h"

namespace lri::cpu::mixed {
namespace {

constexpr double kCacheBytes = 2 << 20;
constexpr int kLongestSide = 64, kMostVectorBytes = 64;

double volume(const int* grid) { return double(grid[0]) * grid[1] * grid[2]; }

double ring_vectors(const MixedProblem& p, const int* side, bool backward) {
  const Rings rings(p, side, backward);
  return volume(rings.maps) * p.maps() + volume(rings.grads) * p.responses();
}

double worker_bytes(const MixedProblem& p, const int* side, bool backward, int vector_bytes) {
  const int value = bytes_of(p.compute_type()), channels = round_up(p.channels, vector_bytes / value);
  const double matrix = double(channels) * p.maps();
  const double row = (Rings(p, side, backward).grads[2] + 16.0) * (p.responses() + 2 * p.filter_outputs + 2);
  double vectors = ring_vectors(p, side, backward) + matrix + 2.0 * p.filter_steering() + row;
  double voxels = kChunk + 16;  // for which all input channels are held
  if (backward) {
    vectors += 2 * matrix + kChunk * p.maps();
    voxels += volume(side);
  }
  return vectors * vector_bytes + voxels * channels * value;
}

// The rough cost of each kind of work in a task, from lri_cuda/_paths/rates.json.
struct Cycles {
  double multiply_add, copied_channel, stencil_term, steered_response, loaded_weight, task;
  double written_gradient, added_gradient;
  double cache_miss_factor;  // once the rings outgrow the cache

  Cycles(const Resources& r, bool slides)
      : multiply_add(r.constant("multiply_add_cycles")),
        copied_channel(r.constant("copied_channel_cycles")),
        stencil_term(r.constant(slides ? "sliding_term_cycles" : "table_term_cycles")),
        steered_response(r.constant("steered_response_cycles")),
        loaded_weight(r.constant("loaded_weight_cycles")),
        task(r.constant("task_cycles")),
        written_gradient(r.constant("written_gradient_cycles")),
        added_gradient(r.constant("added_gradient_cycles")),
        cache_miss_factor(1 + r.constant("cache_miss_penalty")) {}
};

double task_cost(const MixedProblem& p, const Cycles& cycles, const int* side, bool backward,
                 int vector_bytes) {
  const double product = p.channels * (cycles.multiply_add * p.maps() + cycles.copied_channel);
  const double stencil = p.responses() * (cycles.stencil_term * p.taps + cycles.steered_response * p.cosets);
  double mixed = 1, outputs = 1, rows = 1;
  for (int a = 0; a < 3; ++a) {
    const int own = backward ? ceil_div(side[a], p.stride[a]) : side[a],
              near = backward ? most_readers(p, a, side[a]) : own;
    mixed *= most_read(p, a, backward && (a == 2 || p.keeps != Keeps::kWinner) ? near : own);
    outputs *= near, rows *= a < 2 ? near : 1;
  }
  // Each row starts with a few columns that give no output.
  double total = mixed * product + (outputs + rows * (p.kernel[2] + 2)) * stencil;
  if (backward) total += volume(side) * (2 * product + stencil);
  if (ring_vectors(p, side, backward) * vector_bytes > kCacheBytes) total *= cycles.cache_miss_factor;
  return total + cycles.loaded_weight * p.channels * p.maps() + cycles.task;
}

// The sides that cut an axis into nearly equal parts.
std::vector<int> sides(int length, int longest) {
  std::vector<int> result;
  for (int side = std::min(length, longest); side > 0; side -= 1 + side / 12)
    result.push_back(ceil_div(length, ceil_div(length, side)));
  result.erase(std::unique(result.begin(), result.end()), result.end());
  return result;
}

Cut choose_cut(const Plan& plan, const Cycles& cycles, int threads, bool backward) {
  const MixedProblem& p = plan.problem;
  const int* grid = backward ? p.in : p.out;
  const int bytes = plan.vector_bytes, longest = p.masked ? 12 : kLongestSide;
  // Each team but the first has a copy of the weights' gradient.
  const double copies = backward ? 1 + double(kTableBytes) * plan.lanes / bytes / p.groups / p.filters /
                                           p.channels / p.parameters()
                                 : threads;
  double least = std::numeric_limits<double>::infinity();
  Cut best{{1, 1, 1}, {grid[0], grid[1], grid[2]}, 1, 1};
  for (int d : sides(grid[0], longest)) {
    for (int h : sides(grid[1], longest)) {
      for (int w : sides(grid[2], longest)) {
        Cut cut{{d, h, w}, {ceil_div(grid[0], d), ceil_div(grid[1], h), ceil_div(grid[2], w)}};
        const int workers =
            int(std::min<double>(threads, kWorkerBytes / worker_bytes(p, cut.side, backward, bytes)));
        const double task = task_cost(p, cycles, cut.side, backward, bytes);
        for (cut.members = 1; cut.members <= std::min(workers, plan.blocks);
             cut.members += 1 + cut.members / 8) {
          cut.teams = int(std::min({double(workers / cut.members), double(cut.slabs(p)), copies}));
          double slab = ceil_div(plan.blocks, cut.members) * task, cost = 0;
          if (backward) {
            // The members' shares of the input's gradient are added after each slab, and the teams' copies of
            // the weights' gradient at the end.
            slab += volume(cut.side) * p.channels *
                    (cycles.added_gradient + cycles.written_gradient / cut.members);
            cost = (cut.teams - 1.0) * p.filters * p.channels * p.parameters();
          }
          cost += ceil_div<int64_t>(cut.slabs(p), cut.teams) * slab;
          if (cost < least) least = cost, best = cut;
        }
      }
    }
  }
  return best;
}

}  // namespace

bool fits(const MixedProblem& p) {
  const int smallest[3] = {1, 1, 1};
  return worker_bytes(p, smallest, true, kMostVectorBytes) <= kWorkerBytes;
}

Plan make_plan(const MixedProblem& p, Direction direction, int vector_bytes, int threads,
               const Resources& resources) {
  const int lanes = vector_bytes / bytes_of(p.compute_type());
  Plan plan{p, vector_bytes, lanes, ceil_div(p.filters, lanes), {}};
  plan.cut = choose_cut(plan, Cycles(resources, slides(p)), threads, direction == Direction::kBackward);
  return plan;
}

}  // namespace lri::cpu::mixed
