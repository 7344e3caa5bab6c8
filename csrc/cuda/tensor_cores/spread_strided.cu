// The gradients of the input and of the weights, at a stride of 2.
//
// Along each axis, an input is then the centre of one window, or lies between two. So it is on the same shell
// of all windows that hold it, and has one map for each degree. A block owns 4 x 16 outputs, and the eight
// inputs of each: its centre, and those that follow it along H and W, and precede it along D. A lane has one
// filter on 2 x 4 outputs.
//
// A flat kernel has only the centres' plane. A cube with a stride of (1, 2, 2) takes two launches: one for
// the even planes of the output, and one for the odd.
#include "cuda/tensor_cores/products.cuh"
#include "cuda/tensor_cores/unpool.cuh"

namespace lri::cuda::tensor_cores {
namespace {

using L = StridedLayout;
using X = InputTile<L::kChannels, 4>;
constexpr int kPlaneMaps = L::kMaps / 2, kPatchRows = 2, kMapRowBytes = 2 * L::kTeamFilters * kCell;

// The planes of the input that one step completes.
template <bool kFlat>
constexpr int kStepPlanes = kFlat ? 1 : 2;

// The maps of pair k of a row: first those of the centres' plane, and then of the plane before it. `open` is
// what the last plane of the output gave to the latter.
template <bool kFlat, class V>
LRI_DEVICE void spread_pair(const Row<V>* rows, int k, V (&open)[kPlaneMaps], V (&maps)[L::kMaps]) {
  LRI_UNROLL
  for (int parities = 0; parities < 4; ++parities) {
    const bool odd_h = parities / 2, odd_w = parities % 2;
    // The sum over the outputs around an input. Along an axis where `signs` is set, the later one is
    // subtracted.
    const auto around = [&](auto response, bool signs_h, bool signs_w) {
      const auto line = [&](int h) {
        const V low = response(rows[h])[k], high = {inner_halves(low.bits, response(rows[h])[k + 1].bits)};
        return !odd_w ? low : signs_w ? low - high : low + high;
      };
      return !odd_h ? line(0) : signs_h ? line(0) - line(1) : line(0) + line(1);
    };
    const auto along = [&](int a) {
      return around([&](const Row<V>& r) { return r.along[a]; }, a == 1, a == 2);
    };
    const auto across = [&](int a) {
      return around([&](const Row<V>& r) { return r.across[a]; }, a != 1, a != 2);
    };
    const auto diagonal = [&](int a) {
      return around([&](const Row<V>& r) { return r.diagonal[a]; }, false, false);
    };
    // Of the terms for H and for W, those of the odd axes.
    const auto of_odd_axes = [&](V for_h, V for_w) {
      return !odd_w ? for_h : !odd_h ? for_w : for_h + for_w;
    };

    V* const here = maps + parities * kDegrees;
    V* const before = here + kPlaneMaps;
    V* const last = open + parities * kDegrees;
    here[0] = around([](const Row<V>& r) { return r.own; }, false, false);
    if constexpr (kFlat) {
      const V skew = around([](const Row<V>& r) { return r.skew; }, false, false);
      here[1] = of_odd_axes(along(1), along(2)), here[2] = !odd_w ? skew : !odd_h ? -skew : across(0);
      continue;
    }
    before[0] = last[0] + here[0], last[0] = here[0];
    if (!parities) {
      before[1] = last[1] - along(0), last[1] = along(0);
      before[2] = -(last[2] + diagonal(0)), last[2] = diagonal(0);
      continue;
    }
    here[1] = of_odd_axes(along(1), along(2));
    before[1] = last[1] + here[1] - along(0), last[1] = here[1] + along(0);
    // On an edge, the diagonal counts with minus the axis that is even. On a corner it adds up to 0.
    const V odd = of_odd_axes(across(2), across(1));
    if (odd_h && odd_w) {
      here[2] = across(0) + diagonal(0);
      before[2] = last[2] + across(0) - odd, last[2] = across(0) + odd;
    } else {
      here[2] = diagonal(odd_h ? 1 : 2);
      before[2] = last[2] - diagonal(odd_h ? 2 : 1) - odd, last[2] = odd - diagonal(odd_h ? 2 : 1);
    }
  }
}

// Takes in the staged plane, and stores the lane's maps from byte `at` on.
template <bool kFlat, class V, class Upstream>
LRI_DEVICE void spread_plane(const Upstream& upstream, V (&open)[kPatchRows][2][kPlaneMaps], int at) {
  Row<V> rows[kPatchRows + 1];
  LRI_UNROLL
  for (int h = -1; h < kPatchRows; ++h) {
    upstream.unpool(h + 1, rows[h + 1]);
    if (h < 0) continue;
    V maps[2][L::kMaps];
    LRI_UNROLL
    for (int k = 0; k < 2; ++k) spread_pair<kFlat>(rows + h, k, open[h][k], maps[k]);
    LRI_UNROLL
    for (int map = 0; map < kStepPlanes<kFlat> * kPlaneMaps; ++map) {
      if (MapKind::of(map, 2).exists())
        shared_words<2>(at + map * L::kMapBytes +
                        h * kMapRowBytes) = {{maps[0][map].bits, maps[1][map].bits}};
    }
  }
}

LRI_DEVICE int team_at(int team) { return L::kTeamsAt + team * L::kTeamBytes; }
// The byte that a lane names, to load a team's filters on the first row of its first map.
LRI_DEVICE int own_map_row() { return lane() * kCell; }

// A task is two rows of the input, of one parity along D and H. `first` is the tile's first centre.
template <class V>
LRI_DEVICE void input_gradient(const SpreadArgs& a, int task, Voxel first, float factor) {
  const int odd_d = task / 4, odd_h = task / 2 % 2, row = task % 2 * 2;
  uint32_t pairs[2][4][4];  // [parity along W][cell][channel]
  LRI_UNROLL
  for (int odd_w = 0; odd_w < 2; ++odd_w) {
    const int shell = odd_d + odd_h + odd_w, first_map = (4 * odd_d + 2 * odd_h + odd_w) * kDegrees;
    float sums[4][2][4] = {};
    LRI_ROLLED
    for (int team = 0; team * L::kTeamFilters < a.shape.filters; ++team) {
      const int maps = team_at(team) + first_map * L::kMapBytes + row * kMapRowBytes + own_map_row();
      const int weights = team_at(team) + L::kWeightsAt + shell * kDegrees * 2 * kFragment + kCell * lane();
      LRI_UNROLL
      for (int degree = 0; degree < kDegrees; ++degree) {
        if (!MapKind{degree, odd_w ? 1 : shell}.exists()) break;
        const Words<4> left[2] = {shared_words<4>(weights + 2 * degree * kFragment),
                                  shared_words<4>(weights + (2 * degree + 1) * kFragment)};
        LRI_UNROLL
        for (int h = 0; h < 2; ++h) {
          uint32_t right[4];
          ptx::load_matrices(right, shared_at<char>(maps + degree * L::kMapBytes + h * kMapRowBytes), true);
          LRI_UNROLL
          for (int n = 0; n < 4; ++n)
            ptx::mma(sums[2 * h + n / 2][n % 2], left[n % 2].word, right[n / 2 * 2], right[n / 2 * 2 + 1],
                     V::kBrain);
        }
      }
    }
    LRI_UNROLL
    for (int k = 0; k < 16; ++k) {
      const float* own = sums[k / 4][k / 2 % 2] + k % 2 * 2;
      pairs[odd_w][k / 4][k % 4] = unscaled<V>(own[0], own[1], factor);
    }
  }
  Words<2> values[2][2][4];
  LRI_UNROLL
  for (int k = 0; k < 16; ++k) {
    const uint32_t even = pairs[0][k / 4][k % 4], odd = pairs[1][k / 4][k % 4];
    values[k / 8][k / 4 % 2][k % 4] = {{same_halves(false, even, odd), same_halves(true, even, odd)}};
  }
  first.d -= odd_d, first.h += 2 * row + odd_h;
  store_input_gradient<V>(a, first, own_group(a.tiling) * L::kChannels, values);
}

// Each warp of a team takes the inputs of one parity along H and W.
template <class V, bool kFlat, bool kOfChannels>
LRI_DEVICE void add_weight_gradient(int warp, float (&sums)[2][kDegrees][X::kChunks][4]) {
  const int parities = warp % L::kTeamWarps, odd_w = parities % 2;
  int maps = team_at(warp / L::kTeamWarps) + parities * kDegrees * L::kMapBytes + own_map_row();
  // A right operand takes every other voxel of two cells.
  int input = parities / 2 * X::kRowBytes +
              (kOfChannels ? X::at(lane() / 4 % 4, lane() / 16, lane() % 4 * 2 + odd_w)
                           : X::at(lane_pair() / 2, 0, lane_row()) + lane_pair() % 2 * 8);
  LRI_ROLLED
  for (int h = 0; h < L::kRows; ++h, maps += kMapRowBytes, input += 2 * X::kRowBytes) {
    LRI_UNROLL
    for (int odd_d = 0; odd_d < kStepPlanes<kFlat>; ++odd_d) {
      uint32_t right[X::kChunks / 2][4];
      LRI_UNROLL
      for (int k = 0; k < 2 * X::kChunks; ++k) {
        const int at = input + odd_d * L::kInputPlane + k / 2 * kMatrix;
        if (kOfChannels && k % 4 == 0) ptx::load_matrices(right[k / 4], shared_at<char>(at), true);
        if (kOfChannels) continue;
        const Words<2> four = shared_words<2>(at + k % 2 * 2 * X::kChunks * kMatrix);
        right[k / 4][k % 4] = same_halves(odd_w, four.word[0], four.word[1]);
      }
      LRI_UNROLL
      for (int degree = 0; degree < kDegrees; ++degree) {
        if (!MapKind{degree, odd_d ? 1 : parities}.exists()) break;
        uint32_t left[4];
        ptx::load_matrices(left, shared_at<char>(maps + (odd_d * kPlaneMaps + degree) * L::kMapBytes), false);
        LRI_UNROLL
        for (int n = 0; n < X::kChunks; ++n)
          ptx::mma(sums[odd_d][degree][n], left, right[n / 2][n % 2 * 2], right[n / 2][n % 2 * 2 + 1],
                   V::kBrain);
      }
    }
  }
}

}  // namespace

template <class V, bool kFlat>
LRI_WIDE_KERNEL spread_strided_kernel(const __grid_constant__ SpreadArgs a) {
  constexpr int kPlanes = kStepPlanes<kFlat>, kTeamThreads = L::kTeamWarps * kWarp;
  if constexpr (ptx::kHasTensorCores) {
    if (a.b.want.grad_input) {
      each_weight(a, a.shape.filters, L::kChannels, [](int filter, int, int fragment, int row, auto weight) {
        LRI_UNROLL
        for (int k = 0; k < 4 * kDegrees; ++k) {
          const int at = team_at(filter / L::kTeamFilters) + L::kWeightsAt + (2 * k + fragment) * kFragment;
          set_in_fragment<V>(at, row, filter % L::kTeamFilters, weight(MapKind{k % kDegrees, k / kDegrees}));
        }
      });
    }
    const int warp = ptx::uniform(cuda::warp());
    const int team = warp / L::kTeamWarps, cell = warp % 2, row = warp / 2 % 2 * kPatchRows;
    const float scale = gradient_scale<V>(a.sizes);
    const Unpooler<V, L::Staged, L::kRows + 1, 0> upstream(
        a, L::staged_at(a.shape.filters / L::kTeamFilters), a.shape.filters,
        team * L::kTeamFilters + lane() / 2, row, 2 * cell + lane() % 2, scale);
    const int own_maps = team_at(team) + row * kMapRowBytes + cell * L::kTeamFilters * kCell + 8 * lane();
    V open[kPatchRows][2][kPlaneMaps] = {};  // what the last tile left is gone after one plane
    float sums[2][kDegrees][X::kChunks][4] = {};

    each_tile(a.tiling, L::kRows, [&](const Tile& tile) {
      upstream.start(tile, tile.d + 1 - kPlanes);
      LRI_ROLLED
      for (int step = 1 - kPlanes; step < tile.planes; ++step) {
        const Voxel first{tile.sample, a.first_input[0] + kPlanes * (tile.d + step),
                          a.first_input[1] + 2 * tile.h, a.first_input[2] + 2 * tile.w};
        ptx::await_copies();
        __syncthreads();  // the gradient is staged, and the last products are done
        if (step >= 0 && a.partials && (!kFlat || team == 0)) X::start<kPlanes, kTeamThreads>(a, first, 0);
        spread_plane<kFlat>(upstream, open, own_maps);
        ptx::await_copies();
        __syncthreads();  // the maps are complete
        if (step + 1 < tile.planes) upstream.start(tile, tile.d + step + 1);
        if (step < 0) continue;
        const int tasks = a.b.want.grad_input ? 4 * kPlanes : 0;
        LRI_ROLLED
        for (int task = warp; task < tasks; task += blockDim.x / kWarp)
          input_gradient<V>(a, task, first, Filter::inverse(scale));
        if (!a.partials) continue;
        a.input.cells == Input::kOfChannels ? add_weight_gradient<V, kFlat, true>(warp, sums)
                                            : add_weight_gradient<V, kFlat, false>(warp, sums);
      }
    });
    if (!a.partials) return;
    LRI_UNROLL
    for (int k = 0; k < 2 * kDegrees; ++k) {
      const int map = k / kDegrees * kPlaneMaps + warp % L::kTeamWarps * kDegrees + k % kDegrees;
      store_partials(a, map, warp / L::kTeamWarps * L::kTeamFilters, sums[k / kDegrees][k % kDegrees],
                     Filter::inverse(scale));
    }
  }
}

void spread_strided(const SpreadArgs& a, Launcher launch) {
  with_pairs(a.p, [&](auto pair) {
    using V = decltype(pair);
    launch(is_flat(a.p) ? spread_strided_kernel<V, true> : spread_strided_kernel<V, false>, a.tiling.blocks(),
           a.shape.threads, a.shape.bytes, a);
  });
}

}  // namespace lri::cuda::tensor_cores
