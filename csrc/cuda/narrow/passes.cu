// Lists the narrow passes, and plans their blocks.
#include <algorithm>

#include "common/winner.h"
#include "cuda/narrow/plan.h"

namespace lri::cuda::narrow {
namespace {

constexpr int kFirstCapability = 80, kMostChannels = 4, kSmallestFrame = 7;
constexpr int kPieceWords = sizeof(Piece) / sizeof(int32_t);
// Pieces differ in their work. With several blocks for each place on the device, the light ones fill the
// gaps.
constexpr int kPieceWaves = 6;
constexpr int64_t kTableBytes = 96 << 20, kMeansBytes = 16 << 20, kMostColumnBytes = 72 << 20;

// The least that holds the kernel in its middle, or 0.
int frame_of(const Problem& p) {
  const int longest = *std::max_element(p.kernel, p.kernel + 3);
  const bool alike = p.kernel[0] % 2 == p.kernel[1] % 2 && p.kernel[1] % 2 == p.kernel[2] % 2;
  return alike && longest <= kCrossedFrame ? std::max(longest, kSmallestFrame + 1 - longest % 2) : 0;
}

// A ball has fewer, since its corners are empty.
int most_pieces(const Problem& p) {
  const auto along = [&](int taps, int side) { return p.stride[0] * ceil_div(taps, p.stride[0] * side); };
  const auto folded = [&](int axis) { return along(ceil_div(p.kernel[axis], 2), kSide); };
  return frame_of(p) ? 1 : along(p.kernel[0], kPieceTaps) * folded(1) * folded(2);
}

int64_t all_columns(const Problem& p) {
  return p.batch * ceil_div(p.out[1], kSide) * ceil_div(p.out[2], kSide);
}

std::string why_not(const Problem& p, const Device& device) {
  const auto all = [](const int (&sides)[3], int value) { return std::count(sides, sides + 3, value) == 3; };
  if (device.capability < kFirstCapability) return "it needs a GPU of compute capability 8.0 or later";
  if (p.dtype == Dtype::kFloat64) return "it doesn't take float64";
  if (p.family != Family::kHarmonic || p.keeps == Keeps::kChoice) return "it takes only S-LRI, SSE and SSB";
  if (p.degree != 2 && p.degree != 3) return "it takes only degrees 2 and 3";
  if (p.groups != 1 || !all(p.dilation, 1)) return "it takes neither groups nor dilation";
  if (!all(p.stride, 1) && !all(p.stride, 2)) return "it takes only a stride of 1 or of 2, along all axes";
  if (p.channels > kMostChannels)
    return "it takes at most " + std::to_string(kMostChannels) + " input channels";
  if (std::max({p.in_volume(), p.out_volume(), all_columns(p) * p.out[0]}) > INT32_MAX / 2)
    return "the batch or the volume is too large for its indices";
  return "";
}

Harmonic harmonic(int j) {
  const Term term = harmonic_term(std::max(j, 0));
  return {int8_t(j), int8_t(term.degree), int8_t(term.parity)};
}

// All that follows from the problem and the number of its pieces.
Args shape_of(const Problem& p, Direction direction, int pieces) {
  Args a{p};
  a.backward = direction == Direction::kBackward, a.frame = frame_of(p);
  a.pieces = pieces, a.laps = p.channels * pieces;
  for (int axis = 1; axis < 3; ++axis) a.first[axis - 1] = -p.padding[axis] - (a.frame - p.kernel[axis]) / 2;
  a.across[0] = ceil_div(p.out[1], kSide), a.across[1] = ceil_div(p.out[2], kSide);
  a.all_outputs = uint32_t(p.batch * p.outputs * p.out_volume());
  a.last_code = 2 * p.orientations(), a.sample_sums = int(p.sample_sums());
  a.in_plane = p.in[1] * p.in[2], a.out_plane = p.out[1] * p.out[2], a.out_volume = uint32_t(p.out_volume());
  a.step_planes = p.filters > 2 ? 1 : 2;
  a.taps = (a.frame ? p.kernel[0] : kPieceTaps) + (a.step_planes - 1) * a.walk_stride();
  a.tap_cells = all_pairs(p.degree) + (a.frame == kCrossedFrame ? first_pair(p.degree, 2) : 0);
  a.windows_at = a.table_bytes = a.taps * a.tap_cells * kWarpCell;
  a.sums_at = a.windows_at + kWarps * (kWindowBytes + sizeof(Tile));
  a.lane_sums = a.backward ? (p.steered() ? p.responses() : 0)
                : p.summed ? 1 + kMeanSums * p.filter_outputs
                           : 0;
  for (int k = 0; k < 2 * all_pairs(p.degree); ++k)
    a.paired[k] = harmonic(harmonic_in_pair(p.degree, k / 2, k % 2));
  const int each = kColumns / octet_filters(p.degree);
  for (int part = 0; part < kParts; ++part) {
    for (int k = 0; k < kOctets * kColumns; ++k) {
      const int octet = k / kColumns, n = k % kColumns / octet_filters(p.degree), even = even_octets(part);
      const int j =
          octet < even ? in_class(p.degree, 2 * part, octet * each + n) : in_class(p.degree, 2 * part + 1, n);
      a.in_octets[part][octet][k % kColumns] = harmonic(octet > even ? -1 : j);
    }
  }
  return a;
}

int64_t weight_bytes(const Args& a) { return int64_t(a.filter_groups()) * a.laps * a.table_bytes; }
int64_t profiles_size(const Problem& p, int64_t blocks) { return blocks * p.knots * kOctets * kColumns; }
int64_t column_stash_bytes(const Problem& p) {
  return p.steered() ? 0 : int64_t(p.filters) * p.out[0] * p.responses() * kSide * kSide * sizeof(float);
}

template <Direction kDirection>
class NarrowPass final : public Pass {
 public:
  static Assessment assess(const Problem& p, const Device& device) {
    if (const std::string refusal = why_not(p, device); !refusal.empty()) return {refusal};
    const Args a = shape_of(p, kDirection, most_pieces(p));
    const int64_t profiles = a.backward ? profiles_size(p, int64_t(a.pieces) * a.parts()) : 0;
    Assessment result;
    if (weight_bytes(a) + 4 * (a.steering_size() + profiles) > kTableBytes ||
        (a.backward && column_stash_bytes(p) > kMostColumnBytes))
      result = Assessment::no_room("for so many filters, the narrow kernels need too much scratch memory");
    result.facts = {{"frame", int64_t(a.frame)},
                    {"group_filters", int64_t(a.group_filters())},
                    {"octet_filters", int64_t(octet_filters(p.degree))},
                    {"tile_planes", int64_t(tile_planes(a))},
                    {"shifted_taps", int64_t((a.step_planes - 1) * a.walk_stride())},
                    {"tap_products", int64_t(a.tap_cells)}};
    return result;
  }

  NarrowPass(const Problem& p, const Device& device, const Resources& resources)
      : a_(shape_of(p, kDirection, frame_of(p) ? 1 : resources.size_of("pieces") / kPieceWords)),
        device_(device) {
    const auto reals = [&](const char* name, int64_t size) {
      return static_cast<const float*>(resources.reals(name, Dtype::kFloat32, size));
    };
    a_.basis = reals("basis", int64_t(p.knots) * p.responses() * a_.basis_size()),
    a_.bound = reals("bound", 1);
    a_.field =
        resources.integers("field", a_.frame ? p.kernel[0] * p.kernel[1] : a_.pieces * kPieceTaps * kSide);
    if (!a_.frame) a_.piece_list = resources.integers("pieces", a_.pieces * kPieceWords);
    if (p.steered())
      a_.wigner = reals("wigner", round_up(p.cosets, kWarp) * padded(wigner_entries(p.degree)));

    const int64_t columns = all_columns(p), stashed = a_.backward ? column_stash_bytes(p) : 0;
    const int64_t most =
        stashed ? std::max<int64_t>(resources.constant("scratch_bytes") / stashed, 1) : columns;
    slab_columns_ = uint32_t(ceil_div(columns, ceil_div(columns, most)));
    const int64_t row_bytes = kWarps * p.batch * p.sample_sums() * int64_t(sizeof(double));
    responding_ = tiling(tile_planes(a_), a_.filter_groups(), 1,
                         p.summed && !a_.backward ? kMeansBytes / row_bytes : INT32_MAX);
    if (a_.backward) correlating_ = correlating();
  }

  size_t bytes() const override { return sizeof *this; }

  void run(const Call& call) const override {
    Args a = a_;
    a.b = call.buffers;
    if (a.b.want.grad_input) throw std::invalid_argument("the narrow pass gives no gradient of the input");
    const auto source = [](const void* data, int bytes, bool brain = false) {
      return Source{static_cast<const char*>(data), bytes, brain};
    };
    const bool brain = a.p.dtype == Dtype::kBFloat16;
    a.input = source(a.b.input, bytes_of(a.p.dtype), brain),
    a.winners = source(a.b.winner, winner_bytes(a.p.orientations()));
    a.mask = source(a.b.mask, !a.p.masked ? 0 : a.b.boolean_mask ? 1 : 4);
    a.upstream = a.p.summed ? a.mask : source(a.b.grad_output, bytes_of(a.p.dtype), brain);
    a.weights = call.arena.take<char>(weight_bytes(a));
    a.unscales = call.arena.take<float>(a.filter_groups() * kGroupFilters);
    a.steering = call.arena.take<float>(a.steering_size());
    a.backward ? backward(a, call) : forward(a, call);
  }

 private:
  // It doesn't depend on the batch, and so neither do the scales that a sample gets.
  static int tile_planes(const Args& a) {
    const int tiles =
        ceil_div(a.p.out[0], steps_of(a.p.degree, a.walk_stride(), a.p.steered()) * a.step_planes);
    return round_up(ceil_div(a.p.out[0], tiles), a.step_planes);
  }

  Tiling tiling(int planes, int groups, int waves, int64_t most_sharers = INT32_MAX) const {
    const uint32_t count = slab_columns_ * ceil_div(a_.p.out[0], planes);
    const int64_t sharers =
        std::min<int64_t>({ceil_div<int64_t>(count, kWarps),
                           waves * device_.processors * kResidentBlocks / groups, most_sharers});
    return {0, slab_columns_, count, planes, groups, int(std::max<int64_t>(sharers, 1))};
  }

  // Cuts D so that the slowest warp ends soonest.
  Tiling correlating() const {
    const Problem& p = a_.p;
    Tiling best{};
    int64_t shortest = INT64_MAX;
    for (int planes = p.out[0]; planes > 0; planes -= 1 + planes / 32) {
      const Tiling each = tiling(planes, a_.pieces * a_.parts(), a_.frame ? 1 : kPieceWaves);
      const int64_t time = int64_t(ceil_div<uint32_t>(each.count, each.sharers * kWarps)) *
                           (planes * a_.walk_stride() + (a_.frame ? a_.frame : kPieceTaps));
      if (time < shortest) shortest = time, best = each;
    }
    return best;
  }

  void forward(Args& a, const Call& call) const {
    const int64_t rows = responding_.sharers * kWarps, size = a.p.summed ? a.p.batch * a.p.sample_sums() : 0;
    a.means = call.arena.take<double>(rows * size);
    if (call.arena.only_counts()) return;
    const Launcher launch = Launcher::on(device_, call.stream);
    launch.zero(a.means, rows * size * sizeof(double));
    a.tiling = responding_;
    arrange(a, launch), respond(a, launch);
    add_rows(a.means, rows, size, a.b.sums, launch);
  }

  void backward(Args& a, const Call& call) const {
    const Problem& p = a.p;
    a.turned_rows = p.steered() ? responding_.sharers * kWarps : 0;
    a.turned = call.arena.take<float>(a.turned_rows * p.coefficients_size());
    a.stash = reinterpret_cast<float*>(call.arena.take<char>(slab_columns_ * column_stash_bytes(p)));
    a.profiles = call.arena.take<float>(profiles_size(p, correlating_.blocks()));
    if (call.arena.only_counts()) return;
    const Launcher launch = Launcher::on(device_, call.stream);
    arrange(a, launch);
    for (uint32_t first = 0; first < all_columns(p); first += slab_columns_) {
      const auto on_slab = [&](Tiling tiling) {
        const uint32_t columns = std::min<uint32_t>(slab_columns_, all_columns(p) - first);
        tiling.first_column = first, tiling.count = tiling.count / slab_columns_ * columns,
        tiling.columns = columns;
        return tiling;
      };
      a.tiling = on_slab(responding_), respond(a, launch);
      a.tiling = on_slab(correlating_);
      if (a.b.want.grad_weight) correlate(a, launch);
    }
    collect(a, launch);
  }

  Args a_;
  const Device device_;
  uint32_t slab_columns_;
  Tiling responding_, correlating_ = {};
};

const BothDirections<NarrowPass> kNarrow(Backend::kCuda, "narrow");

}  // namespace
}  // namespace lri::cuda::narrow
