// SSB: the integral over the sphere of the product of three degrees. With the problem's option, its signed
// logarithm.
#pragma once

#include "common/arithmetic.h"
#include "common/pooling/couplings.h"

namespace lri {

struct Bispectrum {
  static constexpr const char* kName = "bispectrum";
  static constexpr Keeps kKeeps = Keeps::kNothing;
  template <class Shape>
  static constexpr bool takes() {
    return Shape::kSteerable && Shape::kDegree <= 4;
  }
  static LRI_INLINE constexpr int channels(int degree) {
    int count = 0;
    each_triple(degree, [&](int, int, int) { ++count; });
    return count;
  }
  static constexpr int sums(const Problem&) { return kMeanSums; }

  template <int kPitch, class Shape, class V, class Epilogue>
  static LRI_INLINE void forward(Shape, const V* r, const Epilogue& epilogue) {
    constexpr int kChannels = channels(Shape::kDegree);
    V values[kChannels];
    each_integral<kPitch, Shape>(r, [&](auto channel, V value) LRI_LAMBDA { values[channel.value] = value; });
    LRI_ROLLED
    for (int channel = 0; channel < kChannels; ++channel) {
#ifdef __CUDA_ARCH__  // registers can't be indexed, so the values move down
      const V value = values[0];
      LRI_UNROLL
      for (int i = 1; i < kChannels; ++i) values[i - 1] = values[i];
#else
      const V value = values[channel];
#endif
      epilogue.emit(channel, epilogue.p.option ? signed_log(value) : value);
    }
  }

  template <int kPitch, class Shape, class V, class Epilogue>
  static LRI_INLINE void backward(Shape shape, V* r, const Epilogue& epilogue) {
    V grad[Shape::kResponses] = {};
    each_integral<kPitch, Shape>(r, [&](auto channel, V value) LRI_LAMBDA {
      V upstream =
          epilogue.upstream(channel.value, epilogue.p.option && epilogue.p.relu ? signed_log(value) : value);
      if (epilogue.p.option) upstream = quotient(upstream, 1 + magnitude(value));
      each_coupling<Shape::kDegree, channel.value>([&](auto t) LRI_LAMBDA {
        const V factor = Number<V>(t.weight) * upstream, with_k = factor * r[t.k * kPitch];
        grad[t.i] += with_k * r[t.j * kPitch];
        grad[t.j] += with_k * r[t.i * kPitch];
        grad[t.k] += factor * r[t.i * kPitch] * r[t.j * kPitch];
      });
    });
    shape.each([&](Term t) LRI_LAMBDA { r[t.response * kPitch] = grad[t.response]; });
  }

 private:
  template <int kPitch, class Shape, class V, class F>
  static LRI_INLINE void each_integral(const V* r, F&& f) {
    // Only degree 0 reads the centre tap. Starting from r - r passes a NaN there on to the other triples.
    const V start = r[0] - r[0];
    V pairs = start, total = start;
    each_coupling<Shape::kDegree>([&](auto t) LRI_LAMBDA {
      pairs += Number<V>(t.weight) * r[t.i * kPitch] * r[t.j * kPitch];
      if constexpr (t.ends_k) total += pairs * r[t.k * kPitch], pairs = start;
      if constexpr (t.ends_channel) f(std::integral_constant<int, t.channel>(), total), total = start;
    });
  }

  template <class V>
  static LRI_INLINE V quotient(V a, V b) {
#ifdef __CUDA_ARCH__
    if constexpr (std::is_same_v<V, float>) return __fdividef(a, b);  // the exact one calls a subroutine
#endif
    return a / b;
  }

  // sign(v) · log(1 + |v|). With 1 + |v| = m · 2^e, and m near 1, it sums the series of 2 artanh((m - 1) / (m
  // + 1)).
  template <class V>
  static LRI_INLINE V signed_log(V v) {
    using T = Number<V>;
    constexpr int kFraction = sizeof(T) == 4 ? 23 : 52, kTerms = sizeof(T) == 4 ? 5 : 11;
    const V size = magnitude(v), whole = 1 + size;
    const auto bits = bits_of(whole), e = (bits - bits_of(V{} + T(0.70710678118654752))) >> kFraction;
    const V above = e == 0 ? size : from_bits<V>(bits - (e << kFraction)) - 1;
    const V s = quotient(above, 2 + above);
    V series{};
    LRI_UNROLL
    for (int k = kTerms - 1; k >= 0; --k) series = series * (s * s) + T(2.0 / (2 * k + 1));
    // Below the first fraction bit, this sum holds e as it is.
    const V offset = V{} + T(int64_t(1) << kFraction), exponent = from_bits<V>(bits_of(offset) + e) - offset;
    const V result = size < T(INFINITY) ? exponent * T(0.69314718055994531) + s * series : size;
    return v < 0 ? -result : result;
  }
};

}  // namespace lri
