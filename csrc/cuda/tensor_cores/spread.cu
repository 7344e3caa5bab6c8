// The gradients of the input and of the weights, at a stride of 1.
//
// A block owns 32 filters on 8 x 16 inputs, and a lane one filter on 4 x 4 of them. The lane spreads the
// responses' gradient into seven maps, one for each weight that a filter has for a channel. The corners have
// none of their own, since their weight is a mix of the faces' and the edges'.
#include "cuda/tensor_cores/folds.cuh"
#include "cuda/tensor_cores/products.cuh"
#include "cuda/tensor_cores/unpool.cuh"

namespace lri::cuda::tensor_cores {
namespace {

constexpr int kMaps = SpreadLayout<kGroupChannels>::kMaps, kPatch = 4;

// The sums of a pair of inputs that still await one plane of the output, and two.
template <class V>
struct Open {
  V centre, next[kMaps - 1], last[kMaps - 1];
};

// Takes in three rows of one plane, and completes the maps of the plane before it, for pair k of the middle
// row. A flat kernel's maps are those of the same plane.
template <bool kFlat, class V>
LRI_DEVICE void spread_pair(const Row<V>* rows, int k, Open<V>& open, V (&maps)[kMaps]) {
  // An input lies on the high side of the output below it, so the folds run backwards.
  const auto folded = [&](auto response, Fold along_h, Fold along_w) {
    const auto line = [&](int h) {
      const V low = response(rows[h])[k], high = response(rows[h])[k + 1];
      return fold(along_w, high, V{inner_halves(low.bits, high.bits)}, low);
    };
    return fold(along_h, line(2), line(1), line(0));
  };
  const auto own = [&](Fold h, Fold w) { return folded([](const Row<V>& r) { return r.own; }, h, w); };
  const auto along = [&](int a, Fold h, Fold w) {
    return folded([&](const Row<V>& r) { return r.along[a]; }, h, w);
  };
  const auto across = [&](int a, Fold h, Fold w) {
    return folded([&](const Row<V>& r) { return r.across[a]; }, h, w);
  };
  const auto diagonal = [&](int a, Fold h, Fold w) {
    return folded([&](const Row<V>& r) { return r.diagonal[a]; }, h, w);
  };
  if constexpr (kFlat) {
    const auto skew = [&](Fold h, Fold w) { return folded([](const Row<V>& r) { return r.skew; }, h, w); };
    maps[0] = own(kMid, kMid), maps[1] = own(kSum, kMid) + own(kMid, kSum), maps[2] = own(kSum, kSum);
    maps[3] = along(1, kDifference, kMid) + along(2, kMid, kDifference);
    maps[4] = along(1, kDifference, kSum) + along(2, kSum, kDifference);
    maps[5] = skew(kSum, kMid) - skew(kMid, kSum), maps[6] = across(0, kDifference, kDifference);
    return;
  }
  const auto plus = [](V sum, float factor, V term) { return multiply_add(V::constant(factor), term, sum); };
  // The map's `last` is set after this, so that the new value can take the old one's register.
  const auto advance = [&](int map, V complete, V here) {
    maps[1 + map] = complete, open.next[map] = open.last[map] + here;
  };

  // Each map has a part for this plane, an even one for both of its neighbours, and an odd one that changes
  // its sign between them.
  open.centre = own(kMid, kMid);  // the caller has stored the one before
  const V sides = own(kSum, kMid) + own(kMid, kSum), corners = own(kSum, kSum);
  V even = plus(open.centre, corner_as_face(0), corners);
  advance(0, open.next[0] + even, sides), open.last[0] = even;
  even = plus(sides, corner_as_edge(0), corners);
  advance(1, open.next[1] + even, corners), open.last[1] = even;

  V near = along(1, kDifference, kMid) + along(2, kMid, kDifference);
  V far = along(1, kDifference, kSum) + along(2, kSum, kDifference);
  V odd = plus(along(0, kMid, kMid), corner_as_face(1), along(0, kSum, kSum));
  advance(2, plus(open.next[2], corner_as_face(1), far) - odd, near);
  open.last[2] = plus(odd, corner_as_face(1), far);
  even = plus(near, corner_as_edge(1), far);
  odd = plus(along(0, kSum, kMid) + along(0, kMid, kSum), corner_as_edge(1), along(0, kSum, kSum));
  advance(3, open.next[3] + even - odd, far), open.last[3] = even + odd;

  near = across(2, kDifference, kMid) + across(1, kMid, kDifference);
  far = across(2, kDifference, kSum) + across(1, kSum, kDifference);
  const V in_plane = across(0, kDifference, kDifference);
  const V minus_even = plus(diagonal(0, kMid, kMid), -corner_as_face(2), in_plane);
  advance(4, plus(open.next[4] - minus_even, -corner_as_face(2), far),
          diagonal(1, kSum, kMid) + diagonal(2, kMid, kSum));
  open.last[4] = multiply_add(V::constant(corner_as_face(2)), far, -minus_even);
  const V minus_sides = plus(diagonal(1, kMid, kSum) + diagonal(2, kSum, kMid), -corner_as_edge(2), in_plane);
  odd = plus(near, corner_as_edge(2), far);
  advance(5, open.next[5] - minus_sides - odd, in_plane + diagonal(0, kSum, kSum)),
      open.last[5] = odd - minus_sides;
}

// The byte that a lane names, to load 16 filters on the first row of the first map.
LRI_DEVICE int own_map_row() { return (lane() / 16 * kFilters + lane() % 16) * kCell; }
constexpr int kMapRowBytes = 2 * kFilters * kCell, kHalfBytes = 16 * kCell;

// Takes in the staged plane, and stores the lane's maps from byte `at` on.
template <class L, bool kFlat, class V, class Upstream>
LRI_DEVICE void spread_plane(const Upstream& upstream, Open<V> (&open)[kPatch][2], int at) {
  LRI_UNROLL
  for (int h = 0; h < kPatch; ++h)
    if (!kFlat) shared_words<2>(at + h * kMapRowBytes) = {{open[h][0].centre.bits, open[h][1].centre.bits}};
  Row<V> rows[kPatch + 2];
  LRI_UNROLL
  for (int h = -2; h < kPatch; ++h) {
    upstream.unpool(h + 2, rows[h + 2]);
    if (h < 0) continue;
    V maps[2][kMaps];
    LRI_UNROLL
    for (int k = 0; k < 2; ++k) spread_pair<kFlat>(rows + h, k, open[h][k], maps[k]);
    LRI_UNROLL
    for (int map = kFlat ? 0 : 1; map < kMaps; ++map)
      shared_words<2>(at + map * L::kMapBytes + h * kMapRowBytes) = {{maps[0][map].bits, maps[1][map].bits}};
  }
}

// With 64 channels, a warp takes half of them on two rows, so that each load of the weights serves both.
template <class V, int kChannels>
LRI_DEVICE void input_gradient(const SpreadArgs& a, int warp, Voxel first, float factor) {
  using L = SpreadLayout<kChannels>;
  constexpr int kRows = kChannels / kGroupChannels;
  const int group = warp % kRows, row = warp - group;
  const int weights = L::kWeightsAt + group * kMaps * 4 * kFragment + kCell * lane();
  const int maps = row * kMapRowBytes + own_map_row();
  float sums[2 * kRows][2][4] = {};
  LRI_UNROLL
  for (int k = 0; k < 2 * kMaps; ++k) {
    const Words<4> left[2] = {shared_words<4>(weights + 2 * k * kFragment),
                              shared_words<4>(weights + (2 * k + 1) * kFragment)};
    LRI_UNROLL
    for (int h = 0; h < kRows; ++h) {
      uint32_t right[4];
      ptx::load_matrices(
          right, shared_at<char>(maps + k / 2 * L::kMapBytes + h * kMapRowBytes + k % 2 * kHalfBytes), true);
      LRI_UNROLL
      for (int n = 0; n < 4; ++n)
        ptx::mma(sums[2 * h + n / 2][n % 2], left[n % 2].word, right[n / 2 * 2], right[n / 2 * 2 + 1],
                 V::kBrain);
    }
  }
  Words<1> values[kRows][2][4];
  LRI_UNROLL
  for (int k = 0; k < 8 * kRows; ++k) {
    const float* own = sums[k / 4][k / 2 % 2] + k % 2 * 2;
    values[k / 8][k / 4 % 2][k % 4] = {{unscaled<V>(own[0], own[1], factor)}};
  }
  first.h += row;
  store_input_gradient<V>(a, first, own_group(a.tiling) * kChannels + group * kGroupChannels, values);
}

// A warp's sums for the weights' gradient: [16 filters][chunk of channels]. The registers hold those of 32
// channels. The rest wait in shared memory while the maps are made.
template <int kChannels>
class WeightSums {
 public:
  LRI_DEVICE explicit WeightSums(bool used) {
    LRI_UNROLL
    for (int k = 0; k < 2 * (kChunks - kHeld); ++k)
      if (used) parked(k) = {};
  }

  template <class F>
  LRI_DEVICE void update(F&& f) {
    float sums[2][kChunks][4];
    const auto place = [&](int k) -> Quad<float>& {
      return k / 2 < kHeld ? held_[k] : parked(k - 2 * kHeld);
    };
    LRI_UNROLL
    for (int k = 0; k < 2 * kChunks; ++k) {
      const Quad<float> quad = place(k);
      memcpy(sums[k % 2][k / 2], &quad, sizeof quad);
    }
    f(sums);
    LRI_UNROLL
    for (int k = 0; k < 2 * kChunks; ++k) {
      const float* own = sums[k % 2][k / 2];
      place(k) = {{own[0], own[1], own[2], own[3]}};
    }
  }

 private:
  static constexpr int kChunks = kChannels / kChunk, kHeld = kGroupChannels / kChunk;

  static LRI_DEVICE Quad<float>& parked(int k) {
    return shared_at<Quad<float>>(SpreadLayout<kChannels>::kParkedAt)[k * kMaps * kWarp + threadIdx.x];
  }

  Quad<float> held_[2 * kHeld] = {};
};

// Warp m takes map m.
template <class V, int kChannels, bool kOfChannels>
LRI_DEVICE void add_weight_gradient(int warp, float (&sums)[2][kChannels / kChunk][4]) {
  using L = SpreadLayout<kChannels>;
  using X = InputTile<kChannels, 2>;
  const int maps = warp * L::kMapBytes + own_map_row();
  const int input = L::kInputAt + X::at(lane() / 8 % 2, lane() / 16, lane() % 8);
  LRI_UNROLL
  for (int h = 0; h < L::kRows; ++h) {
    uint32_t left[2][4], right[4];
    LRI_UNROLL
    for (int half = 0; half < 2; ++half)
      ptx::load_matrices(left[half], shared_at<char>(maps + h * kMapRowBytes + half * kHalfBytes), false);
    LRI_UNROLL
    for (int n = 0; n < X::kChunks; ++n) {
      if (n % 2 == 0)
        ptx::load_matrices(right, shared_at<char>(input + h * X::kRowBytes + n * kMatrix), kOfChannels);
      LRI_UNROLL
      for (int half = 0; half < 2; ++half)
        ptx::mma(sums[half][n], left[half], right[n % 2 * 2], right[n % 2 * 2 + 1], V::kBrain);
    }
  }
}

}  // namespace

template <class V, int kChannels, bool kFlat>
LRI_WIDE_KERNEL spread_kernel(const __grid_constant__ SpreadArgs a) {
  using L = SpreadLayout<kChannels>;
  constexpr int kReach = kFlat ? 0 : 1;  // along D
  if constexpr (ptx::kHasTensorCores) {
    if (a.b.want.grad_input) {
      each_weight(a, kFilters, kChannels, [](int filter, int group, int fragment, int row, auto weight) {
        LRI_UNROLL
        for (int map = 0; map < kMaps; ++map) {
          const int at =
              L::kWeightsAt + (((group * kMaps + map) * 2 + filter / 16) * 2 + fragment) * kFragment;
          set_in_fragment<V>(at, row, filter % 16, weight(MapKind::of(map, 1)));
        }
      });
    }
    // A warp has 16 filters on two patches side by side, which fill a cell.
    const int warp = ptx::uniform(cuda::warp()), half = warp % 2, cell = warp / 2 % 2,
              row = warp / 4 * kPatch;
    const float scale = gradient_scale<V>(a.sizes);
    const Unpooler<V, typename L::Staged, L::kRows + 2, 1> upstream(
        a, L::kStagedAt, kFilters, 16 * half + lane() / 2, row, 2 * cell + lane() % 2, scale);
    const int own_maps = row * kMapRowBytes + cell * kFilters * kCell + half * kHalfBytes + 8 * lane();
    Open<V> open[kPatch][2] = {};  // what the last tile left is gone after two planes
    const bool has_sums = a.partials && warp < kMaps;
    WeightSums<kChannels> totals(has_sums);

    each_tile(a.tiling, L::kRows, [&](const Tile& tile) {
      upstream.start(tile, tile.d - kReach);
      // Step s completes the tile's plane s, with the last plane of the output that reads it.
      LRI_ROLLED
      for (int step = -2 * kReach; step < tile.planes; ++step) {
        const Voxel first{tile.sample, tile.d + step, tile.h, tile.w};
        ptx::await_copies();
        __syncthreads();  // the gradient is staged, and the last products are done
        if (step >= 0 && a.partials)
          InputTile<kChannels, 2>::template start<1, kBlock>(a, first, L::kInputAt);
        spread_plane<L, kFlat>(upstream, open, own_maps);
        ptx::await_copies();
        __syncthreads();  // the maps are complete
        if (step + 1 < tile.planes) upstream.start(tile, first.d + 1 + kReach);
        if (step < 0) continue;
        if (a.b.want.grad_input) input_gradient<V, kChannels>(a, warp, first, Filter::inverse(scale));
        if (!has_sums) continue;
        totals.update([&](auto& sums) {
          a.input.cells == Input::kOfChannels ? add_weight_gradient<V, kChannels, true>(warp, sums)
                                              : add_weight_gradient<V, kChannels, false>(warp, sums);
        });
      }
    });
    if (!has_sums) return;
    totals.update([&](auto& sums) {
      LRI_UNROLL
      for (int k = 0; k < 2; ++k) store_partials(a, warp, 16 * k, sums[k], Filter::inverse(scale));
    });
  }
}

void spread(const SpreadArgs& a, Launcher launch) {
  with_pairs(a.p, [&](auto pair) {
    using V = decltype(pair);
    const auto narrow = is_flat(a.p) ? spread_kernel<V, 32, true> : spread_kernel<V, 32, false>;
    const auto wide = is_flat(a.p) ? spread_kernel<V, 64, true> : spread_kernel<V, 64, false>;
    launch(a.shape.channels == 32 ? narrow : wide, a.tiling.blocks(), a.shape.threads, a.shape.bytes, a);
  });
}

}  // namespace lri::cuda::tensor_cores
