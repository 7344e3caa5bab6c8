// Filters a slab's mixed maps, steers and pools, in one launch.
#include "cuda/mixed/exchange.cuh"

namespace lri::cuda::mixed {

// See common/pooling.h. The bias, the ReLU and the sums are left to `store_outputs`.
template <class T, class Settings, class Rows>
struct ForwardEpilogue {
  static constexpr bool kSpecialised = true;
  const Settings& p;
  bool keeps;
  Rows rows;
  T* place;

  LRI_INLINE Rows steering() const { return rows; }
  LRI_INLINE bool emit(int channel, T value) const { return place[channel * kPlane] = value, true; }
  LRI_INLINE bool keeps_winner() const { return keeps; }
  LRI_INLINE void keep_winner(T code) const { place[kPlane] = code; }
};

// The settings of the 24 rotations by 90°, as compile-time constants.
template <bool kMirrors>
struct RightAngleSettings {
  static constexpr bool half_turns = true, mirrors = kMirrors;
  bool absolute;
};

// Each warp has a row of partial sums for its four rows of voxels.
template <class T>
LRI_DEVICE void add_run(const Args& a, const TransferSlot<T>& slot) {
  const Outputs& outputs = slot.outputs;
  const int64_t row =
      outputs.partial_row + int64_t(slot.row / 4) * a.tiles[0] * a.tiles[1] * a.tiles[2] * a.slab.samples;
  double* sums = static_cast<double*>(a.partials) + row * a.p.sample_sums();
  const auto add = [&](int64_t index, T value) {
    value = warp_sum(value);
    if (lane() == 0) sums[index] += value;
  };
  const T share = slot.mask();
  if (outputs.first_channel + slot.half == 0) add(a.p.sample_sums() - 1, share);
#pragma unroll 1
  for (int i = 0; i < slot.kItems * a.p.filter_outputs; ++i) {
    const int plane = i / slot.kItems, item = i % slot.kItems,
              channel = slot.channel(plane, item, a.p.filter_outputs);
    if (channel >= outputs.channels) continue;
    const T value = slot.place(plane, item) + shared_at<T>(a.shared.bias)[channel];
    const bool flows = share != 0 && !(a.p.relu && value <= 0);
    add(kMeanSums * (outputs.first_channel + channel), flows ? share * value : T(0));
    add(kMeanSums * (outputs.first_channel + channel) + 1, flows ? share : T(0));
    if (a.b.want.winner && !flows) slot.place(1, item) = 0;
  }
}

template <class S, class T>
LRI_DEVICE void store_outputs(const Args& a, Lanes<S> lanes, int first) {
  const TransferSlot<T> slot(a, first);
  const int each = a.p.filter_outputs;
  if (a.p.summed) add_run(a, slot);
#pragma unroll 1
  for (int plane = 0; plane < each && !a.p.summed; ++plane) {
    slot.each_item(static_cast<S*>(a.b.output), plane, each, [&](int item, bool exists, S* to) {
      const T value = slot.place(plane, item) + shared_at<T>(a.shared.bias)[slot.channel(plane, item, each)];
      if (exists) lanes.store(to, 0, value);
    });
  }
  if (!a.b.want.winner) return;
  with_winners(a, [&](auto* winners) {
    slot.each_item(winners, 0, 1, [&](int item, bool exists, auto* to) {
      const int code = int(slot.place(1, item));
      if (exists) *to = code;
    });
  });
}

template <class S, class Stencil>
LRI_STENCIL_KERNEL forward_kernel(const __grid_constant__ Args a) {
  using T = typename Lanes<S>::Value;
  using Shape = typename Stencil::Shape;
  const Tile tile(a);
  const auto view = tile.view<S>(Stencil::kSlides, a.p.maps());
  const SteeringRows<T> rows = steer<T, Shape>(tile);
  locate_outputs<T>(tile);
  load_headroom<S>(tile);
  const int count = tile.length();
  T* run = own_run<T>(a);
  __syncthreads();
  const auto slide = [&](auto&& pool) {
    Stencil::forward(a.p, a.b, view, count, [&](unsigned voxel, T* r) {
      restore_scale<S, Shape>(a, r);
      pool(r, run + voxel % kRun);
      if (voxel % kRun < kRun - 1 && int(voxel) < count - 1) return;
      __syncthreads();  // the run is complete
      store_outputs<S, T>(a, view.lanes, voxel / kRun * kRun);
      __syncthreads();  // and has left
    });
  };
  if constexpr (std::is_same_v<Stencil, Box<3, 3, 3, 2>>) {  // the commonest layer has a loop of its own
    const auto right_angles = [&](auto settings) {
      const auto steering = RightAngles<T>::of(reinterpret_cast<const T*>(rows.quads), settings.mirrors);
      using Epilogue = ForwardEpilogue<T, decltype(settings), RightAngles<T>>;
      slide([&](const T* r, T* place) {
        Maximum::forward<1>(Shape(), r, Epilogue{settings, a.b.want.winner, steering, place});
      });
    };
    if (a.p.keeps == Keeps::kWinner && a.p.right_angles) {
      return a.p.mirrors ? right_angles(RightAngleSettings<true>{a.p.absolute})
                         : right_angles(RightAngleSettings<false>{a.p.absolute});
    }
  }
  slide([&](const T* r, T* place) {
    const ForwardEpilogue<T, MixedProblem, SteeringRows<T>> epilogue{a.p, a.b.want.winner, rows, place};
    with_local_pooling<Shape>(a.p, [&](auto pooling) { pooling.template forward<1>(Shape(), r, epilogue); });
  });
}

void forward(const Args& a, Launcher launch) {
  with_types(a.p, [&](auto stored, auto stencil) {
    launch(forward_kernel<decltype(stored), decltype(stencil)>, grid(a), kBlock, a.shared.bytes, a);
  });
}

}  // namespace lri::cuda::mixed
