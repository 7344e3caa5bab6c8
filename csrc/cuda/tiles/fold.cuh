// Folds a tap's eight mirror images, and convolves the sums with folded kernels.
#pragma once

#include "cuda/tiles/tile.cuh"

namespace lri::cuda::tiles {

// For each tap, in bytes: the offset of its first image in the shared tile, and the way back to its mirror
// along each axis.
template <class T>
LRI_DEVICE void load_taps(const Args& a, int4* taps) {
  const int pitch[3] = {a.tiling.extent[1] * a.tiling.pitch, a.tiling.pitch, 1};
  for (int t = threadIdx.x; t < a.p.taps; t += blockDim.x) {
    int first = 0, back[3];
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) {
      const int high = a.b.taps[3 * t + axis], step = a.p.dilation[axis] * pitch[axis] * sizeof(T);
      first += high * step;
      back[axis] = (2 * high + 1 - a.p.kernel[axis]) * step;
    }
    taps[t] = make_int4(back[0], back[1], back[2], first);
  }
  __syncthreads();
}

template <class T>
LRI_DEVICE T& image_of(T* first_tap, int4 tap, int image) {
  using Byte = std::conditional_t<std::is_const_v<T>, const char, char>;
  return *reinterpret_cast<T*>(reinterpret_cast<Byte*>(first_tap) + tap.w - (image & 1 ? tap.x : 0) -
                               (image & 2 ? tap.y : 0) - (image & 4 ? tap.z : 0));
}

template <class T>
LRI_DEVICE void fold_shared(const T* first_tap, int4 tap, T* sums) {
#pragma unroll
  for (int image = 0; image < 8; ++image) sums[image] = image_of(first_tap, tap, image);
  butterfly<3>(sums);
}

// The general path reads every image from global memory.
template <class T>
LRI_DEVICE void fold_global(const Voxel& voxel, int64_t channel, int tap, T* sums) {
  const FoldedProblem& p = voxel.a.p;
#pragma unroll
  for (int image = 0; image < 8; ++image) {
    bool inside = voxel.valid();
    int64_t at = voxel.input_map(channel);
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) {
      const int high = voxel.a.b.taps[3 * tap + axis];
      const int x =
          voxel.first_tap(axis) + (image >> axis & 1 ? p.kernel[axis] - 1 - high : high) * p.dilation[axis];
      inside = inside && x >= 0 && x < p.in[axis];
      at = at * p.in[axis] + x;
    }
    sums[image] = inside ? load<T>(voxel.a.b.input, at, p.dtype) : T(0);
  }
  butterfly<3>(sums);
}

// Calls f(term, its weight), reading the weights four at a time.
template <class Shape, class T, class F>
LRI_DEVICE void each_weight(Shape shape, const T* weights, F&& f) {
  Quad<T> quad;
  shape.each([&](Term t) {
    if (t.entry % 4 == 0) quad = *reinterpret_cast<const Quad<T>*>(weights + t.entry);
    f(t, quad.v[t.entry % 4]);
  });
}

// The same for a radial profile, which has one weight for all orders of a degree.
template <class Shape, class T, class F>
LRI_DEVICE void each_degree_weight(Shape shape, const T* weights, F&& f) {
  Quad<T> quad;
  shape.each([&](Term t) {
    if (t.entry == t.degree * t.degree && t.degree % 4 == 0)
      quad = *reinterpret_cast<const Quad<T>*>(weights + t.degree);
    f(t, quad.v[t.degree % 4]);
  });
}

// The folded kernels of `count` filters, or the basis of `count` knots, each [taps, entries].
template <class T>
struct Kernels {
  const T* first;
  int pitch, entries, count;

  LRI_DEVICE const T* at(int kernel, int tap) const { return first + (kernel * pitch + tap * entries); }

  LRI_DEVICE static Kernels of_filters(const Args& a, int64_t filter, int channel, int count) {
    return {static_cast<const T*>(a.b.folded) + (filter * a.filter_weights + channel * a.pair_weights),
            a.filter_weights, a.entries, count};
  }
  LRI_DEVICE static Kernels of_knots(const Args& a, int knot, int count) {
    return {static_cast<const T*>(a.b.basis) + knot * a.knot_weights, a.knot_weights, a.basis_entries, count};
  }
};

// The main loop. r[2 * kernel + which] gathers the responses of a thread's two outputs; fold(tap, sums) fills
// their folded sums. Each sum is used for every kernel, and each weight for both outputs.
template <int kKernels, class Shape, class T, class Fold>
LRI_DEVICE void convolve(Shape shape, Kernels<T> kernels, int first_tap, int last_tap,
                         T (*r)[Shape::kResponses], Fold&& fold) {
  const int entries = padded(Shape::kSteerable ? shape.responses() : Shape::kEntries);
  const auto with_count = [&](auto&& count) {
    const T* weights = kernels.at(0, first_tap);
#pragma unroll 1
    for (int tap = first_tap; tap < last_tap; ++tap, weights += entries) {
      T sums[2][8];
      fold(tap, sums);
#pragma unroll
      for (int k = 0; k < kKernels; ++k) {
        if (k > 0 && k >= count()) break;
        each_weight(shape, k ? weights + opaque(k * kernels.pitch) : weights, [&](Term t, T weight) {
          r[2 * k][t.response] += weight * sums[0][t.parity];
          r[2 * k + 1][t.response] += weight * sums[1][t.parity];
        });
      }
    }
  };
  // A whole block of kernels gets a loop without tests.
  if (kKernels > 1 && kernels.count < kKernels)
    return with_count([&] { return min(opaque(kernels.count), kKernels - 1); });
  with_count([] { return kKernels; });
}

template <int kKernels, class Shape, class T>
LRI_DEVICE void convolve_tile(const Args& a, Shape shape, Kernels<T> kernels, int first_tap, int last_tap,
                              const int4* taps, const T* tile, T (*r)[Shape::kResponses]) {
  const T* first = tile + tile_offset(a, own_point(a, 0));
  const int next_row = a.p.stride[1] * a.tiling.pitch;
  convolve<kKernels>(shape, kernels, first_tap, last_tap, r, [&](int tap, T(*sums)[8]) {
    const int4 offsets = taps[tap];
    fold_shared(first, offsets, sums[0]);
    fold_shared(first + next_row, offsets, sums[1]);
  });
}

constexpr int kPatchVoxels = kPatch * kPatch;

// A warp puts one shell's moments of its channel into shared memory, as [quad][which][lane].
template <class Shape, class T>
LRI_DEVICE void shell_moments(const Args& a, Shape shape, int knot, const int4* taps, const T* tile,
                              Quad<T>* moments) {
  const auto basis = Kernels<T>::of_knots(a, knot, 1);
  const int first_tap = a.b.shells[2 * knot], last_tap = a.b.shells[2 * knot + 1];
  if constexpr (Shape::kResponses <= 9) {
    T m[2][Shape::kResponses] = {};
    convolve_tile<1>(a, shape, basis, first_tap, last_tap, taps, tile, m);
    write_row(shape, m[0], moments + lane(), kPatchVoxels);
    write_row(shape, m[1], moments + kWarp + lane(), kPatchVoxels);
  } else {  // the caller's responses leave registers for one output at a time
#pragma unroll 1
    for (int which = 0; which < 2; ++which) {
      T m[Shape::kResponses] = {};
      const T* first = tile + tile_offset(a, own_point(a, which));
#pragma unroll 1
      for (int tap = first_tap; tap < last_tap; ++tap) {
        T sums[8];
        fold_shared(first, taps[tap], sums);
        each_weight(shape, basis.at(0, tap),
                    [&](Term t, T weight) { m[t.response] += weight * sums[t.parity]; });
      }
      write_row(shape, m, moments + which * kWarp + lane(), kPatchVoxels);
    }
  }
}

}  // namespace lri::cuda::tiles
