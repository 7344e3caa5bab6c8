// The responses of a tile, in a warp's registers.
//
// The rows of a product are the column's 16 outputs, and its K the quadrant's 16 points. So lane 4g + t ends
// with all harmonics of one filter, on two outputs below each other, for each step along D.
#pragma once

#include "cuda/narrow/window.cuh"

namespace lri::cuda::narrow {

// A lane's first output within its tile, and its filter within the group.
struct Place {
  int d, h, w, filter;

  LRI_DEVICE explicit Place(const Args& a)
      : d(a.step_planes == 2 ? lane_pair() / 2 : 0),
        h(lane_row() / kSide * 2),
        w(lane_row() % kSide),
        filter(lane_pair() - 2 * d) {}
};

template <int kDegree, class View, bool kSteered>
class Responses {
 public:
  static constexpr int kStride = View::kStride;
  static constexpr int kSteps = steps_of(kDegree, kStride, kSteered), kCount = Harmonics<kDegree>::kResponses;

  LRI_DEVICE explicit Responses(const Args& a)
      : a_(a), at_(a.windows_at + ptx::uniform(warp()) * kWindowBytes), window_(a, at_) {}

  // The lap's weights are at the start of shared memory.
  LRI_DEVICE void add(const Tile& tile, uint32_t lap) {
    uint32_t channel = lap;
    const View view(a_, View::kWhole ? 0 : split(channel, uint32_t(a_.pieces)));
    const auto [top, begin, end] = view.walk(a_, tile, 0);
    if (begin >= end) return;
    window_.fetch(view, tile, channel, top + begin * View::step(a_));
    const int advance = a_.step_planes * kStride,
              taps = View::kWhole ? a_.taps : view.taps(a_) + a_.step_planes - 1;
    const Place place(a_);
    const int corner = at_ + kStride * (place.h * Quadrant<View>::kRow + 4 * place.w);
    const Quadrant<View> quadrant(a_.frame, corner, 0, lane_pair());
    const int tap_bytes = a_.tap_cells * kWarpCell, step_bytes = advance * tap_bytes;
    const char* weights = ptx::pinned(shared_at<char>(begin * tap_bytes + kCell * lane()));
    const int shift = advance / 2;  // its logarithm, since it is 1, 2 or 4
    const uint32_t used = (1u << a_.steps(tile.planes)) - 1;
    bool first_turn = true;
    LRI_ROLLED
    for (int plane = begin; plane < end;) {
      const bool whole = window_.show(first_turn, [&](bool spoiled, float change) {
        if (spoiled) spoil(view.field(a_), view.taps(a_), plane);
        if (change != 1) rescale(change);
      });
      if (whole && plane + 1 < end) window_.fetch_next();
      const int last = plane >> shift, first = max(plane - taps + advance, 0) >> shift;
      const uint32_t reading = ((2u << last) - (1u << first)) & used;
      // Calls f(pair, product, sums, a tap's weights) for the steps that read this plane.
      const auto each_product = [&](auto f) {
        const auto each_step = [&](auto apart) {
          LRI_UNROLL
          for (int step = 0; step < kSteps; ++step)
            if (reading >> step & 1) add_tap<apart.value>(sums_[step], weights - step * step_bytes, f);
        };
        const bool apart = !kSteered || !View::kWhole || a_.laps != 1;
        apart ? each_step(std::true_type()) : each_step(std::false_type());
      };
      add_quadrant(quadrant, each_product);
      if (View::kWhole && a_.frame == kCrossedFrame) add_cross(corner, each_product);
      first_turn = whole;
      if (whole) ++plane, weights += tap_bytes;
    }
  }

  // Those of kBatch steps from `first` on, for each of their outputs. `unscale` is that of the filter's
  // weights.
  template <int kBatch, int kFirst = 0, int kBatches = kSteps / kBatch>
  LRI_DEVICE void take(int first, float unscale, float (&r)[2 * kBatch][kCount]) const {
    if constexpr (kBatches > 1) {
      constexpr int kLow = kBatches / 2, kMiddle = kFirst + kLow * kBatch;
      opaque(first) < kMiddle ? take<kBatch, kFirst, kLow>(first, unscale, r)
                              : take<kBatch, kMiddle, kBatches - kLow>(first, unscale, r);
    } else {
      LRI_UNROLL
      for (int k = 0; k < 2 * kBatch; ++k) {
        const float factor = spoiled_ >> (2 * kFirst + k) & 1 ? NAN : unscale * window_.unscale();
        copy(sums_[kFirst + k / 2], k % 2, factor, r[k], std::make_integer_sequence<int, 2 * kPairs>());
      }
    }
  }

 private:
  static constexpr int kPairs = all_pairs(kDegree);
  using Sums = float[kPairs][4];

  // Without `opaque`, the compiler would merge the branches of `take`, and index the sums.
  template <int kSlot>
  static LRI_DEVICE void copy_one(const Sums& sums, int output, float factor, float* to) {
    constexpr int kHarmonic = harmonic_in_pair(kDegree, kSlot / 2, kSlot % 2);
    if constexpr (kHarmonic >= 0)
      to[kHarmonic] = from_bits<float>(opaque(bits_of(factor * sums[kSlot / 2][2 * output + kSlot % 2])));
  }
  template <int... kSlots>
  static LRI_DEVICE void copy(const Sums& sums, int output, float factor, float* to,
                              std::integer_sequence<int, kSlots...>) {
    (copy_one<kSlots>(sums, output, factor, to), ...);
  }

  // The tensor cores round towards zero. That adds up over several laps, and the invariants' powers
  // magnify it. So those take each tap's products apart, and add them in the usual way.
  template <bool kApart, class F>
  static LRI_DEVICE void add_tap(Sums& sums, const char* weights, F&& f) {
    constexpr int kTogether = kApart ? 2 : 3;  // so that no product has to wait for the one before it
    LRI_UNROLL
    for (int first = 0; first < kPairs; first += kTogether) {
      const int count = min(kTogether, kPairs - first);
      float own[kTogether][4] = {};
      LRI_UNROLL
      for (int k = 0; k < kProducts * kTogether; ++k) {
        const int pair = k % kTogether;
        if (pair < count) f(first + pair, k / kTogether, kApart ? own[pair] : sums[first + pair], weights);
      }
      LRI_UNROLL
      for (int k = 0; k < 4 * kTogether; ++k)
        if (kApart && k / 4 < count) sums[first + k / 4][k % 4] += own[k / 4][k % 4];
    }
  }

  template <class EachProduct>
  LRI_DEVICE void add_quadrant(const Quadrant<View>& quadrant, EachProduct&& each_product) {
    Left left[4];
    LRI_UNROLL
    for (int k = 0; k < 16; ++k) {
      const int own = k % 4, word = k / 4, output = word % 2, down = word / 2 * 2;
      set_halves(quadrant.fold(own / 2, own % 2, down, output),
                 quadrant.fold(own / 2, own % 2, down + 1, output), left[own].high[word],
                 left[own].low[word]);
    }
    each_product([&](int pair, int product, float (&sums)[4], const char* tap) {
      multiply(product, sums, left[class_of_pair(kDegree, pair)], words_at<4>(tap + pair * kWarpCell));
    });
  }

  // A lane has so few points here that their halves share a product. `cross_cell` in tables.cu makes the
  // weights.
  template <class EachProduct>
  LRI_DEVICE void add_cross(int corner, EachProduct&& each_product) {
    constexpr int kRow = Quadrant<View>::kRow, kOdd = class_pairs(kDegree, 1);
    uint32_t arms[4], middle[4], odd[2][4];
    const int arm = 1 + lane_pair();
    LRI_UNROLL
    for (int output = 0; output < 2; ++output) {
      const auto at = [&](int bytes) {
        return *shared_at<float>(corner + kSide * (kRow + 4) + output * kStride * kRow + bytes);
      };
      const Split along_w(at(4 * arm) + at(-4 * arm)), along_h(at(kRow * arm) + at(-kRow * arm)),
          centre(at(0));
      arms[output] = packed(along_w.high, along_w.low), arms[output + 2] = packed(along_h.high, along_h.low);
      middle[output] = packed(along_w.high, along_h.high),
      middle[output + 2] = packed(centre.high, centre.low);
      LRI_UNROLL
      for (int axis = 0; axis < 2; ++axis) {
        const Split difference(at((axis ? kRow : 4) * arm) - at(-(axis ? kRow : 4) * arm));
        odd[axis][output] = packed(difference.high, difference.low),
        odd[axis][output + 2] = packed(difference.high, 0);
      }
    }
    each_product([&](int pair, int product, float (&sums)[4], const char* tap) {
      const int own = class_of_pair(kDegree, pair);
      if (own == 3 || product == 2) return;
      const Words<4> right = words_at<4>(tap + (kPairs + pair - (own == 2 ? kOdd : 0)) * kWarpCell);
      if (own != 2 && product == 0)
        ptx::mma(sums, own ? odd[0] : middle, right.word[0], right.word[1], false);
      if (own != 1 && product == 1) ptx::mma(sums, own ? odd[1] : arms, right.word[2], right.word[3], false);
    });
  }

  LRI_DEVICE void rescale(float factor) {
    LRI_UNROLL
    for (int k = 0; k < kSteps * kPairs; ++k) {
      LRI_UNROLL
      for (float& sum : sums_[k / kPairs][k % kPairs]) sum *= factor;
    }
  }

  // Marks the outputs that read one of this plane's NaNs or infinities.
  LRI_DEVICE void spoil(const Field& field, int taps, int plane) {
    const Place place(a_);
    LRI_ROLLED
    for (int output = 0; output < 2 * kSteps; ++output) {
      const int tap = plane - (output / 2 * a_.step_planes + place.d) * kStride;
      const int rows = within(tap, taps) ? field.rows : 0;
      LRI_ROLLED
      for (int y = 0; y < rows; ++y) {
        const uint32_t row = window_.spoiled_in((place.h + output % 2) * kStride + field.y + y);
        if (row >> (place.w * kStride + field.x) & field.bits[tap * field.rows + y]) spoiled_ |= 1 << output;
      }
    }
  }

  const Args& a_;
  const int at_;
  Window<View> window_;
  Sums sums_[kSteps] = {};
  uint32_t spoiled_ = 0;
};

}  // namespace lri::cuda::narrow
