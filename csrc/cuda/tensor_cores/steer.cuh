// From the gradient of two outputs, and their winners, to the gradient of their responses.
#pragma once

#include "common/steering.h"
#include "cuda/tensor_cores/parameters.cuh"
#include "cuda/tensor_cores/winners.cuh"

namespace lri::cuda::tensor_cores {

// A map of the gradient is at most 64 times the largest output's. In float16, this power of two takes that as
// high as is safe, so that large gradients don't overflow and small ones keep their bits.
template <class V>
LRI_DEVICE float gradient_scale(const uint32_t* sizes) {
  constexpr uint32_t kSmallest = 9, kUnscaled = 24;  // as exponents of float16
  if (V::kBrain) return 1;
  uint32_t exponent = kSmallest;
  for (int part = lane(); part < kSizeParts; part += kWarp) exponent = max(exponent, sizes[part]);
  LRI_UNROLL
  for (int distance = kWarp / 2; distance; distance /= 2)
    exponent = max(exponent, __shfl_xor_sync(0xffffffffu, exponent, distance));
  return from_bits<float>((127 + kUnscaled - ptx::uniform(exponent)) << 23);
}

// The round response's gradient is the output's own.
template <class V>
struct Steered {
  V along[3], across[3];
  V diagonal[3];  // that of D is negated. It is the sum of the other two
};

// One filter's coefficients. A `prmt` steers one for two outputs, by picking a half for each.
template <class V>
class Steering {
 public:
  Steering() = default;
  LRI_DEVICE explicit Steering(const Filter& filter)
      : along_(Axes::of(filter.along)),
        across_(Axes::of(filter.across)),
        diagonal_(Axes::of(filter.diagonal)) {}

  LRI_DEVICE Steered<V> steer(V gradient, WinnerPair won, uint32_t cosets) const {
    uint32_t from[3];
    LRI_UNROLL
    for (int axis = 0; axis < 2; ++axis)
      from[axis] = ptx::permute(selectors(axis, 0), selectors(axis, 4), cosets);
    from[2] = (selector(0) + selector(1) + selector(2)) * 0x01010101 - from[0] - from[1];
    Steered<V> result;
    LRI_UNROLL
    for (int axis = 0; axis < 3; ++axis) {
      const V turned = flipped(gradient, won.negates(axis));
      result.along[axis] = flipped(turned, won.reverses()) * along_.pick(from[axis]);
      result.across[axis] = turned * across_.pick(from[axis]);
      if (axis) result.diagonal[axis] = gradient * diagonal_.pick(from[axis]);
    }
    result.diagonal[0] = result.diagonal[1] + result.diagonal[2];
    return result;
  }

 private:
  struct Axes {
    uint32_t first_two, last;

    static LRI_DEVICE Axes of(const float (&c)[3]) { return {V::of(c[0], c[1]).bits, V::of(c[2], 0).bits}; }
    LRI_DEVICE V pick(uint32_t selectors) const { return {ptx::permute(first_two, last, selectors)}; }
  };

  static LRI_INLINE constexpr uint32_t selector(int half) { return 0x10 + 0x22 * half; }
  // A byte for each of four cosets, which picks the coefficient for this axis. Those past the last repeat the
  // first.
  static LRI_INLINE constexpr uint32_t selectors(int axis, int first) {
    uint32_t bytes = 0;
    for (int k = 0; k < 4; ++k) bytes |= selector(source_axis((first + k) % 6, axis)) << 8 * k;
    return bytes;
  }

  Axes along_, across_, diagonal_;
};

}  // namespace lri::cuda::tensor_cores
