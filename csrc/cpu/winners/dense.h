// Between the folded tables of common/folded.h and a pair's dense kernel in each orientation.
#pragma once

#include "cpu/winners/rows.h"

namespace lri::cpu::LRI_VARIANT::winners {

// A dense table is [orientation][pitch], and in it the rows of a kernel start `row_pitch` apart.
class Dense {
 public:
  Dense(const FoldedProblem& p, const FoldedBuffers& buffers, int row_pitch, int pitch)
      : p_(p), b_(buffers), row_pitch_(row_pitch), pitch_(pitch), turns_(p.half_turns ? 4 : 1) {
    for (int j = 0; j < p.responses() && p.steered(); ++j) parities_[j] = harmonic_term(j).parity;
  }

  // The table must be zero.
  void fill(int64_t pair, T* table) const {
    each_tap(pair, [&](int coset, const int* images, int64_t weight, int64_t steering) {
      T parts[8] = {};
      const T* const folded = static_cast<const T*>(b_.folded) + weight;
      if (p_.steered()) {
        for (int j = 0; j < p_.responses(); ++j)
          parts[parities_[j]] += static_cast<const T*>(b_.steering)[steering + j] * folded[j];
      } else {
        for (int e = 0; e < 8; ++e) parts[coset_term(e).parity] = folded[8 * coset + e];
      }
      butterfly<3>(parts);
      each_image(coset, images, [&](int image, int64_t at) { table[at] += parts[image]; });
    });
  }

  // The transpose. It adds to the gradients of both tables, where those aren't null.
  void add_gradients(int64_t pair, const double* table, double* grad_folded, double* grad_steering) const {
    each_tap(pair, [&](int coset, const int* images, int64_t weight, int64_t steering) {
      double parts[8] = {};
      each_image(coset, images, [&](int image, int64_t at) { parts[image] += table[at]; });
      butterfly<3>(parts);
      for (int e = 0; e < 8 && !p_.steered(); ++e)
        grad_folded[weight + 8 * coset + e] += parts[coset_term(e).parity];
      for (int j = 0; j < p_.responses() && p_.steered(); ++j) {
        if (grad_folded)
          grad_folded[weight + j] += static_cast<const T*>(b_.steering)[steering + j] * parts[parities_[j]];
        if (grad_steering)
          grad_steering[steering + j] += static_cast<const T*>(b_.folded)[weight + j] * parts[parities_[j]];
      }
    });
  }

 private:
  // Calls f(coset, the places of a tap's mirror images, its offset in the folded weights, that of the
  // steering row).
  template <class F>
  void each_tap(int64_t pair, F&& f) const {
    for (int tap = 0; tap < p_.taps; ++tap) {
      int images[8];
      for (int image = 0; image < 8; ++image) {
        const auto at = [&](int a) {
          return image >> a & 1 ? p_.kernel[a] - 1 - b_.taps[3 * tap + a] : b_.taps[3 * tap + a];
        };
        images[image] = (at(0) * p_.kernel[1] + at(1)) * row_pitch_ + at(2);
      }
      for (int coset = 0; coset < p_.cosets; ++coset)
        f(coset, images, pair * p_.pair_weights() + int64_t(tap) * p_.entries(),
          pair / p_.channels * p_.filter_steering() + coset * padded(p_.responses()));
    }
  }

  // A half turn mirrors two axes.
  template <class F>
  LRI_INLINE void each_image(int coset, const int* images, F&& f) const {
    constexpr int kMirrored[4] = {0, 6, 5, 3};
    for (int turn = 0; turn < turns_; ++turn) {
      LRI_UNROLL
      for (int image = 0; image < 8; ++image)
        f(image, int64_t(coset * turns_ + turn) * pitch_ + images[image ^ kMirrored[turn]]);
    }
  }

  const FoldedProblem& p_;
  const FoldedBuffers& b_;
  const int row_pitch_, pitch_, turns_;
  int8_t parities_[kMaxResponses];
};

}  // namespace lri::cpu::LRI_VARIANT::winners
