// From a row's upstream gradient to the gradient of its responses, and of the steering rows.
#pragma once

#include "cpu/mixed/block.h"

namespace lri::cpu::LRI_VARIANT::mixed {

template <class T>
class PoolBackward {
  using V = Vec<T>;

 public:
  PoolBackward(const Block<T>& block, Arena& arena)
      : grad_steering(arena.take<V>(block.p.filter_steering())),
        upstream_(arena.take<V>(block.row_pitch * block.p.filter_outputs)),
        codes_(arena.take<V>(block.row_pitch)) {}

  V* const grad_steering;

  // Replaces a row's responses with their gradient. Those in `learning` also add to `grad_steering`.
  void run(const Block<T>& block, int d, int h, Range w, Range learning, V* responses) {
    read(block, d, h, w);
    with_local_pooling(block.p, [&](auto shape, auto pooling) {
      pool_backward(pooling, shape, block, w, learning, responses);
    });
  }

 private:
  // See common/pooling.h.
  struct Epilogue {
    const MixedProblem& p;
    const V *grad, *code, *rows, *bias;
    V* grad_rows;
    int pitch, cosets;
    bool relu, learns;

    LRI_INLINE Mask<T> winner() const { return __builtin_convertvector(*code, Mask<T>); }
    LRI_INLINE V upstream(int channel) const { return grad[channel * pitch]; }
    LRI_INLINE V upstream(int channel, V value) const {
      if (!relu) return upstream(channel);
      return value + bias[channel] <= 0 ? V{} : upstream(channel);
    }

    // The winner differs from lane to lane, so each coset takes its turn with the lanes that it won.
    template <class Shape>
    LRI_INLINE void steer_backward(Shape shape, const Winner<Mask<T>>& won, V upstream,
                                   V* __restrict r) const {
      V signed_grad[4] = {upstream};
      for (int k = 1; k < 4; ++k)
        signed_grad[k] = won.half_turn != 0 && won.half_turn != k ? -upstream : upstream;
      if constexpr (Shape::kSteerable) {
        constexpr int kPitch = padded(Shape::kResponses);
        // A mirrored coset goes through the row of its pair, with the odd degrees negated.
        const Mask<T> mirrored = (won.coset & int(p.mirrors)) != 0;
        V odd_grad[4], each[Shape::kResponses];
        for (int k = 0; k < 4; ++k) odd_grad[k] = V(Mask<T>(signed_grad[k]) ^ (mirrored & Mask<T>(-V{})));
        const auto grad_of = [&](Term t) LRI_LAMBDA {
          return (t.degree % 2 ? odd_grad : signed_grad)[character(t.parity)];
        };
        if (learns) {
          shape.each([&](Term t) LRI_LAMBDA { each[t.entry] = grad_of(t) * r[t.entry]; });
          grad_rows[0] += each[0];  // degree 0 is the same in every coset
          each_winner(won, [&](int coset, Mask<T> here) LRI_LAMBDA {
            LRI_UNROLL
            for (int j = 1; j < Shape::kResponses; ++j)
              grad_rows[coset * kPitch + j] += V(Mask<T>(each[j]) & here);
          });
        }
        for (V& factor : each) factor = V{};
        each_winner(won, [&](int coset, Mask<T> here) LRI_LAMBDA {
          LRI_UNROLL
          for (int j = 1; j < Shape::kResponses; ++j)
            each[j] = V(Mask<T>(each[j]) | (Mask<T>(rows[coset * kPitch + j]) & here));
        });
        each[0] = rows[0];
        shape.each([&](Term t) LRI_LAMBDA { r[t.entry] = grad_of(t) * each[t.entry]; });
      } else {
        LRI_UNROLL
        for (int j = 0; j < Shape::kResponses; ++j) r[j] = won.coset == j / 4 ? signed_grad[j % 4] : V{};
        Turned<Shape::kResponses / 4>::prepare_backward(r);
      }
    }

    template <class F>
    LRI_INLINE void each_winner(const Winner<Mask<T>>& won, F&& f) const {
      Mask<T> number{};
      const Mask<T> pair = won.coset >> int(p.mirrors);
      for (int coset = 0; coset < cosets; coset += p.mirrors ? 2 : 1, number += 1) f(coset, pair == number);
    }
  };

  template <class Pooling, class Shape>
  __attribute__((noinline)) void pool_backward(Pooling, Shape shape, const Block<T>& block, Range w,
                                               Range learning, V* r) {
    const MixedProblem p = block.p;  // a copy, which no store can change
    Epilogue epilogue{p,        upstream_, codes_, block.steering, block.bias, grad_steering, block.row_pitch,
                      p.cosets, p.relu};
    for (int at = w.first; at < w.end(); ++at, ++epilogue.grad, ++epilogue.code, r += Shape::kResponses) {
      epilogue.learns = learning.has(at);
      Pooling::template backward<1>(shape, r, epilogue);
    }
  }

  void read(const Block<T>& block, int d, int h, Range w) {
    const MixedProblem& p = block.p;
    const MixedBuffers& b = block.buffers;
    for (int channel = 0; channel < p.filter_outputs; ++channel) {
      V* row = upstream_ + channel * block.row_pitch;
      if (p.summed) {
        V grad{};
        for (int lane = 0, lanes = block.lanes(channel); lane < lanes; ++lane) {
          grad[lane] = static_cast<const T*>(
              b.grad_output)[block.sample * p.out_channels() + block.output_channel(channel, lane)];
        }
        for (int i = 0; i < w.count; ++i) row[i] = grad * block.mask[i];
        continue;
      }
      with_storage<T>(p.dtype, [&](auto stored) {
        const auto* from =
            static_cast<const decltype(stored)*>(b.grad_output) + block.in_output(channel, d, h, w.first);
        read_row<T>(from, block.lane_pitch(), block.lanes(channel), w.count, row);
      });
    }
    if (p.keeps != Keeps::kWinner) return;
    const auto codes = [&](const auto* winners) {
      read_row<T>(winners + block.in_output(0, d, h, w.first), block.lane_pitch(), block.filters, w.count,
                  codes_);
    };
    winner_bytes(p.orientations()) == 2 ? codes(static_cast<const int16_t*>(b.winner))
                                        : codes(static_cast<const uint8_t*>(b.winner));
  }

  V *const upstream_, *const codes_;
};

}  // namespace lri::cpu::LRI_VARIANT::mixed
