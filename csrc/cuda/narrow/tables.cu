// The two small kernels: from the parameters to the tables that the others read, and from their sums to the
// gradients.
#include "cuda/narrow/halves.cuh"

namespace lri::cuda::narrow {
namespace {

using WeightScale = Scale<13>;

LRI_DEVICE const float* profile_of(const Args& a, int filter, int channel, int degree) {
  const int64_t pair = int64_t(filter) * a.p.channels + channel;
  return static_cast<const float*>(a.b.weight) +
         (pair * a.p.profiles + min(degree, a.p.profiles - 1)) * a.p.knots;
}

// The four lanes of a row share the work.
LRI_DEVICE WeightScale scale_of(const Args& a, int filter) {
  const float* const values = profile_of(a, min(filter, a.p.filters - 1), 0, 0);
  float largest = 0;
  for (int k = lane_pair(); k < a.p.channels * a.p.parameters(); k += 4)
    largest = fmaxf(largest, fabsf(values[k]));
  for (int distance = 1; distance < 4; distance *= 2)
    largest = fmaxf(largest, __shfl_xor_sync(0xffffffffu, largest, distance));
  return {min(max(bits_of(largest * *a.bound) >> kFraction, WeightScale::kLeast), kInfinite - 1)};
}

// One column of a right operand: a filter's harmonic, on one tap along D of a frame or a piece.
struct Column {
  const Args& a;
  int filter, channel, piece, tap;
  float scale;

  // At a folded point.
  LRI_DEVICE Split weight(int pair, int y, int x) const {
    const Harmonic h = a.paired[2 * pair + lane_row() % 2];
    const int taps = a.frame ? a.p.kernel[0] : kPieceTaps, mirrored = taps - 1 - tap;
    if (filter >= a.p.filters || h.j < 0 || !within(tap, taps)) return Split(0);
    const int point = a.frame ? ((max(tap, mirrored) - taps / 2) * kOctantSide + y) * kOctantSide + x
                              : piece * kPieceSize + (tap * kSide + y) * kSide + x;
    const float* basis = a.basis + h.j * a.basis_size() + point;
    const float* const profile = profile_of(a, filter, channel, h.degree);
    float sum = 0;
    for (int knot = 0; knot < a.p.knots; ++knot, basis += a.p.responses() * a.basis_size())
      sum = fmaf(profile[knot], *basis, sum);
    return Split((a.frame && h.parity & 1 && tap < mirrored ? -scale : scale) * sum);
  }

  LRI_DEVICE Words<4> quadrant_cell(int pair) const {
    const int first = a.frame == kCrossedFrame;
    Words<4> cell;
    LRI_UNROLL
    for (int k = 0; k < 2; ++k) {
      const Split upper = weight(pair, first + 2 * k, first + lane_pair()),
                  lower = weight(pair, first + 2 * k + 1, first + lane_pair());
      cell.word[k] = packed(upper.high, lower.high), cell.word[2 + k] = packed(upper.low, lower.low);
    }
    return cell;
  }

  // For the operands of `add_cross` in convolve.cuh.
  LRI_DEVICE Words<4> cross_cell(int pair) const {
    const bool even = pair < class_pairs(a.p.degree, 0);
    const Split w = weight(pair, 0, 1 + lane_pair()),
                h = weight(even ? pair : pair + class_pairs(a.p.degree, 1), 1 + lane_pair(), 0);
    if (!even) return {{packed(w.high, w.high), packed(w.low, 0), packed(h.high, h.high), packed(h.low, 0)}};
    const Split centre = weight(pair, 0, 0);
    const uint32_t middle = lane_pair() == 0   ? packed(centre.high, centre.high)
                            : lane_pair() == 1 ? packed(centre.low, 0)
                                               : 0;
    return {{packed(w.low, h.low), middle, packed(w.high, w.high), packed(h.high, h.high)}};
  }
};

// A warp fills one cell for each of its lanes.
LRI_DEVICE void arrange_weights(const Args& a, uint32_t index) {
  uint32_t group = index;
  const int cell = split(group, uint32_t(a.tap_cells)), tap = split(group, uint32_t(a.taps)),
            piece = split(group, uint32_t(a.pieces)), channel = split(group, uint32_t(a.p.channels));
  const int reader = lane_row() / 2, later = a.step_planes == 2 ? reader / 2 : 0;
  const int filter = group * a.group_filters() + reader - 2 * later, pairs = all_pairs(a.p.degree);
  const WeightScale scale = scale_of(a, filter);
  const Column column{a, filter, channel, piece, tap - later * a.walk_stride(), scale.factor()};
  words_at<4>(a.weights + int64_t(index) * kWarpCell + kCell * lane()) =
      cell < pairs ? column.quadrant_cell(cell) : column.cross_cell(cell - pairs);
  if (cell + tap + piece + channel == 0 && lane() % 8 == 0)
    a.unscales[group * kGroupFilters + reader] = scale.inverse();
}

// A filter's coefficient, steered to a coset's first rotation.
LRI_DEVICE float steered(const Args& a, int filter, int coset, int j) {
  if (filter >= a.p.filters || !within(j, a.p.responses())) return 0;
  const int n = (j >= 1) + (j >= 4) + (j >= 9);
  const float* const matrix = wigner_of(a, a.p.degree, coset);
  const float* const given = static_cast<const float*>(a.b.coefficients) + filter * a.p.responses() + n * n;
  float sum = 0;
  for (uint32_t k = 0, entry = wigner_row(j, n); k <= uint32_t(2 * n); ++k, ++entry)
    sum = fmaf(matrix[entry / 4 * 4 * kWarp + entry % 4], given[k], sum);
  return sum;
}

LRI_DEVICE void arrange_steering(const Args& a, uint32_t index) {
  uint32_t rest = index;
  const int word = split(rest, 4u), reader = split(rest, uint32_t(kGroupFilters)),
            low = split(rest, uint32_t(kWarp));
  const int cell = split(rest, uint32_t(kSteeringCells)),
            coset = split(rest, uint32_t(ceil_div(a.p.cosets, kWarp))) * kWarp + low;
  a.steering[index] =
      steered(a, rest * a.group_filters() + reader % a.group_filters(), coset, 4 * cell + word);
}

// A warp fills the row of one code.
LRI_DEVICE void arrange_winners(const Args& a, uint32_t index) {
  uint32_t rest = index / kWarp;
  const auto won = Winner<int>::decode(split(rest, uint32_t(a.codes())), a.p.orientations(), a.p.half_turns);
  const Harmonic h = a.in_octets[rest % kParts][min(lane_pair(), kOctets - 1)][lane_row()];
  const int filters = octet_filters(a.p.degree);
  const float value =
      won.flows ? steered(a, rest / kParts * filters + lane_row() % filters, won.coset, h.j) : 0;
  uint32_t largest = size_of(bits_of(value));
  for (int distance = 1; distance < 4; distance *= 2)
    largest = max(largest, __shfl_xor_sync(0xffffffffu, largest, distance));
  const bool negated = flips(won.half_turn, character(h.parity)) != bool(won.negative);
  a.steering[index] = lane_pair() == kOctets ? from_bits<float>(largest) : negated ? -value : value;
}

LRI_INLINE int weight_cells(const Args& a) { return a.filter_groups() * a.laps * a.taps * a.tap_cells; }

LRI_DEVICE float turned_total(const Args& a, int filter, int j) {
  float sum = 0;
  for (int row = lane(); row < a.turned_rows; row += kWarp)
    sum += a.turned[(int64_t(row) * a.p.filters + filter) * a.p.responses() + j];
  return warp_sum(sum);
}

LRI_DEVICE float profile_total(const Args& a, uint32_t filter) {
  const int knot = split(filter, uint32_t(a.p.knots)), profile = split(filter, uint32_t(a.p.profiles)),
            channel = split(filter, uint32_t(a.p.channels));
  const int filters = octet_filters(a.p.degree),
            first_block = (channel * a.octet_groups() + filter / filters) * kParts;
  float total = 0;
  LRI_ROLLED
  for (int index = filter % filters; index < kParts * kOctets * kColumns; index += filters) {
    const int part = index / (kOctets * kColumns), place = index % (kOctets * kColumns);
    const Harmonic h = a.in_octets[part][place / kColumns][place % kColumns];
    if (h.j < 0 || (a.p.profiles > 1 && h.degree != profile)) continue;
    float sum = 0;
    for (int row = lane(); row < a.tiling.sharers * a.pieces; row += kWarp)
      sum += a.profiles[((int64_t(row) * a.parts() + first_block + part) * a.p.knots + knot) * kOctets *
                            kColumns +
                        place];
    total += a.frame && h.parity & 1 ? -sum : sum;  // a frame's sums began on the low side of D
  }
  // The window shows a NaN as 0. If an output with a gradient read one, the round coefficient's gradient
  // tells.
  return warp_sum(total) + (a.turned_rows ? 0 * turned_total(a, filter, 0) : 0);
}

}  // namespace

LRI_KERNEL(float) arrange_narrow_kernel(const __grid_constant__ Args a) {
  if constexpr (ptx::kHasTensorCores) {
    const int64_t index = int64_t(blockIdx.x) * kBlock + threadIdx.x,
                  entry = index - int64_t(weight_cells(a)) * kWarp;
    if (entry < 0) return arrange_weights(a, index / kWarp);
    if (entry < a.steering_size()) a.backward ? arrange_winners(a, entry) : arrange_steering(a, entry);
  }
}

// A warp adds up the gradient of one parameter.
LRI_KERNEL(float) collect_narrow_kernel(const __grid_constant__ Args a) {
  const int64_t weights = a.b.want.grad_weight ? a.p.weight_size() : 0,
                index = int64_t(blockIdx.x) * (kBlock / kWarp) + warp();
  if (index < weights) {
    const float total = profile_total(a, index);
    if (lane() == 0) static_cast<float*>(a.b.grad_weight)[index] = total;
  } else if (const int k = index - weights; a.b.want.grad_coefficients && k < a.p.coefficients_size()) {
    const float total = turned_total(a, k / a.p.responses(), k % a.p.responses());
    if (lane() == 0) static_cast<float*>(a.b.grad_coefficients)[k] = total;
  }
}

void arrange(const Args& a, Launcher launch) {
  launch(arrange_narrow_kernel,
         ceil_div<int64_t>(int64_t(weight_cells(a)) * kWarp + a.steering_size(), kBlock), kBlock, 0, a);
}

void collect(const Args& a, Launcher launch) {
  launch(collect_narrow_kernel,
         ceil_div<int64_t>(a.p.weight_size() + a.p.coefficients_size(), kBlock / kWarp), kBlock, 0, a);
}

}  // namespace lri::cuda::narrow
