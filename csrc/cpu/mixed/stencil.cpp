// The stencils, on vectors of filters.
#include "cpu/mixed/block.h"

namespace lri::cpu::LRI_VARIANT::mixed {
namespace {

template <class Stencil, class T>
__attribute__((noinline)) void respond_with(const Problem& p, const Buffers& buffers,
                                            const View<Lanes<T>> view, int count,
                                            Vec<T>* __restrict responses) {
  constexpr int kResponses = Stencil::Shape::kResponses;
  Stencil::respond(p, buffers, view, count, [&](int voxel, const Vec<T>* r) LRI_LAMBDA {
    LRI_UNROLL
    for (int j = 0; j < kResponses; ++j) responses[voxel * kResponses + j] = r[j];
  });
}

template <class Stencil, class T>
__attribute__((noinline)) void spread_with(const Problem& p, const Buffers& buffers,
                                           const View<Lanes<T>> view, int count, Vec<T>* __restrict maps) {
  const int64_t pitch = p.maps();
  Stencil::spread(p, buffers, view, count,
                  [&](int voxel, int map, Vec<T> value) LRI_LAMBDA { maps[voxel * pitch + map] = value; });
}

}  // namespace

template <class T>
void respond_row(const Problem& p, const Buffers& buffers, const View<Lanes<T>>& view, int count,
                 Vec<T>* responses) {
  with_stencil<T>(
      p, [&](auto stencil) { respond_with<decltype(stencil), T>(p, buffers, view, count, responses); });
}

template <class T>
void spread_row(const Problem& p, const Buffers& buffers, const View<Lanes<T>>& view, int count,
                Vec<T>* maps) {
  with_stencil<T>(p, [&](auto stencil) { spread_with<decltype(stencil), T>(p, buffers, view, count, maps); });
}

template void respond_row(const Problem&, const Buffers&, const View<Lanes<float>>&, int, Vec<float>*);
template void respond_row(const Problem&, const Buffers&, const View<Lanes<double>>&, int, Vec<double>*);
template void spread_row(const Problem&, const Buffers&, const View<Lanes<float>>&, int, Vec<float>*);
template void spread_row(const Problem&, const Buffers&, const View<Lanes<double>>&, int, Vec<double>*);

}  // namespace lri::cpu::LRI_VARIANT::mixed
