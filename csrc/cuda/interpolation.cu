// The gradient of trilinear interpolation with `align_corners=False`. PyTorch scatters it with atomics, which
// add in any order and round after each term. Here each input voxel gathers its own terms instead.
#include "cuda/device.cuh"
#include "cuda/interpolation.h"

namespace lri::cuda {

struct InterpolationArgs : Interpolation {
  double per_unit[3];  // see `Readers`
};

// The outputs that read one input voxel along one axis, and their weights.
//
// With n inputs and m outputs, output o lies at (2o + 1) n and input i at (2i + 1) m, in units of which 2m
// make one input voxel. These are whole numbers, so mirrored outputs get exactly the same weight.
template <class T>
struct Readers {
  int first, count;
  int first_offset, step;  // from the input to the first output, and from one output to the next
  int lowest, highest;     // an output past the volume's outermost input reads that input alone
  int voxel;               // the units in one input voxel
  T per_unit;              // its reciprocal

  LRI_DEVICE Readers(int64_t i, const InterpolationArgs& a, int axis) {
    const int n = a.in[axis], m = a.out[axis];
    step = 2 * n, voxel = 2 * m, per_unit = T(a.per_unit[axis]);
    first = i == 0 ? 0 : int(((2 * i - 1) * m + n) / step);
    const int end = i == n - 1 ? m : int(((2 * i + 3) * m + n - 1) / step);
    count = end - first;
    first_offset = int((2 * int64_t(first) + 1) * n - (2 * i + 1) * m);
    lowest = i == 0 ? 0 : -voxel, highest = i == n - 1 ? 0 : voxel;
  }

  LRI_DEVICE T weight(int reader) const {
    int offset = first_offset + reader * step;
    offset = offset < lowest ? lowest : offset > highest ? highest : offset;
    return T(voxel - (offset < 0 ? -offset : offset)) * per_unit;
  }
};

// A thread owns one value of the input's gradient, and adds its terms in T.
template <class T, class Stored>
LRI_KERNEL(T)
interpolation_backward_kernel(const __grid_constant__ InterpolationArgs a) {
  constexpr Dtype kDtype = std::is_same_v<Stored, __half>          ? Dtype::kFloat16
                           : std::is_same_v<Stored, __nv_bfloat16> ? Dtype::kBFloat16
                           : std::is_same_v<Stored, float>         ? Dtype::kFloat32
                                                                   : Dtype::kFloat64;
  const int64_t own = int64_t(blockIdx.x) * kBlock + threadIdx.x;
  int64_t rest = own;
  const auto digit = [&](int64_t base) {
    const int64_t lowest = rest % base;
    rest /= base;
    return lowest;
  };
  const int64_t inner = digit(a.inner);
  const Readers<T> w(digit(a.in[2]), a, 2);
  const Readers<T> h(digit(a.in[1]), a, 1);
  const Readers<T> d(digit(a.in[0]), a, 0);
  if (rest >= a.outer) return;

  const int64_t row_pitch = a.out[2] * a.inner, plane_pitch = a.out[1] * row_pitch;
  int64_t plane = (rest * a.out[0] + d.first) * plane_pitch + h.first * row_pitch + w.first * a.inner + inner;
  T sum = 0;
#pragma unroll 1
  for (int z = 0; z < d.count; ++z, plane += plane_pitch) {
#pragma unroll 1
    for (int x = 0; x < w.count; ++x) {
      const T weight = d.weight(z) * w.weight(x);
      int64_t at = plane + x * a.inner;
      for (int y = 0; y < h.count; ++y, at += row_pitch)
        sum += weight * h.weight(y) * load<T>(a.grad_output, at, kDtype);
    }
  }
  store(a.grad_input, own, kDtype, sum);
}

void interpolation_backward(const Interpolation& a, const Device& device, void* stream) {
  const auto kernel = a.dtype == Dtype::kFloat64   ? interpolation_backward_kernel<double, double>
                      : a.dtype == Dtype::kFloat32 ? interpolation_backward_kernel<float, float>
                      : a.dtype == Dtype::kFloat16 ? interpolation_backward_kernel<float, __half>
                                                   : interpolation_backward_kernel<float, __nv_bfloat16>;
  const int64_t values = a.outer * a.in[0] * a.in[1] * a.in[2] * a.inner;
  const InterpolationArgs args{a, {0.5 / a.out[0], 0.5 / a.out[1], 0.5 / a.out[2]}};
  Launcher::on(device, stream)(kernel, ceil_div<int64_t>(values, kBlock), kBlock, 0, args);
}

}  // namespace lri::cuda
