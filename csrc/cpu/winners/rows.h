// Rows of taps, boxes of outputs, and how the input and the upstream gradient are read.
#pragma once

#include <algorithm>

#include "common/winner.h"
#include "cpu/simd.h"
#include "cpu/winners/plan.h"

namespace lri::cpu::LRI_VARIANT::winners {

using namespace cpu::winners;
using T = Variant::Value;

// It has the same width in every variant, since a wider one would be mostly empty.
typedef T Row __attribute__((vector_size(kRowTaps * sizeof(T)), aligned(sizeof(T)), may_alias));
constexpr int kRowRegisters = kRegisters / ceil_div<int>(sizeof(Row), Variant::kVectorBytes);

LRI_INLINE Row& row_at(T* place) { return *reinterpret_cast<Row*>(place); }
LRI_INLINE const Row& row_at(const T* place) { return *reinterpret_cast<const Row*>(place); }

// Some outputs of one sample.
struct Box {
  int64_t sample;
  int first[3], size[3];
};

// Nearly equal boxes, of at most these sides.
class Boxes {
 public:
  Boxes(const Problem& p, int depth, int height, int width) : p_(p) {
    const int most[3] = {depth, height, width};
    for (int a = 0; a < 3; ++a)
      count_[a] = ceil_div(p.out[a], most[a]), side[a] = ceil_div(p.out[a], count_[a]);
  }

  int64_t count() const { return p_.batch * count_[0] * count_[1] * count_[2]; }
  Box operator[](int64_t index) const {
    Box box;
    for (int a = 2; a >= 0; index /= count_[a--])
      box.first[a] = index % count_[a] * side[a], box.size[a] = std::min(side[a], p_.out[a] - box.first[a]);
    box.sample = index;
    return box;
  }

  int side[3];

 private:
  const Problem& p_;
  int count_[3];
};

inline int extent(const Problem& p, int axis, int outputs) {
  return (outputs - 1) * p.stride[axis] + p.kernel[axis];
}

// Copies what a box reads of one channel, with the padding's zeros.
inline void stage(const Problem& p, const T* input, int64_t channel, const Box& box, T* to, int plane_pitch,
                  int row_pitch) {
  input += (box.sample * p.in_channels() + channel) * p.in_volume();
  const int64_t left = int64_t(box.first[2]) * p.stride[2] - p.padding[2];
  const int width = extent(p, 2, box.size[2]);
  const int from = int(std::clamp<int64_t>(-left, 0, width)),
            end = int(std::clamp<int64_t>(p.in[2] - left, from, width));
  for (int d = 0; d < extent(p, 0, box.size[0]); ++d) {
    for (int h = 0; h < extent(p, 1, box.size[1]); ++h) {
      const int64_t z = int64_t(box.first[0]) * p.stride[0] - p.padding[0] + d,
                    y = int64_t(box.first[1]) * p.stride[1] - p.padding[1] + h;
      const bool inside = z >= 0 && z < p.in[0] && y >= 0 && y < p.in[1];
      T* const row = to + d * plane_pitch + h * row_pitch;
      if (!inside || end - from < width) {
        for (int w = 0; w < width; w += kRowTaps) row_at(row + w) = Row{};
      }
      if (!inside) continue;
      const T* const source = input + ((z * p.in[1] + y) * p.in[2] + left + from);
      const int count = end - from;
      if (count < kRowTaps) {
        for (int w = 0; w < count; ++w) row[from + w] = source[w];
        continue;
      }
      for (int w = 0; w + kRowTaps < count; w += kRowTaps) row_at(row + from + w) = row_at(source + w);
      row_at(row + end - kRowTaps) = row_at(source + count - kRowTaps);
    }
  }
}

// Reads the winners and the gradient of one filter, in a form that is the same for maps and for means.
class Upstream {
 public:
  Upstream(const Problem& p, const Buffers& buffers) : p_(p), b_(buffers) {}

  // Whether the mask leaves the box any gradient.
  bool touches(const Box& box) const {
    if (!p_.masked) return true;
    bool any = false;
    with_mask(box.sample, [&](const auto* mask) {
      each_run(box, [&](int64_t from, int, int count) {
        for (int k = 0; k < count; ++k) any |= mask[from + k] != 0;
      });
    });
    return any;
  }

  // Fills both in the box's own order. A code that passes no gradient becomes 0.
  void read(const Box& box, int64_t filter, uint16_t* __restrict codes, T* __restrict gradients) const {
    const int64_t map = box.sample * p_.out_channels() + filter;
    const auto read_codes = [&](const auto* winners) {
      each_run(box, [&](int64_t from, int to, int count) {
        const auto* own = winners + map * p_.out_volume() + from;
        uint16_t* __restrict const into = codes + to;
        // In the winners' own type, a vector takes four times as many as it would in `int`.
        using Code = std::decay_t<decltype(*own)>;
        const Code last = 2 * p_.orientations();
        for (int k = 0; k < count; ++k) into[k] = Code(own[k] & Code(own[k] <= last ? -1 : 0));
      });
    };
    winner_bytes(p_.orientations()) == 1 ? read_codes(static_cast<const uint8_t*>(b_.winner))
                                         : read_codes(static_cast<const uint16_t*>(b_.winner));

    const T* const given = static_cast<const T*>(b_.grad_output);
    if (!p_.summed) {
      return each_run(box, [&](int64_t from, int to, int count) {
        const T* own = given + map * p_.out_volume() + from;
        if (count < kRowTaps) return void(std::copy_n(own, count, gradients + to));
        for (int k = 0; k + kRowTaps < count; k += kRowTaps) row_at(gradients + to + k) = row_at(own + k);
        row_at(gradients + to + count - kRowTaps) = row_at(own + count - kRowTaps);
      });
    }
    if (!p_.masked) return void(std::fill_n(gradients, box.size[0] * box.size[1] * box.size[2], given[map]));
    with_mask(box.sample, [&](const auto* mask) {
      each_run(box, [&](int64_t from, int to, int count) {
        for (int k = 0; k < count; ++k)
          gradients[to + k] = given[map] * mask[from + k],
                         codes[to + k] = mask[from + k] != 0 ? codes[to + k] : 0;
      });
    });
  }

  // Where `read` will find a box's first gradient. The next filter's lies `map_pitch` further.
  const T* first_gradient(const Box& box, int64_t filter) const {
    const int64_t voxel = (int64_t(box.first[0]) * p_.out[1] + box.first[1]) * p_.out[2] + box.first[2];
    return static_cast<const T*>(b_.grad_output) +
           (p_.summed ? 0 : (box.sample * p_.out_channels() + filter) * p_.out_volume() + voxel);
  }
  int64_t map_pitch() const { return p_.summed ? 0 : p_.out_volume(); }

 private:
  template <class F>
  LRI_INLINE void with_mask(int64_t sample, F&& f) const {
    b_.boolean_mask ? f(static_cast<const uint8_t*>(b_.mask) + sample * p_.out_volume())
                    : f(static_cast<const T*>(b_.mask) + sample * p_.out_volume());
  }

  // Calls f(offset in a map, offset in the box, length) for outputs that follow each other in both.
  template <class F>
  LRI_INLINE void each_run(const Box& box, F&& f) const {
    const int rows = box.size[2] == p_.out[2] ? box.size[1] : 1;
    for (int d = 0; d < box.size[0]; ++d) {
      for (int h = 0; h < box.size[1]; h += rows)
        f((int64_t(box.first[0] + d) * p_.out[1] + box.first[1] + h) * p_.out[2] + box.first[2],
          (d * box.size[1] + h) * box.size[2], rows * box.size[2]);
    }
  }

  const Problem& p_;
  const Buffers& b_;
};

// Where an output's window or its winner's kernel starts, and its gradient with the winner's sign.
struct Entry {
  int32_t offset;
  T gradient;
};

// Codes 2o + 1 and 2o + 2 are orientation o, positive and negative.
LRI_INLINE int bucket_of(int code) { return (code + 1) / 2; }
LRI_INLINE T signed_by(int code, T gradient) {
  using Bits = std::make_unsigned_t<Parts<T>::Bits>;
  return from_bits<T>(Bits(bits_of(gradient)) ^ Bits(~code) << (8 * sizeof(T) - 1));
}

}  // namespace lri::cpu::LRI_VARIANT::winners
