// Computes a slab's responses again, stores their gradient, and sums that of the coefficients.
#include "cuda/mixed/exchange.cuh"

namespace lri::cuda::mixed {

// See common/pooling.h.
template <class T>
struct GradientSite {
  const Args& a;
  const Problem& p;
  SteeringRows<T> rows;
  const T* place;
  T* grad_coefficients;

  LRI_DEVICE int winner() const { return int(place[kPlane]); }
  LRI_DEVICE T upstream(int channel) const { return place[channel * kPlane]; }
  LRI_DEVICE T upstream(int channel, T value) const {
    if (!p.relu) return upstream(channel);
    const Tile tile(a);
    const int within =
        min((tile.block * kFilters + own_filter()) * p.filter_outputs + channel, p.outputs - 1);
    if (a.b.biased) value += static_cast<const T*>(a.b.bias)[tile.group * p.outputs + within];
    return value <= 0 ? T(0) : upstream(channel);
  }

  template <class Shape>
  LRI_DEVICE void unsteer(Shape shape, const Winner<int>& won, T grad, T* r) const {
    T signed_grad[4];
    for (int k = 0; k < 4; ++k) signed_grad[k] = flips(won.half_turn, k) ? -grad : grad;
    if constexpr (Shape::kSteerable) {
      // The coefficients' gradient is the responses, turned back from the winning orientation.
      const SteeringRows<T> turn{static_cast<const Quad<T>*>(a.b.turns) +
                                 won.coset * (padded(turn_entries(Shape::kDegree)) / 4)};
      const SteeringRows<T> row{rows.quads + won.coset * (padded(Shape::kResponses) / 4)};
      shape.each([&](Term t) {
        const T share = signed_grad[character(t.parity)] * r[t.entry];
#pragma unroll
        for (int m = 0; m <= 2 * t.degree; ++m)
          grad_coefficients[t.degree * t.degree + m] += turn[turn_row(t.entry, t.degree) + m] * share;
        r[t.entry] = signed_grad[character(t.parity)] * row[t.entry];
      });
    } else {
#pragma unroll
      for (int j = 0; j < Shape::kResponses; ++j) r[j] = j / 4 == won.coset ? signed_grad[j % 4] : T(0);
    }
  }
};

// What has no output, as a row past the slab's edge or a filter past the last, gets zeros.
template <class S, class T>
LRI_DEVICE void carry_in(const Args& a, int first) {
  const Carrier<T> carrier(a, first);
  const T share = a.p.summed ? carrier.mask() : T(0);
  const bool kept = a.p.keeps == Keeps::kWinner;
  if (!carrier.valid || a.p.summed) {
    carrier.each_channel([&](T* place, int channel, int64_t at) {
      *place =
          share == 0
              ? T(0)
              : share * static_cast<const T*>(a.b.grad_output)[carrier.sample * a.p.out_channels() + channel];
      if (kept) place[kPlane] = share == 0 ? T(0) : T(load_winner(a.b.winner, at, a.p.orientations()));
    });
    return;
  }
  carrier.each_channel([&](T* place, int, int64_t at) {
    *place = load<T>(a.b.grad_output, at, dtype_of<S>(a.p));
    if (kept) place[kPlane] = T(load_winner(a.b.winner, at, a.p.orientations()));
  });
}

template <class S, class Stencil>
LRI_STENCIL_KERNEL unpool_kernel(const __grid_constant__ Args a) {
  using T = typename Lanes<S>::Value;
  using Shape = typename Stencil::Shape;
  const Tile tile(a);
  const auto view = tile.view<S>(Stencil::kMarches, a.p.maps());
  const SteeringRows<T> rows = steer<T, Shape>(tile);
  const bool stores = tile.has(own_row());
  S* cell = tile.target<S>(Shape::kResponses);
  T *run = own_run<T>(a), *exchange = shared_at<T>(a.shared.exchange);
#pragma unroll 1
  for (int i = threadIdx.x; i < (a.shared.bytes - a.shared.exchange) / int(sizeof(T)); i += kBlock)
    exchange[i] = 0;
  __syncthreads();

  T grad_coefficients[Shape::kResponses] = {};
  const auto unpool_voxel = [&](int voxel, T* r) {
    if (voxel % kRun == 0) {
      __syncthreads();  // the last run has been used
      carry_in<S, T>(a, voxel);
      __syncthreads();
    }
    const GradientSite<T> site{a, a.p, rows, run + voxel % kRun, grad_coefficients};
    if (!stores) return;
    with_local_pooling<Shape>(a.p, [&](auto pooling) { pooling.template backward<1>(Shape(), r, site); });
    Stencil::before_spread(r);
#pragma unroll
    for (int j = 0; j < Shape::kResponses; ++j) view.lanes.store(cell, j, r[j]);
    cell += a.target.voxel;
  };
  if constexpr (Shape::kSteerable) {
    Stencil::respond(a.p, a.b, view, tile.length(), unpool_voxel);
  } else {  // free filters need no responses
#pragma unroll 1
    for (int voxel = 0; voxel < tile.length(); ++voxel) {
      T r[Shape::kResponses];
      unpool_voxel(voxel, r);
    }
  }

  if (!Shape::kSteerable || !a.b.want.grad_steering) return;
  const Tile again(a);
  const int64_t row = again.sample * (a.tiles[0] * a.tiles[1] * a.tiles[2]) + again.number;
  T* partials = static_cast<T*>(a.partials) +
                ((row * a.p.groups + again.group) * a.blocks + again.block) * kFilters * Shape::kResponses;
  constexpr int kWarps = kBlock / kWarp, kSums = kFilters * Shape::kResponses;
  static_assert(kWarps * kSums <= 2 * kPlane);
  __syncthreads();
#pragma unroll
  for (int j = 0; j < Shape::kResponses; ++j) {
    const T both = warp_sum<2>(grad_coefficients[j]);
    if (lane() % 2 == 0) exchange[warp() * kSums + own_filter() * Shape::kResponses + j] = both;
  }
  __syncthreads();
  for (int i = threadIdx.x; i < kSums; i += kBlock) {
    T total = 0;
    for (int other = 0; other < kWarps; ++other) total += exchange[other * kSums + i];
    partials[i] = total;
  }
}

void unpool(const Args& a, Launcher launch) {
  with_types(a.p, [&](auto stored, auto stencil) {
    launch(unpool_kernel<decltype(stored), decltype(stencil)>, grid(a), kBlock, a.shared.bytes, a);
  });
}

}  // namespace lri::cuda::mixed
