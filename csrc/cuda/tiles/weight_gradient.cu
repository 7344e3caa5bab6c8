// The gradient of the weights, from the stashed gradient of the responses. Sums run in a fixed order, in
// registers across a block's tiles, and then into the block's own row of partial sums.
#include "cuda/tiles/fold.cuh"

namespace lri::cuda::tiles {

// Threads of a block that work on the same outputs: one for each tap, as a power of two.
LRI_INLINE int tap_threads(int taps) {
  int threads = 1;
  while (threads < taps && threads < kBlock) threads *= 2;
  return threads;
}

// A block owns one input channel and a few filters. A thread owns one tap, and a slice of each tile's
// outputs.
template <class T, class Shape, bool kTiled>
LRI_TILE_KERNEL weight_gradient_direct_kernel(const __grid_constant__ Args a) {
  constexpr int kF = kFilters<T, Shape>;
  const Shape shape = Shape::of(a.p);
  int4* taps = shared_at<int4>(0);
  T* input = shared_at<T>(a.shared.tiles);
  if constexpr (kTiled) load_taps<T>(a, taps);

  const int width = tap_threads(a.p.taps), slice = threadIdx.x / width, slices = kBlock / width;
  unsigned job = blockIdx.x;
  const int tap = split(job, ceil_div(a.p.taps, width)) * width + threadIdx.x % width;
  const int first = split(job, ceil_div(a.p.filters, kF)) * kF, count = min(kF, a.p.filters - first);
  const int c = split(job, a.p.channels), group = split(job, a.p.groups), slot = job;
  const int filter = group * a.p.filters + first, channel = group * a.p.channels + c;
  const int4 offsets = kTiled && tap < a.p.taps ? taps[tap] : int4{};

  T grad[kF][Shape::kEntries] = {};
  for (unsigned index = slot; index < a.slab.samples * a.slab.sample_tiles(a.tiling); index += a.slots) {
    const Tile tile = Tile::number(a, index);
    if (!tile.live<T>()) continue;
    if constexpr (kTiled) {
      __syncthreads();
      tile.load_input(channel, input, threadIdx.x, kBlock);
      __syncthreads();
    }
    // Slices take rows, and where they are many, also take turns along a row.
    const int across = max(slices / 8, 1), height = min(a.tiling.size[1], a.slab.size[1] - tile.at.h);
    const int rows = tap < a.p.taps ? min(a.tiling.size[0], a.slab.size[0] - tile.at.d) * height : 0;
    const int length = min(a.tiling.size[2], a.slab.size[2] - tile.at.w);
#pragma unroll 1
    for (int row = slice / across; row < rows; row += slices / across) {
      Point point{row / height, row % height, slice % across};
      const T* first_tap = input + tile_offset(a, point);
      const Quad<T>* stash = stashed<T>(a, a.grad_responses, filter, tile.voxel(point).in_slab());
      const int quads = padded(shape.responses()) / 4, next_filter = int(a.slab.voxels()) * quads;
      const auto add_row = [&](int filters) {
#pragma unroll 1
        for (; point.w < length;
             point.w += across, first_tap += across * a.p.stride[2], stash += across * quads) {
          T sums[8];
          kTiled ? fold_shared(first_tap, offsets, sums) : fold_global(tile.voxel(point), channel, tap, sums);
#pragma unroll
          for (int f = 0; f < kF; ++f) {
            if (f > 0 && f >= filters) break;
            T r[Shape::kResponses];
            read_row(shape, f ? stash + opaque(f * next_filter) : stash, 1, r);
            shape.each([&](Term t) { grad[f][t.entry] += r[t.response] * sums[t.parity]; });
          }
        }
      };
      kF == 1 || count == kF ? add_row(kF) : add_row(min(count, kF - 1));  // a whole block needs no tests
    }
  }

  // The tile's memory now carries each slice's sum to the first.
  double* row = a.partials + slot * a.p.weights() + filter * a.p.filter_weights() + c * a.pair_weights;
#pragma unroll
  for (int f = 0; f < kF; ++f) {
    if (f >= count) break;
    shape.each([&](Term t) {
      __syncthreads();
      input[threadIdx.x] = grad[f][t.entry];
      __syncthreads();
      if (slice > 0 || tap >= a.p.taps) return;
      T total = 0;
#pragma unroll 1
      for (int other = threadIdx.x; other < kBlock; other += width) total += input[other];
      row[f * a.p.filter_weights() + tap * a.entries + t.entry] += total;
    });
  }
}

// A block owns one knot and kMomentChannels input channels, whose moments its warps put in shared memory.
// A warp then owns a few filters, and a thread two channels and every eighth output.
template <class T, class Shape>
LRI_TILE_KERNEL weight_gradient_moments_kernel(const __grid_constant__ Args a) {
  constexpr int kF = kFilters<T, Shape>, kChannelQuads = padded(Shape::kResponses) / 4 * kPatchVoxels;
  const Shape shape;
  const int warps = a.warps;
  int4* taps = shared_at<int4>(0);
  T* inputs = shared_at<T>(a.shared.tiles);
  T* input = inputs + warp() * a.tiling.values;
  Quad<T>* moments = shared_at<Quad<T>>(a.shared.moments);
  load_taps<T>(a, taps);

  unsigned job = blockIdx.x;
  const int knot = split(job, a.p.knots),
            base = split(job, ceil_div(a.p.channels, kMomentChannels)) * kMomentChannels;
  const int first = (split(job, ceil_div(a.p.filters, kF * warps)) * warps + warp()) * kF;
  const int group = split(job, a.p.groups), slot = job, filter = group * a.p.filters + first;
  const int count = min(kF, a.p.filters - first), channels = min(kMomentChannels, a.p.channels - base);
  const int pair = lane() / kPatch * 2;

  T grad[2][kF][Shape::kDegree + 1] = {};
  for (unsigned index = slot; index < a.slab.samples * a.slab.sample_tiles(a.tiling); index += a.slots) {
    const Tile tile = Tile::number(a, index);
    if (!tile.live<T>()) continue;
    __syncthreads();  // the last moments have been read
    for (int c = warp(); c < channels; c += warps) {
      __syncwarp();
      tile.load_input(group * a.p.channels + base + c, input, lane(), kWarp);
      __syncwarp();
      shell_moments(a, shape, knot, taps, input, moments + c * kChannelQuads);
    }
    __syncthreads();
#pragma unroll 1
    for (int h = 0; h < kPatch; ++h) {
      const Voxel voxel = tile.voxel({0, h, lane() % kPatch});
      if (!voxel.valid()) continue;
      const Quad<T>* at = moments + h % 2 * kWarp + h / 2 * kPatch + lane() % kPatch;
      T m[2][Shape::kResponses];
      read_row(shape, at + min(pair, channels - 1) * kChannelQuads, kPatchVoxels, m[0]);
      read_row(shape, at + min(pair + 1, channels - 1) * kChannelQuads, kPatchVoxels, m[1]);
#pragma unroll
      for (int f = 0; f < kF; ++f) {
        if (f >= count) break;
        T r[Shape::kResponses];
        read_row(shape, stashed<T>(a, a.grad_responses, filter + f, voxel.in_slab()), 1, r);
        shape.each([&](Term t) {
          grad[0][f][t.degree] += r[t.response] * m[0][t.response];
          grad[1][f][t.degree] += r[t.response] * m[1][t.response];
        });
      }
    }
  }

#pragma unroll
  for (int item = 0; item < 2 * kF * (Shape::kDegree + 1); ++item) {
    const int which = item % 2, f = item / 2 % kF, degree = item / 2 / kF;
    const T total = warp_sum<kPatch>(grad[which][f][degree]);
    if (lane() % kPatch > 0 || f >= count || pair + which >= channels) continue;
    a.partials[slot * a.p.weights() + (filter + f) * a.p.filter_weights() +
               (base + pair + which) * a.pair_weights + knot * a.entries + degree] += total;
  }
}

void weight_gradient_direct(const Plan& plan, Args a, Launcher launch) {
  a.tiling = plan.fitted, a.shared = plan.one_tile(a.tiling);
  with_types(plan, [&](auto value, auto shape, auto tiled) {
    using T = decltype(value);
    using Shape = decltype(shape);
    const int64_t blocks = int64_t(a.slots) * a.p.groups * a.p.channels *
                           ceil_div(a.p.filters, kFilters<T, Shape>) *
                           ceil_div(a.p.taps, tap_threads(a.p.taps));
    launch(weight_gradient_direct_kernel<T, Shape, tiled.value>, blocks, kBlock, a.shared.bytes, a);
  });
}

void weight_gradient_moments(const Plan& plan, Args a, Launcher launch) {
  a.tiling = plan.flat, a.shared = plan.weight_gradient_moments();
  with_types(plan, [&](auto value, auto shape, auto) {
    using T = decltype(value);
    using Shape = decltype(shape);
    if constexpr (kHasMoments<Shape>) {
      const int64_t blocks = int64_t(a.slots) * a.p.groups *
                             ceil_div(a.p.filters, kFilters<T, Shape> * plan.warps) *
                             ceil_div(a.p.channels, kMomentChannels) * a.p.knots;
      launch(weight_gradient_moments_kernel<T, Shape>, blocks, kWarp * plan.warps, a.shared.bytes, a);
    }
  });
}

}  // namespace lri::cuda::tiles
