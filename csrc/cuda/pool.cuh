// What a thread does with one filter's responses at one output: pool them, or stage their gradient.
#pragma once

#include "cuda/tile.cuh"

namespace lri::cuda {

template <class T, class Shape>
struct Pool {
  const Args& a;
  Shape shape;
  Voxel voxel;
  int group, filter;  // within the group
  int slot;

  LRI_DEVICE int64_t global_filter() const { return int64_t(group) * a.p.filters + filter; }
  LRI_DEVICE int64_t channel(int within) const { return int64_t(group) * a.p.outputs + within; }
  LRI_DEVICE T bias(int within) const {
    return a.b.bias ? static_cast<const T*>(a.b.bias)[channel(within)] : T(0);
  }
  LRI_DEVICE const T* steering() const {
    return Shape::kSteerable ? static_cast<const T*>(a.b.steering) + global_filter() * a.p.filter_steering()
                             : nullptr;
  }

  // Adds the warp's values to its own row of partial sums. All of its lanes must call this together.
  LRI_DEVICE void add(int64_t index, T value) const {
    value = warp_sum(value);
    const int64_t row = int64_t(slot) * a.tiling.planes + own_point(a, 0).d;
    if (lane() == 0) a.partials[(row * a.p.batch + voxel.sample()) * a.p.sample_sums() + index] += value;
  }

  // Adds the bias, then stores the value or sums it. Returns whether a gradient flows through it.
  LRI_DEVICE bool emit(int within, T value, T weight) const {
    value += bias(within);
    if (a.p.reduce == Reduce::kNone) {
      if (voxel.valid()) store(a.b.output, voxel.in_output(channel(within)), a.p.dtype, value);
      return true;
    }
    const bool live = weight != 0 && !(a.p.relu && value <= 0);
    add(2 * channel(within), live ? weight * value : T(0));
    add(2 * channel(within) + 1, live ? weight : T(0));
    return live;
  }

  // Calls f(degree, channel within the group, energy) for each degree that has a channel.
  template <class F>
  LRI_DEVICE void each_energy(const T* r, F&& f) const {
    if constexpr (Shape::kSteerable) {
      T energy[Shape::kDegree + 1];
      energies<1>(shape, r, energy);
      shape.each([&](Term t) {
        const int within = filter * (shape.degree() + 1) + t.degree;
        if (t.entry == t.degree * t.degree && within < a.p.outputs) f(t.degree, within, energy[t.degree]);
      });
    }
  }

  LRI_DEVICE void forward(const T* r) const {
    const T weight = voxel.weight<T>();
    if (a.p.reduce != Reduce::kNone && global_filter() == 0) add(a.p.sample_sums() - 1, weight);
    if (a.p.kind == Kind::kEnergy) {
      each_energy(r, [&](int, int within, T energy) { emit(within, energy, weight); });
    } else if (a.p.reduce == Reduce::kOrientation) {
      const int turns = a.p.klein ? 4 : 1;
      each_coset<1>(shape, r, steering(), a.p.cosets, [&](int coset, const Quartet<T>& quartet) {
#pragma unroll 1
        for (int turn = 0; turn < turns; ++turn) {
          const T response = weight != 0 ? quartet.turned(turn) : T(0);
          add(channel(filter) * a.p.orientations() + coset * turns + turn,
              weight * (a.p.absolute ? magnitude(response) : response));
        }
      });
    } else {
      const Strongest<T> best = strongest<true, 1>(shape, r, steering(), a.p.cosets, a.p.klein, a.p.absolute);
      const int code = emit(filter, best.value, weight) ? int(best.code) : 0;
      if (!a.b.winner || !voxel.valid()) return;
      if (a.p.wide_winner()) {
        static_cast<int16_t*>(a.b.winner)[voxel.in_output(channel(filter))] = int16_t(code);
      } else {
        static_cast<uint8_t*>(a.b.winner)[voxel.in_output(channel(filter))] = uint8_t(code);
      }
    }
  }

  LRI_DEVICE T upstream(int within) const {
    if (a.p.reduce == Reduce::kNone)
      return load<T>(a.b.grad_output, voxel.in_output(channel(within)), a.p.dtype);
    return static_cast<const T*>(a.b.grad_output)[voxel.sample() * a.p.out_channels() + channel(within)] *
           voxel.weight<T>();
  }

  LRI_DEVICE int winner() const {
    if (a.b.chosen)
      return 1 + 2 * (a.b.chosen[voxel.sample() * a.p.out_channels() + channel(filter)] & 0xffff);
    const int64_t at = voxel.in_output(channel(filter));
    return a.p.wide_winner() ? static_cast<const int16_t*>(a.b.winner)[at]
                             : static_cast<const uint8_t*>(a.b.winner)[at];
  }

  LRI_DEVICE void stage(void* buffer, const T* row) const {
    write_row(shape, row, staged<T>(a, buffer, global_filter()) + voxel.in_box(), a.box.voxels());
  }

  // Replaces the responses with their gradient through the winning orientation.
  LRI_DEVICE void unpool_maximum(T* r) const {
    // Clamped, so that even a corrupt code reads inside the tables.
    const int code = winner(), index = min(max(code, 1), 2 * a.p.orientations()) - 1;
    const int coset = a.p.klein ? index / 8 : index / 2, turn = a.p.klein ? index / 2 % 4 : 0;
    T grad = code <= 0 ? T(0) : index % 2 ? -upstream(filter) : upstream(filter);
    const auto each_response = [&](auto&& f) {  // f(j, its sign under the half turn, its steering factor)
      const T* row = steering() + (Shape::kSteerable ? coset * padded(shape.responses()) : 0);
      shape.each([&](Term t) {
        const T sign = flips(turn, character(t.parity)) ? T(-1) : T(1);
        if (Shape::kSteerable || t.entry % 2 == 0)
          f(t.response, sign, Shape::kSteerable ? row[t.response] : T(t.response / 4 == coset));
      });
    };
    if (a.b.chosen && a.p.absolute) {
      T response = 0;
      each_response([&](int j, T sign, T factor) { response += sign * factor * r[j]; });
      grad = response < 0 ? -grad : response == 0 ? T(0) : grad;
    }
    if (Shape::kSteerable && a.grad_products) {
      each_response([&](int j, T sign, T) { r[j] *= sign * grad; });
      stage(a.grad_products, r);
      a.cosets[global_filter() * a.box.voxels() + voxel.in_box()] = int16_t(coset);
    }
    each_response([&](int j, T sign, T factor) { r[j] = sign * grad * factor; });
  }

  LRI_DEVICE void backward(T* r) const {
    if (!voxel.valid()) return;
    if (a.p.kind == Kind::kEnergy) {
      T grad[Shape::kDegree + 1] = {};
      each_energy(r, [&](int degree, int within, T energy) {
        grad[degree] = a.p.relu && energy + bias(within) <= 0 ? T(0) : 2 * upstream(within);
      });
      if constexpr (Shape::kSteerable) shape.each([&](Term t) { r[t.response] *= grad[t.degree]; });
    } else {
      unpool_maximum(r);
    }
    stage(a.grad_responses, r);
  }
};

// What a thread works on, from its block's number: a few filters, at every `slots`-th tile of one sample.
struct Share {
  int first, count;  // of the filters; the count is not positive in a warp that has none
  int slot, group, sample;

  // A block has `sets` sets of `filters` filters, and the thread's is number `set`.
  LRI_DEVICE Share(const Args& a, int filters, int sets, int set) {
    unsigned job = fresh(blockIdx.x);
    first = (split(job, ceil_div(a.p.filters, filters * sets)) * sets + set) * filters;
    count = min(filters, a.p.filters - first);
    slot = split(job, a.slots), group = split(job, a.p.groups), sample = job;
  }
  LRI_DEVICE Tile tile(const Args& a, unsigned index) const {
    return Tile::number(a, sample * a.box.sample_tiles(a.tiling.planes) + fresh(index));
  }
};

// Pools r[2 * f + which] for a thread's filters. The loop stays rolled, which keeps the code small; the rows
// move down after each turn, so that they are only ever indexed by constants and stay in registers.
template <int kKernels, class Shape, class T>
LRI_DEVICE void pool_block(Shape shape, const Tile& tile, const Share& share, T (*r)[Shape::kResponses]) {
#pragma unroll 1
  for (int item = 0; item < 2 * share.count; ++item) {
    const Pool<T, Shape> pool{tile.a,    shape, tile.own(item % 2), share.group, share.first + item / 2,
                              share.slot};
    tile.a.grad_responses ? pool.backward(r[0]) : pool.forward(r[0]);
#pragma unroll
    for (int row = 1; row < 2 * kKernels; ++row) {
      shape.each([&](Term t) { r[row - 1][t.response] = r[row][t.response]; });
    }
  }
}

}  // namespace lri::cuda
