// Computes the responses. Forward, it pools them. Backward, it gives S-LRI the gradient of its coefficients,
// and stashes the responses' gradient for the other poolings.
#include "common/pooling.h"
#include "cuda/narrow/kept.cuh"
#include "cuda/narrow/maximum.cuh"

namespace lri::cuda::narrow {
namespace {

LRI_DEVICE void stage_weights(const Args& a, int lap) {
  const char* const from = a.weights + (int64_t(own_group(a.tiling)) * a.laps + lap) * a.table_bytes;
  __syncthreads();  // the last lap's have been read
  LRI_UNROLL_ON_CUDA(4)
  for (uint32_t byte = kCell * threadIdx.x; byte < uint32_t(a.table_bytes); byte += kCell * kThreads)
    ptx::start_copy(shared_at<char>(byte), from + byte, kCell, true);
  ptx::await_copies();
  __syncthreads();  // the weights are staged
}

template <int kSteps>
LRI_DEVICE bool mask_touches(const Args& a, const Tile& tile) {
  uint32_t shares[2 * kSteps], any = 0;
  const Outputs outputs(a, tile);
  outputs.load(a.mask, outputs.first_in_mask, 0, shares);
  LRI_UNROLL
  for (uint32_t share : shares) any |= share;
  return ptx::any(any != 0);
}

LRI_DEVICE void clear_winners(const Outputs& outputs) {
  LRI_ROLLED
  for (uint32_t k = 0, left = outputs.exist; left; ++k, left >>= 1) {
    if (left & 1)
      store_winner(outputs.a.b.winner, outputs.first + outputs.offset(k), outputs.a.p.orientations(), 0);
  }
}

// Moves the lanes' sums over space to the warp's own row. The first is that of the mask.
LRI_DEVICE void store_means(const Outputs& outputs) {
  const Args& a = outputs.a;
  const int64_t row = (own_sharer(a.tiling) * kWarps + warp()) * a.p.batch + outputs.sample;
  double* const sums = a.means + row * a.sample_sums;
  const int count = holds_totals(a) ? kMeanSums * (a.p.outputs - outputs.channel) : 0;
  LRI_ROLLED
  for (int k = -1; k < kMeanSums * a.p.filter_outputs; ++k) {
    const float total = take_total(a, 1 + k);
    if (k < 0 ? count > 0 && outputs.channel == 0 : k < count)
      sums[k < 0 ? a.sample_sums - 1 : kMeanSums * outputs.channel + k] += total;
  }
}

// Calls f with SSE's or SSB's pooling.
template <int kDegree, class F>
LRI_DEVICE void with_invariant(const Problem& p, F&& f) {
  with_pooling<Harmonics<kDegree>>(p, [&](auto pooling) {
    if constexpr (decltype(pooling)::kKeeps == Keeps::kNothing) f(pooling);
  });
}

// How many of its steps a lane pools at once.
LRI_INLINE constexpr int pooled_steps(int steps) { return steps % 2 ? steps : 2; }

template <int kDegree, class R>
class Finisher {
 public:
  LRI_DEVICE Finisher(const Args& a, const Tile& tile, const R& responses)
      : a_(a),
        tile_(tile),
        responses_(responses),
        outputs_(a, tile),
        unscale_(__ldg(a.unscales + own_group(a.tiling) * kGroupFilters + lane_pair())) {}

  LRI_DEVICE void maximum() const {
    each_batch<pooled_steps(R::kSteps)>([&](int output, auto& r) {
      if (a_.b.responses) keep(outputs_, output, r);
      uint32_t shares[2 * pooled_steps(R::kSteps)] = {};
      if (a_.p.summed) add_shares(output, shares);
      pool_maximum<kDegree>(outputs_, output, shares, r);
    });
  }

  LRI_DEVICE void coefficients() const {
    float sums[R::kCount] = {};
    each_batch<1>([&](int output, auto& r) { turn_back<kDegree>(outputs_, output, r, sums); });
    LRI_UNROLL
    for (int j = 0; j < R::kCount; ++j) lane_sum(a_, j) += sums[j];
  }

  // SSE and SSB, either way.
  LRI_DEVICE void invariants() const {
    each_batch<1>([&](int output, auto& r) {
      uint32_t shares[2];
      a_.p.summed && !a_.backward ? add_shares(output, shares) : outputs_.load_shares(output, shares);
      LRI_ROLLED
      for (int k = 0; k < 2; ++k) {
        const Epilogue epilogue{outputs_, a_.p, output + k, from_bits<float>(k ? shares[1] : shares[0])};
        with_invariant<kDegree>(a_.p, [&](auto pooling) {
          a_.backward ? pooling.template backward<1>(Harmonics<kDegree>(), r[0], epilogue)
                      : pooling.template forward<1>(Harmonics<kDegree>(), r[0], epilogue);
        });
        if (a_.backward) stash(epilogue, r[0]);
        LRI_UNROLL
        for (int j = 0; j < R::kCount; ++j) r[0][j] = r[1][j];
      }
    });
  }

  LRI_DEVICE const Outputs& outputs() const { return outputs_; }

 private:
  template <int kBatch, class F>
  LRI_DEVICE void each_batch(F&& f) const {
    const int steps = a_.steps(tile_.planes);
    LRI_ROLLED
    for (int step = 0; step < steps; step += kBatch) {
      float r[2 * kBatch][R::kCount];
      responses_.template take<kBatch>(step, unscale_, r);
      f(2 * step, r);
    }
  }

  template <int kCount>
  LRI_DEVICE void add_shares(int output, uint32_t (&shares)[kCount]) const {
    outputs_.load_shares(output, shares);
    float sum = 0;
    LRI_UNROLL
    for (uint32_t share : shares) sum += from_bits<float>(share);
    lane_sum(a_, 0) += sum;
  }

  // All 16 places of a plane get a value, so that the next kernel needs no test.
  LRI_DEVICE void stash(const Epilogue& epilogue, const float* gradient) const {
    const Place place(a_);
    const int d = epilogue.output / 2 * a_.step_planes + place.d;
    if (d >= tile_.planes || own_filter(a_) >= a_.p.filters) return;
    const int64_t plane = (int64_t(tile_.column) * a_.p.filters + own_filter(a_)) * a_.p.out[0] + tile_.d + d;
    float* const to =
        a_.stash + plane * R::kCount * kSide * kSide + (place.w * kSide + place.h + epilogue.output % 2);
    LRI_UNROLL
    for (int j = 0; j < R::kCount; ++j) to[j * kSide * kSide] = epilogue.share != 0 ? gradient[j] : 0;
  }

  const Args& a_;
  const Tile tile_;
  const R& responses_;
  const Outputs outputs_;
  const float unscale_;
};

// The coefficients' gradient from kept responses. Without the registers that computing them takes, a lane can
// load those of two steps at once, and hold its sums throughout.
template <int kDegree>
LRI_DEVICE void turn_back_kept(const Args& a) {
  constexpr int kCount = Harmonics<kDegree>::kResponses;
  float sums[kCount] = {};
  each_tile(a, [&](const Tile& tile) {
    const Outputs outputs(a, tile);
    LRI_ROLLED
    for (uint32_t output = 0, left = outputs.exist; left; output += 4, left >>= 4) {
      float r[4][kCount];
      recall(outputs, output, r);
      turn_back<kDegree>(outputs, output, r, sums);
    }
  });
  LRI_UNROLL
  for (int j = 0; j < kCount; ++j) lane_sum(a, j) = sums[j];
}

template <int kDegree, class View, bool kSteered>
LRI_DEVICE void respond_on_tiles(const Args& a) {
  using R = Responses<kDegree, View, kSteered>;
  LRI_ROLLED
  for (int k = 0; k < a.lane_sums; ++k) lane_sum(a, k) = 0;
  if (a.laps == 1) stage_weights(a, 0);
  each_tile(a, [&](const Tile& given) {
    const bool live = given.planes && (!a.p.masked || mask_touches<R::kSteps>(a, given));
    // The tile's place waits in shared memory, since the responses leave no registers for it.
    Tile& parked = *shared_at<Tile>(a.windows_at + kWarps * kWindowBytes + warp() * sizeof(Tile));
    __syncwarp();  // the last tile's has been read
    if (lane() == 0) parked = given;
    __syncwarp();
    const auto tile = [&] {
      return Tile{parked.column, parked.sample, ptx::uniform(parked.d),
                  parked.h,      parked.w,      ptx::uniform(parked.planes)};
    };
    R responses(a);
    LRI_ROLLED
    for (int lap = 0; lap < a.laps; ++lap) {
      if (a.laps > 1) stage_weights(a, lap);
      if (live) responses.add(tile(), lap);
    }
    const Finisher<kDegree, R> finisher(a, tile(), responses);
    if (!live && a.b.want.winner) clear_winners(finisher.outputs());
    if (!live && (kSteered || !a.backward)) return;
    if constexpr (kSteered) {
      a.backward ? finisher.coefficients() : finisher.maximum();
    } else {
      finisher.invariants();
    }
    if (a.p.summed && !a.backward) store_means(finisher.outputs());
  });
}

LRI_DEVICE void store_turned(const Args& a) {
  float* const row =
      a.turned +
      (int64_t(own_sharer(a.tiling) * kWarps + warp()) * a.p.filters + own_filter(a)) * a.lane_sums;
  const bool holds = holds_totals(a) && own_filter(a) < a.p.filters;
  LRI_ROLLED
  for (int j = 0; j < a.lane_sums; ++j) {
    const float total = take_total(a, j);
    if (holds) row[j] = total;
  }
}

}  // namespace

template <int kDegree, class View, bool kSteered>
LRI_NARROW_KERNEL respond_narrow_kernel(const __grid_constant__ Args a) {
  if constexpr (ptx::kHasTensorCores) {
    if (!a.backward && a.b.responses && blockIdx.x + threadIdx.x == 0) *a.b.responses = 1;
    kSteered&& has_kept(a) ? turn_back_kept<kDegree>(a) : respond_on_tiles<kDegree, View, kSteered>(a);
    if (kSteered && a.backward) store_turned(a);
  }
}

template <class View>
void respond_through(const Args& a, Launcher launch) {
  void (*const kernels[2][2])(Args) = {
      {respond_narrow_kernel<2, View, false>, respond_narrow_kernel<2, View, true>},
      {respond_narrow_kernel<3, View, false>, respond_narrow_kernel<3, View, true>}};
  launch(kernels[a.p.degree - 2][a.p.steered()], a.tiling.blocks(), kThreads, respond_bytes(a), a);
}

void respond(const Args& a, Launcher launch) {
  if (!a.frame) return respond_through<Patches>(a, launch);
  a.p.stride[1] == 1 ? respond_through<Frame<1>>(a, launch) : respond_through<Frame<2>>(a, launch);
}

}  // namespace lri::cuda::narrow
