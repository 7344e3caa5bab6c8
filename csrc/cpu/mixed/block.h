// What both passes do with one block of filters: gather its parameters into lanes, mix planes, and filter
// rows.
#pragma once

#include "common/pooling.h"
#include "cpu/mixed/product.h"
#include "cpu/mixed/ring.h"
#include "cpu/mixed/storage.h"

namespace lri::cpu::LRI_VARIANT::mixed {

// The responses of a row of outputs, as [voxel][response]. Both passes call the one copy in stencil.simd.cpp.
template <class T>
void stencil_row(const MixedProblem& p, const MixedBuffers& buffers, const View<Lanes<T>>& view, int count,
                 Vec<T>* responses);

// The gradient of a row of maps, as [voxel][map].
template <class T>
void stencil_backward_row(const MixedProblem& p, const MixedBuffers& buffers, const View<Lanes<T>>& view,
                          int count, Vec<T>* maps);

// Calls f(shape, pooling), if this path has that pooling.
template <class F>
void with_local_pooling(const MixedProblem& p, F&& f) {
  with_shape<kShellDegree, false>(p, [&](auto shape) {
    with_pooling<decltype(shape)>(p, [&](auto pooling) {
      if constexpr (decltype(pooling)::kKeeps != Keeps::kChoice) f(shape, pooling);
    });
  });
}

template <class T>
class Block {
  using V = Vec<T>;
  static constexpr int kL = kLanes<T>;
  static constexpr int kInputPitch = kChunk + 16;  // not a power of two, which would crowd the cache's sets

 public:
  Block(const MixedProblem& p, const MixedBuffers& buffers, const Rings& rings, Arena& arena)
      : p(p),
        buffers(buffers),
        row_pitch(round_up(rings.grads[2], kL)),
        matrix(arena.take<V>(int64_t(round_up(p.channels, kL)) * p.maps())),
        steering(arena.take<V>(p.filter_steering())),
        bias(arena.take<V>(p.filter_outputs)),
        mask(arena.take<T>(row_pitch)),
        ring_(p, rings.maps, p.maps(), rings.grads[2], arena),
        input_(arena.take<T>(int64_t(p.channels) * kInputPitch)),
        parameters_(arena.take<V>(round_up(std::max(p.parameters() * kL, p.responses()), kL))) {}

  const MixedProblem& p;
  const MixedBuffers& buffers;
  const int row_pitch;
  V *const matrix, *const steering, *const bias;  // [input channel][map], [coset][response] and [channel]
  T* const mask;                                  // of one row
  int64_t sample, group, first_filter;            // the filter counts over all groups
  int filters;

  // `outputs` are those whose responses will be asked for.
  void start(const Slab& slab, int block, const Range* outputs) {
    ring_.start(outputs, false);
    sample = slab.sample, group = slab.group, width_ = outputs[2].count;
    if (first_filter = group * p.filters + block * kL; first_filter == loaded_) return;
    loaded_ = first_filter, within_ = block * kL * p.filter_outputs,
    filters = smaller(kL, p.filters - block * kL);
    const int count = p.parameters(), maps = p.maps();
    const T* weights = static_cast<const T*>(buffers.weight) + first_filter * p.channels * count;
    for (int first = 0; first < p.channels; first += kL) {
      const int channels = smaller(kL, p.channels - first);
      read_row<T>(weights + int64_t(first) * count, int64_t(p.channels) * count, filters, channels * count,
                  parameters_);
      for (int map = 0; map < maps; ++map) {
        const V* from = parameters_ + p.parameter_of(map);
        for (int c = 0; c < channels; ++c) matrix[int64_t(first + c) * maps + map] = from[c * count];
      }
    }
    each_last_step(matrix, [&](V& before, V& last) { last = before + p.last_step * (last - before); });
    for (int channel = 0; channel < p.filter_outputs; ++channel) {
      bias[channel] = V{};
      for (int l = 0; buffers.biased && l < lanes(channel); ++l)
        bias[channel][l] = static_cast<const T*>(buffers.bias)[output_channel(channel, l)];
    }
    if (!p.steered()) return;
    read_row<T>(static_cast<const T*>(buffers.coefficients) + first_filter * p.responses(), p.responses(),
                filters, p.responses(), parameters_);
    clear(steering, p.filter_steering());
    each_wigner_entry([&](int row, int column, T factor) { steering[row] += factor * parameters_[column]; });
  }

  // Calls f(the entry of knot 1, that of knot 2) throughout a matrix, if knot 2 has been moved.
  template <class F>
  void each_last_step(V* entries, F&& f) const {
    for (int c = 0; p.last_step != 1 && c < p.channels; ++c, entries += p.maps()) {
      for (int n = 0; n <= p.degree; ++n) f(entries[1 + n], entries[p.degree + 2 + n]);
    }
  }

  // Calls f(a place in `steering`, a coefficient, its factor there).
  template <class F>
  void each_wigner_entry(F&& f) const {
    for (int coset = 0; coset < p.cosets; ++coset) {
      const T* turn = static_cast<const T*>(buffers.wigner) + coset * padded(wigner_entries(p.degree));
      for (int n = 0; n <= p.degree; ++n) {
        for (int j = n * n; j < (n + 1) * (n + 1); ++j) {
          for (int k = n * n; k < (n + 1) * (n + 1); ++k) f(coset * padded(p.responses()) + j, k, *turn++);
        }
      }
    }
  }

  // The filters that have this channel, and its number among all outputs.
  int lanes(int channel) const {
    return smaller(filters, ceil_div(p.outputs - within_ - channel, p.filter_outputs));
  }
  int64_t output_channel(int channel, int lane) const {
    return group * p.outputs + within_ + lane * p.filter_outputs + channel;
  }
  // Where a row of the first lane's channel starts in the output. The lanes lie `lane_pitch` apart.
  int64_t in_output(int channel, int d, int h, int w) const {
    return (sample * p.out_channels() + output_channel(channel, 0)) * p.out_volume() +
           (int64_t(d) * p.out[1] + h) * p.out[2] + w;
  }
  int64_t lane_pitch() const { return p.filter_outputs * p.out_volume(); }

  // Fills `mask` with a row's shares in a sum over space, and says whether any counts.
  bool read_mask(int d, int h, Range w) const {
    const int64_t at = sample * p.out_volume() + (int64_t(d) * p.out[1] + h) * p.out[2] + w.first;
    for (int i = 0; i < w.count; ++i) {
      mask[i] = !p.masked              ? T(1)
                : buffers.boolean_mask ? T(static_cast<const uint8_t*>(buffers.mask)[at + i])
                                       : static_cast<const T*>(buffers.mask)[at + i];
    }
    return std::any_of(mask, mask + w.count, [](T share) { return share != 0; });
  }

  void respond(int d, int h, V* responses) {
    const auto view = ring_.view(d, h, [&](int z, V* cells) {
      const Range rows = ring_.range[1], w = ring_.range[2];
      for (int first = 0; first < rows.count * w.count; first += kChunk) {
        const int voxels = smaller(kChunk, rows.count * w.count - first), maps = p.maps();
        product<T>(input(z, rows, w, first, voxels), {matrix, maps}, {cells + first * maps, maps}, voxels,
                   p.channels, maps, false);
      }
    });
    stencil_row<T>(p, buffers, view, width_, responses);
  }

  // Some consecutive voxels of a part of an input plane, as [voxel][channel]. They are copied along whichever
  // of the two lies closer in memory.
  Numbers<T> input(int z, Range rows, Range w, int first, int voxels) const {
    const int64_t* stride = buffers.input_strides;
    const bool channels_last = stride[1] == 1 && p.channels > 1;
    with_storage<T>(p.dtype, [&](auto stored) {
      const auto* plane = static_cast<const decltype(stored)*>(buffers.input) + sample * stride[0] +
                          group * p.channels * stride[1] + z * stride[2];
      for (int done = 0, run; done < voxels; done += run) {
        const int x = (first + done) % w.count;
        const auto* from =
            plane + (rows.first + (first + done) / w.count) * stride[3] + (w.first + x) * stride[4];
        const bool adjoin = stride[3] == w.count * stride[4];
        run = adjoin ? voxels - done : smaller(w.count - x, voxels - done);
        if (channels_last) {
          for (int i = 0; i < run; ++i)
            copy(from + i * stride[4], 1, p.channels, input_ + int64_t(done + i) * p.channels);
        } else {
          for (int c = 0; c < p.channels; ++c)
            copy(from + c * stride[1], stride[4], run, input_ + int64_t(c) * kInputPitch + done);
        }
      }
    });
    return channels_last ? Numbers<T>{input_, p.channels, 1} : Numbers<T>{input_, 1, kInputPitch};
  }

 private:
  template <class S>
  static LRI_INLINE void copy(const S* __restrict from, int64_t stride, int count, T* __restrict to) {
    if (stride == 1 && count >= kL) {  // the last vector may overlap the one before
      for (int i = 0; i < count; i += kL)
        store_some<T>(load_run<T>(from + smaller(i, count - kL), kL), to + smaller(i, count - kL), kL);
    } else {
      for (int i = 0; i < count; ++i) to[i] = T(from[i * stride]);
    }
  }

  Ring<T> ring_;
  T* const input_;
  V* const parameters_;
  int64_t loaded_ = -1;
  int within_, width_;  // the first channel, in its group; the outputs of a row
};

}  // namespace lri::cpu::LRI_VARIANT::mixed
