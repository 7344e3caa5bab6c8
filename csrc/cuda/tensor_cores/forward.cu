// The forward pass: the responses, and their maximum over the right angles, for two outputs at once.
#include "common/steering.h"
#include "cuda/tensor_cores/respond.cuh"

namespace lri::cuda::tensor_cores {
namespace {

// `RightAngles` of common/steering.h, with each number in both halves.
template <class V>
struct Coefficients {
  V along[3], across[3], axial[3], planar[3], bias, unused[3];
};
using SteeringCells = Words<4>[4];

// The byte of the k-th cell of a filter's steering. Neighbouring filters lie in different banks.
LRI_DEVICE int steering_at(const RespondArgs& a, int filter, int k) {
  return a.layout.steering_at + kCell * ((filter / kFilterStep * 4 + k) * kFilterStep + filter % kFilterStep);
}

template <class V>
LRI_DEVICE void arrange_steering(const RespondArgs& a) {
  const int filters = a.layout.teams * kFilters, index = own_group(a.tiling) * filters + threadIdx.x;
  if (int(threadIdx.x) >= filters) return;
  const Filter filter(a, index);
  Coefficients<V> steering = {};
  LRI_UNROLL
  for (int k = 0; k < 3; ++k) {
    steering.along[k] = V::both(filter.along[k]), steering.across[k] = V::both(filter.across[k]);
    steering.axial[k] = V::both(-filter.diagonal[k] / 2);
    steering.planar[k] = V::both((filter.diagonal[(k + 1) % 3] - filter.diagonal[(k + 2) % 3]) / 2);
  }
  if (a.b.biased && index < a.p.filters) steering.bias = V::both(static_cast<const float*>(a.b.bias)[index]);
  SteeringCells cells;
  memcpy(cells, &steering, sizeof cells);
  LRI_UNROLL
  for (int k = 0; k < 4; ++k) shared_words<4>(steering_at(a, threadIdx.x, k)) = cells[k];
}

template <class V>
struct Pooled {
  V value;
  uint32_t codes;  // of common/winner.h, one in each half
};

// `Maximum` of common/pooling/maximum.h, on pairs. The round response already carries its coefficient. A
// signed maximum adds it last, which rounds less.
template <bool kAbsolute, bool kMirrors, class V>
LRI_DEVICE Pooled<V> strongest(const V (&r)[kResponses], const Coefficients<V>& c) {
  constexpr uint32_t kBoth = 0x10001;
  const auto two_turns = [](const V(&part)[4], bool second) {
    const V tail = absolute(second ? part[2] - part[3] : part[2] + part[3]);
    if (kAbsolute) return tail + absolute(second ? part[0] - part[1] : part[0] + part[1]);
    return second ? tail - part[1] : tail + part[1];
  };
  V best = {}, kept[4] = {};
  uint32_t codes = kBoth;
  LRI_UNROLL
  for (int index = 0; index < 6 << kMirrors; ++index) {
    const int coset = index >> kMirrors, third = source_axis(coset, 2);
    const bool odd = is_odd(coset), reversed = odd != (kMirrors && index % 2);
    const V axial =
        kAbsolute ? multiply_add(c.axial[third], r[kAxial], r[kRound]) : c.axial[third] * r[kAxial];
    V part[4] = {multiply_add(odd ? -c.planar[third] : c.planar[third], r[kPlanar], axial)};
    LRI_UNROLL
    for (int axis = 0; axis < 3; ++axis) {
      const int from = source_axis(coset, axis);
      part[axis + 1] = multiply_add(reversed ? -c.along[from] : c.along[from], r[kAlong + axis],
                                    c.across[from] * r[kAcross + axis]);
    }
    V peak = maximum(two_turns(part, false), two_turns(part, true));
    if (!kAbsolute) peak = peak + part[0];
    if (index) {
      const uint32_t wins = greater(peak, best);
      codes = ptx::select(wins, encode_winner(index, 0, 0, true) * kBoth, codes);
      LRI_UNROLL
      for (int k = 0; k < 4; ++k) part[k] = select(wins, part[k], kept[k]);
      peak = maximum(peak, best);
    }
    best = peak;
    LRI_UNROLL
    for (int k = 0; k < 4; ++k) kept[k] = part[k];
  }
  const uint32_t second = greater(two_turns(kept, true), two_turns(kept, false));
  uint32_t low_tail = sign_mask((kept[2] + flipped(kept[3], second)).bits), negative = 0;
  if (kAbsolute) negative = sign_mask((kept[0] + flipped(kept[1], second)).bits);
  codes |= (second & 4 * kBoth) | ((low_tail ^ negative) & 2 * kBoth);
  if (kAbsolute)
    codes = (codes + (negative & kBoth)) & sign_mask(absolute(best).bits + 0x7fff7fff);  // 0 has code 0
  if (!kAbsolute) best = best + r[kRound];
  return {V::kBrain ? best + c.bias : multiply_add(best, V::constant(headroom<V>()), c.bias), codes};
}

// A lane's results for one filter.
struct Quad {
  Words<2> values;
  Words<1> codes;
};

template <bool kAbsolute, bool kMirrors, bool kCoded, class V>
LRI_DEVICE void pool(int first, const Responses<V>& r, Quad (&quads)[kLaneFilters]) {
  LRI_UNROLL
  for (int k = 0; k < kLaneFilters; ++k) {
    SteeringCells cells;
    LRI_UNROLL
    for (int cell = 0; cell < 4; ++cell)
      cells[cell] = shared_words<4>(first + (4 * k + cell) * kFilterStep * kCell);
    Coefficients<V> steering;
    memcpy(&steering, cells, sizeof cells);
    const Pooled<V> low = strongest<kAbsolute, kMirrors>(r[k][0], steering);
    const Pooled<V> high = strongest<kAbsolute, kMirrors>(r[k][1], steering);
    quads[k] = {{{low.value.bits, high.value.bits}},
                {{kCoded ? ptx::permute(low.codes, high.codes, 0x6420) : 0}}};
  }
}

LRI_DEVICE void store(const RespondArgs& a, const Place& place, const Quad (&quads)[kLaneFilters]) {
  const auto output = [&](int k) { return place.in(static_cast<uint16_t*>(a.b.output), a, k); };
  const auto winner = [&](int k) { return place.in(static_cast<uint8_t*>(a.b.winner), a, k); };
  if (a.aligned) {
    LRI_UNROLL
    for (int k = 0; k < kLaneFilters; ++k) {
      if (place.has_filter(k)) words_at<2>(output(k)) = quads[k].values;
      if (place.has_filter(k) && a.b.want.winner) words_at<1>(winner(k)) = quads[k].codes;
    }
    return;
  }
  LRI_UNROLL
  for (int k = 0; k < kLaneFilters; ++k) {
    const int count = place.outputs(k);
    const auto has = [&](int w) { return w < count; };
    scatter<uint16_t>(output(k), 2, quads[k].values, has);
    if (a.b.want.winner) scatter<uint8_t>(winner(k), 1, quads[k].codes, has);
  }
}

}  // namespace

template <class V, int kStride>
LRI_WIDE_KERNEL respond_and_pool_kernel(const __grid_constant__ RespondArgs a) {
  if constexpr (ptx::kHasTensorCores) {
    arrange_steering<V>(a);
    const Share own(a);
    const int steering = steering_at(a, own.team * kFilters + lane_row(), 0);
    const Weights<V> weights(a, own);
    march<V, kStride>(a, own, [&](const Place& place, const Planes& planes) {
      Responses<V> r;
      respond<V, kStride>(a, planes, weights, r);
      Quad quads[kLaneFilters];
      if (a.p.mirrors) {
        a.p.absolute ? pool<true, true, true>(steering, r, quads)
                     : pool<false, true, true>(steering, r, quads);
      } else if (a.p.absolute) {
        pool<true, false, true>(steering, r, quads);
      } else {
        a.b.want.winner ? pool<false, false, true>(steering, r, quads)
                        : pool<false, false, false>(steering, r, quads);
      }
      store(a, place, quads);
    });
  }
}

void forward(const RespondArgs& a, Launcher launch) {
  with_pairs(a.p, [&](auto pair) {
    using V = decltype(pair);
    launch(a.p.stride[1] == 1 ? respond_and_pool_kernel<V, 1> : respond_and_pool_kernel<V, 2>,
           a.tiling.blocks(), a.layout.warps() * kWarp, a.layout.bytes, a);
  });
}

}  // namespace lri::cuda::tensor_cores
