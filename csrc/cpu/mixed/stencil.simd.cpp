// The stencils, on vectors of filters.
#include "cpu/mixed/block.h"

namespace lri::cpu::LRI_VARIANT::mixed {
namespace {

template <class Stencil, class T>
__attribute__((noinline)) void forward_with(const MixedProblem& p, const MixedBuffers& buffers,
                                            const View<Lanes<T>> view, int count,
                                            Vec<T>* __restrict responses) {
  constexpr int kResponses = Stencil::Shape::kResponses;
  Stencil::forward(p, buffers, view, count, [&](int voxel, const Vec<T>* r) LRI_LAMBDA {
    LRI_UNROLL
    for (int j = 0; j < kResponses; ++j) responses[voxel * kResponses + j] = r[j];
  });
}

template <class Stencil, class T>
__attribute__((noinline)) void backward_with(const MixedProblem& p, const MixedBuffers& buffers,
                                             const View<Lanes<T>> view, int count, Vec<T>* __restrict maps) {
  const int64_t pitch = p.maps();
  Stencil::backward(p, buffers, view, count,
                    [&](int voxel, int map, Vec<T> value) LRI_LAMBDA { maps[voxel * pitch + map] = value; });
}

}  // namespace

template <class T>
void stencil_row(const MixedProblem& p, const MixedBuffers& buffers, const View<Lanes<T>>& view, int count,
                 Vec<T>* responses) {
  with_stencil<T>(
      p, [&](auto stencil) { forward_with<decltype(stencil), T>(p, buffers, view, count, responses); });
}

template <class T>
void stencil_backward_row(const MixedProblem& p, const MixedBuffers& buffers, const View<Lanes<T>>& view,
                          int count, Vec<T>* maps) {
  with_stencil<T>(p,
                  [&](auto stencil) { backward_with<decltype(stencil), T>(p, buffers, view, count, maps); });
}

using Value = Variant::Value;
template void stencil_row(const MixedProblem&, const MixedBuffers&, const View<Lanes<Value>>&, int,
                          Vec<Value>*);
template void stencil_backward_row(const MixedProblem&, const MixedBuffers&, const View<Lanes<Value>>&, int,
                                   Vec<Value>*);

}  // namespace lri::cpu::LRI_VARIANT::mixed
