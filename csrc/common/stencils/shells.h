// The stencil of any harmonic basis, from its tables: any size, dilation or ball.
#pragma once

#include "common/stencils/view.h"

namespace lri {

template <int kN>
struct Shells {
  using Shape = Harmonics<kN>;
  static constexpr bool kSlides = false;
  static constexpr int kState = Shape::kResponses;

  static bool takes(const MixedProblem& p) { return p.degree == kN; }

  template <class View, class Emit>
  static LRI_INLINE void forward(const MixedProblem& p, const MixedBuffers& b, const View& view, int count,
                                 Emit&& emit) {
    using V = typename View::Value;
    LRI_ROLLED
    for (int voxel = 0; voxel < count; ++voxel) {
      V r[Shape::kResponses] = {};
      LRI_ROLLED
      for (int knot = 0; knot < p.knots; ++knot) {
        const int first = first_map(p, knot), degrees = knot || !p.missing_maps() ? kN + 1 : 1;
        each_tap(p, b, view, voxel, knot, [&](const auto* cells, const auto* basis) LRI_LAMBDA {
          each_index<kN + 1>([&](auto n) LRI_LAMBDA {
            if (n >= degrees) return;
            V sums[8];
            fold(view, cells, first + n, sums);
            Shape().each([&](Term t) LRI_LAMBDA {
              if (t.degree == n) r[t.entry] += basis[t.entry] * sums[t.parity];
            });
          });
        });
      }
      emit(voxel, r);
    }
  }

  template <class V>
  static LRI_INLINE void prepare_backward(V*) {}

  template <class View, class Store>
  static LRI_INLINE void backward(const MixedProblem& p, const MixedBuffers& b, const View& view, int count,
                                  Store&& store) {
    using V = typename View::Value;
    LRI_ROLLED
    for (int voxel = 0; voxel < count; ++voxel) {
      LRI_ROLLED
      for (int knot = 0; knot < p.knots; ++knot) {
        V t[kN + 1] = {};
        each_tap(p, b, view, voxel, knot, [&](const auto* cells, const auto* basis) LRI_LAMBDA {
          Shape().each([&](Term term) LRI_LAMBDA {
            V sums[8];
            fold(view, cells, term.entry, sums);
            t[term.degree] += basis[term.entry] * sums[term.parity];
          });
        });
        each_index<kN + 1>([&](auto n) LRI_LAMBDA {
          if (n == 0 || knot || !p.missing_maps()) store(voxel, first_map(p, knot) + n, t[n]);
        });
      }
    }
  }

 private:
  static LRI_INLINE int first_map(const MixedProblem& p, int knot) {
    return knot ? knot * (kN + 1) - p.missing_maps() : 0;
  }

  template <class View>
  static LRI_INLINE void fold(const View& view, const typename View::Cell* cells, int map,
                              typename View::Value* sums) {
    LRI_UNROLL
    for (int image = 0; image < 8; ++image) sums[image] = view.load(cells[image], map);
    butterfly<3>(sums);
  }

  // Calls f(its eight mirror images, its row of the basis) for each tap that a knot touches.
  template <class View, class F>
  static LRI_INLINE void each_tap(const MixedProblem& p, const MixedBuffers& b, const View& view, int voxel,
                                  int knot, F&& f) {
    const auto* basis =
        static_cast<const typename View::Number*>(b.basis) + knot * p.taps * padded(Shape::kResponses);
    const uint32_t* along[3] = {view.d, view.h, view.w + voxel * p.kernel[2]};
    LRI_ROLLED
    for (int tap = b.shells[2 * knot]; tap < b.shells[2 * knot + 1]; ++tap) {
      uint32_t part[3][2];
      LRI_UNROLL
      for (int a = 0; a < 3; ++a) {
        const int high = b.taps[3 * tap + a];
        part[a][0] = along[a][high], part[a][1] = along[a][p.kernel[a] - 1 - high];
      }
      if (part[2][0] == kOutside && part[2][1] == kOutside) continue;
      typename View::Cell cells[8];
      LRI_UNROLL
      for (int i = 0; i < 8; ++i)
        cells[i] = view.cell(part[0][i & 1] + part[1][i >> 1 & 1] + part[2][i >> 2]);
      f(cells, basis + tap * padded(Shape::kResponses));
    }
  }
};

}  // namespace lri
