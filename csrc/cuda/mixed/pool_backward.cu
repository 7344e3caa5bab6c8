// Computes a slab's responses again, stores their gradient, and sums that of the coefficients.
#include "cuda/mixed/exchange.cuh"

namespace lri::cuda::mixed {

// See common/pooling.h.
template <class T>
struct BackwardEpilogue {
  const Args& a;
  const MixedProblem& p;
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
  LRI_DEVICE void steer_backward(Shape shape, const Winner<int>& won, T grad, T* r) const {
    T signed_grad[4] = {grad};
    const T turned = won.half_turn ? -grad : grad;
    for (int k = 1; k < 4; ++k) signed_grad[k] = won.half_turn == k ? grad : turned;
    if constexpr (Shape::kSteerable) {
      // The coefficients' gradient is the responses, rotated back from the winning orientation.
      SteeringRows<T> turn{shared_at<Quad<T>>(a.shared.wigner) +
                           won.coset * (padded(wigner_entries(Shape::kDegree)) / 4)};
      SteeringRows<T> row{rows.quads + won.coset * (padded(Shape::kResponses) / 4)};
      shape.each([&](Term t) {
        const T share = signed_grad[character(t.parity)] * r[t.entry];
#pragma unroll
        for (int m = 0; m <= 2 * t.degree; ++m)
          grad_coefficients[t.degree * t.degree + m] += turn[wigner_row(t.entry, t.degree) + m] * share;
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
LRI_DEVICE void load_upstream(const Args& a, Lanes<S> lanes, int first) {
  const TransferSlot<T> slot(a, first);
  const int each = a.p.filter_outputs;
  // All loads start before the first is used.
  int codes[TransferSlot<T>::kItems] = {};
  if (a.p.keeps == Keeps::kWinner) {
    with_winners(a, [&](auto* winners) {
      slot.each_item(winners, 0, 1,
                     [&](int item, bool exists, const auto* from) { codes[item] = exists ? *from : 0; });
    });
  }
  if (a.p.summed) {
    const T share = slot.mask();
    const T* grad = static_cast<const T*>(a.b.grad_output) + slot.outputs.sample * a.p.out_channels() +
                    slot.outputs.first_channel;
#pragma unroll 1
    for (int i = 0; i < slot.kItems * each; ++i) {
      const int plane = i / slot.kItems, item = i % slot.kItems, channel = slot.channel(plane, item, each);
      slot.place(plane, item) = share != 0 && channel < slot.outputs.channels ? share * grad[channel] : T(0);
    }
  }
#pragma unroll 1
  for (int plane = 0; plane < each && !a.p.summed; ++plane) {
    S values[TransferSlot<T>::kItems];
    slot.each_item(static_cast<const S*>(a.b.grad_output), plane, each,
                   [&](int item, bool exists, const S* from) { values[item] = exists ? *from : S{}; });
#pragma unroll
    for (int item = 0; item < slot.kItems; ++item) slot.place(plane, item) = lanes.widen(values[item]);
  }
  if (a.p.keeps != Keeps::kWinner) return;
#pragma unroll
  for (int item = 0; item < slot.kItems; ++item) reinterpret_cast<int&>(slot.place(1, item)) = codes[item];
}

template <class S, class Stencil>
LRI_STENCIL_KERNEL pool_backward_kernel(const __grid_constant__ Args a) {
  using T = typename Lanes<S>::Value;
  using Shape = typename Stencil::Shape;
  const Tile tile(a);
  const auto view = tile.view<S>(Stencil::kSlides, a.p.maps());
  const SteeringRows<T> rows = steer<T, Shape>(tile);
  const uint32_t first_cell = opaque(tile.has(own_row()) ? tile.target(Shape::kResponses) : kOutside);
  T *run = own_run<T>(a), *exchange = shared_at<T>(a.shared.exchange);
  locate_outputs<T>(tile);
  load_headroom<S>(tile);
#pragma unroll 1
  for (int i = threadIdx.x; i < (a.shared.steering - a.shared.wigner) / int(sizeof(T)); i += kBlock) {
    shared_at<T>(a.shared.wigner)[i] = static_cast<const T*>(a.b.wigner)[i];
  }
  __syncthreads();

  T grad_coefficients[Shape::kResponses] = {};
  const auto slide = [&](auto&& pool_backward_voxel) {
    const auto visit = [&](unsigned voxel, T* r) {
      if (voxel % kRun == 0) {
        __syncthreads();  // the last run has been used
        load_upstream<S, T>(a, view.lanes, voxel);
        __syncthreads();
      }
      if (first_cell == kOutside) return;
      if constexpr (Shape::kSteerable) restore_scale<S, Shape>(a, r);
      constexpr bool kKeeps = Stencil::kState < 40;  // a larger stencil has no registers for these addresses
      pool_backward_voxel(
          r, BackwardEpilogue<T>{a, a.p, kKeeps ? rows : own_rows<T>(a),
                                 (kKeeps ? run : own_run<T>(a)) + voxel % kRun, grad_coefficients});
      Stencil::prepare_backward(r);
      S* cell = static_cast<S*>(a.target.data) + (first_cell + voxel * a.target.voxel);
#pragma unroll
      for (int j = 0; j < Shape::kResponses; ++j) view.lanes.store(cell, j, r[j]);
    };
    if constexpr (Shape::kSteerable) {
      Stencil::forward(a.p, a.b, view, tile.length(), visit);
    } else {  // free filters need no responses
#pragma unroll 1
      for (int voxel = 0; voxel < tile.length(); ++voxel) {
        T r[Shape::kResponses];
        visit(voxel, r);
      }
    }
  };
  // The commonest stencil has a loop for each pooling, and so has one whose registers don't hold all at once.
  if constexpr (std::is_same_v<Stencil, Box<3, 3, 3, 2>> || std::is_same_v<Stencil, Box<5, 5, 5, 2>>) {
    with_local_pooling<Shape>(a.p, [&](auto pooling) {
      slide([&](T* r, const auto& epilogue) { pooling.template backward<1>(Shape(), r, epilogue); });
    });
  } else {
    slide([&](T* r, const auto& epilogue) {
      with_local_pooling<Shape>(a.p,
                                [&](auto pooling) { pooling.template backward<1>(Shape(), r, epilogue); });
    });
  }

  if (!Shape::kSteerable || !a.b.want.grad_coefficients) return;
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

void pool_backward(const Args& a, Launcher launch) {
  with_types(a.p, [&](auto stored, auto stencil) {
    launch(pool_backward_kernel<decltype(stored), decltype(stencil)>, grid(a), kBlock, a.shared.bytes, a);
  });
}

}  // namespace lri::cuda::mixed
