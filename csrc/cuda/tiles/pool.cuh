// What a thread does with one filter's responses at one output: pool them, or stash their gradient.
#pragma once

#include "common/pooling.h"
#include "cuda/tiles/tile.cuh"

namespace lri::cuda::tiles {

// See common/pooling.h.
template <class T, bool kCommon>
struct Epilogue {
  static constexpr bool kSpecialised = kCommon;
  const Args& a;
  const FoldedProblem& p;
  Voxel voxel;
  int group, filter, first_channel;  // the last two within the group
  int slot;

  LRI_DEVICE int64_t global_filter() const { return int64_t(group) * p.filters + filter; }
  LRI_DEVICE int64_t global(int channel) const {
    return int64_t(group) * p.outputs + first_channel + channel;
  }
  LRI_DEVICE bool dropped(int channel) const { return channel > 0 && first_channel + channel >= p.outputs; }
  LRI_DEVICE T bias(int channel) const {
    return a.b.biased ? static_cast<const T*>(a.b.bias)[global(channel)] : T(0);
  }
  LRI_DEVICE T mask() const { return voxel.mask<T>(); }
  LRI_DEVICE SteeringRows<T> steering() const {
    return {static_cast<const Quad<T>*>(a.b.steering) +
            (p.family == Family::kFree ? 0 : global_filter() * (p.cosets * a.basis_entries / 4))};
  }

  // Adds the warp's values to its own row of partial sums. All of its lanes must call this together.
  LRI_DEVICE void add_to(int64_t index, T value) const {
    value = warp_sum(value);
    const int64_t row = int64_t(slot) * a.tiling.warps + (a.tiling.warps == 1 ? 0 : warp());
    if (lane() == 0) a.partials[(row * p.batch + voxel.sample()) * p.sample_sums() + index] += value;
  }
  LRI_DEVICE void add(int sum, T value) const { add_to(global(0) * p.channel_sums + sum, value); }

  LRI_DEVICE bool emit(int channel, T value) const {
    if (dropped(channel)) return false;
    value += bias(channel);
    if (!p.summed) {
      if (voxel.valid()) store(a.b.output, voxel.in_output(global(channel)), p.dtype, value);
      return true;
    }
    const T share = mask();
    const bool flows = share != 0 && !(p.relu && value <= 0);
    add(kMeanSums * channel, flows ? share * value : T(0));
    add(kMeanSums * channel + 1, flows ? share : T(0));
    return flows;
  }

  LRI_DEVICE bool keeps_winner() const { return a.b.want.winner; }
  LRI_DEVICE void keep_winner(T code) const {
    if (voxel.valid()) store_winner(a.b.winner, voxel.in_output(global(0)), p.orientations(), int(code));
  }
  LRI_DEVICE int winner() const {
    return load_winner(a.b.winner, voxel.in_output(global(0)), p.orientations());
  }
  LRI_DEVICE Winner<int> chosen() const {
    const int orientation = a.b.chosen[voxel.sample() * p.out_channels() + global(0)];
    return Winner<int>::of(true, min(max(orientation, 0), p.orientations() - 1), 0, p.half_turns);
  }

  LRI_DEVICE T upstream(int channel) const {
    if (dropped(channel)) return 0;
    if (!p.summed) return load<T>(a.b.grad_output, voxel.in_output(global(channel)), p.dtype);
    return static_cast<const T*>(a.b.grad_output)[voxel.sample() * p.out_channels() + global(channel)] *
           mask();
  }
  LRI_DEVICE T upstream(int channel, T value) const {
    return dropped(channel) || (p.relu && value + bias(channel) <= 0) ? T(0) : upstream(channel);
  }

  // Calls f(j, its sign under the half turn, its factor in the coset's first rotation) for each response.
  template <class Shape, class F>
  LRI_DEVICE void each_factor(Shape shape, const Winner<int>& won, F&& f) const {
    SteeringRows<T> row = steering();
    row += Shape::kSteerable ? won.coset * padded(shape.responses()) : 0;
    shape.each([&](Term t) {
      const T sign = flips(won.half_turn, character(t.parity)) ? T(-1) : T(1);
      if (Shape::kSteerable || t.entry % 2 == 0)
        f(t.response, sign, Shape::kSteerable ? row[t.response] : T(t.response / 4 == won.coset));
    });
  }

  template <class Shape>
  LRI_DEVICE T chosen_response(Shape shape, const T* r) const {
    T response = 0;
    each_factor(shape, chosen(), [&](int j, T sign, T factor) { response += sign * factor * r[j]; });
    return response;
  }

  template <class Shape>
  LRI_DEVICE void stash(Shape shape, void* buffer, const T* row) const {
    write_row(shape, row, stashed<T>(a, buffer, global_filter(), voxel.in_slab()), 1);
  }

  template <class Shape>
  LRI_DEVICE void steer_backward(Shape shape, const Winner<int>& won, T grad, T* r) const {
    if (Shape::kSteerable && a.b.want.grad_coefficients) {
      each_factor(shape, won, [&](int j, T sign, T) { r[j] *= sign * grad; });
      stash(shape, a.grad_products, r);
      a.cosets[global_filter() * a.slab.voxels() + voxel.in_slab()] = int16_t(won.coset);
    }
    each_factor(shape, won, [&](int j, T sign, T factor) { r[j] = sign * grad * factor; });
  }
};

template <class Shape, class T>
LRI_DEVICE void pool(Shape shape, const Voxel& voxel, int group, int filter, int slot, T* r) {
  const Args& a = voxel.a;
  const Epilogue<T, sizeof(T) == 4 && kHasMoments<Shape>> epilogue{
      a, a.p, voxel, group, filter, filter * a.p.filter_outputs, slot};
  if (!a.backward) {
    if (a.p.summed && epilogue.global_filter() == 0) epilogue.add_to(a.p.sample_sums() - 1, epilogue.mask());
    with_pooling<Shape>(a.p, [&](auto pooling) { pooling.template forward<1>(shape, r, epilogue); });
  } else if (voxel.valid()) {
    with_pooling<Shape>(a.p, [&](auto pooling) { pooling.template backward<1>(shape, r, epilogue); });
    epilogue.stash(shape, a.grad_responses, r);
  }
}

// What a thread works on, from its block's number: a few filters, at every `slots`-th tile of one sample.
struct Share {
  int first, count;  // of the filters; the count is not positive in a warp that has none
  int slot, group, sample;

  // A block has `sets` sets of `filters` filters, and the thread's is number `set`.
  LRI_DEVICE Share(const Args& a, int filters, int sets, int set) {
    unsigned job = opaque(blockIdx.x);
    first = (split(job, ceil_div(a.p.filters, filters * sets)) * sets + set) * filters;
    count = min(filters, a.p.filters - first);
    slot = split(job, a.slots), group = split(job, a.p.groups), sample = job;
  }
  LRI_DEVICE Tile tile(const Args& a, unsigned index) const {
    return Tile::number(a, sample * a.slab.sample_tiles(a.tiling) + opaque(index));
  }
};

// Pools r[2 * f + which] for a thread's filters. The loop stays rolled, which keeps the code small; the rows
// move down after each turn, so that they are only ever indexed by constants and stay in registers.
template <int kKernels, class Shape, class T>
LRI_DEVICE void pool_block(Shape shape, const Tile& tile, const Share& share, T (*r)[Shape::kResponses]) {
#pragma unroll 1
  for (int item = 0; item < 2 * share.count; ++item) {
    Voxel voxel = tile.own(item % 2);
    voxel.slab_sample = opaque(voxel.slab_sample), voxel.at.d = opaque(voxel.at.d);
    pool(shape, voxel, opaque(share.group), opaque(share.first + item / 2), opaque(share.slot), r[0]);
#pragma unroll
    for (int row = 1; row < 2 * kKernels; ++row) {
      shape.each([&](Term t) { r[row - 1][t.response] = r[row][t.response]; });
    }
  }
}

}  // namespace lri::cuda::tiles
