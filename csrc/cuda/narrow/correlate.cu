// The weights' gradient: the quadrant's 16 points on a column's 16 outputs, times those outputs' gradient in
// 8 columns.
//
// A plane of the gradient stays in registers while the frame passes it. Its columns that are odd along D
// change sign at the frame's centre, so taps that mirror each other share their sums. In a piece, each tap
// has its own.
#include "cuda/narrow/gradient.cuh"
#include "cuda/narrow/window.cuh"

namespace lri::cuda::narrow {
namespace {

constexpr uint32_t kSigns = 0x80008000;  // of two float16

template <class View>
struct Layout {
  static constexpr int kTaps = View::kWhole ? (View::kTaps + 1) / 2 : View::kTaps;  // that have sums
  static constexpr int kTotalsBytes = kTaps * tap_sums(View::kTaps, false) * kWarpCell;
  // The planes of the gradient that the registers can't hold. They are the oldest, and wait after the warp's
  // window.
  static constexpr int kParked = View::kTaps == kCrossedFrame && View::kStride == 1 ? 4 : 0;
  static constexpr int kWarpBytes = kWindowBytes + kParked * kOctets * kWarpCell;
};

// A warp's sums. The tensor cores round towards zero, so what they have added up moves to shared memory now
// and then.
template <class View, bool kOddH>
class Sums {
 public:
  static constexpr int kTaps = Layout<View>::kTaps, kEach = tap_sums(View::kTaps, kOddH);
  float open[kTaps][kEach][4] = {};

  LRI_DEVICE Sums() {
    LRI_UNROLL
    for (int k = 0; k < kTaps * kEach; ++k) total(warp(), k) = {};
  }

  // Before each plane, whose products are to be multiplied by `unit`.
  LRI_DEVICE void prepare(float unit) {
    if (planes_ == kMostPlanes || (planes_ && unit != unit_)) settle();
    unit_ = unit, ++planes_;
  }

  LRI_DEVICE void settle() {
    LRI_UNROLL
    for (int k = 0; k < kTaps * kEach; ++k) {
      Quad<float> sum = total(warp(), k);
      LRI_UNROLL
      for (int e = 0; e < 4; ++e)
        sum.v[e] = fmaf(open[k / kEach][k % kEach][e], unit_, sum.v[e]), open[k / kEach][k % kEach][e] = 0;
      total(warp(), k) = sum;
    }
    planes_ = 0;
  }

  static LRI_DEVICE Quad<float>& total(int warp, int k) {
    return *shared_at<Quad<float>>(warp * Layout<View>::kTotalsBytes + k * kWarpCell + kCell * lane());
  }

 private:
  static constexpr int kMostPlanes = 14;
  float unit_ = 0;
  int planes_ = 0;
};

// In the cross, the first 8 rows are the arms, W's first. For even H, the next four are the differences along
// W, and the fifth is the centre.
template <class View, bool kOddH>
LRI_DEVICE void fold_cross(int corner, Left& even, Left& odd) {
  constexpr int kRow = Quadrant<View>::kRow, kStride = View::kStride;
  const bool along_w = lane_row() < kSide;
  const int arm = (1 + lane_row() % kSide) * (along_w ? 4 : kRow);
  even = odd = {};
  LRI_UNROLL
  for (int word = 0; word < 4; word += 2) {
    float first[2], second[2];
    LRI_UNROLL
    for (int k = 0; k < 2; ++k) {
      const auto at = [&](int bytes) {
        return *shared_at<float>(corner + kSide * (kRow + 4) + (word + k) * kStride * kRow + bytes);
      };
      first[k] = kOddH ? at(arm) - at(-arm) : at(arm) + at(-arm),
      second[k] = along_w ? at(arm) - at(-arm) : at(0);
    }
    set_halves(first[0], first[1], even.high[word], even.low[word]);
    if (kOddH) continue;
    uint32_t high, low;
    set_halves(second[0], second[1], high, low);
    odd.high[word + 1] = along_w ? high : 0, odd.low[word + 1] = along_w ? low : 0;
    even.high[word + 1] = lane_row() == kSide ? high : 0, even.low[word + 1] = lane_row() == kSide ? low : 0;
  }
}

// The row of the quadrant of a lane's first or second point. The two lie a stride apart, so that they share
// their loads.
template <int kStride>
LRI_DEVICE int point_row(int second) {
  return lane_row() / kSide * (2 / kStride) + second * kStride;
}

// each_product(f) calls f(product, a tap's sums, its gradient) for the taps that lie on the window's plane.
template <class View, bool kOddH, class EachProduct>
LRI_DEVICE void add_plane(const Quadrant<View>& quadrant, int corner, EachProduct&& each_product) {
  constexpr int kEven = even_octets(kOddH), kUsed = kEven + 1;
  Left left[2];
  LRI_UNROLL
  for (int k = 0; k < 8; ++k) {
    const int odd_w = k % 2, word = k / 2, down = word % 2 * View::kStride, output = word / 2 * 2;
    set_halves(quadrant.fold(kOddH, odd_w, down, output), quadrant.fold(kOddH, odd_w, down, output + 1),
               left[odd_w].high[word], left[odd_w].low[word]);
  }
  each_product([&](int product, auto& open, const auto& right) {
    LRI_UNROLL
    for (int octet = 0; octet < kUsed; ++octet)
      multiply(product, open[octet], left[octet == kEven], right[octet]);
  });
  if constexpr (View::kTaps == kCrossedFrame) {
    fold_cross<View, kOddH>(corner, left[0], left[1]);
    each_product([&](int product, auto& open, const auto& right) {
      LRI_UNROLL
      for (int octet = 0; octet < kEven; ++octet)
        multiply(product, open[kUsed + (octet + product) % kEven], left[0], right[(octet + product) % kEven]);
      // Both sums of the cross have those rows free. Taking turns, no product waits for the one before.
      if (!kOddH) multiply(product, open[kUsed + product % 2], left[1], right[kEven]);
    });
  }
}

template <class View, bool kOddH>
LRI_DEVICE void add_tile(const Args& a, const Part& part, const Tile& tile, Sums<View, kOddH>& sums) {
  constexpr int kFrame = View::kTaps, kStride = View::kStride, kCentre = Layout<View>::kTaps;
  constexpr int kEven = even_octets(kOddH), kUsed = kEven + 1, kKept = ceil_div(kFrame, kStride);
  const int at = kWarps * Layout<View>::kTotalsBytes + ptx::uniform(warp()) * Layout<View>::kWarpBytes;
  uint32_t piece = part.lap;
  const int channel = View::kWhole ? piece : split(piece, uint32_t(a.p.channels));
  const View view(a, piece);
  const int margin = View::kWhole ? (kFrame - view.taps(a)) / 2 : 0;
  const auto [top, begin, end] = view.walk(a, tile, margin);
  if (begin >= end) return;
  Window<View> window(a, at);
  Gradient<kUsed> gradient(a, part, tile);
  window.fetch(view, tile, channel, top + begin * View::step(a)), gradient.fetch();
  const int corner = at + 4 * kStride * lane_pair();
  const Quadrant<View> quadrant(kFrame, corner, point_row<kStride>(0), lane_row() % kSide);
  uint32_t parities = 0;  // one register for all octets, since sm_80 has none to spare
  LRI_UNROLL
  for (int octet = 0; octet < kUsed; ++octet)
    parities |= (a.in_octets[kOddH][octet][lane_row()].parity & 1) * kSigns >> octet;
  const auto odd_d = [&](int octet) { return opaque(parities) << octet & kSigns; };

  constexpr int kHeld = kKept - (kOddH ? 0 : Layout<View>::kParked);
  Words<4> held[kHeld][kUsed] = {};
  const auto kept = [&](int index, int octet) -> Words<4>& {
    const int parked_at = at + kWindowBytes + ((index - kHeld) * kOctets + octet) * kWarpCell;
    return index < kHeld ? held[index][octet] : *shared_at<Words<4>>(parked_at + kCell * lane());
  };
  uint32_t live = 0;  // a bit for each tap that has a gradient other than zero, on a step's first plane
  const uint32_t real_taps = ~(~0u << view.taps(a)) << margin;
  LRI_ROLLED
  for (int d = 0; d * kStride < end; ++d) {
    typename Gradient<kUsed>::Plane fresh;
    float change = 1;
    live <<= kStride;
    if (d < tile.planes) live |= gradient.take(fresh, change);
    // The planes move on. That takes as long with a product as without.
    LRI_UNROLL
    for (int k = kKept * kUsed - 1; k >= kUsed; --k) {
      const int index = k / kUsed, octet = k % kUsed;
      const uint32_t factor = packed(change, change) ^ (index * kStride == kCentre ? odd_d(octet) : 0);
      Words<4> words = kept(index - 1, octet);
      LRI_UNROLL
      for (uint32_t& word : words.word) word = ptx::multiply(word, factor, false);
      kept(index, octet) = words;
    }
    if (live & 1) gradient.convert(fresh, held[0]);
    if (d + 1 < tile.planes) gradient.fetch();

    LRI_UNROLL
    for (int phase = 0; phase < kStride; ++phase) {
      if constexpr (kCentre % kStride != 0) {
        LRI_UNROLL
        for (int k = 0; k < 4 * kUsed; ++k)
          if (phase) held[kCentre / kStride][k / 4].word[k % 4] ^= odd_d(k / 4);
      }
      const int plane = d * kStride + phase;
      if (plane < begin || plane >= end) continue;
      const uint32_t taps = live << phase & real_taps;
      LRI_ROLLED
      for (bool first_turn = true, whole = false; !whole; first_turn = false) {
        whole = !taps || window.show(first_turn, [](bool, float) {});
        if (whole && plane + 1 < end) window.fetch_next();
        if (!taps) break;
        sums.prepare(window.unscale() * gradient.unscale());
        add_plane<View, kOddH>(quadrant, corner, [&](auto f) {
          LRI_UNROLL
          for (int tap = phase; tap < kFrame; tap += kStride) {
            if (!(taps >> tap & 1)) continue;
            Words<4> right[kUsed];
            LRI_UNROLL
            for (int octet = 0; octet < kUsed; ++octet) right[octet] = kept(tap / kStride, octet);
            LRI_UNROLL
            for (int product = 0; product < kProducts; ++product)
              f(product, sums.open[tap < kCentre ? tap : kFrame - 1 - tap], right);
          }
        });
      }
    }
  }
}

// Adds the warps' sums, and takes them from the taps to the knots. Each warp takes some knots.
template <class View, bool kOddH>
LRI_DEVICE void store_profiles(const Args& a) {
  using S = Sums<View, kOddH>;
  constexpr int kEven = even_octets(kOddH), kUsed = kEven + 1, kFirst = View::kTaps == kCrossedFrame;
  constexpr int kLine = View::kWhole ? kOctantSide : kSide;  // of the basis
  __syncthreads();                                           // all warps have settled
  LRI_ROLLED
  for (int k = warp(); k < S::kTaps * S::kEach; k += kWarps) {
    Quad<float> sum = S::total(0, k);
    LRI_UNROLL
    for (int other = 1; other < kWarps; ++other) {
      const Quad<float> more = S::total(other, k);
      LRI_UNROLL
      for (int e = 0; e < 4; ++e) sum.v[e] += more.v[e];
    }
    S::total(0, k) = sum;
  }
  __syncthreads();  // the first warp's place has the block's sums
  const int g = lane_row(), size = View::kWhole ? kOctant : a.basis_size();
  const int first = View::kWhole ? 0 : own_group(a.tiling) / a.parts() * kPieceSize;
  LRI_ROLLED
  for (int knot = warp(); knot < a.p.knots; knot += kWarps) {
    float profiles[kUsed][2] = {};
    LRI_UNROLL
    for (int k = 0; k < 4 * S::kEach; ++k) {
      const int index = k / 4, second = k / 2 % 2;
      const bool is_difference = !kOddH && index >= kUsed && second && g < kSide;
      const int octet = is_difference ? kEven : index % kUsed;
      const int arm = g < kSide ? 1 + g : second ? 0 : (1 + g - kSide) * kLine;
      const int point =
          index < kUsed ? (kFirst + point_row<View::kStride>(second)) * kLine + kFirst + g % kSide : arm;
      const int j = max(int(a.in_octets[kOddH][octet][2 * lane_pair() + k % 2].j), 0);
      const float* const basis = a.basis + ((knot * a.p.responses() + j) * size + first + point);
      float sum = 0;
      LRI_UNROLL
      for (int tap = 0; tap < S::kTaps; ++tap)
        sum = fmaf(__ldg(basis + (View::kWhole ? S::kTaps - 1 - tap : tap) * kLine * kLine),
                   S::total(0, tap * S::kEach + index).v[k % 4], sum);
      profiles[index % kUsed][k % 2] += is_difference ? 0 : sum;
      if (index >= kUsed) profiles[kEven][k % 2] += is_difference ? sum : 0;
    }
    float* const row =
        a.profiles + (int64_t(blockIdx.x) * a.p.knots + knot) * kOctets * kColumns + 2 * lane_pair();
    LRI_UNROLL
    for (int k = 0; k < 2 * kUsed; ++k) {
      const float sum = sum_over_rows(profiles[k / 2][k % 2]);
      float& place = row[k / 2 * kColumns + k % 2];
      if (g == 0) place = a.tiling.first_column ? place + sum : sum;
    }
  }
}

template <class View, bool kOddH>
LRI_DEVICE void correlate_part(const Args& a) {
  Sums<View, kOddH> sums;
  each_tile(a, [&](const Tile& tile) {
    if (tile.planes) add_tile<View, kOddH>(a, Part(a), tile, sums);
  });
  sums.settle();
  store_profiles<View, kOddH>(a);
}

}  // namespace

template <class View>
LRI_NARROW_KERNEL correlate_kernel(const __grid_constant__ Args a) {
  if constexpr (ptx::kHasTensorCores)
    blockIdx.x % kParts ? correlate_part<View, true>(a) : correlate_part<View, false>(a);
}

template <class View>
void correlate_through(const Args& a, Launcher launch) {
  launch(correlate_kernel<View>, a.tiling.blocks(), kThreads,
         kWarps * (Layout<View>::kTotalsBytes + Layout<View>::kWarpBytes), a);
}

void correlate(const Args& a, Launcher launch) {
  void (*const frames[3][2])(const Args&, Launcher) = {
      {correlate_through<Frame<1, 7>>, correlate_through<Frame<2, 7>>},
      {correlate_through<Frame<1, 8>>, correlate_through<Frame<2, 8>>},
      {correlate_through<Frame<1, 9>>, correlate_through<Frame<2, 9>>}};
  (a.frame ? frames[a.frame - 7][a.p.stride[1] - 1] : correlate_through<Patches>)(a, launch);
}

}  // namespace lri::cuda::narrow
