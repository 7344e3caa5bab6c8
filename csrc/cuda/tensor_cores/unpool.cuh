// From the output's gradient and the winners to the gradient of the nine responses.
//
// A lane has one filter, and a patch that is four outputs wide. Its registers hold neighbours along W.
#pragma once

#include "common/steering.h"
#include "cuda/tensor_cores/parameters.cuh"
#include "cuda/tensor_cores/winners.cuh"

namespace lri::cuda::tensor_cores {

// A map of the gradient is at most 64 times the largest output's. In float16, this power of two takes that as
// high as is safe, so that large gradients don't overflow and small ones keep their bits.
template <class V>
LRI_DEVICE float gradient_scale(const SpreadArgs& a) {
  if constexpr (V::kBrain) return 1;
  constexpr uint32_t kSmallest = 9, kUnscaled = 24;  // as exponents of float16
  uint32_t exponent = kSmallest;
  LRI_ROLLED
  for (int part = lane(); part < kSizeParts; part += kWarp) exponent = max(exponent, a.sizes[part]);
  LRI_UNROLL
  for (int distance = kWarp / 2; distance; distance /= 2)
    exponent = max(exponent, __shfl_xor_sync(0xffffffffu, exponent, distance));
  return from_bits<float>((127 + kUnscaled - exponent) << 23);
}

// The responses' gradient on six neighbours of one row, as three pairs.
template <class V>
struct Row {
  V own[3], along[3][3], across[3][3];
  V diagonal[3][3];  // that of D is negated. It is the sum of the other two
};

// The staged rows start kHalo rows before the tile, and a lane's six neighbours as many before its patch.
template <class V, class Staged, int kRows, int kHalo>
class Unpooler {
 public:
  // The block stages `filters` filters from byte `at` on. The lane has one of them, and a patch that starts
  // at this row and this multiple of four.
  LRI_DEVICE Unpooler(const SpreadArgs& a, int at, int filters, int filter, int row, int quad, float scale)
      : a_(a), at_(at), filters_(filters), scale_(V::both(scale)) {
    gradients_ = at + filter * Staged::kGradientPitch + 4 * (row * Staged::kGradientWords + 2 * quad);
    winners_ = winners_at() + filter * Staged::kWinnerPitch + 4 * (row * Staged::kWinnerWords + quad);
    const Filter own(a, a.first_filter + filter);
    along_ = Axes::of(own.along), across_ = Axes::of(own.across), diagonal_ = Axes::of(own.diagonal);
  }

  // Starts to stage a plane of the tile. Each thread takes one word of every filter.
  LRI_DEVICE void start(const Tile& tile, int d) const {
    constexpr int kGradientThreads = round_up(kRows * Staged::kGradientWords, kWarp);
    const int thread = opaque(threadIdx.x);
    if (thread < kGradientThreads) {
      stage<uint16_t, Staged::kGradientWords, Staged::kGradientPitch>(tile, d, a_.b.grad_output, at_, thread);
    } else {
      stage<uint8_t, Staged::kWinnerWords, Staged::kWinnerPitch>(tile, d, a_.b.winner, winners_at(),
                                                                 thread - kGradientThreads);
    }
  }

  LRI_DEVICE void unpool(int h, Row<V>& row) const {
    const Words<2> left = shared_words<2>(gradients_ + 4 * h * Staged::kGradientWords);
    const Words<2> right = shared_words<2>(gradients_ + 4 * h * Staged::kGradientWords + 8);
    const uint32_t words[4] = {left.word[0], left.word[1], right.word[0], right.word[1]};
    const uint32_t* codes = shared_at<uint32_t>(winners_) + h * Staged::kWinnerWords;
    const Winners winners[2] = {
        {kHalo ? ptx::permute(codes[0], codes[1], 0x6453) : ptx::permute(codes[1], 0, 0x3120), a_.p.mirrors},
        {ptx::permute(codes[1], codes[2], kHalo ? 0x4030 : 0x5040), a_.p.mirrors}};
    const auto won = [&](int k) { return winners[k / 2].pair(k > 0); };
    LRI_UNROLL
    for (int k = 0; k < 3; ++k) {
      row.own[k] = {kHalo ? inner_halves(words[k], words[k + 1]) : words[k + 1]};
      if (!V::kBrain) row.own[k] = row.own[k] * scale_;
    }
    if (a_.p.absolute) {
      LRI_UNROLL
      for (int k = 0; k < 3; ++k) row.own[k] = won(k).through_absolute(row.own[k]);
    }
    LRI_UNROLL
    for (int k = 0; k < 3; ++k) {
      // The pair's two cosets, as the lowest hexadecimal digits.
      const uint32_t bytes = winners[k / 2].index >> coset_bit(a_.p.mirrors) & 0x07070707;
      const uint32_t cosets = (bytes + (bytes >> 12)) >> (k > 0 ? 8 : 0);
      LRI_UNROLL
      for (int axis = 0; axis < 3; ++axis) {
        const uint32_t from = ptx::permute(source_halves(axis, 0), source_halves(axis, 4), cosets);
        const V turned = flipped(row.own[k], won(k).negates(axis));
        row.along[axis][k] = flipped(turned, won(k).reverses()) * along_.pick(from);
        row.across[axis][k] = turned * across_.pick(from);
        if (axis) row.diagonal[axis][k] = row.own[k] * diagonal_.pick(from);
      }
      row.diagonal[0][k] = row.diagonal[1][k] + row.diagonal[2][k];
    }
  }

 private:
  // A coefficient for each axis. One `prmt` steers two outputs, by picking a half for each.
  struct Axes {
    uint32_t first_two, last;

    static LRI_DEVICE Axes of(const float (&c)[3]) { return {V::of(c[0], c[1]).bits, V::of(c[2], 0).bits}; }
    LRI_DEVICE V pick(uint32_t selector) const { return {ptx::permute(first_two, last, selector)}; }
  };

  // A byte for each of four cosets: the selector of the half from which it takes this axis. The code 0 reads
  // as a coset past the last, and takes the half that is zero.
  static LRI_INLINE constexpr uint32_t source_halves(int axis, int first) {
    uint32_t bytes = 0;
    for (int k = 0; k < 4; ++k)
      bytes |= uint32_t(0x10 + 0x22 * (first + k < 6 ? source_axis(first + k, axis) : 3)) << 8 * k;
    return bytes;
  }

  LRI_DEVICE int winners_at() const { return at_ + filters_ * Staged::kGradientPitch; }

  template <class T, int kWords, int kPitch>
  LRI_DEVICE void stage(const Tile& tile, int d, const void* tensor, int at, uint32_t thread) const {
    constexpr int kEach = 4 / sizeof(T), kBatch = 8;
    const int word = thread % kWords;
    if (thread >= kRows * kWords || word < 1 - kHalo) return;
    const Problem& p = a_.p;
    const int h = a_.first_output[1] + tile.h - kHalo + thread / kWords;
    const int w = a_.first_output[2] + tile.w + kEach * (word - 1), plane = a_.first_output[0] + d;
    const bool on_row = within(plane, p.out[0]) && within(h, p.out[1]);
    const uint32_t step = uint32_t(p.out[0] * p.out[1] * p.out[2]) * sizeof(T);
    const char* from =
        static_cast<const char*>(tensor) +
        sizeof(T) * output_index(p, tile.sample, a_.first_filter, on_row ? plane : 0, on_row ? h : 0, w);
    const int filters = on_row ? p.filters - a_.first_filter : 0;
    at += 4 * thread;
    if (a_.aligned) {
      const int real = within(w, p.out[2]) ? filters : 0;
      LRI_ROLLED
      for (int first = 0; first < filters_;
           first += kBatch, from += uint64_t(step) * kBatch, at += kBatch * kPitch) {
        LRI_UNROLL
        for (int k = 0; k < kBatch; ++k)
          ptx::start_copy(shared_at<char>(at + k * kPitch), from + uint64_t(step) * k, 4, first < real);
      }
      return;
    }
    LRI_UNROLL_ON_CUDA(4)
    for (int filter = 0; filter < filters_; ++filter, from += step, at += kPitch) {
      const auto has = [&](int k) { return filter < filters && within(w + k, p.out[2]); };
      shared_words<1>(at) = gather<T, 1>(from, sizeof(T), has);
    }
  }

  const SpreadArgs& a_;
  int at_, filters_, gradients_, winners_;
  V scale_;
  Axes along_, across_, diagonal_;
};

}  // namespace lri::cuda::tensor_cores
