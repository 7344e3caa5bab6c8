// SSE: the energy of each degree.
#pragma once

#include "common/arithmetic.h"

namespace lri {

struct Energy {
  static constexpr const char* kName = "energy";
  static constexpr Keeps kKeeps = Keeps::kNothing;
  template <class Shape>
  static constexpr bool takes() {
    return Shape::kSteerable;
  }
  static constexpr int channels(int degree) { return degree + 1; }
  static constexpr int sums(const Problem&) { return kMeanSums; }

  template <int kPitch, class Shape, class V, class Epilogue>
  static LRI_INLINE void forward(Shape shape, const V* r, const Epilogue& epilogue) {
    each_energy<kPitch>(shape, r, [&](int degree, V energy) LRI_LAMBDA { epilogue.emit(degree, energy); });
  }

  template <int kPitch, class Shape, class V, class Epilogue>
  static LRI_INLINE void backward(Shape shape, V* r, const Epilogue& epilogue) {
    V grad[Shape::kDegree + 1] = {};
    each_energy<kPitch>(shape, r, [&](int degree, V energy) LRI_LAMBDA {
      grad[degree] = 2 * epilogue.upstream(degree, energy);
    });
    shape.each([&](Term t) LRI_LAMBDA { r[t.response * kPitch] *= grad[t.degree]; });
  }

 private:
  template <int kPitch, class Shape, class V, class F>
  static LRI_INLINE void each_energy(Shape shape, const V* r, F&& f) {
    V energy{};
    shape.each([&](Term t) LRI_LAMBDA {
      // Only degree 0 reads the centre tap. Starting from r - r passes a NaN there on to the others.
      if (t.entry == t.degree * t.degree) energy = r[0] - r[0];
      energy += r[t.response * kPitch] * r[t.response * kPitch];
      if (t.entry == t.degree * (t.degree + 2)) f(t.degree, energy);
    });
  }
};

}  // namespace lri
