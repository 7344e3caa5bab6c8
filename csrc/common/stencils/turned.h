// The stencil of free cubic kernels. Each tap has a map, and an orientation only adds those maps at turned
// places.
#pragma once

#include "common/stencils/view.h"

namespace lri {

template <int kCosets>
struct Turned {
  using Shape = Cosets<kCosets>;
  static constexpr bool kMarches = false;
  static constexpr int kState = Shape::kResponses;

  static bool takes(const Problem& p) { return p.cosets == kCosets; }

  template <class View, class Emit>
  static LRI_INLINE void respond(const Problem& p, const Buffers&, const View& view, int count, Emit&& emit) {
    LRI_ROLLED
    for (int voxel = 0; voxel < count; ++voxel) {
      typename View::Value r[Shape::kResponses] = {};
      each_tap(p, view, voxel, [&](int tap, const auto& part) LRI_LAMBDA {
        each_place(view, part,
                   [&](int orientation, auto cell) LRI_LAMBDA { r[orientation] += view.load(cell, tap); });
      });
      before_spread(r);
      emit(voxel, r);
    }
  }

  // Between a coset's four orientations and its four characters, which poolings expect. It is its own
  // transpose.
  template <class V>
  static LRI_INLINE void before_spread(V* r) {
    LRI_UNROLL
    for (int coset = 0; coset < kCosets; ++coset, r += 4) {
      const V a = r[0] + r[1], b = r[0] - r[1], c = r[2] + r[3], d = r[2] - r[3];
      r[0] = (a + c) * 0.25f, r[1] = (a - c) * 0.25f, r[2] = (b + d) * 0.25f, r[3] = (b - d) * 0.25f;
    }
  }

  template <class View, class Store>
  static LRI_INLINE void spread(const Problem& p, const Buffers&, const View& view, int count,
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
  static LRI_INLINE void each_tap(const Problem& p, const View& view, int voxel, F&& f) {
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

  // In the order of `right_angles` in lri_cuda/_geometry/rotations.py: each half turn after each permutation
  // of the axes, of which the odd ones are negated.
  template <class View, class F>
  static LRI_INLINE void each_place(const View& view, const uint32_t (&part)[3][3][2], F&& f) {
    each_index<4 * kCosets>([&](auto orientation) LRI_LAMBDA {
      constexpr int kCoset = decltype(orientation)::value / 4, kTurn = decltype(orientation)::value % 4;
      constexpr int kA = kCoset / 2, kB = kCoset % 2 ? (kA == 2 ? 1 : 2) : (kA == 0 ? 1 : 0),
                    kC = 3 - kA - kB;
      constexpr bool kOdd = (kA + 1) % 3 != kB;
      f(orientation, view.cell(part[0][kA][kOdd != flips(kTurn, 1)] + part[1][kB][kOdd != flips(kTurn, 2)] +
                               part[2][kC][kOdd != flips(kTurn, 3)]));
    });
  }
};

}  // namespace lri
