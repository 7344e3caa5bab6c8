// The moments of a row of 16 windows: the sums of the taps under each harmonic's pattern, on each shell.
#pragma once

#include "cuda/tensor_cores/folds.cuh"

namespace lri::cuda::tensor_cores {

// The first has degree 0. Then come one for each axis, one across each axis, and two for the diagonal.
enum Response { kRound, kAlong, kAcross = kAlong + 3, kAxial = kAcross + 3, kPlanar, kResponses };
// The round response has all four shells, so it takes a second product.
constexpr int kRoundAgain = kResponses, kProducts = kResponses + 1;

LRI_INLINE constexpr int weights_of(int product) { return product == kRoundAgain ? 4 : (product + 2) / 3; }

// The weight that multiplies the first or second moment of the products with one kind of weights.
struct MomentWeight {
  MapKind kind;
  float sign;

  static LRI_INLINE constexpr MomentWeight of(int weights, int moment) {
    if (weights == 2) return {{2, 2 + moment}, 1};
    if (weights == 3) return {{2, 1 + moment}, moment ? -1.0f : 1.0f};
    if (weights == 4) return {{0, 3 * moment}, 1};
    return {{weights, 1 + moment}, 1};
  }
};

// m[d][h][w] are the 27 folds of one window.
template <class V>
LRI_DEVICE void shell_moments(const V (&m)[3][3][3], V (&moments)[kProducts][2]) {
  const V face[3] = {m[kSum][kMid][kMid], m[kMid][kSum][kMid], m[kMid][kMid][kSum]};
  const V edge[3] = {m[kMid][kSum][kSum], m[kSum][kMid][kSum], m[kSum][kSum][kMid]};
  LRI_UNROLL
  for (int shell = 0; shell < 2; ++shell) {
    const V* axes = shell ? edge : face;
    const V two = axes[0] + axes[1];
    moments[kRound][shell] = two + axes[2];
    moments[kAxial][shell] = multiply_add(V::constant(-2), axes[2], two);
    moments[kPlanar][shell] = axes[0] - axes[1];
  }
  moments[kRoundAgain][0] = m[kMid][kMid][kMid], moments[kRoundAgain][1] = m[kSum][kSum][kSum];
  LRI_UNROLL
  for (int axis = 0; axis < 3; ++axis) {
    const auto at = [&](Fold own, Fold next, Fold last) {
      return axis == 0 ? m[own][next][last] : axis == 1 ? m[last][own][next] : m[next][last][own];
    };
    // Degree 1 has three shells, but the corners' weight is a mix of the other two.
    const V corners = at(kDifference, kSum, kSum),
            edges = at(kDifference, kSum, kMid) + at(kDifference, kMid, kSum);
    moments[kAlong + axis][0] =
        multiply_add(V::constant(corner_as_face(1)), corners, at(kDifference, kMid, kMid));
    moments[kAlong + axis][1] = multiply_add(V::constant(corner_as_edge(1)), corners, edges);
    moments[kAcross + axis][0] = at(kMid, kDifference, kDifference);
    moments[kAcross + axis][1] = at(kSum, kDifference, kDifference);
  }
}

// A flat kernel has nothing that is odd along D.
LRI_INLINE constexpr bool is_in_plane(int product) {
  return product != kAlong && product != kAcross + 1 && product != kAcross + 2;
}

// m[h][w] are the 9 folds of a flat window. The basis has the mean of each harmonic taken off, which leaves
// the diagonal only the difference between the faces along H and W.
template <class V>
LRI_DEVICE void flat_moments(const V (&m)[3][3], V (&moments)[kProducts][2]) {
  const auto set = [&](int product, V first, V second = {}) {
    moments[product][0] = first, moments[product][1] = second;
  };
  const V skew = m[kSum][kMid] - m[kMid][kSum];
  set(kRound, m[kSum][kMid] + m[kMid][kSum], m[kSum][kSum]), set(kRoundAgain, m[kMid][kMid]);
  set(kAlong, {}), set(kAcross, m[kDifference][kDifference]), set(kAcross + 1, {}), set(kAcross + 2, {});
  set(kAlong + 1, m[kDifference][kMid], m[kDifference][kSum]);
  set(kAlong + 2, m[kMid][kDifference], m[kSum][kDifference]);
  set(kAxial, V::constant(1.5f) * skew), set(kPlanar, V::constant(-0.5f) * skew);
}

// For each of a window's planes, the cell that this lane names in its first row.
struct Planes {
  const char* cells[3];
};

// [even or odd outputs][product][shell], for one chunk of channels. Each is a matrix with a row for each of 8
// outputs, or transposed for each channel.
template <bool kTransposed, int kStride, bool kFlat, class V>
LRI_DEVICE void take_moments(const Planes& planes, V (&moments)[2][kProducts][2]) {
  constexpr int kColumns = 3 + kStride, kDepth = kFlat ? 1 : 3;
  V columns[kDepth][3][kColumns];
  LRI_UNROLL
  for (int k = 0; k < 3 * kDepth; ++k) {
    const char* row = planes.cells[k / 3] + k % 3 * kCell * RespondLayout::row_cells(kStride);
    uint32_t taps[4];
    ptx::load_matrices(taps, row, kTransposed);
    LRI_UNROLL
    for (int w = 0; w < 4; ++w) columns[k / 3][k % 3][w] = {taps[w]};
    // The fifth column is the first one of the next lanes.
    if constexpr (kStride == 2) columns[k / 3][k % 3][4] = {ptx::load_matrix(row + kCell, kTransposed)};
  }
  LRI_UNROLL
  for (int w = 0; w < kColumns; ++w) {
    if constexpr (!kFlat) {
      LRI_UNROLL
      for (int h = 0; h < 3; ++h) fold_in_place(columns[0][h][w], columns[1][h][w], columns[2][h][w]);
    }
    LRI_UNROLL
    for (int d = 0; d < kDepth; ++d) fold_in_place(columns[d][0][w], columns[d][1][w], columns[d][2][w]);
  }
  LRI_UNROLL
  for (int output = 0; output < 2; ++output) {
    V m[kDepth][3][3];
    LRI_UNROLL
    for (int k = 0; k < 3 * kDepth; ++k) {
      V* const line = m[k / 3][k % 3];
      LRI_UNROLL
      for (int w = 0; w < 3; ++w) line[w] = columns[k / 3][k % 3][output * kStride + w];
      fold_in_place(line[0], line[1], line[2]);
    }
    if constexpr (kFlat) {
      flat_moments(m[0], moments[output]);
    } else {
      shell_moments(m, moments[output]);
    }
  }
}

}  // namespace lri::cuda::tensor_cores
