// S-LRI and G-LRI: the strongest response over the orientations.
#pragma once

#include "common/steering.h"
#include "common/winner.h"

namespace lri {

struct Maximum {
  static constexpr const char* kName = "maximum";
  static constexpr Keeps kKeeps = Keeps::kWinner;
  template <class Shape>
  static constexpr bool takes() {
    return true;
  }
  static constexpr int channels(int) { return 1; }
  static constexpr int sums(const Problem&) { return kMeanSums; }

  template <int kPitch, class Shape, class V, class Epilogue>
  static LRI_INLINE void forward(Shape shape, const V* r, const Epilogue& epilogue) {
    const auto pool = [&](bool half_turns, bool absolute) LRI_LAMBDA {
      if (Epilogue::kSpecialised && !epilogue.keeps_winner()) {
        epilogue.emit(0, strongest<false, kPitch>(shape, r, epilogue, half_turns, absolute).value);
        return;
      }
      const Strongest<V> best = strongest<true, kPitch>(shape, r, epilogue, half_turns, absolute);
      const auto flows = epilogue.emit(0, best.value);
      if (epilogue.keeps_winner()) epilogue.keep_winner(flows ? best.code : V{});
    };
    // Where code size allows, the usual case gets a loop without tests.
    if (Epilogue::kSpecialised && epilogue.p.half_turns && epilogue.p.absolute) return pool(true, true);
    pool(epilogue.p.half_turns, epilogue.p.absolute);
  }

  template <int kPitch, class Shape, class V, class Epilogue>
  static LRI_INLINE void backward(Shape shape, V* r, const Epilogue& epilogue) {
    const auto code = epilogue.winner();
    const auto won = Winner<std::remove_const_t<decltype(code)>>::decode(code, epilogue.p.orientations(),
                                                                         epilogue.p.half_turns);
    const V grad = won.flows ? epilogue.upstream(0) : V{};
    epilogue.steer_backward(shape, won, won.negative != 0 ? -grad : grad, r);
  }

 private:
  template <class V>
  struct Strongest {
    V value, code;
  };

  // The first of equals wins. A NaN reaches every coset, so it stays.
  template <bool kCoded, int kPitch, class Shape, class V, class Epilogue>
  static LRI_INLINE Strongest<V> strongest(Shape shape, const V* r, const Epilogue& epilogue, bool half_turns,
                                           bool absolute) {
    const V zero{}, one = zero + 1;
    V value{}, coset{}, next{};
    Quartet<V> kept{};
    each_coset<kPitch>(shape, r, epilogue.steering(), epilogue.p,
                       [&](int index, const Quartet<V>& quartet) LRI_LAMBDA {
                         const V peak = quartet.peak(half_turns, absolute);
                         if (index == 0) {
                           value = peak;
                           kept = quartet;
                           return;
                         }
                         if constexpr (kCoded) {
                           const auto wins = peak > value;
                           next += one;
                           coset = wins ? next : coset;
                           for (int k = 0; k < 4; ++k) kept.part[k] = wins ? quartet.part[k] : kept.part[k];
                         }
                         value = larger(peak, value);
                       });
    if constexpr (!kCoded) return {value, zero};

    V head = kept.turned(0), half_turn{};
    if (half_turns) {
      const auto second = kept.pair(true, absolute) > kept.pair(false, absolute);
      head = second ? kept.part[0] - kept.part[1] : kept.part[0] + kept.part[1];
      V tail = second ? kept.part[2] - kept.part[3] : kept.part[2] + kept.part[3];
      if (absolute) tail = head < zero ? -tail : tail;
      half_turn = (second ? one + one : zero) + (tail < zero ? one : zero);
    }
    if (!absolute) return {value, encode_winner(coset, half_turn, zero, half_turns)};
    return {value,
            value == zero ? zero : encode_winner(coset, half_turn, head < zero ? one : zero, half_turns)};
  }
};

}  // namespace lri
