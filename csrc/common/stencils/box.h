// The stencil of a common box size. Its weights are constants of the code, and those that are zero cost
// nothing.
//
// It slides along the row. Each column of neighbours is loaded and folded once, and adds to the kW outputs
// whose windows hold it.
#pragma once

#include "common/stencils/box_basis.h"
#include "common/stencils/view.h"

namespace lri {

// The sums of the voxels that still await columns, oldest first.
template <int kW, int kCount, class V>
struct Window {
  static constexpr int kSides = kW / 2;
  V open[kW - 1][kCount] = {};
  V even[kSides][kCount], odd[kSides][kCount];  // this column's share, for each pair of mirrored taps

  LRI_INLINE void start(int j) {
    for (int side = 0; side < kSides; ++side) even[side][j] = odd[side][j] = -V{};  // adding to -0 is free
  }
  template <int kU, bool kOdd>
  LRI_INLINE V& sum(int j) {
    if constexpr (kW % 2 && kU == 0) {
      return open[kSides][j];
    } else {
      return (kOdd ? odd : even)[kU - kW % 2][j];
    }
  }
  // Adds the shares, and returns the sum that is now complete.
  template <bool kEven, bool kOdd>
  LRI_INLINE V advance(int j) {
    V total[kW];
    LRI_UNROLL
    for (int age = 0; age < kW; ++age) total[age] = age < kW - 1 ? open[age][j] : kEven || kOdd ? -V{} : V{};
    LRI_UNROLL
    for (int side = 0; side < kSides; ++side) {
      V &high = total[kSides - 1 - side], &low = total[kW - kSides + side];
      if constexpr (kEven) high += even[side][j], low += even[side][j];
      if constexpr (kOdd) high += odd[side][j], low -= odd[side][j];
    }
    LRI_UNROLL
    for (int age = 1; age < kW; ++age) open[age - 1][j] = total[age];
    return total[0];
  }
};

template <int kD, int kH, int kW, int kN>
struct Box {
  using Shape = Harmonics<kN>;
  using Basis = BoxBasis<kD, kH, kW, kN>;
  static constexpr bool kSlides = true;
  // On CUDA, unrolling the loop over this many columns spares moving the window between registers.
  static constexpr int kTogether = kD == 3 ? 2 : 1;
  static constexpr int kState = kW * Shape::kResponses;
  static constexpr int kKnots = Basis::kKnots, kMissing = kD % 2 && kH % 2 && kW % 2 ? kN : 0;
  static constexpr int kMaps = kKnots * (kN + 1) - kMissing;

  static bool takes(const MixedProblem& p) {
    return p.kernel[0] == kD && p.kernel[1] == kH && p.kernel[2] == kW && p.degree == kN && !p.ball &&
           p.knots == kKnots && p.dilation[2] == 1 && p.stride[2] <= kW;
  }

  template <class View, class Emit>
  static LRI_INLINE void forward(const MixedProblem& p, const MixedBuffers&, const View& tables, int count,
                                 Emit&& emit) {
    using V = typename View::Value;
    const Lines<View> view(tables);
    Window<kW, Shape::kResponses, V> window;
    LRI_UNROLL_ON_CUDA(kTogether)
    for (int column = 0, due = kW - 1, output = 0; output < count; ++column) {
      V r[Shape::kResponses];
      const uint32_t w = view.w[column];
      if (w == kOutside) {
        Shape().each([&](Term t) LRI_LAMBDA { r[t.entry] = window.template advance<false, false>(t.entry); });
      } else if constexpr (kScalar<V>) {  // each address serves all degrees
        gather<0, kN>(view, w, window, r);
      } else {  // few sums are live at once
        each_index<kN + 1>(
            [&](auto n) LRI_LAMBDA { gather<decltype(n)::value, decltype(n)::value>(view, w, window, r); });
      }
      if (column < due) continue;
      emit(output++, r);
      due += p.stride[2];
    }
  }

  template <class V>
  static LRI_INLINE void prepare_backward(V*) {}

  // The maps of different degrees have nothing in common, so each degree may slide alone.
  template <class View, class Store>
  static LRI_INLINE void backward(const MixedProblem&, const MixedBuffers&, const View& tables, int count,
                                  Store&& store) {
    const Lines<View> view(tables);
    if constexpr (kScalar<typename View::Value> && kW == 3) {
      backward_degrees<0, kN>(view, count, store);
    } else {
      each_index<kN + 1>([&](auto n) LRI_LAMBDA {
        backward_degrees<decltype(n)::value, decltype(n)::value>(view, count, store);
      });
    }
  }

 private:
  template <class V>
  static constexpr bool kScalar = std::is_arithmetic_v<V>;
  static constexpr int degree_of_map(int map) { return map ? (map + kMissing) % (kN + 1) : 0; }
  static constexpr int knot_of_map(int map) { return map ? (map + kMissing) / (kN + 1) : 0; }

  // In a small box, a view keeps the sums of its tables along D and H for the whole row.
  template <class View>
  struct Lines : View {
    static constexpr bool kSummed = kD * kH <= 9;
    uint32_t line[kD][kH];

    LRI_INLINE explicit Lines(const View& view) : View(view) {
      each_index<(kSummed ? kD * kH : 0)>([&](int i) LRI_LAMBDA {
        line[i / kH][i % kH] = view.d[i / kH] + view.h[i % kH];
        asm("" : "+r"(line[i / kH][i % kH]));  // or the compiler would add them anew for each column
      });
    }
    LRI_INLINE typename View::Cell cell(int i, int k, uint32_t w) const {
      return View::cell(kSummed ? line[i][k] + w : (this->d[i] + w) + this->h[k]);
    }
  };

  // A column's mirror images along D and H. Bit 0 of their number is set on the low side of D, and bit 1 of
  // H.
  template <int kColumn, class View>
  struct Column {
    static constexpr int kHighD = kD / 2 + kColumn / Basis::kRows, kHighH = kH / 2 + kColumn % Basis::kRows;
    static constexpr bool kTwoD = 2 * kHighD != kD - 1, kTwoH = 2 * kHighH != kH - 1;
    typename View::Cell cells[4];

    LRI_INLINE Column(const View& view, uint32_t w) {
      cells[0] = view.cell(kHighD, kHighH, w), cells[1] = view.cell(kD - 1 - kHighD, kHighH, w);
      cells[2] = view.cell(kHighD, kH - 1 - kHighH, w),
      cells[3] = view.cell(kD - 1 - kHighD, kH - 1 - kHighH, w);
    }
    // The sums of each parity. The compiler drops those that are not used.
    LRI_INLINE void fold(const View& view, int map, typename View::Value* sums) const {
      const auto a = view.load(cells[0], map);
      if constexpr (kTwoD && kTwoH) {
        const auto b = view.load(cells[1], map), c = view.load(cells[2], map), d = view.load(cells[3], map);
        sums[0] = (a + b) + (c + d), sums[1] = (a - b) + (c - d), sums[2] = (a + b) - (c + d),
        sums[3] = (a - b) - (c - d);
      } else if constexpr (kTwoD || kTwoH) {
        const auto b = view.load(cells[kTwoD ? 1 : 2], map);
        sums[0] = a + b, sums[kTwoD ? 1 : 2] = a - b;
      } else {
        sums[0] = a;
      }
    }
  };

  // The weights of one column that are not zero, for some degrees. Those of a source follow each other:
  // forward a source is a map, and transposed a response. Walking only these keeps the build short.
  struct Step {
    int source, target, u, parity;
    bool loads;  // it is the first of its source
    float weight;
  };
  struct Steps {
    Step step[kKnots * Shape::kResponses * Basis::kAlong] = {};
    int count = 0;

    constexpr Steps(int column, int low, int high, bool transposed) {
      for (int source = 0; source < (transposed ? Shape::kResponses : kMaps); ++source) {
        for (int target = 0, first = count; target < (transposed ? kMaps : Shape::kResponses); ++target) {
          const int map = transposed ? target : source;
          const Term t = harmonic_term(transposed ? source : target);
          for (int u = 0;
               t.degree == degree_of_map(map) && t.degree >= low && t.degree <= high && u < Basis::kAlong;
               ++u) {
            const double weight = kBoxBasis<kD, kH, kW, kN>.value[knot_of_map(map)][t.entry][column][u];
            if (weight == 0) continue;
            step[count] = {source,   target,         u,
                           t.parity, count == first, float(transposed && t.parity >= 4 ? -weight : weight)};
            ++count;
          }
        }
      }
    }
  };

  template <int kColumn, int kLow, int kHigh, bool kTransposed>
  struct Walk {
    static constexpr Steps kSteps{kColumn, kLow, kHigh, kTransposed};

    template <int kIndex, class View, class Window, class V>
    static LRI_INLINE void take(const View& view, const Column<kColumn, View>& column, Window& window,
                                V* sums) {
      constexpr Step kStep = kSteps.step[kIndex];
      constexpr float kWeight = kStep.weight;
      constexpr int kSource = kStep.source, kTarget = kStep.target, kParity = kStep.parity;
      if constexpr (kStep.loads) column.fold(view, kSource, sums);
      window.template sum<kStep.u, (kParity >= 4)>(kTarget) += kWeight * sums[kParity % 4];
    }
    template <class View, class Window, int... kIndices>
    static LRI_INLINE void run(const View& view, uint32_t w, Window& window,
                               std::integer_sequence<int, kIndices...>) {
      [[maybe_unused]] const Column<kColumn, View> column(view, w);
      [[maybe_unused]] typename View::Value sums[4];
      (take<kIndices>(view, column, window, sums), ...);
    }
  };

  template <int kLow, int kHigh, bool kTransposed, class View, class Window, int... kColumns>
  static LRI_INLINE void add_columns(const View& view, uint32_t w, Window& window,
                                     std::integer_sequence<int, kColumns...>) {
    (Walk<kColumns, kLow, kHigh, kTransposed>::run(
         view, w, window,
         std::make_integer_sequence<int, Walk<kColumns, kLow, kHigh, kTransposed>::kSteps.count>()),
     ...);
  }
  using Columns = std::make_integer_sequence<int, Basis::kColumns>;

  template <int kLow, int kHigh, class View, class Window, class V>
  static LRI_INLINE void gather(const View& view, uint32_t w, Window& window, V* r) {
    constexpr int kFirst = kLow * kLow, kCount = (kHigh + 1) * (kHigh + 1) - kFirst;
    each_index<kCount>([&](int i) LRI_LAMBDA { window.start(kFirst + i); });
    add_columns<kLow, kHigh, false>(view, w, window, Columns());
    each_index<kCount>([&](auto i) LRI_LAMBDA {
      constexpr int kJ = kFirst + decltype(i)::value;
      constexpr bool kOdd = harmonic_term(kJ).parity >= 4;
      r[kJ] = window.template advance<!kOdd, kOdd>(kJ);
    });
  }

  template <int kLow, int kHigh, class F>
  static LRI_INLINE void each_map(F&& f) {
    each_index<kMaps>([&](auto map) LRI_LAMBDA {
      if constexpr (degree_of_map(decltype(map)::value) >= kLow &&
                    degree_of_map(decltype(map)::value) <= kHigh)
        f(map);
    });
  }

  template <int kLow, int kHigh, class View, class Store>
  static LRI_INLINE void backward_degrees(const View& view, int count, Store& store) {
    using V = typename View::Value;
    Window<kW, kMaps, V> window;
    LRI_UNROLL_ON_CUDA(kTogether)
    for (int column = 0; column < count + kW - 1; ++column) {
      V t[kMaps];
      const uint32_t w = view.w[column];
      if (w == kOutside) {
        each_map<kLow, kHigh>([&](int map)
                                  LRI_LAMBDA { t[map] = window.template advance<false, false>(map); });
      } else {
        each_map<kLow, kHigh>([&](int map) LRI_LAMBDA { window.start(map); });
        add_columns<kLow, kHigh, true>(view, w, window, Columns());
        each_map<kLow, kHigh>([&](auto map) LRI_LAMBDA {
          t[map] = window.template advance<true, (degree_of_map(decltype(map)::value) > 0)>(map);
        });
      }
      if (column >= kW - 1)
        each_map<kLow, kHigh>([&](int map) LRI_LAMBDA { store(column - (kW - 1), map, t[map]); });
    }
  }
};

}  // namespace lri
