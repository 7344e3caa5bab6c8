// From the staged input to the features that filters mix, and back.
#pragma once

#include "cpu/bricks/lines.h"
#include "cpu/bricks/panels.h"
#include "cpu/bricks/small_cube.h"

namespace lri::cpu::LRI_VARIANT::bricks {

// Calls f(axes, position's staged input, image offsets, its first sum) for each tap and position of a run.
template <class Staged, class Sum, class F>
LRI_INLINE void each_fold(const Band& band, Staged* staged, const int32_t* positions, Sum* sums, F&& f) {
  Staged* at[kRun];
  for (int v = 0; v < kRun; ++v) at[v] = address(staged, positions[v]);
  for (const Fold& tap : band.folds) {
    with_count<4>(tap.axes + 1, [&](auto count) LRI_LAMBDA {
      constexpr int kAxes = count.value - 1;
      int64_t image[1 << kAxes];
      for (int i = 0; i < 1 << kAxes; ++i) image[i] = tap.image[i];
      LRI_UNROLL
      for (int v = 0; v < kRun; ++v) f(std::integral_constant<int, kAxes>(), at[v], image, sums + v);
      sums = address(sums, kRun << kAxes);
    });
  }
}

template <class T>
__attribute__((noinline)) void fold(const Band& band, const Vec<T>* staged, const int32_t* positions,
                                    Vec<T>* sums) {
  each_fold(band, staged, positions, sums,
            [](auto axes, const Vec<T>* at, const int64_t* image, Vec<T>* sum) LRI_LAMBDA {
              constexpr int kImages = 1 << axes.value;
              Vec<T> value[kImages];
              for (int i = 0; i < kImages; ++i) value[i] = at_byte(at, image[i]);
              butterfly<axes.value>(value);
              LRI_UNROLL
              for (int i = 0; i < kImages; ++i) sum[i * kRun] = value[i];
            });
}

// The transpose of `fold`.
template <class T>
__attribute__((noinline)) void unfold(const Band& band, const Vec<T>* sums, const int32_t* positions,
                                      Vec<T>* staged) {
  each_fold(band, staged, positions, sums,
            [](auto axes, Vec<T>* at, const int64_t* image, const Vec<T>* sum) LRI_LAMBDA {
              constexpr int kImages = 1 << axes.value;
              Vec<T> value[kImages];
              for (int i = 0; i < kImages; ++i) value[i] = sum[i * kRun];
              butterfly<axes.value>(value);
              for (int i = 0; i < kImages; ++i) at_byte(at, image[i]) += value[i];
            });
}

// The weights and the basis in the order of their panels. All threads share them.
template <class T>
struct Packed {
  T *mix, *mix_backward, *basis, *gathers;
  int64_t kernels;  // that have gathers: each channel's, or the one basis

  // `mixes` says whether the responses will come from chunks of features.
  Packed(const Plan& plan, Arena& arena, bool mixes, bool transposed)
      : kernels(plan.problem.moments ? 1
                : mixes              ? 0
                                     : plan.problem.in_channels()),
        mixes_(mixes) {
    mix = arena.take<T>(mixes ? plan.mix_size * plan.problem.groups : 0);
    mix_backward = arena.take<T>(transposed ? plan.mix_size * plan.problem.groups : 0);
    basis = arena.take<T>(plan.basis_size), gathers = arena.take<T>(kernels * plan.gather_size);
  }

  // Call it from every thread of the team.
  void fill(const Plan& plan, const FoldedBuffers& buffers) const {
    const FoldedProblem& p = plan.problem;
    const T* whole_basis = static_cast<const T*>(buffers.basis);
    const int64_t parts = plan.lines.size();
#pragma omp for nowait
    for (int64_t item = 0; item < kernels * parts; ++item) {
      const int64_t kernel = item / parts, first = kernel / p.channels * p.filters * p.filter_weights() +
                                                   kernel % p.channels * p.pair_weights();
      pack(plan.lines[item % parts], p.moments ? whole_basis : static_cast<const T*>(buffers.folded) + first,
           gathers + kernel * plan.gather_size);
    }
#pragma omp for nowait
    for (size_t band = 0; band < (buffers.want.grad_input ? plan.bands.size() : 0); ++band) {
      for (const Panel& panel : plan.bands[band].from_moments) pack(panel, whole_basis, basis);
    }
#pragma omp single nowait
    std::copy(plan.cube_weights.begin(), plan.cube_weights.end(), basis);
    const int64_t chunks = plan.chunks.size();
#pragma omp for
    for (int64_t item = 0; item < p.groups * chunks; ++item) {
      const int64_t group = item / chunks;
      const T* table = static_cast<const T*>(buffers.folded) + group * p.filters * p.filter_weights();
      for (const Panel& panel : plan.chunks[item % chunks].mix) {
        if (mixes_) pack(panel, table, mix + group * plan.mix_size);
      }
      if (!buffers.want.grad_input) continue;
      for (const Panel& panel : plan.chunks[item % chunks].mix_backward)
        pack(panel, table, mix_backward + group * plan.mix_size);
    }
  }

 private:
  bool mixes_;
};

// Fills one run of a chunk's features. Moments that are always zero are left as they are.
template <class T>
void extract(const Plan& plan, const Chunk& chunk, const Packed<T>& packed, const Vec<T>* staged,
             const int32_t* positions, Vec<T>* sums, Vec<T>* features) {
  staged += chunk.first_channel * plan.staged;
  for (int c = 0; c < chunk.channels; ++c, staged += plan.staged, features += chunk.channel_rows * kRun) {
    if (!plan.problem.moments) {
      fold<T>(plan.bands[chunk.band], staged, positions, features);
      continue;
    }
    if (with_small_cube(
            plan, [&](auto shape) { cube_moments(shape, plan, packed.basis, staged, positions, features); }))
      continue;
    gather_channel(plan, Window(plan, positions), packed.gathers, staged, sums, false, features);
  }
}

// Whether the responses can do without features.
inline bool gathers_responses(const Plan& plan) { return !plan.problem.moments && !plan.lines.empty(); }

template <class T>
void gather_responses(const Plan& plan, const Packed<T>& packed, int64_t group, const Vec<T>* staged,
                      const int32_t* positions, Vec<T>* sums, Vec<T>* responses) {
  const Window window(plan, positions);
  const T* weights = packed.gathers + group * plan.problem.channels * plan.gather_size;
  for (int c = 0; c < plan.problem.channels; ++c, staged += plan.staged, weights += plan.gather_size)
    gather_channel(plan, window, weights, staged, sums, c > 0, responses);
}

// The transpose of `extract`: adds the features' gradient to that of the staged input.
template <class T>
void extract_backward(const Plan& plan, const Chunk& chunk, const T* basis, const Vec<T>* features,
                      const int32_t* positions, Vec<T>* sums, Vec<T>* staged) {
  staged += chunk.first_channel * plan.staged;
  for (int c = 0; c < chunk.channels; ++c, staged += plan.staged, features += chunk.channel_rows * kRun) {
    if (!plan.problem.moments) {
      unfold<T>(plan.bands[chunk.band], features, positions, staged);
      continue;
    }

    if (with_small_cube(plan, [&](auto shape) {
          cube_moments_backward(shape, plan, basis, features, positions, staged);
        }))
      continue;
    for (const Band& band : plan.bands) {
      multiply(band.from_moments, basis, features, sums);
      unfold<T>(band, sums, positions, staged);
    }
  }
}

}  // namespace lri::cpu::LRI_VARIANT::bricks
