// The stencil of free cubic kernels. Each tap has a map, and an orientation only adds those maps at turned
// places.
#pragma once

#include "common/steering.h"
#include "common/stencils/view.h"

namespace lri {

template <int kCosets>
struct Turned {
  using Shape = Cosets<kCosets>;
  static constexpr bool kSlides = false;
  static constexpr int kState = Shape::kResponses;

  static bool takes(const MixedProblem& p) { return p.cosets == kCosets; }

  template <class View, class Emit>
  static LRI_INLINE void forward(const MixedProblem& p, const MixedBuffers&, const View& view, int count,
                                 Emit&& emit) {
    LRI_ROLLED
    for (int voxel = 0; voxel < count; ++voxel) {
      typename View::Value r[Shape::kResponses] = {};
      each_tap(p, view, voxel, [&](int tap, const auto& part) LRI_LAMBDA {
        each_place(view, part,
                   [&](int orientation, auto cell) LRI_LAMBDA { r[orientation] += view.load(cell, tap); });
      });
      prepare_backward(r);
      emit(voxel, r);
    }
  }

  // Between a coset's four orientations and its four characters, which poolings expect. It is its own
  // transpose.
  template <class V>
  static LRI_INLINE void prepare_backward(V* r) {
    LRI_UNROLL
    for (int coset = 0; coset < kCosets; ++coset, r += 4) {
      const V a = r[0] + r[1], b = r[0] - r[1], c = r[2] + r[3], d = r[2] - r[3];
      r[0] = (a + c) * 0.25f, r[1] = (a - c) * 0.25f, r[2] = (b + d) * 0.25f, r[3] = (b - d) * 0.25f;
    }
  }

  template <class View, class Store>
  static LRI_INLINE void backward(const MixedProblem& p, const MixedBuffers&, const View& view, int count,
                                  Store&& store) {
    LRI_ROLLED
    for (int voxel = 0; voxel < count; ++voxel) {
      each_tap(p, view, voxel, [&](int tap, const auto& part) LRI_LAMBDA {
        typename View::Value t[4] = {};
        each_place(view, part, [&](int orientation, auto cell) LRI_LAMBDA {
          t[orientation % 4] += view.load(cell, orientation);
        });
        store(voxel, tap, (t[0] + t[1]) + (t[2] + t[3]));
      });
    }
  }

 private:
  // Calls f(tap, part). part[a][b][mirrored] is the offset along axis a of the tap's coordinate b.
  template <class View, class F>
  static LRI_INLINE void each_tap(const MixedProblem& p, const View& view, int voxel, F&& f) {
    const int side = p.kernel[0];
    const uint32_t* along[3] = {view.d, view.h, view.w + voxel * side};
    uint32_t part[3][3][2];
    const auto place = [&](int b, int k) LRI_LAMBDA {
      for (int a = 0; a < 3; ++a) part[a][b][0] = along[a][k], part[a][b][1] = along[a][side - 1 - k];
    };
    LRI_ROLLED
    for (int d = 0, tap = 0; d < side; ++d) {
      place(0, d);
      LRI_ROLLED
      for (int h = 0; h < side; ++h) {
        place(1, h);
        LRI_ROLLED
        for (int w = 0; w < side; ++w) {
          place(2, w);
          f(tap++, part);
        }
      }
    }
  }

  // Calls f(orientation, the cell to which it turns the tap).
  template <class View, class F>
  static LRI_INLINE void each_place(const View& view, const uint32_t (&part)[3][3][2], F&& f) {
    each_index<4 * kCosets>([&](auto orientation) LRI_LAMBDA {
      constexpr int kCoset = decltype(orientation)::value / 4, kTurn = decltype(orientation)::value % 4;
      constexpr int kA = source_axis(kCoset, 0), kB = source_axis(kCoset, 1), kC = source_axis(kCoset, 2);
      constexpr bool kOdd = is_odd(kCoset);
      f(orientation, view.cell(part[0][kA][kOdd != flips(kTurn, 1)] + part[1][kB][kOdd != flips(kTurn, 2)] +
                               part[2][kC][kOdd != flips(kTurn, 3)]));
    });
  }
};

// The same for size 3 and 24 rotations. It finds each neighbour once, and the rest is known at compile time.
struct TurnedCube : Turned<6> {
  static constexpr int kState = 24 + 2 * 27;

  static bool takes(const MixedProblem& p) { return p.cosets == 6 && p.kernel[0] == 3; }

  template <class View, class Emit>
  static LRI_INLINE void forward(const MixedProblem&, const MixedBuffers&, const View& view, int count,
                                 Emit&& emit) {
    using V = typename View::Value;
    constexpr int kAtOnce = std::is_arithmetic_v<V> ? 24 : 8;  // sums that stay in registers
    each_voxel(view, count, [&](int voxel, const auto* cells) LRI_LAMBDA {
      V r[24];
      each_index<24 / kAtOnce>([&](auto part) LRI_LAMBDA {
        gather<decltype(part)::value * kAtOnce, kAtOnce>(view, cells, r,
                                                         std::make_integer_sequence<int, 27 * kAtOnce>());
        if constexpr (kAtOnce < 24)
          asm("" ::: "memory");  // or loads would be kept for the next part, on the stack
      });
      prepare_backward(r);
      emit(voxel, r);
    });
  }

  template <class View, class Store>
  static LRI_INLINE void backward(const MixedProblem&, const MixedBuffers&, const View& view, int count,
                                  Store&& store) {
    each_voxel(view, count, [&](int voxel, const auto* cells) LRI_LAMBDA {
      each_index<27>([&](auto tap) LRI_LAMBDA {
        store(voxel, tap, total<decltype(tap)::value>(view, cells, std::make_integer_sequence<int, 24>()));
      });
    });
  }

 private:
  static constexpr int turned(int tap, int orientation) {
    const int from[3] = {tap / 9, tap / 3 % 3, tap % 3}, coset = orientation / 4;
    int place = 0;
    for (int a = 0; a < 3; ++a) {
      const int k = from[source_axis(coset, a)];
      place = 3 * place + (is_odd(coset) != flips(orientation % 4, a + 1) ? 2 - k : k);
    }
    return place;
  }
  template <int kTap, int kOrientation>
  using Place = std::integral_constant<int, turned(kTap, kOrientation)>;

  template <class View, class F>
  static LRI_INLINE void each_voxel(const View& view, int count, F&& f) {
    LRI_ROLLED
    for (int voxel = 0; voxel < count; ++voxel) {
      typename View::Cell cells[27];
      LRI_UNROLL
      for (int i = 0; i < 27; ++i)
        cells[i] = view.cell(view.d[i / 9] + view.h[i / 3 % 3] + view.w[3 * voxel + i % 3]);
      f(voxel, cells);
    }
  }

  template <int kFirst, int kCount, class View, class V, int... kTerms>
  static LRI_INLINE void gather(const View& view, const typename View::Cell* cells, V* r,
                                std::integer_sequence<int, kTerms...>) {
    V sums[kCount] = {};
    [[maybe_unused]] const bool in_order[] = {
        (sums[kTerms % kCount] +=
         view.load(cells[Place<kTerms / kCount, kFirst + kTerms % kCount>::value], kTerms / kCount),
         true)...};
    LRI_UNROLL
    for (int i = 0; i < kCount; ++i) r[kFirst + i] = sums[i];
  }

  template <int kTap, class View, int... kOrientations>
  static LRI_INLINE auto total(const View& view, const typename View::Cell* cells,
                               std::integer_sequence<int, kOrientations...>) {
    typename View::Value t[4] = {};
    ((t[kOrientations % 4] += view.load(cells[Place<kTap, kOrientations>::value], kOrientations)), ...);
    return (t[0] + t[1]) + (t[2] + t[3]);
  }
};

}  // namespace lri
