// S-LRI and G-LRI: the strongest response over the orientations.
#pragma once

#include "common/steering.h"
#include "common/winner.h"

namespace lri {

struct Maximum {
  static constexpr const char* kName = "maximum";
  static constexpr Keeps kKeeps = Keeps::kWinner;
  template <class Shape>
  static constexpr bool kTakes = true;
  static constexpr int channels(int) { return 1; }
  static constexpr int sums(const Problem&) { return kMeanSums; }

  template <int kPitch, class Shape, class V, class Site>
  static LRI_INLINE void forward(Shape shape, const V* r, const Site& site) {
    const auto pool = [&](bool klein, bool absolute) LRI_LAMBDA {
      if (Site::kSpecialised && !site.keeps_winner()) {
        site.emit(0, strongest<false, kPitch>(shape, r, site, klein, absolute).value);
        return;
      }
      const Strongest<V> best = strongest<true, kPitch>(shape, r, site, klein, absolute);
      const auto flows = site.emit(0, best.value);
      if (site.keeps_winner()) site.keep_winner(flows ? best.code : V{});
    };
    // Where code size allows, the usual case gets a loop without tests.
    if (Site::kSpecialised && site.p.klein && site.p.absolute) return pool(true, true);
    pool(site.p.klein, site.p.absolute);
  }

  template <int kPitch, class Shape, class V, class Site>
  static LRI_INLINE void backward(Shape shape, V* r, const Site& site) {
    const auto code = site.winner();
    const auto won =
        Winner<std::remove_const_t<decltype(code)>>::decode(code, site.p.orientations(), site.p.klein);
    const V grad = won.flows ? site.upstream(0) : V{};
    site.unsteer(shape, won, won.negative != 0 ? -grad : grad, r);
  }

 private:
  template <class V>
  struct Strongest {
    V value, code;
  };

  // The first of equals wins. A NaN reaches every coset, so it stays.
  template <bool kCoded, int kPitch, class Shape, class V, class Site>
  static LRI_INLINE Strongest<V> strongest(Shape shape, const V* r, const Site& site, bool klein,
                                           bool absolute) {
    const V zero{}, one = zero + 1;
    V value{}, coset{}, next{};
    Quartet<V> kept{};
    each_coset<kPitch>(shape, r, site.steering(), site.p,
                       [&](int index, const Quartet<V>& quartet) LRI_LAMBDA {
                         const V peak = quartet.peak(klein, absolute);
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
    if (klein) {
      const auto second = kept.pair(true, absolute) > kept.pair(false, absolute);
      head = second ? kept.part[0] - kept.part[1] : kept.part[0] + kept.part[1];
      V tail = second ? kept.part[2] - kept.part[3] : kept.part[2] + kept.part[3];
      if (absolute) tail = head < zero ? -tail : tail;
      half_turn = (second ? one + one : zero) + (tail < zero ? one : zero);
    }
    if (!absolute) return {value, encode_winner(coset, half_turn, zero, klein)};
    return {value, value == zero ? zero : encode_winner(coset, half_turn, head < zero ? one : zero, klein)};
  }
};

}  // namespace lri
