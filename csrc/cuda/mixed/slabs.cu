// Queues the launches and the products of a pass, slab by slab.
#include "cuda/mixed/rows.cuh"

namespace lri::cuda::mixed {
namespace {

template <class F>
void each_slab(const Problem& p, const Slab& largest, F&& f) {
  for (int64_t sample = 0; sample < p.batch; sample += largest.samples) {
    for (int d = 0; d < p.out[0]; d += largest.out[0].count) {
      for (int h = 0; h < p.out[1]; h += largest.out[1].count) {
        for (int w = 0; w < p.out[2]; w += largest.out[2].count) {
          Slab slab{sample, int(std::min<int64_t>(largest.samples, p.batch - sample)), {{d}, {h}, {w}}, {}};
          for (int a = 0; a < 3; ++a) {
            slab.out[a].count = std::min(largest.out[a].count, p.out[a] - slab.out[a].first);
            slab.in[a] = read_by(p, a, slab.out[a]);
          }
          f(slab);
        }
      }
    }
  }
}

Matrix take_matrix(const Plan& plan, const Buffers& buffers, Arena& arena) {
  const Problem& p = plan.problem;
  void* data = arena.take<char>(plan.matrix_size() * plan.element_bytes());
  return {p,
          buffers,
          plan.blocks,
          p.maps() * kFilters,
          p.parameters(),
          {Divisor::of(p.channels), Divisor::of(plan.blocks)},
          data};
}

Maps take_maps(const Plan& plan, Arena& arena, int samples, const Range* grid, int maps) {
  const int64_t voxel = plan.columns(maps),
                size = voxel * plan.problem.groups * samples * grid[0].count * grid[1].count * grid[2].count;
  return {arena.take<char>((size + voxel) * plan.element_bytes()), uint32_t(voxel), uint32_t(size)};
}

// Rows are as long as leaves enough blocks to fill the device: each row starts with columns that give no
// output.
void cut_tiles(Args& a, const Device& device, const Range* own) {
  for (int axis = 0; axis < 3; ++axis) a.own[axis] = own[axis].count;
  const auto rows = [&](int depth) { return round_up(a.own[0], depth) * round_up(a.own[1], kRows / depth); };
  // A square of rows shares most neighbours, but a flatter tile may leave fewer threads idle.
  for (a.tile[0] = 4; a.tile[0] > 1 && 8 * rows(a.tile[0] / 2) < 7 * rows(a.tile[0]);) a.tile[0] /= 2;
  a.tile[1] = kRows / a.tile[0];
  for (int longest = kLongestRow; longest >= kRun; longest /= 2) {
    a.tile[2] = round_up(ceil_div(std::max(a.own[2], 1), ceil_div(std::max(a.own[2], 1), longest)), kRun);
    for (int axis = 0; axis < 3; ++axis) a.tiles[axis] = ceil_div(a.own[axis], a.tile[axis]);
    if (2 * grid(a) >= 3 * device.processors) break;
  }
  const int counts[5] = {a.blocks, a.tiles[2], a.tiles[1], a.tiles[0], a.slab.samples};
  std::transform(counts, counts + 5, a.digits, Divisor::of);
}

// For the kernels that own outputs.
Args output_args(const Plan& plan, const Device& device, const Buffers& buffers, const Slab& slab) {
  Args a{plan.problem, buffers, Layout(plan.problem, true), slab, plan.blocks};
  for (int axis = 0; axis < 3; ++axis)
    a.reach[axis] = Reach::forward(a.p, axis, slab.out[axis].first, slab.in[axis]);
  a.volume = a.p.out_volume();
  cut_tiles(a, device, slab.out);
  return a;
}

// Of all samples of any slab.
int64_t most_tiles(const Plan& plan, const Device& device, const Slab& largest) {
  int64_t most = 0;
  each_slab(plan.problem, largest, [&](const Slab& slab) {
    most = std::max(most, sample_tiles(output_args(plan, device, {}, slab)) * slab.samples);
  });
  return most;
}

}  // namespace

void forward(const Plan& plan, const Device& device, const Buffers& buffers, Arena& arena, void* stream,
             const Multiply& multiply) {
  const Problem& p = plan.problem;
  Matrix matrix = take_matrix(plan, buffers, arena);
  const Maps maps = matrix.source = take_maps(plan, arena, plan.forward.samples, plan.forward.in, p.maps());
  double* partials = arena.take<double>(
      p.summed ? most_tiles(plan, device, plan.forward) * (kRows / 4) * p.sample_sums() : 0);
  if (arena.only_counts()) return;

  const Launcher launch = Launcher::on(device.index, device.shared_limit, stream);
  arrange(matrix, launch);
  if (p.summed) launch.zero(buffers.sums, p.batch * p.sample_sums() * sizeof(double));
  each_slab(p, plan.forward, [&](const Slab& slab) {
    Args a = output_args(plan, device, buffers, slab);
    a.source = maps, a.partials = partials, a.respond = true;
    const int64_t rows = sample_tiles(a) * (kRows / 4), size = p.summed * slab.samples * p.sample_sums();
    launch.zero(partials, rows * size * sizeof(double));
    if (slab.inputs()) multiply(Product::kMix, slab, matrix.data, maps.data);
    respond(a, launch);
    if (p.summed)
      add_rows(partials, rows, size, buffers.sums + slab.first_sample * p.sample_sums(), launch, true);
  });
}

// The maps' gradient takes the place of the maps. Slabs share their halos, so each adds to the input's
// gradient.
void backward(const Plan& plan, const Device& device, const Buffers& buffers, Arena& arena, void* stream,
              const Multiply& multiply) {
  const Problem& p = plan.problem;
  const Request& want = buffers.want;
  const Slab& largest = plan.backward;
  Matrix matrix = take_matrix(plan, buffers, arena);
  const Maps maps = matrix.source = take_maps(plan, arena, largest.samples, largest.in, p.maps());
  const Maps grads = matrix.target = take_maps(plan, arena, largest.samples, largest.out, p.responses());
  Matrix gradient = matrix;
  gradient.data = arena.take<char>(want.grad_weights * plan.matrix_size() * plan.element_bytes());
  void* partials = arena.take<double>(
      want.grad_steering ? most_tiles(plan, device, largest) * p.groups * plan.columns(p.responses()) : 0);
  if (arena.only_counts()) return;

  const Launcher launch = Launcher::on(device.index, device.shared_limit, stream);
  arrange(matrix, launch);
  bool whole = true;
  for (int a = 0; a < 3; ++a)
    whole &= largest.out[a].count == p.out[a] && read_by(p, a, largest.out[a]).count == p.in[a];
  if (want.grad_input && !whole)
    launch.zero(buffers.grad_input, p.batch * p.in_channels() * p.in_volume() * plan.element_bytes());
  gradient.partials = partials, gradient.first = true;
  each_slab(p, largest, [&](const Slab& slab) {
    if (!slab.inputs()) return;
    Args a = output_args(plan, device, buffers, slab);
    a.source = maps, a.target = grads, a.partials = partials, a.respond = want.responses(p);
    if (a.respond) multiply(Product::kMix, slab, matrix.data, maps.data);
    unpool(a, launch);
    gradient.rows = int(sample_tiles(a) * slab.samples);
    if (want.grad_input || want.grad_weights) {
      for (int axis = 0; axis < 3; ++axis)
        a.reach[axis] = Reach::transposed(p, axis, slab.in[axis].first, slab.out[axis]);
      cut_tiles(a, device, slab.in);
      a.source = grads, a.target = maps, a.shared = Layout(p, false), a.respond = true;
      spread(a, launch);
    }
    if (want.grad_weights) multiply(Product::kWeightGradient, slab, gradient.data, maps.data);
    if (want.grad_input)
      multiply(whole ? Product::kWholeGradient : Product::kInputGradient, slab, matrix.data, maps.data);
    if (want.grad_weights || want.grad_steering) collect(gradient, launch);
    gradient.first = false;
  });
  if (!gradient.first) return;  // or every window lay in the padding
  const int64_t filters = int64_t(p.groups) * p.filters * (p.dtype == Dtype::kFloat64 ? 8 : 4);
  launch.zero(buffers.grad_weights, want.grad_weights * filters * p.channels * p.parameters());
  launch.zero(buffers.grad_steering, want.grad_steering * filters * p.responses());
}

}  // namespace lri::cuda::mixed
