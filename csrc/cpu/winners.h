// Carries a gradient through the winning orientation, which differs from lane to lane.
#pragma once

#include "cpu/simd.h"

namespace lri::cpu::LRI_VARIANT {

// Steering rows and half-turn signs as whole vectors over the responses. All threads share them.
template <class T>
class Winners {
  using V = Vec<T>;
  static constexpr int kL = kLanes<T>;

 public:
  Winners(const Problem& p, Arena& arena)
      : p_(p),
        blocks_(ceil_div(p.responses(), kL)),
        signs_(arena.take<V>(8 * blocks_)),
        rows_(arena.take<V>(filter_size() * (p.kind == Kind::kSteered ? int64_t(p.groups) * p.filters : 1))) {
  }

  int64_t filter_size() const { return int64_t(p_.cosets) * blocks_; }

  void fill(const T* steering) {
    const bool steered = p_.kind == Kind::kSteered;
    const int responses = p_.responses();
    clear(signs_, 8 * blocks_);
    for (int j = 0; j < responses; ++j) {
      const int kind = steered ? character(harmonic_term(j).parity) : j % 4;
      for (int s = 0; s < 8; ++s) signs_[s * blocks_ + j / kL][j % kL] = flips(s / 2, kind) != s % 2 ? -1 : 1;
    }
    const int64_t rows = p_.cosets * (steered ? int64_t(p_.groups) * p_.filters : 1);
    clear(rows_, rows * blocks_);
    for (int64_t row = 0; row < rows; ++row) {
      for (int j = 0; j < responses; ++j) {
        // A G-LRI coset's response is the plain sum of its own four parts.
        rows_[row * blocks_ + j / kL][j % kL] =
            steered ? steering[row * padded(responses) + j] : T(j / 4 == row);
      }
    }
  }

  // The factor of response j in an orientation's response.
  T coefficient(int64_t filter, int orientation, int j) const {
    const int coset = p_.klein ? orientation / 4 : orientation, half_turn = p_.klein ? orientation % 4 : 0;
    return rows(filter)[coset * blocks_ + j / kL][j % kL] * signs_[2 * half_turn * blocks_ + j / kL][j % kL];
  }

  // Replaces one position's responses, r[j * kRun], with their gradient.
  // With kLearn it first adds their share to the gradient of the filter's steering rows.
  template <bool kLearn>
  LRI_INLINE void backward(int64_t filter, V grad, V code, V* r, V* grad_rows) const {
    const int responses = p_.responses(), shift = p_.klein ? 3 : 1, blocks = blocks_;
    grad = code > 0 ? grad : V{};
    const Mask<T> index = __builtin_convertvector(code > 0 ? code - 1 : V{}, Mask<T>);
    const Mask<T> row = (index >> shift) * blocks, sign = (index & ((1 << shift) - 1)) * blocks;
    const V* steering = rows(filter);
    for (int b = 0; b < blocks; ++b, r += kL * kRun) {
      const int count = responses - b * kL;
      V block[kL];
      if constexpr (kLearn) {
        LRI_UNROLL
        for (int j = 0; j < kL; ++j) block[j] = j < count ? r[j * kRun] : V{};
        transpose<T>(block);
      }
      LRI_UNROLL
      for (int lane = 0; lane < kL; ++lane) {
        const V signed_grad = grad[lane] * signs_[sign[lane] + b];
        if constexpr (kLearn) grad_rows[row[lane] + b] += signed_grad * block[lane];
        block[lane] = signed_grad * steering[row[lane] + b];
      }
      transpose<T>(block);
      LRI_UNROLL
      for (int j = 0; j < kL; ++j) {
        if (j < count) r[j * kRun] = block[j];
      }
    }
  }

  // Adds a group's `grad_rows` to a table in the layout of Buffers::steering, and zeroes them.
  void flush(V* grad_rows, double* table) const {
    const int responses = p_.responses();
    for (int64_t row = 0; row < int64_t(p_.filters) * p_.cosets; ++row, table += padded(responses)) {
      for (int j = 0; j < responses; ++j) table[j] += grad_rows[row * blocks_ + j / kL][j % kL];
    }
    clear(grad_rows, p_.filters * filter_size());
  }

 private:
  const V* rows(int64_t filter) const {
    return rows_ + (p_.kind == Kind::kSteered ? filter * filter_size() : 0);
  }

  const Problem& p_;
  const int blocks_;
  V *signs_, *rows_;
};

}  // namespace lri::cpu::LRI_VARIANT
