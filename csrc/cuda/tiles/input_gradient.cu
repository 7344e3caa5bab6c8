// The gradient of the input, from the stashed gradient of the responses, without atomics.
//
// A block owns one input channel of a tile, and scatters into its copy in shared memory. Halos of
// neighbouring tiles overlap, so tiles are coloured, and each launch adds those of one colour to global
// memory.
#include "cuda/tiles/fold.cuh"

namespace lri::cuda::tiles {

// The transpose of `convolve_tile`. For one image of a tap, all threads write to different places. Warps own
// different planes, so they need a block barrier only when the image moves along the first axis.
template <int kKernels, class Shape, class T>
LRI_DEVICE void scatter(const Args& a, Shape shape, Kernels<T> kernels, int first_tap, int last_tap,
                        const int4* taps, T (*r)[Shape::kResponses], T* tile) {
  T* first = tile + tile_offset(a, own_point(a, 0));
  const int next_row = a.p.stride[1] * a.tiling.pitch;
#pragma unroll 1
  for (int tap = first_tap; tap < last_tap; ++tap) {
    T sums[2][8] = {};
#pragma unroll
    for (int k = 0; k < kKernels; ++k) {
      if (k > 0 && k >= opaque(kernels.count)) continue;
      each_weight(shape, kernels.at(k, tap), [&](Term t, T weight) {
        sums[0][t.parity] += weight * r[2 * k][t.response];
        sums[1][t.parity] += weight * r[2 * k + 1][t.response];
      });
    }
    butterfly<3>(sums[0]);
    butterfly<3>(sums[1]);
    const int4 offsets = taps[tap];
#pragma unroll
    for (int step = 0; step < 8; ++step) {
      const int image = step / 4 + step % 4 * 2;
      T* at = &image_of(first, offsets, image);
      at[0] += sums[0][image];
      at[next_row] += sums[1][image];
      step % 4 == 3 ? __syncthreads() : __syncwarp();
    }
  }
}

template <class T, class Shape>
LRI_DEVICE void read_gradient(Shape shape, const Voxel& voxel, int filter, T* r) {
  if (voxel.valid())
    read_row(shape, stashed<T>(voxel.a, voxel.a.grad_responses, filter, voxel.in_slab()), 1, r);
}

LRI_INLINE int coloured_tiles(const Args& a, int axis) {
  return ceil_div(a.slab.tiles(axis, a.tiling) - a.colour[axis], a.colours[axis]);
}

template <class T, class Shape, bool kMoments>
LRI_TILE_KERNEL input_gradient_kernel(const __grid_constant__ Args a) {
  constexpr int kF = kFilters<T, Shape>;
  const Shape shape;
  unsigned job = blockIdx.x;
  const int c = split(job, a.p.channels), group = split(job, a.p.groups), filter = group * a.p.filters;
  const auto position = [&](int axis) {
    return split(job, coloured_tiles(a, axis)) * a.colours[axis] + a.colour[axis];
  };
  const int w = position(2), h = position(1), d = position(0);
  const Tile tile{{a, int(job), {d * a.tiling.size[0], h * kPatch, w * kPatch}}};
  if (!tile.live<T>()) return;

  int4* taps = shared_at<int4>(0);
  T* grad = shared_at<T>(a.shared.tiles);
  for (int i = threadIdx.x; i < a.tiling.values; i += blockDim.x) grad[i] = 0;
  load_taps<T>(a, taps);

  const int kernels = kMoments ? a.p.knots : a.p.filters;
  for (int first = 0; first < kernels; first += kF) {
    const int count = min(kF, kernels - first);
    T r[2 * kF][Shape::kResponses] = {};
    if constexpr (kMoments) {
      // Mix all filters into the gradient of a few shells' moments; the basis then takes the kernels' place.
#pragma unroll
      for (int which = 0; which < 2; ++which) {
#pragma unroll 1
        for (int f = filter; f < filter + a.p.filters; ++f) {
          T row[Shape::kResponses] = {};
          read_gradient(shape, tile.own(which), f, row);
#pragma unroll
          for (int k = 0; k < kF; ++k) {
            if (k > 0 && k >= count) break;
            each_degree_weight(
                shape, Kernels<T>::of_filters(a, f, c, 1).at(0, first + k),
                [&](Term t, T weight) { r[2 * k + which][t.response] += weight * row[t.response]; });
          }
        }
      }
      int first_tap = a.p.taps, last_tap = 0;
      for (int k = first; k < first + count; ++k) {
        first_tap = min(first_tap, a.b.shells[2 * k]);
        last_tap = max(last_tap, a.b.shells[2 * k + 1]);
      }
      scatter<kF>(a, shape, Kernels<T>::of_knots(a, first, count), first_tap, last_tap, taps, r, grad);
    } else {
#pragma unroll
      for (int row = 0; row < 2 * kF; ++row) {
        if (row / 2 < count) read_gradient(shape, tile.own(row % 2), filter + first + row / 2, r[row]);
      }
      scatter<kF>(a, shape, Kernels<T>::of_filters(a, filter + first, c, count), 0, a.p.taps, taps, r, grad);
    }
  }
  tile.each_input(group * a.p.channels + c, threadIdx.x, blockDim.x, [&](int from, bool inside, int64_t to) {
    if (inside) static_cast<T*>(a.b.grad_input)[to] += grad[from];
  });
}

// The input coordinates that a slab reads along one axis.
struct Extent {
  int first, count;

  LRI_INLINE Extent(const Args& a, int axis) {
    const int start = a.slab.origin[axis] * a.p.stride[axis] - a.p.padding[axis];
    const int end =
        start + (a.slab.size[axis] - 1) * a.p.stride[axis] + (a.p.kernel[axis] - 1) * a.p.dilation[axis] + 1;
    first = start > 0 ? start : 0;
    count = smaller(end, a.p.in[axis]) > first ? smaller(end, a.p.in[axis]) - first : 0;
  }
};

LRI_INLINE int64_t reached_inputs(const Args& a) {
  return int64_t(a.slab.samples) * a.p.groups * a.p.channels * Extent(a, 0).count * Extent(a, 1).count *
         Extent(a, 2).count;
}

// The general kernel: a thread owns one input voxel, and gathers from every output that reads it.
template <class T, class Shape>
LRI_TILE_KERNEL input_gradient_general_kernel(const __grid_constant__ Args a) {
  const Shape shape = Shape::of(a.p);
  int64_t job = int64_t(blockIdx.x) * kBlock + threadIdx.x;
  if (job >= reached_inputs(a)) return;
  int x[3];
  for (int axis = 2; axis >= 0; --axis) x[axis] = Extent(a, axis).first + split(job, Extent(a, axis).count);
  const int c = split(job, a.p.channels), group = split(job, a.p.groups);
  T total = 0;
  for (int item = 0; item < 8 * a.p.taps; ++item) {
    const int tap = item / 8, image = item % 8;
    int at[3];
    bool reads = true;
    for (int axis = 0; axis < 3; ++axis) {
      const int high = a.b.taps[3 * tap + axis], k = image >> axis & 1 ? a.p.kernel[axis] - 1 - high : high;
      const int distance = x[axis] + a.p.padding[axis] - k * a.p.dilation[axis];
      at[axis] = distance / a.p.stride[axis] - a.slab.origin[axis];
      reads = reads && distance % a.p.stride[axis] == 0 && at[axis] >= 0;
    }
    const Voxel voxel{a, int(job), {at[0], at[1], at[2]}};
    for (int f = group * a.p.filters; reads && voxel.valid() && f < (group + 1) * a.p.filters; ++f) {
      T r[Shape::kResponses];
      read_gradient(shape, voxel, f, r);
      each_weight(shape, Kernels<T>::of_filters(a, f, c, 1).at(0, tap), [&](Term t, T weight) {
        total += (__popc(t.parity & image) % 2 ? -weight : weight) * r[t.response];
      });
    }
  }
  const int64_t map = Voxel{a, int(job), {}}.input_map(group * a.p.channels + c);
  static_cast<T*>(a.b.grad_input)[((map * a.p.in[0] + x[0]) * a.p.in[1] + x[1]) * a.p.in[2] + x[2]] += total;
}

static void launch_colours(void (*kernel)(Args), Args a, Launcher launch) {
  for (int axis = 0; axis < 3; ++axis) {
    const int apart = a.tiling.size[axis] * a.p.stride[axis];
    a.colours[axis] = smaller(ceil_div(a.tiling.extent[axis], apart), a.slab.tiles(axis, a.tiling));
  }
  for (int colour = 0; colour < a.colours[0] * a.colours[1] * a.colours[2]; ++colour) {
    int64_t blocks = int64_t(a.slab.samples) * a.p.groups * a.p.channels;
    for (int axis = 0, rest = colour; axis < 3; rest /= a.colours[axis++]) {
      a.colour[axis] = rest % a.colours[axis];
      blocks *= coloured_tiles(a, axis);
    }
    launch(kernel, blocks, kWarp * a.tiling.warps, a.shared.bytes, a);
  }
}

void input_gradient(const Plan& plan, Args a, Launcher launch) {
  a.tiling = plan.tall, a.shared = plan.one_tile(a.tiling);
  with_types(plan, [&](auto value, auto shape, auto tiled) {
    using T = decltype(value);
    using Shape = decltype(shape);
    if constexpr (!tiled.value) {
      launch(input_gradient_general_kernel<T, Shape>, ceil_div<int64_t>(reached_inputs(a), kBlock), kBlock, 0,
             a);
    } else if (plan.problem.moments) {
      launch_colours(input_gradient_kernel<T, Shape, kHasMoments<Shape>>, a, launch);
    } else {
      launch_colours(input_gradient_kernel<T, Shape, false>, a, launch);
    }
  });
}

}  // namespace lri::cuda::tiles
