// Along one axis, every harmonic's pattern is the middle tap, or the sum or the difference of the outer two.
#pragma once

#include "cuda/tensor_cores/parameters.cuh"

namespace lri::cuda::tensor_cores {

enum Fold { kSum, kMid, kDifference };

template <class V>
LRI_DEVICE V fold(Fold how, V low, V middle, V high) {
  return how == kMid ? middle : how == kSum ? high + low : high - low;
}

// Replaces three taps with their three folds.
template <class V>
LRI_DEVICE void fold_in_place(V& low, V& middle, V& high) {
  const V sum = fold(kSum, low, middle, high);
  high = fold(kDifference, low, middle, high), low = sum;
}

// A corner's weight is these multiples of a face's and of an edge's, added.
LRI_INLINE constexpr float corner_as_face(int degree) {
  return (1 - kToCorner) / (degree == 0 ? 1 : degree == 1 ? kRoot3 : 3);
}
LRI_INLINE constexpr float corner_as_edge(int degree) {
  return kToCorner * (degree == 0 ? 1 : degree == 1 ? kRoot2 / kRoot3 : 2.0f / 3);
}

}  // namespace lri::cuda::tensor_cores
