// A layer's parameters, in the form that the tensor-core kernels use.
//
// A kernel of size 3 has four shells: its centre, 6 faces, 12 edges and 8 corners. On a shell, each harmonic
// is a constant times a pattern of 0 and ±1. The constant goes into the shell's weight, so the patterns need
// only sums and differences.
#pragma once

#include "cuda/tensor_cores/block.cuh"

namespace lri::cuda::tensor_cores {

constexpr float kRoot2 = 1.41421356f, kRoot3 = 1.73205081f;
// A profile is linear from radius 1 on, so at a corner it is face + kToCorner * (edge - face).
constexpr float kToCorner = (kRoot3 - 1) / (kRoot2 - 1);

// The harmonics of degree 1 and 2, and their factors.
LRI_INLINE constexpr int along_harmonic(int axis) { return axis == 0 ? 3 : axis; }
LRI_INLINE constexpr int across_harmonic(int axis) { return axis == 0 ? 5 : axis == 1 ? 7 : 4; }
constexpr int kAxialHarmonic = 6, kPlanarHarmonic = 8;
constexpr float kAlongFactor = kRoot3, kAcrossFactor = 3.87298335f;       // √15
constexpr float kAxialFactor = 1.11803399f, kPlanarFactor = 1.93649167f;  // √5 / 2 and √15 / 2

// The slope of a shell's weight by a knot of the profile.
LRI_DEVICE float knot_share(MapKind kind, int knot) {
  constexpr float kTapShare = 0.192450090f;  // 1 / √27
  if (kind.shell == 0) return knot == 0 && kind.degree == 0 ? kTapShare : 0;
  const float outer = kind.shell == 1 ? 0 : kind.shell == 2 ? kRoot2 - 1 : kRoot3 - 1;
  const float inverse_radius = kind.shell == 1 ? 1 : kind.shell == 2 ? 1 / kRoot2 : 1 / kRoot3;
  const float factor = kind.degree == 0   ? 1
                       : kind.degree == 1 ? inverse_radius
                                          : inverse_radius * inverse_radius;
  return knot == 0 ? 0 : kTapShare * factor * (knot == 1 ? 1 - outer : outer);
}

// The basis is divided by the root of the number of taps. The weights assume 27, and the coefficients make up
// for that.
LRI_DEVICE float box_factor(const Problem& p) { return is_flat(p) ? kRoot3 : 1; }

// One filter's coefficients. Each degree has a gain, which goes into its weights: the one coefficient of
// degree 0, and otherwise a power of two that leaves none above 1. So float16 holds responses of about the
// size of their share of the output. A filter past the last is zero.
struct Filter {
  float gain[kDegrees];
  float along[3], across[3], diagonal[3];  // the last are the factors of the squares, and add up to 0

  LRI_DEVICE Filter(const Common& a, int filter) {
    const float* given = static_cast<const float*>(a.b.coefficients) + filter * a.p.responses();
    const auto c = [&](int harmonic) { return filter < a.p.filters ? box_factor(a.p) * given[harmonic] : 0; };
    const float axial = kAxialFactor * c(kAxialHarmonic), planar = kPlanarFactor * c(kPlanarHarmonic);
    diagonal[0] = planar - axial, diagonal[1] = -planar - axial, diagonal[2] = 2 * axial;
    float first = 0, second = 0;
    LRI_UNROLL
    for (int k = 0; k < 3; ++k) {
      along[k] = kAlongFactor * c(along_harmonic(k)), across[k] = kAcrossFactor * c(across_harmonic(k));
      first = fmaxf(first, fabsf(along[k]));
      second = fmaxf(second, fmaxf(fabsf(across[k]), fabsf(diagonal[k])));
    }
    gain[0] = c(0), gain[1] = gain_for(first), gain[2] = gain_for(second);
    LRI_UNROLL
    for (int k = 0; k < 3; ++k)
      along[k] *= inverse(gain[1]), across[k] *= inverse(gain[2]), diagonal[k] *= inverse(gain[2]);
  }

  // Of a power of two.
  static LRI_DEVICE float inverse(float power) { return from_bits<float>((254 << 23) - bits_of(power)); }

 private:
  // It has a floor, since the coefficients' gradient needs the responses even where the coefficients are 0.
  static LRI_DEVICE float gain_for(float largest) {
    constexpr int kFraction = (1 << 23) - 1;
    return from_bits<float>((bits_of(fminf(fmaxf(largest, 0x1p-4f), 0x1p100f)) + kFraction) & ~kFraction);
  }
};

// The profiles of one filter and channel. Past the last of either they are zero.
struct Profiles {
  float knots[kDegrees][kKnots];

  static LRI_DEVICE int64_t index(const Problem& p, int filter, int channel, int degree) {
    return ((int64_t(filter) * p.channels + channel) * p.profiles + min(degree, p.profiles - 1)) * kKnots;
  }

  LRI_DEVICE Profiles(const Common& a, int filter, int channel) {
    const bool exists = filter < a.p.filters && channel < a.p.channels;
    LRI_UNROLL
    for (int k = 0; k < kDegrees * kKnots; ++k) {
      const float* profile = static_cast<const float*>(a.b.weight) + index(a.p, filter, channel, k / kKnots);
      knots[k / kKnots][k % kKnots] = exists ? profile[k % kKnots] : 0;
    }
  }

  // Without the gain.
  LRI_DEVICE float weight(MapKind kind) const {
    const float* own = knots[kind.degree];
    return kind.shell ? knot_share(kind, 1) * own[1] + knot_share(kind, 2) * own[2]
                      : knot_share(kind, 0) * own[0];
  }
};

// Writes one element of a left operand of `mma` that starts at byte `at` of shared memory.
template <class V>
LRI_DEVICE void set_in_fragment(int at, int row, int column, float value) {
  const int lane = row % 8 * 4 + column % 8 / 2, word = row / 8 + column / 8 * 2;
  *shared_at<uint16_t>(at + kCell * lane + 4 * word + column % 2 * 2) = uint16_t(V::both(value).bits);
}

}  // namespace lri::cuda::tensor_cores
