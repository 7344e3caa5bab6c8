// Stages the output's gradient and the winners of a tile, and gives the responses' gradient row by row.
//
// A lane has one filter, and a patch that is four outputs wide. Its registers hold neighbours along W.
#pragma once

#include "cuda/tensor_cores/steer.cuh"

namespace lri::cuda::tensor_cores {

// The responses' gradient on six neighbours of one row, as three pairs of `Steered`.
template <class V>
struct Row {
  V own[3], along[3][3], across[3][3], diagonal[3][3];
  V skew[3];  // in a flat kernel, what the diagonal gives the faces along H, and takes from those along W
};

// The staged rows start kHalo rows before the tile, and a lane's six neighbours as many before its patch.
template <class V, class Staged, int kRows, int kHalo>
class Unpooler {
 public:
  // The block stages `filters` filters from byte `at` on. The lane has one of them, and a patch that starts
  // at this row and this multiple of four.
  LRI_DEVICE Unpooler(const SpreadArgs& a, int at, int filters, int filter, int row, int quad, float scale)
      : a_(a),
        at_(at),
        filters_(filters),
        scale_(V::both(scale)),
        steering_(Filter(a, a.first_filter + filter)) {
    gradients_ = at + filter * Staged::kGradientPitch + 4 * (row * Staged::kGradientWords + 2 * quad);
    winners_ = winners_at() + filter * Staged::kWinnerPitch + 4 * (row * Staged::kWinnerWords + quad);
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
      const V given = {kHalo ? inner_halves(words[k], words[k + 1]) : words[k + 1]};
      row.own[k] = won(k).through_absolute(V::kBrain ? given : given * scale_);
      const Steered<V> steered = steering_.steer(row.own[k], won(k), winners[k / 2].cosets(k > 0));
      LRI_UNROLL
      for (int axis = 0; axis < 3; ++axis)
        row.along[axis][k] = steered.along[axis], row.across[axis][k] = steered.across[axis],
        row.diagonal[axis][k] = steered.diagonal[axis];
      row.skew[k] = V::constant(0.5f) * (steered.diagonal[1] - steered.diagonal[2]);
    }
  }

 private:
  LRI_DEVICE int winners_at() const { return at_ + filters_ * Staged::kGradientPitch; }

  template <class T, int kWords, int kPitch>
  LRI_DEVICE void stage(const Tile& tile, int d, const void* tensor, int at, uint32_t thread) const {
    constexpr int kEach = 4 / sizeof(T), kBatch = 16;
    const int row = thread / kWords, word = thread - row * kWords;
    if (thread >= kRows * kWords || (!kHalo && !word)) return;
    const Problem& p = a_.p;
    const int plane = a_.first_output[0] + (kHalo ? d : d * a_.plane_step),
              h = a_.first_output[1] + tile.h - kHalo + row;
    const int w = a_.first_output[2] + tile.w - kEach + kEach * word;
    const int filters = within(plane, p.out[0]) & within(h, p.out[1]) ? p.filters - a_.first_filter : 0;
    const uint32_t step = a_.out_volume * sizeof(T);
    const int voxel = plane * a_.out_plane + uint32_t(h) * p.out[2] + w;  // it may wrap where nothing is read
    const char* from = static_cast<const char*>(tensor) +
                       (int64_t(tile.sample) * p.filters + a_.first_filter) * step +
                       int64_t(voxel) * int(sizeof(T));
    at += 4 * thread;
    if (a_.aligned) {
      const int real = within(w, p.out[2]) ? filters : 0;
      LRI_ROLLED
      for (int first = 0; first < filters_; first += kBatch, at += kBatch * kPitch) {
        LRI_UNROLL
        for (int k = 0; k < kBatch; ++k, from += step)
          ptx::start_copy(shared_at<char>(at + k * kPitch), from, 4, first + k / kChunk * kChunk < real);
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
  Steering<V> steering_;
};

}  // namespace lri::cuda::tensor_cores
