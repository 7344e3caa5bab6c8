// Lists the tensor-core passes, and plans their blocks.
#include <algorithm>
#include <optional>

#include "cuda/tensor_cores/plan.h"

namespace lri::cuda::tensor_cores {
namespace {

constexpr int kFirstCapability = 80;
constexpr int kMostChannels = 128,
              kMostFilters = 256;           // wider layers are mostly matrix products, so cuBLAS wins
constexpr int kMostWarps = kBlock / kWarp;  // on one multiprocessor, by their registers
constexpr int kReservedShared = 1024;       // what the system takes for each block

std::string why_not(const Problem& p, const Device& device) {
  const auto all = [](const int (&sides)[3], int value) { return std::count(sides, sides + 3, value) == 3; };
  if (device.capability < kFirstCapability) return "it needs a GPU of compute capability 8.0 or later";
  if (bytes_of(p.dtype) != 2) return "it takes only float16 and bfloat16";
  if (!p.steered() || p.keeps != Keeps::kWinner || p.summed) return "it takes only the maps of S-LRI";
  const bool has_size = p.kernel[1] == 3 && p.kernel[2] == 3 && (p.kernel[0] == 3 || is_flat(p));
  if (!has_size || p.ball || p.knots != kKnots || p.degree != kDegrees - 1 || !p.right_angles)
    return "it takes only size 3 or (1, 3, 3), degree 2 and 24 rotations";
  if (p.groups != 1 || !all(p.dilation, 1)) return "it takes neither groups nor dilation";
  const bool in_plane = p.stride[0] == 1 && p.stride[1] <= 2 && p.stride[2] == p.stride[1];
  if (!in_plane && (is_flat(p) || !all(p.stride, 2)))
    return "it takes only a stride of 1 or (1, 2, 2), or of 2 at size 3";
  if (int64_t(p.in[1]) * p.in[2] * p.channels > INT32_MAX)
    return "a plane of the input has 2^31 values or more";
  if (p.channels > kMostChannels || p.filters > kMostFilters)
    return "it takes at most " + std::to_string(kMostChannels) + " input channels and " +
           std::to_string(kMostFilters) + " filters";
  return "";
}

int resident_blocks(int warps, int bytes, const Device& device) {
  return std::min(kMostWarps / warps, (device.shared_limit + kReservedShared) / (bytes + kReservedShared));
}

int resident_warps(const RespondLayout& layout, const Device& device) {
  return layout.warps() * resident_blocks(layout.warps(), layout.bytes, device);
}

// The first of the shapes that keep most warps on a multiprocessor. Two teams share the staged input, and two
// small blocks overlap their products with their pooling.
RespondLayout respond_layout(const Problem& p, const Device& device) {
  std::optional<RespondLayout> best;
  constexpr int kShapes[][2] = {{4, 2}, {4, 1}, {8, 1}, {2, 2}, {2, 1}, {1, 2}, {1, 1}};
  for (const auto& [rows, teams] : kShapes) {
    if (ceil_div(p.filters, kFilters) % teams) continue;
    const auto layout = RespondLayout::of(p, rows, teams);
    if (!best || !resident_warps(*best, device) ||
        resident_warps(layout, device) > resident_warps(*best, device))
      best = layout;
  }
  return *best;
}

SpreadShape spread_shape(const Problem& p, const Device& device) {
  if (p.stride[1] == 2) {
    using L = StridedLayout;
    const int teams = p.filters > L::kTeamFilters && L::bytes(2) <= device.shared_limit ? 2 : 1;
    return {teams * L::kTeamFilters, L::kChannels, L::kMaps, teams * L::kTeamWarps * kWarp, L::bytes(teams)};
  }
  using Narrow = SpreadLayout<32>;
  using Wide = SpreadLayout<64>;
  if (p.channels > 32 && Wide::kBytes <= device.shared_limit)
    return {kFilters, 64, Wide::kMaps, kBlock, Wide::kBytes};
  return {kFilters, 32, Narrow::kMaps, kBlock, Narrow::kBytes};
}

// Cuts D so that the slowest block ends soonest. Each tile costs `start` planes more than it has.
Tiling cut_tiles(const Problem& p, const int (&sides)[3], int rows, int groups, int blocks, int start) {
  Tiling t{{sides[0], sides[1], sides[2]}, {1, ceil_div(sides[1], rows), ceil_div(sides[2], kRun)}};
  const int64_t columns = p.batch * t.tiles[1] * t.tiles[2], sharers = std::max(blocks / groups, 1);
  int64_t shortest = INT64_MAX;
  for (int pieces = 1; pieces <= std::min<int64_t>(sides[0], sharers); ++pieces) {
    const int planes = ceil_div(sides[0], pieces);
    const int64_t time = ceil_div(columns * ceil_div(sides[0], planes), sharers) * (planes + start);
    if (time < shortest) shortest = time, t.planes = planes;
  }
  t.tiles[0] = ceil_div(sides[0], t.planes);
  if (columns * t.tiles[0] > INT32_MAX)
    throw std::length_error("lri-cuda: the batch is too large for one launch");
  t.count = int(columns * t.tiles[0]), t.groups = groups,
  t.sharers = int(std::min<int64_t>(sharers, t.count));
  return t;
}

bool is_aligned(const void* pointer, int bytes) { return reinterpret_cast<uintptr_t>(pointer) % bytes == 0; }

// `strides` count elements. Cells of voxels must start where the tiles do.
Input describe(const Problem& p, const void* data, const int64_t* strides, int first_voxel) {
  const int64_t sizes[5] = {p.batch, p.channels, p.in[0], p.in[1], p.in[2]};
  int64_t bytes[5];
  for (int axis = 0; axis < 5; ++axis) bytes[axis] = sizes[axis] > 1 ? 2 * strides[axis] : 0;
  if (std::max(bytes[1], (sizes[3] - 1) * bytes[3] + (sizes[4] - 1) * bytes[4]) > UINT32_MAX)
    throw std::invalid_argument("input's strides are too large for this pass");
  const auto has_cells = [&](int inner) {
    bool whole = bytes[inner] == 2 && sizes[inner] % kChunk == 0 && is_aligned(data, kCell);
    for (int axis = 0; axis < 5; ++axis) whole &= axis == inner || bytes[axis] % kCell == 0;
    return whole;
  };
  const auto cells = has_cells(1)                   ? Input::kOfChannels
                     : has_cells(4) && !first_voxel ? Input::kOfVoxels
                                                    : Input::kNone;
  return {static_cast<char*>(const_cast<void*>(data)),
          bytes[0],
          bytes[2],
          uint32_t(bytes[1]),
          uint32_t(bytes[3]),
          uint32_t(bytes[4]),
          cells};
}

class TensorCorePass : public Pass {
 public:
  // The backward pass is refused wherever the forward pass is, even if the coefficients' gradient isn't
  // wanted.
  static Assessment assess(const Problem& p, const Device& device) {
    if (const std::string refusal = why_not(p, device); !refusal.empty()) return {refusal};
    const RespondLayout layout = respond_layout(p, device);
    const SpreadShape shape = spread_shape(p, device);
    const bool fits = std::max(layout.bytes, shape.bytes) <= device.shared_limit;
    Assessment result;
    if (!fits) {
      result =
          Assessment::no_room("for so many channels, the tensor-core kernels need more than this GPU's " +
                              std::to_string(device.shared_limit / 1024) + " kB of shared memory");
    }
    // What doesn't fit is priced as if it did, so that the user is told if it would have won.
    result.facts = {{"rows", int64_t(layout.rows)},
                    {"warps", int64_t(fits ? resident_warps(layout, device) : kMostWarps)},
                    {"spread_filters", int64_t(shape.filters)},
                    {"spread_channels", int64_t(shape.channels)},
                    {"spread_warps", int64_t(shape.threads / kWarp)}};
    return result;
  }

  size_t bytes() const override { return sizeof *this; }
  bool takes_any_strides() const override { return true; }

 protected:
  TensorCorePass(const Problem& p, const Device& device)
      : p_(p), device_(device), layout_(respond_layout(p, device)) {
    const int blocks = device.processors * resident_blocks(layout_.warps(), layout_.bytes, device);
    tiling_ = cut_tiles(p, p.out, layout_.rows, ceil_div(p.filters, layout_.teams * kFilters), blocks, 1);
  }

  // `values` is the output or its gradient.
  Common common(const Buffers& b, const Tiling& tiling, const void* values, int first_voxel) const {
    Common a{p_, b, describe(p_, b.input, b.input_strides, first_voxel), tiling};
    for (int axis = 0; axis < 3; ++axis)
      a.read[axis] = std::clamp((p_.out[axis] - 1) * p_.stride[axis] + p_.kernel[axis] - p_.padding[axis], 0,
                                p_.in[axis]);
    if (a.input.cells == Input::kOfVoxels && a.read[2] % kChunk) a.input.cells = Input::kNone;
    a.out_plane = p_.out[1] * p_.out[2], a.out_volume = uint32_t(p_.out_volume());
    a.aligned = p_.out[2] % 4 == 0 && is_aligned(values, 8) && is_aligned(b.winner, 4);
    return a;
  }

  RespondArgs respond_args(const Buffers& b, const void* values, float* partials) const {
    RespondArgs a{common(b, tiling_, values, 0), layout_, false, partials};
    const Input& x = a.input;
    a.paired = x.voxel == 2 && a.read[2] % 2 == 0 && is_aligned(x.data, 4) &&
               (x.sample | x.channel | x.plane | x.row) % 4 == 0;
    return a;
  }

  const Problem p_;
  const Device device_;
  const RespondLayout layout_;
  Tiling tiling_;  // of the kernels that compute the responses
};

struct Forward final : TensorCorePass {
  Forward(const Problem& p, const Device& device, const Resources&) : TensorCorePass(p, device) {}

  void run(const Call& call) const override {
    if (call.arena.only_counts()) return;
    forward(respond_args(call.buffers, call.buffers.output, nullptr), Launcher::on(device_, call.stream));
  }
};

class Backward final : public TensorCorePass {
 public:
  Backward(const Problem& p, const Device& device, const Resources&) : TensorCorePass(p, device) {
    const bool strided = p.stride[1] == 2;
    spread_.shape = spread_shape(p, device);
    spread_.plane_step = strided && !is_flat(p) ? 2 / p.stride[0] : 1;
    int sides[3];
    for (int axis = 0; axis < 3; ++axis) {
      // The window of output o has its centre at o * stride + reach - padding. With a stride, a tile also
      // owns the input before each centre along D, and the one after it along H and W.
      const int reach = p.kernel[axis] / 2, between = p.stride[axis] == 2 && p.padding[axis] % 2 == 0;
      const int first = axis ? -between : between;
      spread_.first_input[axis] = first,
      spread_.first_output[axis] = (first + p.padding[axis] - reach) / p.stride[axis];
      sides[axis] = strided && reach ? ceil_div(p.in[axis] - first + !axis, 2) : p.in[axis];
    }
    const int blocks =
        device.processors * resident_blocks(spread_.shape.threads / kWarp, spread_.shape.bytes, device);
    spread_.tiling =
        cut_tiles(p, sides, strided ? StridedLayout::kRows : SpreadLayout<32>::kRows,
                  ceil_div(p.channels, spread_.shape.channels), blocks, strided || is_flat(p) ? 1 : 2);
  }

  size_t bytes() const override { return sizeof *this; }

  void run(const Call& call) const override {
    const Buffers& b = call.buffers;
    // The round coefficient is a part of the weights, so its gradient follows from theirs.
    const bool parameters = b.want.grad_weight || b.want.grad_coefficients;
    const bool is_stem = p_.channels <= kChunk && !b.want.grad_input;
    CollectArgs sums{
        {p_, b}, nullptr, spread_.shape, spread_.plane_step * spread_.tiling.sharers, spread_.tiling.groups};
    sums.turned_rows = tiling_.sharers * layout_.rows, sums.turned_filters = round_up(p_.filters, kFilters);
    if (is_stem) sums.shape = {kFilters, kChunk, SpreadLayout<32>::kMaps}, sums.sharers = sums.turned_rows;
    const int64_t filter_sums = int64_t(sums.sharers) * sums.groups * sums.shape.maps * sums.shape.channels;
    float* const weights =
        call.arena.take<float>(parameters ? round_up(p_.filters, sums.shape.filters) * filter_sums : 0);
    float* const turned = call.arena.take<float>(
        b.want.grad_coefficients ? sums.turned_rows * sums.turned_filters * kTurnedSums : 0);
    uint32_t* const sizes = call.arena.take<uint32_t>(kSizeParts);
    if (call.arena.only_counts()) return;

    const Launcher launch = Launcher::on(device_, call.stream);
    SpreadArgs a = spread_;
    static_cast<Common&>(a) = common(b, a.tiling, b.grad_output, a.first_input[2]);
    a.aligned &= a.first_output[2] % 4 == 0 && p_.filters % kChunk == 0;
    a.input_gradient = describe_input_gradient(b), a.sizes = sizes,
    a.partials = parameters ? weights : nullptr;
    if (p_.dtype == Dtype::kFloat16) find_sizes(a, launch);
    if (b.want.grad_coefficients) turn_back(respond_args(b, b.grad_output, turned), launch);
    if (is_stem) stem({respond_args(b, b.grad_output, weights), sizes}, launch);
    if (!is_stem) spread_all(a, launch);
    sums.weights = weights, sums.turned = turned;
    if (parameters) collect(sums, launch);
  }

 private:
  void spread_all(SpreadArgs a, Launcher launch) const {
    for (; a.first_filter < p_.filters; a.first_filter += a.shape.filters) {
      for (int phase = 0; phase < a.plane_step; ++phase) {
        a.first_input[0] = spread_.first_input[0] + phase,
        a.first_output[0] = spread_.first_output[0] + phase;
        p_.stride[1] == 1 ? spread(a, launch) : spread_strided(a, launch);
        a.adds = true;
        if (a.partials) a.partials += a.tiling.blocks() * a.shape.maps * a.shape.filters * a.shape.channels;
      }
    }
  }

  Input describe_input_gradient(const Buffers& b) const {
    const int64_t voxel = b.channels_last_gradient ? p_.channels : 1;
    const int64_t strides[5] = {p_.channels * p_.in_volume(), b.channels_last_gradient ? 1 : p_.in_volume(),
                                voxel * p_.in[1] * p_.in[2], voxel * p_.in[2], voxel};
    return describe(p_, b.grad_input, strides, spread_.first_input[2]);
  }

  SpreadArgs spread_ = {};
};

const Registration<Forward> kForward(Backend::kCuda, Direction::kForward, "tensor_cores");
const Registration<Backward> kBackward(Backend::kCuda, Direction::kBackward, "tensor_cores");

}  // namespace
}  // namespace lri::cuda::tensor_cores
