// What the pooling kernels keep in shared memory: their filters' steering rows, and runs of outputs in
// transit.
#pragma once

#include "common/pooling.h"
#include "cuda/mixed/rows.cuh"

namespace lri::cuda::mixed {

template <class T>
LRI_DEVICE SteeringRows<T> own_rows(const Args& a) {
  return {shared_at<Quad<T>>(a.shared.steering) + own_filter() * (a.shared.steering_pitch / 4)};
}

// Steers the block's coefficients to each coset's first rotation. They are ready after the next barrier.
template <class T, class Shape>
LRI_DEVICE SteeringRows<T> steer(const Tile& tile) {
  const Args& a = tile.a;
  T* rows = shared_at<T>(a.shared.steering);
  if constexpr (Shape::kSteerable) {
    const int lane = threadIdx.x % kFilters, filter = min(tile.block * kFilters + lane, a.p.filters - 1);
#pragma unroll 1
    for (int coset = threadIdx.x / kFilters; a.p.steered() && coset < a.p.cosets; coset += kRows) {
      const T* c =
          static_cast<const T*>(a.b.coefficients) + (tile.group * a.p.filters + filter) * Shape::kResponses;
      const T* turn = static_cast<const T*>(a.b.wigner) + coset * padded(wigner_entries(Shape::kDegree));
      Shape().each([&](Term t) {
        T sum = 0;
        for (int m = 0; m <= 2 * t.degree; ++m)
          sum += turn[wigner_row(t.entry, t.degree) + m] * c[t.degree * t.degree + m];
        rows[lane * a.shared.steering_pitch + coset * padded(Shape::kResponses) + t.entry] = sum;
      });
    }
  }
  return own_rows<T>(a);
}

// Fills the block's `Outputs` and its biases. They are ready after the next barrier.
template <class T>
LRI_DEVICE void locate_outputs(const Tile& tile) {
  const Args& a = tile.a;
  Outputs& outputs = *shared_at<Outputs>(a.shared.outputs);
  const int each = kFilters * a.p.filter_outputs,
            thread = threadIdx.x ^ 192;  // the last warps have no other table
  if (thread >= max(each, kRows)) return;
  const int first = tile.group * a.p.outputs + tile.block * each,
            channels = min(each, a.p.outputs - tile.block * each);
  if (thread < kRows) outputs.row[thread] = tile.has(thread) ? tile.in_map(thread) : -1;
  shared_at<T>(a.shared.bias)[thread] =
      a.b.biased && thread < channels ? static_cast<const T*>(a.b.bias)[first + thread] : T(0);
  if (thread > 0) return;
  outputs.sample = a.slab.first_sample + tile.sample;
  outputs.first_map = (outputs.sample * a.p.out_channels() + first) * a.p.out_volume();
  outputs.partial_row = int64_t(tile.number) * a.slab.samples + tile.sample;
  outputs.first_channel = first, outputs.channels = channels, outputs.length = tile.length();
}

// Whether maps of this type may be float16, and so may have been scaled: see matrix.cu.
template <class S>
constexpr bool kMayBeScaled = std::is_same_v<S, __half> || std::is_same_v<S, AnyHalf>;

// Copies the block's headrooms to shared memory. They are ready after the next barrier.
template <class S>
LRI_DEVICE void load_headroom(const Tile& tile) {
  const Args& a = tile.a;
  if (!kMayBeScaled<S> || threadIdx.x >= kFilters) return;
  const int filter = (tile.group * a.blocks + tile.block) * kFilters + threadIdx.x;
  shared_at<float>(a.shared.headroom)[threadIdx.x] = a.headroom ? a.headroom[filter] : 1.0f;
}

// Undoes the scaling of the maps, in the responses that were made of them.
template <class S, class Shape>
LRI_DEVICE void restore_scale(const Args& a, float* r) {
  if constexpr (kMayBeScaled<S>) {
    const float headroom = shared_at<float>(a.shared.headroom)[own_filter()];
#pragma unroll
    for (int j = 0; j < Shape::kResponses; ++j) r[j] *= headroom;
  }
}

// The thread's own row in the first plane.
template <class T>
LRI_DEVICE T* own_run(const Args& a) {
  return shared_at<T>(a.shared.exchange) + own_filter() * kFilterPitch + own_row() * kRowPitch;
}

// A thread's share in moving a run between shared and global memory: one voxel of every second filter, in
// each plane. Neighbouring threads take neighbouring voxels, so their global accesses are coalesced.
template <class T>
struct TransferSlot {
  static constexpr int kItems = kFilters / 2;
  const Args& a;
  const Outputs& outputs;
  int half, row;
  bool valid;
  int64_t voxel;
  T* first_place;

  LRI_DEVICE TransferSlot(const Args& a, int first) : a(a), outputs(*shared_at<Outputs>(a.shared.outputs)) {
    const unsigned thread = opaque(threadIdx.x), w = thread % kRun;
    half = thread / (kRun * kRows), row = thread / kRun % kRows;
    valid = outputs.row[row] >= 0 && first + int(w) < outputs.length;
    voxel = outputs.row[row] + first + w;
    first_place = shared_at<T>(a.shared.exchange) + half * kFilterPitch + row * kRowPitch + w;
  }

  LRI_DEVICE T& place(int plane, int item) const {
    return first_place[plane * kPlane + 2 * item * kFilterPitch];
  }
  // Counted from the block's first. The filter has `each` channels.
  LRI_DEVICE int channel(int plane, int item, int each) const { return (2 * item + half) * each + plane; }

  // The voxel's weight in a sum over space.
  LRI_DEVICE T mask() const {
    if (!valid || !a.p.masked) return T(valid);
    const int64_t at = outputs.sample * a.p.out_volume() + voxel;
    return a.b.boolean_mask ? T(static_cast<const uint8_t*>(a.b.mask)[at])
                            : static_cast<const T*>(a.b.mask)[at];
  }

  // Calls f(item, whether it exists, its address) in a tensor of the output's shape.
  template <class S, class F>
  LRI_DEVICE void each_item(S* tensor, int plane, int each, F&& f) const {
    const int left = valid ? outputs.channels - channel(plane, 0, each) : 0;
    const int64_t pitch = 2 * each * a.volume;
    tensor += outputs.first_map + channel(plane, 0, each) * a.volume + voxel;
#pragma unroll
    for (int item = 0; item < kItems; ++item, tensor = whole(tensor + pitch))
      f(item, 2 * item * each < left, tensor);
  }
};

// Calls f with the winners, as an array of their type.
template <class F>
LRI_DEVICE void with_winners(const Args& a, F&& f) {
  winner_bytes(a.p.orientations()) == 2 ? f(static_cast<int16_t*>(a.b.winner))
                                        : f(static_cast<uint8_t*>(a.b.winner));
}

// Calls f with the problem's pooling, if the mixed passes have it.
template <class Shape, class F>
LRI_DEVICE void with_local_pooling(const MixedProblem& p, F&& f) {
  with_pooling<Shape>(p, [&](auto pooling) {
    if constexpr (decltype(pooling)::kKeeps != Keeps::kChoice) f(pooling);
  });
}

}  // namespace lri::cuda::mixed
