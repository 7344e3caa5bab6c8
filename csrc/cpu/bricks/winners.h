// Carries a gradient through the winning orientation, which differs from lane to lane.
#pragma once

#include "common/winner.h"
#include "cpu/bricks/vectors.h"

namespace lri::cpu::LRI_VARIANT::bricks {

// Steering rows and half-turn signs as whole vectors over the responses. All threads share them.
// Degree 0 is the same in every orientation, so it needs no lookup, and stays out of the vectors.
template <class T>
class Winners {
  using V = Vec<T>;
  static constexpr int kL = kLanes<T>;

 public:
  Winners(const FoldedProblem& p, Arena& arena)
      : p_(p),
        steered_(p.steered()),
        count_(p.responses() - steered_),
        blocks_(ceil_div(count_, kL)),
        signs_(arena.take<V>(4 * blocks_)),
        rows_(arena.take<V>(filter_size() * filters())) {}

  // The vectors of one filter: its cosets' rows, then one vector for degree 0.
  int64_t filter_size() const { return int64_t(p_.cosets) * blocks_ + 1; }

  void fill(const T* steering) {
    clear(signs_, 4 * blocks_);
    for (int i = 0; i < count_; ++i) {
      const int kind = steered_ ? character(harmonic_term(i + 1).parity) : i % 4;
      for (int turn = 0; turn < 4; ++turn)
        signs_[turn * blocks_ + i / kL][i % kL] = flips(turn, kind) ? -1 : 1;
    }
    clear(rows_, filter_size() * filters());
    for (int64_t filter = 0; filter < filters(); ++filter) {
      V* row = rows_ + filter * filter_size();
      if (steered_) row[filter_size() - 1] += *steering;
      for (int coset = 0; coset < p_.cosets; ++coset, row += blocks_) {
        // A G-LRI coset's response is the plain sum of its own four parts.
        for (int i = 0; i < count_; ++i) row[i / kL][i % kL] = steered_ ? steering[i + 1] : T(i / 4 == coset);
        if (steered_) steering += padded(p_.responses());
      }
    }
  }

  // The factor of response j in an orientation's response.
  T coefficient(int64_t filter, int orientation, int j) const {
    const auto won = Winner<int>::of(true, orientation, 0, p_.half_turns);
    const int i = j - steered_;
    if (i < 0) return rows(filter)[filter_size() - 1][0];
    return rows(filter)[won.coset * blocks_ + i / kL][i % kL] *
           signs_[won.half_turn * blocks_ + i / kL][i % kL];
  }

  // Replaces one position's responses, r[j * kRun], with their gradient.
  // With kLearn it first adds their share to the gradient of the filter's steering rows.
  template <bool kLearn, class Shape>
  LRI_INLINE void steer_backward(Shape shape, int64_t filter, const Winner<Mask<T>>& won, V grad, V* r,
                                 V* grad_rows) const {
    const int total = Shape::kSteerable ? shape.responses() - 1 : shape.responses(),
              blocks = ceil_div(total, kL);
    const Mask<T> row = won.coset * blocks, sign = won.half_turn * blocks;
    const V *steering = rows(filter), *signs = signs_;
    if constexpr (Shape::kSteerable) {
      if constexpr (kLearn) grad_rows[filter_size() - 1] += grad * *r;
      *r = grad * steering[filter_size() - 1];
      r += kRun;
    }
    for (int b = 0; b < blocks; ++b, r += kL * kRun) {
      const int count = total - b * kL;
      V block[kL];
      if constexpr (kLearn) {
        LRI_UNROLL
        for (int j = 0; j < kL; ++j) block[j] = j < count ? r[j * kRun] : V{};
        transpose<T>(block);
      }
      LRI_UNROLL
      for (int lane = 0; lane < kL; ++lane) {
        const V signed_grad = grad[lane] * signs[sign[lane] + b];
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
  // All of degree 0 goes to the first coset: every coset's entry is the same coefficient.
  void flush(V* grad_rows, double* table) const {
    V* row = grad_rows;
    for (int filter = 0; filter < p_.filters; ++filter, ++row) {
      for (int lane = 0; lane < kL; ++lane) *table += row[filter_size() - 1][lane];
      for (int coset = 0; coset < p_.cosets; ++coset, row += blocks_, table += padded(p_.responses())) {
        for (int i = 0; i < count_; ++i) table[i + 1] += row[i / kL][i % kL];
      }
    }
    clear(grad_rows, p_.filters * filter_size());
  }

 private:
  int64_t filters() const { return steered_ ? int64_t(p_.groups) * p_.filters : 1; }
  const V* rows(int64_t filter) const { return rows_ + (steered_ ? filter * filter_size() : 0); }

  const FoldedProblem& p_;
  const bool steered_;
  const int count_, blocks_;
  V *signs_, *rows_;
};

}  // namespace lri::cpu::LRI_VARIANT::bricks
