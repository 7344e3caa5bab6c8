// Filters a slab's mixed maps, steers and pools, in one launch.
#include "cuda/mixed/exchange.cuh"

namespace lri::cuda::mixed {

// See common/pooling.h. The bias, the ReLU and the sums are left to `carry_out`.
template <class T>
struct OutputSite {
  static constexpr bool kSpecialised = true;
  const Problem& p;
  bool keeps;
  SteeringRows<T> rows;
  T* place;

  LRI_INLINE SteeringRows<T> steering() const { return rows; }
  LRI_INLINE bool emit(int channel, T value) const { return place[channel * kPlane] = value, true; }
  LRI_INLINE bool keeps_winner() const { return keeps; }
  LRI_INLINE void keep_winner(T code) const { place[kPlane] = code; }
};

template <class S, class T>
LRI_DEVICE void carry_out(const Args& a, int first) {
  const Carrier<T> carrier(a, first);
  const auto biased = [&](const T* place, int channel) {
    return a.b.biased ? *place + static_cast<const T*>(a.b.bias)[channel] : *place;
  };
  if (a.p.summed) {
    // Each warp has a row of partial sums for its four rows of voxels.
    const int64_t row = carrier.tile.number * (kRows / 4) + carrier.row / 4;
    double* sums =
        static_cast<double*>(a.partials) + (row * a.slab.samples + carrier.tile.sample) * a.p.sample_sums();
    const auto add = [&](int64_t index, T value) {
      value = warp_sum(value);
      if (lane() == 0) sums[index] += value;
    };
    const T share = carrier.mask();
    if (carrier.tile.group + carrier.tile.block == 0 && threadIdx.x < kRun * kRows)
      add(a.p.sample_sums() - 1, share);
    carrier.each_channel([&](T* place, int channel, int64_t) {
      const T value = biased(place, channel);
      const bool flows = share != 0 && !(a.p.relu && value <= 0);
      add(kMeanSums * channel, flows ? share * value : T(0));
      add(kMeanSums * channel + 1, flows ? share : T(0));
      if (a.b.want.winner && !flows) place[kPlane] = 0;
    });
  } else if (carrier.valid) {
    carrier.each_channel([&](T* place, int channel, int64_t at) {
      store(a.b.output, at, dtype_of<S>(a.p), biased(place, channel));
    });
  }
  if (a.b.want.winner && carrier.valid) {
    carrier.each_channel([&](T* place, int, int64_t at) {
      store_winner(a.b.winner, at, a.p.orientations(), int(place[kPlane]));
    });
  }
}

template <class S, class Stencil>
LRI_STENCIL_KERNEL respond_kernel(const __grid_constant__ Args a) {
  using T = typename Lanes<S>::Value;
  using Shape = typename Stencil::Shape;
  const Tile tile(a);
  const auto view = tile.view<S>(Stencil::kMarches, a.p.maps());
  const SteeringRows<T> rows = steer<T, Shape>(tile);
  const int count = tile.length();
  T* run = own_run<T>(a);
  __syncthreads();
  Stencil::respond(a.p, a.b, view, count, [&](int voxel, const T* r) {
    const OutputSite<T> site{a.p, a.b.want.winner, rows, run + voxel % kRun};
    with_local_pooling<Shape>(a.p, [&](auto pooling) { pooling.template forward<1>(Shape(), r, site); });
    if (voxel % kRun < kRun - 1 && voxel < count - 1) return;
    __syncthreads();  // the run is complete
    carry_out<S, T>(a, voxel / kRun * kRun);
    __syncthreads();  // and has left
  });
}

void respond(const Args& a, Launcher launch) {
  with_types(a.p, [&](auto stored, auto stencil) {
    launch(respond_kernel<decltype(stored), decltype(stencil)>, grid(a), kBlock, a.shared.bytes, a);
  });
}

}  // namespace lri::cuda::mixed
