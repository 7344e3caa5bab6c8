// Convolves with each filter's folded kernel, steers and pools, in one launch.
//
// A block owns a tile of up to 512 outputs and a few filters, and holds one input channel at a time in
// shared memory. A thread owns two outputs; their folded sums and responses never leave its registers.
#include "cuda/tiles/fold.cuh"
#include "cuda/tiles/pool.cuh"

namespace lri::cuda::tiles {

template <class T, class Shape, bool kTiled>
LRI_TILE_KERNEL respond_direct_kernel(const __grid_constant__ Args a) {
  constexpr int kF = kFilters<T, Shape>;
  const Shape shape = Shape::of(a.p);
  int4* taps = shared_at<int4>(0);
  T* input = shared_at<T>(a.shared.tiles);
  if constexpr (kTiled) load_taps<T>(a, taps);

  const auto share = [&] { return Share(a, kF, 1, 0); };
  for (unsigned index = share().slot; index < a.slab.sample_tiles(a.tiling); index += a.slots) {
    const bool live = share().tile(a, index).template live<T>();
    if (!live && !a.backward) continue;
    T r[2 * kF][Shape::kResponses] = {};
#pragma unroll 1
    for (int c = live && a.respond ? 0 : a.p.channels; c < a.p.channels; ++c) {
      const Share own = share();
      const Tile tile = own.tile(a, index);
      const int channel = own.group * a.p.channels + c;
      const auto kernels = [&] {
        const Share own = share();
        return Kernels<T>::of_filters(a, own.group * a.p.filters + own.first, c, own.count);
      };
      if constexpr (kTiled) {
        __syncthreads();  // the last channel has been read
        tile.load_input(channel, input, threadIdx.x, blockDim.x);
        __syncthreads();  // this channel is complete
        convolve_tile<kF>(a, shape, kernels(), 0, a.p.taps, taps, input, r);
      } else {
        convolve<kF>(shape, kernels(), 0, a.p.taps, r, [&](int tap, T(*sums)[8]) {
          fold_global(tile.own(0), channel, tap, sums[0]);
          fold_global(tile.own(1), channel, tap, sums[1]);
        });
      }
    }
    const Share own = share();
    pool_block<kF>(shape, own.tile(a, index), own, r);
  }
}

void respond_direct(const Plan& plan, Args a, Launcher launch) {
  a.tiling = plan.fitted, a.shared = plan.one_tile(a.tiling);
  with_types(plan, [&](auto value, auto shape, auto tiled) {
    using T = decltype(value);
    using Shape = decltype(shape);
    const int64_t blocks =
        int64_t(a.slab.samples) * a.p.groups * a.slots * ceil_div(a.p.filters, kFilters<T, Shape>);
    launch(respond_direct_kernel<T, Shape, tiled.value>, blocks, kWarp * a.tiling.warps, a.shared.bytes, a);
  });
}

}  // namespace lri::cuda::tiles
