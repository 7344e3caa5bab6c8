// Lists the direct, moments and general passes of CUDA, and queues their launches.
#include <algorithm>

#include "common/pooling.h"
#include "cuda/tiles/args.cuh"

namespace lri::cuda::tiles {
namespace {

constexpr int64_t kPartialBytes = 16 << 20;

Slab whole(const FoldedProblem& p) { return {0, int(p.batch), {}, {p.out[0], p.out[1], p.out[2]}}; }

// Rows of partial sums: enough blocks to fill the device, but no more than there is work or memory for.
int slots(const Device& device, int64_t work, int64_t blocks_each, int64_t row_size) {
  const int64_t wanted = ceil_div<int64_t>(16 * device.processors, blocks_each);
  return int(
      std::max<int64_t>(1, std::min({work, wanted, kPartialBytes / int64_t(sizeof(double)) / row_size})));
}

Args make_args(const Plan& plan, const FoldedBuffers& buffers) {
  const FoldedProblem& p = plan.problem;
  Args a{};
  a.p = p, a.b = buffers, a.warps = plan.warps;
  a.entries = p.entries(), a.pair_weights = int(p.pair_weights()), a.filter_weights = int(p.filter_weights());
  a.basis_entries = padded(p.responses()), a.knot_weights = p.taps * a.basis_entries;
  return a;
}

const Tiling& response_tiling(const Plan& plan) { return plan.problem.moments ? plan.flat : plan.fitted; }

void respond(const Plan& plan, Args a, Launcher launch) {
  if (a.backward || !a.p.summed) {  // a block for each tile, as far as a grid reaches
    const int64_t most = INT32_MAX / (int64_t(a.slab.samples) * a.p.groups * a.p.filters);
    a.slots = int(std::clamp<int64_t>(most, 1, a.slab.sample_tiles(response_tiling(plan))));
  }
  plan.problem.moments ? respond_moments(plan, a, launch) : respond_direct(plan, a, launch);
}

// The largest slab of at most `voxels`: fewer samples first, then shorter sides, down to one tile.
Slab stash_slab(const FoldedProblem& p, const Tiling& tiling, int64_t voxels) {
  Slab slab = whole(p);
  slab.samples = int(ceil_div(p.batch, ceil_div(p.batch, std::max<int64_t>(voxels / p.out_volume(), 1))));
  while (slab.voxels() > voxels) {
    int axis = 0;
    for (int a = 1; a < 3; ++a) axis = slab.tiles(a, tiling) > slab.tiles(axis, tiling) ? a : axis;
    if (slab.tiles(axis, tiling) == 1) break;
    slab.size[axis] = ceil_div(slab.tiles(axis, tiling), 2) * tiling.size[axis];
  }
  return slab;
}

template <class F>
void each_slab(const FoldedProblem& p, const Slab& step, F&& f) {
  for (int64_t sample = 0; sample < p.batch; sample += step.samples) {
    for (int d = 0; d < p.out[0]; d += step.size[0]) {
      for (int h = 0; h < p.out[1]; h += step.size[1]) {
        for (int w = 0; w < p.out[2]; w += step.size[2]) {
          Slab slab{sample, int(std::min<int64_t>(step.samples, p.batch - sample)), {d, h, w}, {}};
          for (int a = 0; a < 3; ++a) slab.size[a] = std::min(step.size[a], p.out[a] - slab.origin[a]);
          f(slab);
        }
      }
    }
  }
}

void forward(const Plan& plan, const Device& device, const FoldedBuffers& buffers, Arena& arena,
             void* stream) {
  const FoldedProblem& p = plan.problem;

  Args a = make_args(plan, buffers);
  a.slab = whole(p), a.respond = true;
  const int64_t size = !p.summed ? 0 : p.batch * p.sample_sums(), warps = response_tiling(plan).warps;
  if (size) {
    a.slots = slots(device, a.slab.sample_tiles(response_tiling(plan)), p.batch * p.groups, warps * size);
    a.partials = arena.take<double>(a.slots * warps * size);
  }
  if (arena.only_counts()) return;

  const Launcher launch = Launcher::on(device, stream);
  launch.zero(a.partials, a.slots * warps * size * sizeof(double));
  if (p.masked && buffers.want.winner) {
    launch.zero(buffers.winner, p.batch * p.out_channels() * p.out_volume() * winner_bytes(p.orientations()));
  }
  respond(plan, a, launch);
  add_rows(a.partials, a.slots * warps, size, buffers.sums, launch);
}

// Slab by slab: recompute the responses and stash their gradient, then let each gradient's kernel read it.
void backward(const Plan& plan, const Device& device, const FoldedBuffers& buffers, Arena& arena,
              void* stream) {
  const FoldedProblem& p = plan.problem;

  const int64_t filters = int64_t(p.groups) * p.filters,
                voxel_bytes = filters * padded(p.responses()) * value_bytes(p);
  const bool learn = buffers.want.grad_coefficients;
  const Slab step =
      stash_slab(p, response_tiling(plan), plan.scratch_bytes / (learn ? 2 * voxel_bytes : voxel_bytes));
  const int64_t tiles = step.samples * step.sample_tiles(response_tiling(plan));
  const int weight_slots = slots(
      device, tiles, ceil_div<int64_t>(filters * p.channels, plan.problem.moments ? 64 : 4), p.weights());
  const int steering_slots = slots(device, ceil_div<int64_t>(step.voxels(), 2 * kBlock),
                                   filters * ceil_div(p.cosets, kSteeringCosets), p.steering());

  const size_t before = arena.used();
  double* weight_rows = arena.take<double>(buffers.want.grad_weight ? weight_slots * p.weights() : 0);
  double* steering_rows = arena.take<double>(learn ? steering_slots * p.steering() : 0);
  const size_t partial_bytes = arena.used() - before;
  Args a = make_args(plan, buffers);
  a.backward = true, a.respond = buffers.want.responses(p);
  a.grad_responses = arena.take<char>(step.voxels() * voxel_bytes);
  if (learn) {
    a.grad_products = arena.take<char>(step.voxels() * voxel_bytes);
    a.cosets = arena.take<int16_t>(step.voxels() * filters);
  }
  if (arena.only_counts()) return;

  const Launcher launch = Launcher::on(device, stream);
  launch.zero(weight_rows, partial_bytes);
  if (buffers.want.grad_input) {
    launch.zero(buffers.grad_input, p.batch * p.groups * p.channels * p.in_volume() * value_bytes(p));
  }
  each_slab(p, step, [&](const Slab& slab) {
    a.slab = slab;
    const auto summing = [&](double* rows, int count) {
      Args copy = a;
      copy.partials = rows, copy.slots = count;
      return copy;
    };
    respond(plan, a, launch);
    if (learn) steering_gradient(summing(steering_rows, steering_slots), launch);
    if (buffers.want.grad_weight) {
      (plan.problem.moments ? weight_gradient_moments : weight_gradient_direct)(
          plan, summing(weight_rows, weight_slots), launch);
    }
    if (buffers.want.grad_input) input_gradient(plan, a, launch);
  });
  if (buffers.want.grad_weight) add_rows(weight_rows, weight_slots, p.weights(), buffers.grad_folded, launch);
  if (learn) add_rows(steering_rows, steering_slots, p.steering(), buffers.grad_steering, launch);
}

enum class Method { kDirect, kMoments, kGeneral };

template <Method kMethod, Direction kDirection>
class TilesPass final : public Pass {
  static constexpr bool kMoments = kMethod == Method::kMoments, kTiled = kMethod != Method::kGeneral;

 public:
  static Assessment assess(const Problem& p, const Device& device) {
    if (kTiled) return assess_tiles({p, kMoments}, device.shared_limit);
    // The general kernels learn the degree only at run time, which not every pooling allows.
    bool pools = p.family == Family::kFree;
    with_pooling<AnyHarmonics>(p, [&](auto) { pools = true; });
    return {pools ? "" : "this pooling has no general kernels"};
  }

  TilesPass(const Problem& p, const Device& device, const Resources& resources)
      : device_(device),
        plan_(make_plan({p, kMoments}, kTiled, device.shared_limit, resources)),
        tables_(plan_.problem, resources) {}

  void run(const Call& call) const override {
    const auto kernels = kDirection == Direction::kForward ? forward : backward;
    tables_.around(
        call,
        [&](const SparseProduct& product) { sparse_product(product, Launcher::on(device_, call.stream)); },
        [&](const FoldedBuffers& buffers) { kernels(plan_, device_, buffers, call.arena, call.stream); });
  }
  size_t bytes() const override { return sizeof *this; }
  bool widens_input_gradient() const override { return true; }

 private:
  const Device device_;
  const Plan plan_;
  const FoldedTables tables_;
};

template <Direction kDirection>
using Direct = TilesPass<Method::kDirect, kDirection>;
template <Direction kDirection>
using Moments = TilesPass<Method::kMoments, kDirection>;
template <Direction kDirection>
using General = TilesPass<Method::kGeneral, kDirection>;

const BothDirections<Direct> kDirectPasses(Backend::kCuda, "direct");
const BothDirections<Moments> kMomentsPasses(Backend::kCuda, "moments");
const BothDirections<General> kGeneralPasses(Backend::kCuda, "general");

}  // namespace
}  // namespace lri::cuda::tiles
