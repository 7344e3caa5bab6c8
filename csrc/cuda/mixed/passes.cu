// Lists the mixed passes of CUDA. Each has named steps, between which its Python file runs the matrix
// products.
#include "cuda/mixed/rows.cuh"

namespace lri::cuda::mixed {
namespace {

std::vector<Slab> cut_slabs(const MixedProblem& p, const Slab& largest) {
  std::vector<Slab> slabs;
  for (int64_t sample = 0; sample < p.batch; sample += largest.samples) {
    for (int d = 0; d < p.out[0]; d += largest.out[0].count) {
      for (int h = 0; h < p.out[1]; h += largest.out[1].count) {
        for (int w = 0; w < p.out[2]; w += largest.out[2].count) {
          Slab slab{sample, int(std::min<int64_t>(largest.samples, p.batch - sample)), {{d}, {h}, {w}}, {}};
          for (int a = 0; a < 3; ++a) {
            slab.out[a].count = std::min(largest.out[a].count, p.out[a] - slab.out[a].first);
            slab.in[a] = read_by(p, a, slab.out[a]);
          }
          slabs.push_back(slab);
        }
      }
    }
  }
  return slabs;
}

Maps take_maps(const Plan& plan, Arena& arena, int samples, const Range* grid, int maps) {
  const int64_t voxel = plan.columns(maps),
                size = voxel * plan.problem.groups * samples * grid[0].count * grid[1].count * grid[2].count;
  return {arena.take(plan.problem.dtype, size + voxel), uint32_t(voxel), uint32_t(size)};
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

class MixedPass : public Pass {
 public:
  static Assessment assess(const Problem& p, const Device& device) {
    const Plan plan(p);
    Assessment result = assess_plan(plan, device.shared_limit);
    result.facts = {{"slides", int64_t(slides(plan.problem))},
                    {"filter_block", int64_t(kFilters)},
                    {"depthwise", int64_t(plan.depthwise)}};
    return result;
  }

  size_t bytes() const override { return sizeof *this + slabs_.size() * sizeof(Slab); }
  bool takes_any_strides() const override { return true; }

  // Where the products' operands lie in the workspace, in elements, and the box of the input that each slab
  // reads.
  Facts facts() const override {
    Arena arena = Arena::counting();
    const Workspace w = take_workspace({}, arena);
    const auto offset = [&](const void* at) {
      return int64_t(reinterpret_cast<uintptr_t>(at) / plan_.element_bytes());
    };
    std::vector<int64_t> corners, sizes;  // along the samples, D, H and W
    for (const Slab& slab : slabs_) {
      corners.insert(corners.end(),
                     {slab.first_sample, slab.in[0].first, slab.in[1].first, slab.in[2].first});
      sizes.insert(sizes.end(), {slab.samples, slab.in[0].count, slab.in[1].count, slab.in[2].count});
    }
    return {{"matrix", offset(w.matrix.data)},
            {"mixing_matrix", offset(plan_.scaled() ? w.matrix.scaled : w.matrix.data)},
            {"maps", offset(w.matrix.source.data)},
            {"matrix_gradient", offset(w.gradient)},
            {"columns", plan_.columns(p_.maps())},
            {"filter_block", int64_t(kFilters)},
            {"depthwise", int64_t(plan_.depthwise)},
            {"overwrites_input_gradient", int64_t(whole_samples())},
            {"corners", corners},
            {"sizes", sizes}};
  }

 protected:
  MixedPass(const Problem& p, const Device& device, const Resources& resources, bool backward)
      : plan_(p),
        device_(device),
        tables_(MixedTables::read(p, resources)),
        backward_(backward),
        largest_(largest_slab(plan_, backward, resources)) {
    for (const Slab& slab : cut_slabs(p_, largest_)) {
      if (backward && !slab.inputs()) continue;  // its windows lie in the padding, so no gradient leaves it
      slabs_.push_back(slab);
      most_tiles_ = std::max(most_tiles_, sample_tiles(output_args({}, slab)) * slab.samples);
    }
  }

  struct Workspace {
    Matrix matrix;  // its `source` holds the maps or their gradient, and its `target` the responses' gradient
    void* gradient;  // of the matrix
    void* partials;  // of the sums over space, or of the coefficients' gradient
  };

  // No piece but the last depends on what is wanted for its place, so `facts` holds for every call.
  Workspace take_workspace(const Buffers& buffers, Arena& arena) const {
    Matrix matrix{p_,
                  {buffers, tables_},
                  plan_.blocks,
                  p_.maps() * kFilters,
                  p_.parameters(),
                  {Divisor::of(p_.channels), Divisor::of(plan_.blocks)}};
    matrix.data = arena.take(p_.dtype, plan_.matrix_size());
    if (plan_.scaled()) {
      matrix.headroom = arena.take<float>(p_.groups * plan_.columns(1));
      matrix.scaled = arena.take(p_.dtype, plan_.matrix_size());
    }
    matrix.source = take_maps(plan_, arena, largest_.samples, largest_.in, p_.maps());
    if (backward_) matrix.target = take_maps(plan_, arena, largest_.samples, largest_.out, p_.responses());
    void* const gradient = arena.take(p_.dtype, buffers.want.grad_weight ? plan_.matrix_size() : 0);
    int64_t partials = 0;  // of one tile
    if (buffers.want.grad_coefficients) partials = p_.groups * plan_.columns(p_.responses());
    if (!backward_ && p_.summed) partials = kRows / 4 * p_.sample_sums();
    return {matrix, gradient, arena.take<double>(most_tiles_ * partials)};
  }

  // The arguments of a kernel whose blocks own outputs.
  Args output_args(const Workspace& w, const Slab& slab) const {
    Args a{p_, w.matrix.b, Layout(p_, true), slab, plan_.blocks, w.matrix.source, w.matrix.target};
    for (int axis = 0; axis < 3; ++axis)
      a.reach[axis] = Reach::forward(p_, axis, slab.out[axis].first, slab.in[axis]);
    a.volume = p_.out_volume(), a.headroom = w.matrix.headroom, a.partials = w.partials;
    cut_tiles(a, device_, slab.out);
    return a;
  }

  // Whether each input voxel lies in exactly one slab. Otherwise slabs share their halos, or leave voxels
  // out.
  bool whole_samples() const {
    for (int a = 0; a < 3; ++a) {
      if (largest_.out[a].count != p_.out[a] || read_by(p_, a, largest_.out[a]).count != p_.in[a])
        return false;
    }
    return true;
  }

  const Plan plan_;
  const MixedProblem& p_ = plan_.problem;
  const Device device_;
  const MixedTables tables_;
  const bool backward_;
  const Slab largest_;
  std::vector<Slab> slabs_;
  int64_t most_tiles_ = 0;  // of any slab
};

// "start" comes first. Then, for each slab, "pool" follows the product that mixes its maps.
struct Forward final : MixedPass {
  Forward(const Problem& p, const Device& device, const Resources& resources)
      : MixedPass(p, device, resources, false) {}

  void run(const Call& call) const override {
    const Workspace w = take_workspace(call.buffers, call.arena);
    if (call.arena.only_counts()) return;
    const Launcher launch = Launcher::on(device_, call.stream);
    if (call.step == "start") return start(w, launch);
    if (call.step == "pool") return pool(w, slabs_.at(call.slab), launch);
    throw std::invalid_argument("there is no step named '" + call.step + "'");
  }

  void start(const Workspace& w, Launcher launch) const {
    arrange(w.matrix, launch);
    if (p_.summed) launch.zero(w.matrix.b.sums, p_.batch * p_.sample_sums() * sizeof(double));
  }

  void pool(const Workspace& w, const Slab& slab, Launcher launch) const {
    Args a = output_args(w, slab);
    a.respond = true;
    if (!p_.summed) return forward(a, launch);
    const int64_t rows = sample_tiles(a) * (kRows / 4), size = slab.samples * p_.sample_sums();
    launch.zero(w.partials, rows * size * sizeof(double));
    forward(a, launch);
    add_rows(static_cast<double*>(w.partials), rows, size, a.b.sums + slab.first_sample * p_.sample_sums(),
             launch, true);
  }
};

// "start" comes first. Then, for each slab, "backpropagate" replaces its maps with their gradient, and
// "collect" follows the products that take that gradient to the matrix and to the input.
struct Backward final : MixedPass {
  Backward(const Problem& p, const Device& device, const Resources& resources)
      : MixedPass(p, device, resources, true) {}

  void run(const Call& call) const override {
    const Workspace w = take_workspace(call.buffers, call.arena);
    if (call.arena.only_counts()) return;
    const Launcher launch = Launcher::on(device_, call.stream);
    if (call.step == "start") return start(w, launch);
    if (call.step == "backpropagate") return backpropagate(w, slabs_.at(call.slab), launch);
    if (call.step == "collect") return collect_slab(w, call.slab, launch);
    throw std::invalid_argument("there is no step named '" + call.step + "'");
  }

  void start(const Workspace& w, Launcher launch) const {
    const Buffers& b = w.matrix.b;
    arrange(w.matrix, launch);
    if (b.want.grad_input && !whole_samples()) {
      const int64_t channels = plan_.depthwise ? p_.filters : p_.in_channels();
      launch.zero(b.grad_input, p_.batch * channels * p_.in_volume() * plan_.element_bytes());
    }
    if (!slabs_.empty()) return;
    // Every window lies in the padding, so nothing will be collected.
    if (b.want.grad_weight) launch.zero(b.grad_weight, p_.weight_size() * sizeof(float));
    if (b.want.grad_coefficients) launch.zero(b.grad_coefficients, p_.coefficients_size() * sizeof(float));
  }

  void backpropagate(const Workspace& w, const Slab& slab, Launcher launch) const {
    Args a = output_args(w, slab);
    a.respond = a.b.want.responses(p_);
    pool_backward(a, launch);
    if (!a.b.want.grad_input && !a.b.want.grad_weight) return;
    for (int axis = 0; axis < 3; ++axis)
      a.reach[axis] = Reach::transposed(p_, axis, slab.in[axis].first, slab.out[axis]);
    cut_tiles(a, device_, slab.in);
    std::swap(a.source, a.target);
    a.shared = Layout(p_, false), a.respond = true;
    stencil_backward(a, launch);
  }

  void collect_slab(const Workspace& w, size_t index, Launcher launch) const {
    Matrix gradient = w.matrix;
    if (!gradient.b.want.grad_weight && !gradient.b.want.grad_coefficients) return;
    const Slab& slab = slabs_.at(index);
    gradient.data = w.gradient, gradient.partials = w.partials, gradient.first = index == 0;
    gradient.rows = int(sample_tiles(output_args(w, slab)) * slab.samples);
    collect(gradient, launch);
  }
};

const Registration<Forward> kForward(Backend::kCuda, Direction::kForward, "mixed");
const Registration<Backward> kBackward(Backend::kCuda, Direction::kBackward, "mixed");

}  // namespace
}  // namespace lri::cuda::mixed
