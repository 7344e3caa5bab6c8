// The coefficients' gradient. It computes the responses again, turns each output's back by its winner, and
// adds them up, times the output's gradient.
#include "cuda/tensor_cores/respond.cuh"
#include "cuda/tensor_cores/winners.cuh"

namespace lri::cuda::tensor_cores {
namespace {

// The slopes of an output by the coefficients `along`, `across`, and 6 times those by the diagonal's first
// and last.
template <class V>
LRI_DEVICE void turned_back(const V (&r)[kResponses], WinnerPair won, int first_bit,
                            V (&slopes)[kTurnedSums]) {
  // The coset's bits: whether the last two axes are swapped, and whether the first comes from the second or
  // third.
  const uint32_t swapped = sign_mask(won.bit(first_bit)), second = sign_mask(won.bit(first_bit + 1)),
                 third = sign_mask(won.bit(first_bit + 2));
  const auto to_source_axes = [&](const V(&v)[3], V* to) {
    const V low = select(swapped, v[2], v[1]), high = select(swapped, v[1], v[2]);
    to[0] = select(second | third, low, v[0]);
    to[1] = select(second, v[0], select(third, high, low));
    to[2] = select(third, v[0], high);
  };
  V along[3], across[3], diagonal[3];
  LRI_UNROLL
  for (int axis = 0; axis < 3; ++axis) {
    along[axis] = flipped(r[kAlong + axis], won.negates(axis) ^ won.reverses());
    across[axis] = flipped(r[kAcross + axis], won.negates(axis));
  }
  to_source_axes(along, slopes);
  to_source_axes(across, slopes + 3);
  to_source_axes({multiply_add(V::constant(3), r[kPlanar], r[kAxial]),
                  multiply_add(V::constant(-3), r[kPlanar], r[kAxial]), V::constant(-2) * r[kAxial]},
                 diagonal);
  slopes[6] = diagonal[0], slopes[7] = diagonal[2];
}

}  // namespace

// A product of 8 filters' slopes with their gradients has the wanted sums on its diagonal. That takes the
// products in float32, where they can't overflow.
template <class V, int kStride>
LRI_WIDE_KERNEL turn_back_kernel(const __grid_constant__ RespondArgs a) {
  if constexpr (ptx::kHasTensorCores) {
    float totals[kLaneFilters][kTurnedSums] = {};
    const auto winners_of = [&](const Upstream& four) {
      return Winners(ptx::permute(four.codes.word[0], 0, 0x3120), a.p.mirrors);
    };
    const Share own(a);
    const Weights<V> weights(a, own);
    march<V, kStride>(a, own, [&](const Place& place, const Planes& planes) {
      Upstream upstream[kLaneFilters];
      if (kStride == 1)
        load_upstream(a, place, upstream);  // with a stride, no registers are left to load early
      Responses<V> r;
      respond<V, kStride>(a, planes, weights, r);
      if (kStride == 2) load_upstream(a, place, upstream);
      if (a.p.absolute) {
        LRI_UNROLL
        for (int k = 0; k < 2 * kLaneFilters; ++k) {
          uint32_t& word = upstream[k / 2].gradient.word[k % 2];
          word = winners_of(upstream[k / 2]).pair(k % 2).through_absolute(V{word}).bits;
        }
      }
      const bool odd_row = lane_row() % 2;
      LRI_UNROLL
      for (int k = 0; k < kLaneFilters; ++k) {
        const Winners winners = winners_of(upstream[k]);
        V slopes[2][kTurnedSums], gradient[2];
        LRI_UNROLL
        for (int pair = 0; pair < 2; ++pair) {
          turned_back(r[k][pair], winners.pair(pair), winners.coset_bit, slopes[pair]);
          gradient[pair] = {upstream[k].gradient.word[pair]};
        }
        LRI_UNROLL
        for (int j = 0; j < kTurnedSums; j += 2) {
          float sums[4] = {};
          ptx::mma(sums, {slopes[0][j].bits, slopes[0][j + 1].bits, slopes[1][j].bits, slopes[1][j + 1].bits},
                   gradient[0].bits, gradient[1].bits, V::kBrain);
          totals[k][j] += odd_row ? sums[1] : sums[0], totals[k][j + 1] += odd_row ? sums[3] : sums[2];
        }
      }
    });
    if (lane_pair() != lane_row() / 2) return;
    const int64_t row = own_sharer(a.tiling) * a.layout.rows + own.row;
    float* const partials =
        a.partials + (row * a.tiling.groups * a.layout.teams * kFilters + own.filter) * kTurnedSums;
    LRI_UNROLL
    for (int k = 0; k < kLaneFilters * kTurnedSums; ++k)
      partials[k / kTurnedSums * kFilterStep * kTurnedSums + k % kTurnedSums] =
          headroom<V>() * totals[k / kTurnedSums][k % kTurnedSums];
  }
}

void turn_back(const RespondArgs& a, Launcher launch) {
  with_pairs(a.p, [&](auto pair) {
    using V = decltype(pair);
    launch(a.p.stride[1] == 1 ? turn_back_kernel<V, 1> : turn_back_kernel<V, 2>, a.tiling.blocks(),
           a.layout.warps() * kWarp, a.layout.bytes, a);
  });
}

}  // namespace lri::cuda::tensor_cores
