// The gradient of the mixed maps, gathered from that of the responses. It needs no colours and no atomics.
#include "cuda/mixed/rows.cuh"

namespace lri::cuda::mixed {

template <class S, class Stencil>
__global__ void __launch_bounds__(kBlock, std::is_same_v<Stencil, TurnedCube> ? 1 : 2)
    stencil_backward_kernel(const __grid_constant__ Args a) {
  const Tile tile(a);
  const auto view = tile.view<S>(Stencil::kSlides, Stencil::Shape::kResponses);
  S* cells = whole(static_cast<S*>(a.target.data) + (tile.has(own_row()) ? tile.target(a.p.maps()) : 0));
  __syncthreads();
  if (!tile.has(own_row())) return;
  Stencil::backward(a.p, a.b, view, tile.length(), [&](int voxel, int map, auto value) {
    view.lanes.store(cells + voxel * a.target.voxel, map, value);
  });
}

void stencil_backward(const Args& a, Launcher launch) {
  with_types(a.p, [&](auto stored, auto stencil) {
    launch(stencil_backward_kernel<decltype(stored), decltype(stencil)>, grid(a), kBlock, a.shared.bytes, a);
  });
}

}  // namespace lri::cuda::mixed
