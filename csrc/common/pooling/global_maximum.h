// S-RI and G-RI: each orientation's response is summed over space. The caller takes the largest sum.
#pragma once

#include "common/steering.h"
#include "common/winner.h"

namespace lri {

struct GlobalMaximum {
  static constexpr const char* kName = "global maximum";
  static constexpr Keeps kKeeps = Keeps::kChoice;
  template <class Shape>
  static constexpr bool takes() {
    return true;
  }
  static constexpr int channels(int) { return 1; }
  static int sums(const Problem& p) { return p.orientations(); }

  template <int kPitch, class Shape, class V, class Epilogue>
  static LRI_INLINE void forward(Shape shape, const V* r, const Epilogue& epilogue) {
    const V mask = epilogue.mask();
    const bool half_turns = epilogue.p.half_turns, absolute = epilogue.p.absolute;
    each_coset<kPitch>(shape, r, epilogue.steering(), epilogue.p,
                       [&](int coset, const Quartet<V>& quartet) LRI_LAMBDA {
                         LRI_UNROLL_ON_CPU
                         for (int half_turn = 0; half_turn < 4; ++half_turn) {
                           const V response = mask != 0 ? quartet.turned(half_turn) : V{};
                           epilogue.add(half_turns ? 4 * coset + half_turn : coset,
                                        mask * (absolute ? magnitude(response) : response));
                           if (!half_turns) break;
                         }
                       });
  }

  template <int kPitch, class Shape, class V, class Epilogue>
  static LRI_INLINE void backward(Shape shape, V* r, const Epilogue& epilogue) {
    V grad = epilogue.upstream(0);
    if (epilogue.p.absolute) {
      const V response = epilogue.chosen_response(shape, r);
      grad = response < 0 ? -grad : response == 0 ? V{} : grad;
    }
    epilogue.steer_backward(shape, epilogue.chosen(), grad, r);
  }
};

}  // namespace lri
