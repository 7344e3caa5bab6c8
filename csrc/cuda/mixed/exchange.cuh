// What the pooling kernels keep in shared memory: their filters' steering rows, and runs of outputs in
// transit.
#pragma once

#include "common/pooling.h"
#include "cuda/mixed/rows.cuh"

namespace lri::cuda::mixed {

// Lets the compiler read steering rows four values at a time.
template <class T>
struct SteeringRows {
  const Quad<T>* quads;

  LRI_INLINE T operator[](int j) const { return quads[j / 4].v[j % 4]; }
  LRI_INLINE void operator+=(int values) { quads += values / 4; }
};

// Turns the block's coefficients to each coset's first rotation. They are ready after the next barrier.
template <class T, class Shape>
LRI_DEVICE SteeringRows<T> steer(const Tile& tile) {
  const Args& a = tile.a;
  T* rows = shared_at<T>(a.shared.steering);
  if constexpr (Shape::kSteerable) {
    const int lane = threadIdx.x % kFilters, filter = min(tile.block * kFilters + lane, a.p.filters - 1);
#pragma unroll 1
    for (int coset = threadIdx.x / kFilters; a.p.steered() && coset < a.p.cosets; coset += kRows) {
      const T* c =
          static_cast<const T*>(a.b.steering) + (tile.group * a.p.filters + filter) * Shape::kResponses;
      const T* turn = static_cast<const T*>(a.b.turns) + coset * padded(turn_entries(Shape::kDegree));
      Shape().each([&](Term t) {
        T sum = 0;
        for (int m = 0; m <= 2 * t.degree; ++m)
          sum += turn[turn_row(t.entry, t.degree) + m] * c[t.degree * t.degree + m];
        rows[lane * a.shared.steering_pitch + coset * padded(Shape::kResponses) + t.entry] = sum;
      });
    }
  }
  return {reinterpret_cast<const Quad<T>*>(rows + own_filter() * a.shared.steering_pitch)};
}

// The thread's own row in the first plane.
template <class T>
LRI_DEVICE T* own_run(const Args& a) {
  return shared_at<T>(a.shared.exchange) + own_filter() * kFilterPitch + own_row() * kRowPitch;
}

// A thread's place while a run moves: one voxel, of every second filter.
template <class T>
struct Carrier {
  const Args& a;
  Tile tile;
  int row, w;
  bool valid;
  int64_t sample, voxel;

  LRI_DEVICE Carrier(const Args& a, int first) : a(a), tile(a) {
    row = opaque(threadIdx.x) / kRun % kRows, w = opaque(threadIdx.x) % kRun;
    valid = tile.has(row) && first + w < tile.length();
    sample = a.slab.first_sample + tile.sample, voxel = tile.in_map(row) + first + w;
  }

  // Its share in a sum over space.
  LRI_DEVICE T mask() const {
    if (!valid || !a.p.masked) return T(valid);
    const int64_t at = sample * a.p.out_volume() + voxel;
    return a.b.boolean_mask ? T(static_cast<const uint8_t*>(a.b.mask)[at])
                            : static_cast<const T*>(a.b.mask)[at];
  }

  // Calls f(its place in shared memory, the output channel, its place in the output) for each channel of the
  // block.
  template <class F>
  LRI_DEVICE void each_channel(F&& f) const {
    const int half = opaque(threadIdx.x) / (kRun * kRows), each = a.p.filter_outputs;
#pragma unroll 1
    for (int plane = 0; plane < each; ++plane) {
      T* place = shared_at<T>(a.shared.exchange) + plane * kPlane + half * kFilterPitch + row * kRowPitch + w;
      const int within = (tile.block * kFilters + half) * each + plane,
                channel = tile.group * a.p.outputs + within;
      const int64_t at = (sample * a.p.out_channels() + channel) * a.p.out_volume() + voxel,
                    pitch = 2 * each * a.p.out_volume();
#pragma unroll
      for (int i = 0; i < kFilters / 2; ++i) {
        if (within + 2 * i * each < a.p.outputs)
          f(place + 2 * i * kFilterPitch, channel + 2 * i * each, at + i * pitch);
      }
    }
  }
};

// Calls f with the problem's pooling, if this path has it.
template <class Shape, class F>
LRI_DEVICE void with_local_pooling(const Problem& p, F&& f) {
  with_pooling<Shape>(p, [&](auto pooling) {
    if constexpr (decltype(pooling)::kKeeps != Keeps::kChoice) f(pooling);
  });
}

// For `load` and `store`: a constant, where S tells it.
template <class S>
LRI_DEVICE Dtype dtype_of(const Problem& p) {
  if constexpr (std::is_same_v<S, AnyHalf>)
    return p.dtype == Dtype::kFloat16 ? Dtype::kFloat16 : Dtype::kBFloat16;
  return sizeof(S) > 2 ? Dtype::kFloat32 : std::is_same_v<S, __half> ? Dtype::kFloat16 : Dtype::kBFloat16;
}

}  // namespace lri::cuda::mixed
