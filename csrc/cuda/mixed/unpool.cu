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

  LRI_DEVICE int winner() const { return reinterpret_cast<const int&>(place[kPlane]); }
  LRI_DEVICE T upstream(int channel) const { return place[channel * kPlane]; }
  LRI_DEVICE T upstream(int channel, T value) const {
    if (!p.relu) return upstream(channel);
    value += shared_at<T>(a.shared.bias)[own_filter() * p.filter_outputs + channel];
    return value <= 0 ? T(0) : upstream(channel);
  }

  template <class Shape>
  LRI_DEVICE void unsteer(Shape shape, const Winner<int>& won, T grad, T* r) const {
    T signed_grad[4] = {grad};
    const T turned = won.half_turn ? -grad : grad;
    for (int k = 1; k < 4; ++k) signed_grad[k] = won.half_turn == k ? grad : turned;
    if constexpr (Shape::kSteerable) {
      // The coefficients' gradient is the responses, turned back from the winning orientation.
      SteeringRows<T> turn{shared_at<Quad<T>>(a.shared.turns) +
                           won.coset * (padded(turn_entries(Shape::kDegree)) / 4)};
      SteeringRows<T> row{rows.quads + won.coset * (padded(Shape::kResponses) / 4)};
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
LRI_DEVICE void carry_in(const Args& a, Lanes<S> lanes, int first) {
  const Carrier<T> carrier(a, first);
  const int each = a.p.filter_outputs;
  // All loads start before the first is used.
  int codes[Carrier<T>::kItems] = {};
  if (a.p.keeps == Keeps::kWinner) {
    with_winners(a, [&](auto* winners) {
      carrier.each_item(winners, 0, 1,
                        [&](int item, bool exists, const auto* from) { codes[item] = exists ? *from : 0; });
    });
  }
  if (a.p.summed) {
    const T share = carrier.mask();
    const T* grad = static_cast<const T*>(a.b.grad_output) + carrier.outputs.sample * a.p.out_channels() +
                    carrier.outputs.first_channel;
#pragma unroll 1
    for (int i = 0; i < carrier.kItems * each; ++i) {
      const int plane = i / carrier.kItems, item = i % carrier.kItems,
                channel = carrier.channel(plane, item, each);
      carrier.place(plane, item) =
          share != 0 && channel < carrier.outputs.channels ? share * grad[channel] : T(0);
    }
  }
#pragma unroll 1
  for (int plane = 0; plane < each && !a.p.summed; ++plane) {
    S values[Carrier<T>::kItems];
    carrier.each_item(static_cast<const S*>(a.b.grad_output), plane, each,
                      [&](int item, bool exists, const S* from) { values[item] = exists ? *from : S{}; });
#pragma unroll
    for (int item = 0; item < carrier.kItems; ++item) carrier.place(plane, item) = lanes.widen(values[item]);
  }
  if (a.p.keeps != Keeps::kWinner) return;
#pragma unroll
  for (int item = 0; item < carrier.kItems; ++item)
    reinterpret_cast<int&>(carrier.place(1, item)) = codes[item];
}

template <class S, class Stencil>
LRI_STENCIL_KERNEL unpool_kernel(const __grid_constant__ Args a) {
  using T = typename Lanes<S>::Value;
  using Shape = typename Stencil::Shape;
  const Tile tile(a);
  const auto view = tile.view<S>(Stencil::kMarches, a.p.maps());
  const SteeringRows<T> rows = steer<T, Shape>(tile);
  const uint32_t first_cell = opaque(tile.has(own_row()) ? tile.target(Shape::kResponses) : kOutside);
  T *run = own_run<T>(a), *exchange = shared_at<T>(a.shared.exchange);
  locate_outputs<T>(tile);
#pragma unroll 1
  for (int i = threadIdx.x; i < (a.shared.steering - a.shared.turns) / int(sizeof(T)); i += kBlock) {
    shared_at<T>(a.shared.turns)[i] = static_cast<const T*>(a.b.turns)[i];
  }
  __syncthreads();

  T grad_coefficients[Shape::kResponses] = {};
  const auto march = [&](auto&& unpool_voxel) {
    const auto visit = [&](unsigned voxel, T* r) {
      if (voxel % kRun == 0) {
        __syncthreads();  // the last run has been used
        carry_in<S, T>(a, view.lanes, voxel);
        __syncthreads();
      }
      if (first_cell == kOutside) return;
      constexpr bool kKeeps = Stencil::kState < 40;  // a larger stencil has no registers for these addresses
      unpool_voxel(r, GradientSite<T>{a, a.p, kKeeps ? rows : own_rows<T>(a),
                                      (kKeeps ? run : own_run<T>(a)) + voxel % kRun, grad_coefficients});
      Stencil::before_spread(r);
      S* cell = static_cast<S*>(a.target.data) + (first_cell + voxel * a.target.voxel);
#pragma unroll
      for (int j = 0; j < Shape::kResponses; ++j) view.lanes.store(cell, j, r[j]);
    };
    if constexpr (Shape::kSteerable) {
      Stencil::respond(a.p, a.b, view, tile.length(), visit);
    } else {  // free filters need no responses
#pragma unroll 1
      for (int voxel = 0; voxel < tile.length(); ++voxel) {
        T r[Shape::kResponses];
        visit(voxel, r);
      }
    }
  };
  // The commonest stencil has a loop for each pooling, and so has one whose registers don't hold all at once.
  if constexpr (std::is_same_v<Stencil, Box<3, 3, 3, 2>> ||
                (std::is_same_v<Stencil, Box<5, 5, 5, 2>> && sizeof(S) == 4)) {
    with_local_pooling<Shape>(a.p, [&](auto pooling) {
      march([&](T* r, const auto& site) { pooling.template backward<1>(Shape(), r, site); });
    });
  } else {
    march([&](T* r, const auto& site) {
      with_local_pooling<Shape>(a.p, [&](auto pooling) { pooling.template backward<1>(Shape(), r, site); });
    });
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
#pragma unroll 1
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
