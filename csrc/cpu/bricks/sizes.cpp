// Chooses the brick: large enough to pay for its halo, small enough to fill the lanes, threads and caches.
#include <algorithm>
#include <limits>
#include <numeric>
#include <stdexcept>

#include "cpu/bricks/plan.h"

namespace lri::cpu::bricks {
namespace {

constexpr int kMaxPositions = 2048;
constexpr double kCacheBytes = 448 << 10, kMaxTileBytes = 1 << 20;

int64_t shared_extent(const FoldedProblem& p, int a, int brick) {
  const int64_t span = int64_t(brick - 1) * p.stride[a] + int64_t(p.kernel[a] - 1) * p.dilation[a];
  return span / std::gcd(p.stride[a], p.dilation[a]) + 1;
}

// Where neighbouring outputs share few taps, as under a wide dilation, each stages its own.
int64_t extent(const FoldedProblem& p, int a, int brick) {
  return std::min(shared_extent(p, a, brick), int64_t(brick) * p.kernel[a]);
}

Axis make_axis(const FoldedProblem& p, int a, int brick) {
  Axis axis;
  axis.brick = brick;
  axis.bricks = ceil_div(p.out[a], brick);
  const int64_t last = int64_t(p.out[a] - 1) * p.stride[a] + int64_t(p.kernel[a] - 1) * p.dilation[a];
  axis.limit = std::min<int64_t>(p.in[a], last + 1 - p.padding[a]);
  const int unit = std::gcd(p.stride[a], p.dilation[a]);
  const bool shared = extent(p, a, brick) == shared_extent(p, a, brick);
  axis.step = shared ? p.stride[a] / unit : p.kernel[a];
  axis.tap = shared ? p.dilation[a] / unit : 1;
  for (int64_t i = 0; i < extent(p, a, brick); ++i) {
    axis.source.push_back(shared ? i * unit
                                 : i / p.kernel[a] * p.stride[a] + i % p.kernel[a] * p.dilation[a]);
  }
  return axis;
}

// The sides that cut an axis into nearly equal parts.
std::vector<int> sides(int out, int longest) {
  std::vector<int> result;
  for (int side = 1; side <= std::min(out, longest); ++side) {
    if (ceil_div(out, ceil_div(out, side)) == side) result.push_back(side);
  }
  return result;
}

// The rough cost of each kind of work in a task, from lri_cuda/_paths/rates.json.
struct Cycles {
  double tap, multiply_add, steered_response, coset;  // at each position
  double staged_voxel, staged_line, written_row, broken_run_tap, task;
  double cache_miss_factor;  // on staging, once a task outgrows the cache
  double uneven_tasks;       // the share of a task that is lost when threads finish unevenly

  Cycles(const Resources& r, bool moments)
      : tap(r.constant(moments ? "moments_tap_cycles" : "direct_tap_cycles")),
        multiply_add(r.constant("multiply_add_cycles")),
        steered_response(r.constant("steered_response_cycles")),
        coset(r.constant("coset_cycles")),
        staged_voxel(r.constant("staged_voxel_cycles")),
        staged_line(r.constant("staged_line_cycles")),
        written_row(r.constant("written_row_cycles")),
        broken_run_tap(r.constant("broken_run_tap_cycles")),
        task(r.constant("task_cycles")),
        cache_miss_factor(1 + r.constant("cache_miss_penalty")),
        uneven_tasks(r.constant("uneven_tasks")) {}
};

}  // namespace

void choose_bricks(Plan& plan, const Resources& resources) {
  const FoldedProblem& p = plan.problem;
  const int bytes = plan.vector_bytes, lanes = bytes / bytes_of(p.dtype);
  const Cycles cycles(resources, p.moments);
  const double mix = cycles.multiply_add * p.filters * p.steps() * p.responses();
  const double position =
      p.channels * (p.taps * cycles.tap + mix) +
      p.filters * (p.cosets + 1) * (cycles.steered_response * p.responses() + cycles.coset);
  // Small bricks follow a mask more closely.
  const int longest = p.masked ? 8 : 32;
  const auto depths = sides(p.out[0], longest), heights = sides(p.out[1], longest);
  const auto widths = sides(p.out[2], p.masked ? 10 : 64);
  double least = std::numeric_limits<double>::infinity();
  int best[3] = {1, 1, 1};
  for (int d : depths) {
    for (int h : heights) {
      const double lines = double(extent(p, 0, d)) * extent(p, 1, h);
      const int64_t columns = p.batch * ceil_div(p.out[0], d) * ceil_div(p.out[1], h);
      for (int w : widths) {
        const int positions = round_up(d * h * w, kRun);
        const int64_t width = extent(p, 2, w);
        const double tile = (lines * width * p.channels + double(positions) * p.outputs) * bytes;
        if (positions > kMaxPositions || (tile > kMaxTileBytes && positions > 4 * kRun)) break;
        const double staging =
            lines * p.channels * (cycles.staged_voxel * round_up<int64_t>(width, lanes) + cycles.staged_line);
        const double writing = double(d) * h * p.outputs * lanes * (w + cycles.written_row);
        // A run that goes on in the next row shares less of its lines.
        const double breaks =
            p.kernel[2] > 3 && w % kRun ? cycles.broken_run_tap * d * h * p.channels * p.taps : 0;
        const double task = positions * position + breaks +
                            staging * (tile > kCacheBytes ? cycles.cache_miss_factor : 1) + writing +
                            cycles.task;
        const int64_t tasks = p.groups * ceil_div<int64_t>(columns * ceil_div(p.out[2], w), lanes);
        const double cost =
            task * (ceil_div<int64_t>(tasks, plan.threads) + (plan.threads > 1 ? cycles.uneven_tasks : 0));
        if (cost < least) {
          least = cost;
          best[0] = d, best[1] = h, best[2] = w;
        }
      }
    }
  }
  plan.staged = 1;
  for (int a = 0; a < 3; ++a) {
    plan.axis[a] = make_axis(p, a, best[a]);
    plan.staged *= plan.axis[a].extent();
  }
  const Axis* axis = plan.axis;
  for (int d = 0; d < best[0]; ++d) {
    for (int h = 0; h < best[1]; ++h) {
      for (int w = 0; w < best[2]; ++w) {
        plan.positions.push_back((d * axis[0].step * axis[1].extent() + h * axis[1].step) * axis[2].extent() +
                                 w * axis[2].step);
      }
    }
  }
  plan.positions.resize(round_up<size_t>(plan.positions.size(), kRun), plan.positions.back());
  plan.threads =
      int(std::clamp<int64_t>(p.groups * ceil_div<int64_t>(plan.bricks(), lanes), 1, plan.threads));
}

}  // namespace lri::cpu::bricks
