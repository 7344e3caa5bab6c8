// Queues the launches of a pass. Nothing here waits or allocates, so streams
// and graph capture are safe. The caller restores the current device.
#include <algorithm>

#include "cuda/launch.cuh"

namespace lri::cuda {
namespace {

constexpr int64_t kPartialBytes = 16 << 20;

Box whole(const Problem& p) { return {0, int(p.batch), {}, {p.out[0], p.out[1], p.out[2]}}; }

// Rows of partial sums: enough blocks to fill the device, but no more than there is work or memory for.
int slots(const Plan& plan, int64_t work, int64_t blocks_each, int64_t row_size) {
  const int64_t wanted = ceil_div<int64_t>(16 * plan.processors, blocks_each);
  return int(
      std::max<int64_t>(1, std::min({work, wanted, kPartialBytes / int64_t(sizeof(double)) / row_size})));
}

Args make_args(const Plan& plan, const Buffers& buffers) {
  const Problem& p = plan.problem;
  if (plan.path == Path::kGeneral && p.moments)
    throw std::invalid_argument("the general kernels take no moments");
  Args a{};
  a.p = p, a.b = buffers, a.warps = plan.warps;
  a.entries = p.entries(), a.pair_weights = int(p.pair_weights()), a.filter_weights = int(p.filter_weights());
  a.basis_entries = padded(p.responses()), a.knot_weights = p.taps * a.basis_entries;
  return a;
}

int response_planes(const Plan& plan) { return plan.path == Path::kWide ? 1 : plan.tall.planes; }

void respond(const Plan& plan, Args a, Launcher launch) {
  if (!a.partials) {  // a block for each tile, as far as a grid reaches
    const int64_t most = INT32_MAX / (int64_t(a.box.samples) * a.p.groups * a.p.filters);
    a.slots = int(std::clamp<int64_t>(most, 1, a.box.sample_tiles(response_planes(plan))));
  }
  plan.path == Path::kWide ? respond_wide(plan, a, launch) : respond_narrow(plan, a, launch);
}

void zero(void* data, size_t bytes, Launcher launch) {
  if (data && bytes) check(cudaMemsetAsync(data, 0, bytes, launch.stream), "clearing a buffer");
}

Launcher launcher(const Plan& plan, void* stream) {
  check(cudaSetDevice(plan.device), "selecting the device");
  return {static_cast<cudaStream_t>(stream), plan.shared_limit};
}

// The largest box of at most `voxels`: fewer samples first, then shorter sides, down to one tile.
Box stage_box(const Problem& p, int64_t voxels) {
  Box box = whole(p);
  box.samples = int(std::clamp<int64_t>(voxels / p.out_volume(), 1, p.batch));
  while (box.voxels() > voxels) {
    int& side = *std::max_element(box.size, box.size + 3);
    if (side <= kPatch) break;
    side = round_up(ceil_div(side, 2), kPatch);
  }
  return box;
}

template <class F>
void each_box(const Problem& p, const Box& step, F&& f) {
  for (int64_t sample = 0; sample < p.batch; sample += step.samples) {
    for (int d = 0; d < p.out[0]; d += step.size[0]) {
      for (int h = 0; h < p.out[1]; h += step.size[1]) {
        for (int w = 0; w < p.out[2]; w += step.size[2]) {
          Box box{sample, int(std::min<int64_t>(step.samples, p.batch - sample)), {d, h, w}, {}};
          for (int a = 0; a < 3; ++a) box.size[a] = std::min(step.size[a], p.out[a] - box.origin[a]);
          f(box);
        }
      }
    }
  }
}

}  // namespace

Plan make_plan(const Problem& p, int device, int64_t stage_bytes) {
  int processors, shared_limit;
  check(cudaDeviceGetAttribute(&processors, cudaDevAttrMultiProcessorCount, device), "querying the device");
  check(cudaDeviceGetAttribute(&shared_limit, cudaDevAttrMaxSharedMemoryPerBlockOptin, device),
        "querying the device");
  Plan plan = choose_tiles(p, shared_limit);
  plan.device = device, plan.processors = processors, plan.stage_bytes = stage_bytes;
  return plan;
}

size_t forward(const Plan& plan, const Buffers& buffers, void* stream) {
  const Problem& p = plan.problem;

  Args a = make_args(plan, buffers);
  a.box = whole(p), a.respond = true;
  const int64_t size = p.reduce == Reduce::kNone ? 0 : p.batch * p.sample_sums(),
                planes = response_planes(plan);
  Arena arena(buffers.workspace);
  if (size) {
    a.slots = slots(plan, a.box.sample_tiles(planes), p.batch * p.groups, planes * size);
    a.partials = arena.take<double>(a.slots * planes * size);
  }
  if (!buffers.workspace) return arena.used();

  const Launcher launch = launcher(plan, stream);
  zero(a.partials, arena.used(), launch);
  if (p.masked)
    zero(buffers.winner, p.batch * p.out_channels() * p.out_volume() * (p.wide_winner() ? 2 : 1), launch);
  respond(plan, a, launch);
  add_rows(a.partials, a.slots * planes, size, buffers.sums, launch);
  return arena.used();
}

// Box by box: recompute the responses and stage their gradient, then let each gradient's kernel read it.
size_t backward(const Plan& plan, const Buffers& buffers, void* stream) {
  const Problem& p = plan.problem;

  const int64_t filters = int64_t(p.groups) * p.filters,
                voxel_bytes = filters * padded(p.responses()) * value_bytes(p);
  const bool learn = buffers.grad_steering != nullptr;
  const Box step = stage_box(p, plan.stage_bytes / (voxel_bytes * (1 + learn)));
  const int64_t tiles = step.samples * step.sample_tiles(response_planes(plan));
  const int weight_slots = slots(
      plan, tiles, ceil_div<int64_t>(filters * p.channels, plan.path == Path::kWide ? 64 : 4), p.weights());
  const int steering_slots = slots(plan, ceil_div<int64_t>(step.voxels(), 8 * kWarp),
                                   ceil_div<int64_t>(filters * p.cosets, 8), p.steering());

  Arena arena(buffers.workspace);
  double* weight_rows = arena.take<double>(buffers.grad_weights ? weight_slots * p.weights() : 0);
  double* steering_rows = arena.take<double>(learn ? steering_slots * p.steering() : 0);
  const size_t partial_bytes = arena.used();
  Args a = make_args(plan, buffers);
  a.respond = learn || p.kind == Kind::kEnergy || p.reduce == Reduce::kOrientation;
  a.grad_responses = arena.take<char>(step.voxels() * voxel_bytes);
  if (learn) {
    a.grad_products = arena.take<char>(step.voxels() * voxel_bytes);
    a.cosets = arena.take<int16_t>(step.voxels() * filters);
  }
  if (!buffers.workspace) return arena.used();

  const Launcher launch = launcher(plan, stream);
  zero(weight_rows, partial_bytes, launch);
  zero(buffers.grad_input, p.batch * p.groups * p.channels * p.in_volume() * value_bytes(p), launch);
  each_box(p, step, [&](const Box& box) {
    a.box = box;
    const auto summing = [&](double* rows, int count) {
      Args copy = a;
      copy.partials = rows, copy.slots = count;
      return copy;
    };
    respond(plan, a, launch);
    if (learn) steering_gradient(summing(steering_rows, steering_slots), launch);
    if (buffers.grad_weights) {
      (plan.path == Path::kWide ? weight_gradient_wide : weight_gradient_narrow)(
          plan, summing(weight_rows, weight_slots), launch);
    }
    if (buffers.grad_input) input_gradient(plan, a, launch);
  });
  if (buffers.grad_weights) add_rows(weight_rows, weight_slots, p.weights(), buffers.grad_weights, launch);
  if (learn) add_rows(steering_rows, steering_slots, p.steering(), buffers.grad_steering, launch);
  return arena.used();
}

}  // namespace lri::cuda
