// The responses that S-LRI's forward pass may keep for its backward pass. After the header, each four
// harmonics have a map of quads, and a last one a map of numbers.
#pragma once

#include "cuda/narrow/outputs.cuh"

namespace lri::cuda::narrow {

// A forward pass of another family leaves the first word 0.
LRI_DEVICE bool has_kept(const Args& a) {
  return a.backward && a.b.responses && bits_of(__ldg(a.b.responses)) != 0;
}

// Calls move(place, values) for the quads and the last number of each output that exists.
template <int kOutputs, int kCount, class F>
LRI_DEVICE void each_kept(const Outputs& outputs, int first, float (&r)[kOutputs][kCount], F&& move) {
  const uint32_t all = outputs.a.all_outputs;
  float* const maps = outputs.a.b.responses + kKeptHeader;
  LRI_UNROLL
  for (int k = 0; k < kOutputs; ++k) {
    if (!(outputs.exist >> first >> k & 1)) continue;
    const uint32_t index = uint32_t(outputs.first) + outputs.offset(first) + outputs.offset(k);
    LRI_UNROLL
    for (int j = 0; j + 4 <= kCount; j += 4)
      move(*reinterpret_cast<Quad<float>*>(maps + (j * all + 4 * index)), r[k] + j);
    if (kCount % 4) move(maps[(kCount - 1) * all + index], r[k] + kCount - 1);
  }
}

template <int kOutputs, int kCount>
LRI_DEVICE void keep(const Outputs& outputs, int first, float (&r)[kOutputs][kCount]) {
  each_kept(outputs, first, r, [](auto& place, const float* values) {
    std::decay_t<decltype(place)> whole;
    memcpy(&whole, values, sizeof whole);
    place = whole;
  });
}

template <int kOutputs, int kCount>
LRI_DEVICE void recall(const Outputs& outputs, int first, float (&r)[kOutputs][kCount]) {
  each_kept(outputs, first, r, [](auto whole, float* values) { memcpy(values, &whole, sizeof whole); });
}

}  // namespace lri::cuda::narrow
