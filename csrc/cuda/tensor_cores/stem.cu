// The weights' gradient of a first layer: one with at most 8 channels, whose input needs no gradient. It
// multiplies the responses' gradient by the moments, so it needs no maps and no halo.
#include "cuda/tensor_cores/march.cuh"
#include "cuda/tensor_cores/steer.cuh"

namespace lri::cuda::tensor_cores {
namespace {

// The gradient of a filter's responses, on the lane's two even outputs or its two odd ones.
template <class V>
LRI_DEVICE void unpool(const RespondArgs& a, const Upstream& upstream, bool odd, const Steering<V>& steering,
                       V scale, V (&to)[kResponses]) {
  const Winners winners(upstream.codes.word[0], a.p.mirrors);
  V gradient = {same_halves(odd, upstream.gradient.word[0], upstream.gradient.word[1])};
  gradient = winners.pair(odd).through_absolute(V::kBrain ? gradient : gradient * scale);
  const Steered<V> steered = steering.steer(gradient, winners.pair(odd), winners.cosets(odd));
  to[kRound] = gradient;
  LRI_UNROLL
  for (int axis = 0; axis < 3; ++axis)
    to[kAlong + axis] = steered.along[axis], to[kAcross + axis] = steered.across[axis];
  // These two are -2 times the gradient.
  to[kAxial] = steered.diagonal[2], to[kPlanar] = steered.diagonal[0] + steered.diagonal[1];
}

}  // namespace

template <class V, int kStride>
LRI_WIDE_KERNEL stem_kernel(const __grid_constant__ StemArgs a) {
  constexpr int kKinds = RespondLayout::kShellPairs;
  if constexpr (ptx::kHasTensorCores) {
    const Share own(a);
    const float scale = gradient_scale<V>(a.sizes);
    Steering<V> steering[kLaneFilters];
    LRI_UNROLL
    for (int k = 0; k < kLaneFilters; ++k) steering[k] = Steering<V>(Filter(a, own.filter + k * kFilterStep));
    float sums[2][kKinds][2][4] = {};  // [16 filters][kind of weights][moment]
    march<V, kStride>(a, own, [&](const Place& place, const Planes& planes) {
      Upstream upstream[kLaneFilters];
      load_upstream(a, place, upstream);
      V moments[2][kProducts][2];
      is_flat(a.p) ? take_moments<true, kStride, true>(planes, moments)
                   : take_moments<true, kStride, false>(planes, moments);
      LRI_UNROLL
      for (int half = 0; half < 2; ++half) {
        V gradients[4][kResponses];
        LRI_UNROLL
        for (int k = 0; k < 4; ++k)
          unpool(a, upstream[2 * half + k % 2], k / 2, steering[2 * half + k % 2], V::both(scale),
                 gradients[k]);
        LRI_UNROLL
        for (int k = 0; k < 2 * kProducts; ++k) {
          const int product = k / 2, j = product % kResponses;
          ptx::mma(sums[half][weights_of(product)][k % 2],
                   {gradients[0][j].bits, gradients[1][j].bits, gradients[2][j].bits, gradients[3][j].bits},
                   moments[0][product][k % 2].bits, moments[1][product][k % 2].bits, V::kBrain);
        }
      }
    });
    // Each warp writes partial sums of its own, as `spread` would.
    const int64_t block =
        (own.filter / kFilters * int64_t(a.tiling.sharers) + own_sharer(a.tiling)) * a.layout.rows + own.row;
    constexpr int kMaps = SpreadLayout<kFilters>::kMaps;
    float* const first = a.partials + (block * kMaps * kFilters + lane_row()) * kChunk + 2 * lane_pair();
    LRI_UNROLL
    for (int k = 0; k < 2 * kLaneFilters; ++k) {
      float maps[kMaps] = {};
      LRI_UNROLL
      for (int moment = 0; moment < 2 * kKinds; ++moment) {
        const MomentWeight w = MomentWeight::of(moment / 2, moment % 2);
        const float factor =
            (moment / 2 == weights_of(kAxial) ? -0.5f : 1) * w.sign * headroom<V>() * Filter::inverse(scale);
        const float sum = factor * sums[k / 4][moment / 2][moment % 2][k % 4];
        float* const face = maps + 1 + 2 * w.kind.degree;
        if (w.kind.shell == 3) {
          face[0] += corner_as_face(w.kind.degree) * sum, face[1] += corner_as_edge(w.kind.degree) * sum;
        } else {
          face[w.kind.shell - 1] += sum;  // the centre's map is the one before the first face's
        }
      }
      LRI_UNROLL
      for (int map = 0; map < kMaps; ++map)
        first[(map * kFilters + k / 2 * kFilterStep) * kChunk + k % 2] = maps[map];
    }
  }
}

void stem(const StemArgs& a, Launcher launch) {
  with_pairs(a.p, [&](auto pair) {
    using V = decltype(pair);
    launch(a.p.stride[1] == 1 ? stem_kernel<V, 1> : stem_kernel<V, 2>, a.tiling.blocks(),
           a.layout.warps() * kWarp, a.layout.bytes, a);
  });
}

}  // namespace lri::cuda::tensor_cores
