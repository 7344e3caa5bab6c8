// Chooses the brick: large enough to pay for its halo, small enough to fill the lanes, threads and caches.
#include <algorithm>
#include <limits>
#include <numeric>
#include <stdexcept>

#include "cpu/bricks/plan.h"

namespace lri::cpu {
namespace {

constexpr int kMaxPositions = 2048;
constexpr double kCacheBytes = 448 << 10, kMaxTileBytes = 1 << 20;

int64_t shared_extent(const Problem& p, int a, int brick) {
  const int64_t span = int64_t(brick - 1) * p.stride[a] + int64_t(p.kernel[a] - 1) * p.dilation[a];
  return span / std::gcd(p.stride[a], p.dilation[a]) + 1;
}

// Where neighbouring outputs share few taps, as under a wide dilation, each stages its own.
int64_t extent(const Problem& p, int a, int brick) {
  return std::min(shared_extent(p, a, brick), int64_t(brick) * p.kernel[a]);
}

Axis make_axis(const Problem& p, int a, int brick) {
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

}  // namespace

void choose_bricks(Plan& plan) {
  const Problem& p = plan.problem;
  const int bytes = plan.variant->vector_bytes, lanes = bytes / (p.dtype == Dtype::kFloat64 ? 8 : 4);
  // Costs are rough cycles. Small bricks follow a mask more closely.
  const double mix = 0.5 * p.filters * p.steps() * p.responses();
  const double position = p.channels * (p.taps * (p.moments() ? 16.0 : 8.0) + mix) +
                          0.7 * p.filters * (p.cosets + 1) * (p.responses() + 8);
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
        const double staging = lines * p.channels * (5.0 * round_up<int64_t>(width, lanes) + 10);
        const double writing = double(d) * h * p.outputs * lanes * (w + 6);
        // A run that goes on in the next row shares less of its lines.
        const double breaks = p.kernel[2] > 3 && w % kRun ? 0.5 * d * h * p.channels * p.taps * 8 : 0;
        const double task =
            positions * position + breaks + staging * (tile > kCacheBytes ? 1.5 : 1) + writing + 2000;
        const int64_t tasks = p.groups * ceil_div<int64_t>(columns * ceil_div(p.out[2], w), lanes);
        // A tenth of a task is lost when threads finish unevenly.
        const double cost = task * (ceil_div<int64_t>(tasks, plan.threads) + (plan.threads > 1 ? 0.1 : 0));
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

}  // namespace lri::cpu
