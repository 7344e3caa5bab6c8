// Takes shell moments, mixes them, steers and pools, in one launch.
//
// A block owns a patch of 8 x 8 outputs. Its warps take turns in two roles: each computes one shell's moments
// of one input channel into shared memory, then each mixes all those channels into its own few filters, whose
// responses stay in registers.
#include "cuda/tiles/fold.cuh"
#include "cuda/tiles/pool.cuh"

namespace lri::cuda::tiles {

// A thread uses each moment for all its filters, and each weight for two outputs and all orders of a degree.
template <int kF, class Shape, class T>
LRI_DEVICE void mix(Shape shape, Kernels<T> radial, int knot, const Quad<T>* moments,
                    T (*r)[Shape::kResponses]) {
  T m[2][Shape::kResponses];
  read_row(shape, moments, kPatchVoxels, m[0]);
  read_row(shape, moments + kWarp, kPatchVoxels, m[1]);
#pragma unroll
  for (int f = 0; f < kF; ++f) {
    if (f > 0 && f >= opaque(radial.count)) continue;
    each_degree_weight(shape, radial.at(f, knot), [&](Term t, T weight) {
      r[2 * f][t.response] += weight * m[0][t.response];
      r[2 * f + 1][t.response] += weight * m[1][t.response];
    });
  }
}

template <class T, class Shape>
LRI_TILE_KERNEL respond_moments_kernel(const __grid_constant__ Args a) {
  constexpr int kF = kFilters<T, Shape>, kChannelQuads = padded(Shape::kResponses) / 4 * kPatchVoxels;
  const Shape shape;
  const int warps = a.warps;
  int4* taps = shared_at<int4>(0);
  T* inputs = shared_at<T>(a.shared.tiles);
  const auto input = [&] { return inputs + warp() * a.tiling.values; };
  Quad<T>* moments = shared_at<Quad<T>>(a.shared.moments);
  load_taps<T>(a, taps);

  const auto share = [&] { return Share(a, kF, warps, warp()); };
  for (unsigned index = share().slot; index < a.slab.sample_tiles(a.tiling); index += a.slots) {
    const bool live = share().tile(a, index).template live<T>();
    if (!live && !a.backward) continue;
    T r[2 * kF][Shape::kResponses] = {};
#pragma unroll 1
    for (int base = live && a.respond ? 0 : a.p.channels; base < a.p.channels; base += warps) {
      const int channels = min(warps, a.p.channels - base);
      const Share own = share();
      if (warp() < channels)
        own.tile(a, index).load_input(own.group * a.p.channels + base + warp(), input(), lane(), kWarp);
      const int filter = own.group * a.p.filters + own.first;
#pragma unroll 1
      for (int knot = 0; knot < a.p.knots; ++knot) {
        __syncthreads();  // the input is complete, and the last moments have been mixed
        if (warp() < channels) shell_moments(a, shape, knot, taps, input(), moments + warp() * kChannelQuads);
        __syncthreads();  // these moments are complete
        const Quad<T>* own_moments = moments + lane();
        auto radial = Kernels<T>::of_filters(a, opaque(filter), base, own.count);
#pragma unroll 1
        for (int c = 0; own.count > 0 && c < channels; ++c, radial.first += a.pair_weights) {
          mix<kF>(shape, radial, knot, own_moments + c * kChannelQuads, r);
        }
      }
    }
    const Share own = share();
    pool_block<kF>(shape, own.tile(a, index), own, r);
  }
}

void respond_moments(const Plan& plan, Args a, Launcher launch) {
  a.tiling = plan.flat, a.shared = plan.respond_moments();
  with_types(plan, [&](auto value, auto shape, auto) {
    using T = decltype(value);
    using Shape = decltype(shape);
    if constexpr (kHasMoments<Shape>) {
      const int64_t blocks = int64_t(a.slab.samples) * a.p.groups * a.slots *
                             ceil_div(a.p.filters, kFilters<T, Shape> * plan.warps);
      launch(respond_moments_kernel<T, Shape>, blocks, kWarp * plan.warps, a.shared.bytes, a);
    }
  });
}

}  // namespace lri::cuda::tiles
