// S-LRI's pooling and the gradient of its coefficients, for several outputs at once, so that each load of a
// coset's coefficients serves them all.
#pragma once

#include "cuda/narrow/outputs.cuh"

namespace lri::cuda::narrow {

// A coset's responses are head ± tail, for either of two pairs. Without half turns, it has only the first.
struct HeadsAndTails {
  float head[2], tail[2];

  LRI_DEVICE float better(int pair, bool absolute) const {
    return (absolute ? fabsf(head[pair]) : head[pair]) + fabsf(tail[pair]);
  }
  LRI_DEVICE float peak(bool half_turns, bool absolute) const {
    if (half_turns) return fmaxf(better(0, absolute), better(1, absolute));
    return absolute ? fabsf(head[0] + tail[0]) : head[0] + tail[0];
  }
  LRI_DEVICE int code(int coset, bool half_turns, bool absolute) const {
    if (!half_turns) return encode_winner<int>(coset, 0, absolute && head[0] + tail[0] < 0, false);
    const bool second = better(1, absolute) > better(0, absolute);
    const bool negative = absolute && (second ? head[1] : head[0]) < 0,
               lowers = (second ? tail[1] : tail[0]) < 0;
    return encode_winner<int>(coset, 2 * second + (lowers != negative), negative, true);
  }
};

// One coset's coefficients, for the lane's filter.
template <int kDegree>
struct Coset {
  using Shape = Harmonics<kDegree>;
  static constexpr int kCells = ceil_div(Shape::kResponses, 4);
  Quad<float> cells[kCells];

  // Among the cosets that start at `first`. The next one lies kGroupFilters further, up to a multiple of 32.
  static LRI_DEVICE const Quad<float>* place(const Quad<float>* first, uint32_t index) {
    return ptx::moved(first, index + index / kWarp * (kSteeringCells - 1) * kWarp, kGroupFilters * kCell);
  }

  LRI_DEVICE explicit Coset(const Quad<float>* own) {
    LRI_UNROLL
    for (int k = 0; k < kCells; ++k) cells[k] = load_quad(own + k * kWarp * kGroupFilters);
  }

  // The round response already carries its coefficient.
  LRI_DEVICE HeadsAndTails respond(const float* r) const {
    const auto add = [&](int wanted, float sum) {
      Shape().each([&](Term t) {
        if (t.entry && character(t.parity) == wanted)
          sum = fmaf(cells[t.entry / 4].v[t.entry % 4], r[t.entry], sum);
      });
      return sum;
    };
    const float first = add(0, r[0]), head = add(1, first), third = add(2, -0.0f), tail = add(3, third);
    return {{head, fmaf(2, first, -head)}, {tail, fmaf(2, third, -tail)}};
  }
};

template <int kDegree, int kCount>
LRI_DEVICE void pool_maximum(const Outputs& outputs, int output, const uint32_t (&shares)[kCount],
                             float (&r)[kCount][Harmonics<kDegree>::kResponses]) {
  const Args& a = outputs.a;
  const Quad<float>* const steering =
      reinterpret_cast<const Quad<float>*>(a.steering) +
      own_group(a.tiling) * kSteeringCells * kGroupFilters * round_up(a.p.cosets, kWarp) + lane_pair();
  float best[kCount];
  uint32_t won[kCount] = {};
  LRI_UNROLL
  for (int k = 0; k < kCount; ++k) r[k][0] *= steering->v[0];
  // Calls f(the coset's index, an output, its responses to that coset).
  const auto search = [&](float start, auto f) {
    LRI_UNROLL
    for (float& each : best) each = start;
    LRI_ROLLED
    for (int index = 0; index < a.p.cosets;) {
      const Quad<float>* own = Coset<kDegree>::place(steering, index);
      const int end = min(index + kWarp, a.p.cosets);
      LRI_UNROLL_ON_CUDA(2)
      for (; index < end; ++index, own += kGroupFilters) {
        const Coset<kDegree> coset(own);
        LRI_UNROLL
        for (int k = 0; k < kCount; ++k) f(index, k, coset.respond(r[k]));
      }
    }
  };
  const auto of_floats = [&](bool half_turns, bool absolute) {
    search(NAN, [&](int index, int k, const HeadsAndTails& own) {  // `fmaxf` drops that NaN
      const float peak = own.peak(half_turns, absolute);
      won[k] = peak > best[k] ? index : won[k], best[k] = fmaxf(peak, best[k]);
    });
  };
  // The usual case. Absolute values compare as integers do, and a NaN is the largest.
  const auto of_integers = [&](bool keeps_winner) {
    search(0, [&](int index, int k, const HeadsAndTails& own) {
      const int peak =
          ptx::largest_of(bits_of(own.better(0, true)), bits_of(own.better(1, true)), bits_of(best[k]));
      won[k] = keeps_winner && peak != bits_of(best[k]) ? index : won[k], best[k] = from_bits<float>(peak);
    });
  };
  if (a.p.half_turns && a.p.absolute) {
    a.b.want.winner ? of_integers(true) : of_integers(false);
  } else {
    a.p.half_turns ? of_floats(true, false) : of_floats(false, a.p.absolute);
  }

  const float bias = outputs.bias(0);
  uint32_t flows = ~0u;
  const auto each_output = [&](auto* tensor, auto value) {
    tensor += outputs.first + outputs.offset(output);
    LRI_UNROLL
    for (int k = 0; k < kCount; ++k)
      if (outputs.exist >> output >> k & 1) tensor[outputs.offset(k)] = value(k);
  };
  if (a.p.summed) {
    float sum = 0, slope = 0;
    LRI_UNROLL
    for (int k = 0; k < kCount; ++k)
      flows ^= !add_to_mean(a.p, best[k] + bias, from_bits<float>(shares[k]), sum, slope) << k;
    lane_sum(a, 1) += sum, lane_sum(a, 2) += slope;
  } else if (a.p.dtype == Dtype::kFloat32) {
    each_output(static_cast<float*>(a.b.output), [&](int k) { return best[k] + bias; });
  } else {
    each_output(static_cast<uint16_t*>(a.b.output), [&](int k) {
      return uint16_t(ptx::rounded(best[k] + bias, 0, a.p.dtype == Dtype::kBFloat16));
    });
  }
  if (!a.b.want.winner) return;
  LRI_UNROLL
  for (int k = 0; k < kCount; ++k) {
    const HeadsAndTails own = Coset<kDegree>(Coset<kDegree>::place(steering, won[k])).respond(r[k]);
    const int code = own.code(won[k], a.p.half_turns, a.p.absolute);
    won[k] = (flows >> k & 1) & (!a.p.absolute | (best[k] != 0)) ? code : 0;
  }
  const auto code = [&](int k) { return won[k]; };
  winner_bytes(a.p.orientations()) == 1 ? each_output(static_cast<uint8_t*>(a.b.winner), code)
                                        : each_output(static_cast<uint16_t*>(a.b.winner), code);
}

// Adds an output's responses to the coefficients' gradient, turned back by its winner's Wigner matrix.
template <int kDegree>
LRI_DEVICE void turn_back(const Args& a, int code, float gradient, const float* r, float* sums) {
  const auto won = Winner<int>::decode(code, a.p.orientations(), a.p.half_turns);
  if (!won.flows) return;
  const float* const matrix = wigner_of(a, kDegree, won.coset);
  float by_character[4];
  LRI_UNROLL
  for (int k = 0; k < 4; ++k)
    by_character[k] = flips(won.half_turn, k) != bool(won.negative) ? -gradient : gradient;
  sums[0] = fmaf(by_character[0], r[0], sums[0]);
  Harmonics<kDegree>().each([&](Term t) {
    const float value = by_character[character(t.parity)] * r[t.entry];
    LRI_UNROLL
    for (int k = 0; k <= 2 * kDegree; ++k) {
      float& sum = sums[t.degree * t.degree + min(k, 2 * t.degree)];
      const int entry = wigner_row(t.entry, t.degree) + k;
      if (t.entry && k <= 2 * t.degree)
        sum = fmaf(load_quad(matrix + entry / 4 * 4 * kWarp).v[entry % 4], value, sum);
    }
  });
}

template <int kDegree, int kOutputs>
LRI_DEVICE void turn_back(const Outputs& outputs, int first,
                          const float (&r)[kOutputs][Harmonics<kDegree>::kResponses], float* sums) {
  const Args& a = outputs.a;
  uint32_t codes[kOutputs], given[kOutputs];
  outputs.load(a.winners, outputs.first, first, codes);
  outputs.load_floats(a.upstream, a.p.summed ? outputs.first_in_mask : outputs.first, first, given);
  const float factor = a.p.summed ? outputs.mean_gradient(0) : 1;
  LRI_UNROLL
  for (int k = 0; k < kOutputs; ++k)
    turn_back<kDegree>(a, codes[k], factor * from_bits<float>(given[k]), r[k], sums);
}

}  // namespace lri::cuda::narrow
