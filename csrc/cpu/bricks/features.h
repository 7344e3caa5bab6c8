// From the staged input to the features that filters mix, and back.
#pragma once

#include "cpu/bricks/panels.h"
#include "cpu/bricks/small_cube.h"

namespace lri::cpu::LRI_VARIANT {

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
  T *mix, *unmix, *basis;

  Packed(const Plan& plan, Arena& arena, bool transposed)
      : mix(arena.take<T>(plan.mix_size * plan.problem.groups)),
        unmix(arena.take<T>(transposed ? plan.mix_size * plan.problem.groups : 0)),
        basis(arena.take<T>(plan.basis_size)) {}

  // Call it from every thread of the team.
  void fill(const Plan& plan, const Buffers& buffers) const {
    const Problem& p = plan.problem;
#pragma omp for nowait
    for (size_t band = 0; band < plan.bands.size(); ++band) {
      const T* table = static_cast<const T*>(buffers.basis);
      for (const Panel& panel : plan.bands[band].to_moments) pack(panel, table, basis);
      if (!buffers.want.grad_input) continue;
      for (const Panel& panel : plan.bands[band].from_moments) pack(panel, table, basis);
    }
#pragma omp single nowait
    std::copy(plan.cube_weights.begin(), plan.cube_weights.end(), basis);
    const int64_t chunks = plan.chunks.size();
#pragma omp for
    for (int64_t item = 0; item < p.groups * chunks; ++item) {
      const int64_t group = item / chunks;
      const T* table = static_cast<const T*>(buffers.weights) + group * p.filters * p.filter_weights();
      for (const Panel& panel : plan.chunks[item % chunks].mix)
        pack(panel, table, mix + group * plan.mix_size);
      if (!buffers.want.grad_input) continue;
      for (const Panel& panel : plan.chunks[item % chunks].unmix)
        pack(panel, table, unmix + group * plan.mix_size);
    }
  }
};

// Fills one run of a chunk's features. Moments that are always zero are left as they are.
template <class T>
void extract(const Plan& plan, const Chunk& chunk, const T* basis, const Vec<T>* staged,
             const int32_t* positions, Vec<T>* sums, Vec<T>* features) {
  staged += chunk.first_channel * plan.staged;
  for (int c = 0; c < chunk.channels; ++c, staged += plan.staged, features += chunk.channel_rows * kRun) {
    if (!plan.problem.moments()) {
      fold<T>(plan.bands[chunk.band], staged, positions, features);
      continue;
    }
    if (with_small_cube(plan,
                        [&](auto shape) { cube_moments(shape, plan, basis, staged, positions, features); }))
      continue;
    for (const Band& band : plan.bands) {
      fold<T>(band, staged, positions, sums);
      multiply(band.to_moments, basis, sums, features);
    }
  }
}

// The transpose of `extract`: adds the features' gradient to that of the staged input.
template <class T>
void spread(const Plan& plan, const Chunk& chunk, const T* basis, const Vec<T>* features,
            const int32_t* positions, Vec<T>* sums, Vec<T>* staged) {
  staged += chunk.first_channel * plan.staged;
  for (int c = 0; c < chunk.channels; ++c, staged += plan.staged, features += chunk.channel_rows * kRun) {
    if (!plan.problem.moments()) {
      unfold<T>(plan.bands[chunk.band], features, positions, staged);
      continue;
    }

    if (with_small_cube(plan,
                        [&](auto shape) { cube_spread(shape, plan, basis, features, positions, staged); }))
      continue;
    for (const Band& band : plan.bands) {
      multiply(band.from_moments, basis, features, sums);
      unfold<T>(band, sums, positions, staged);
    }
  }
}

}  // namespace lri::cpu::LRI_VARIANT
