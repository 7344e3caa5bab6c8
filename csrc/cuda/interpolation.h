// The gradient of trilinear interpolation, as the binding sees it. Nothing here needs a CUDA header.
#pragma once

#include "common/pass.h"

namespace lri::cuda {

constexpr int kLongestInterpolatedSide = 1 << 29;  // so that a distance of up to four times it fits an int

// Both tensors are stored as [outer, D, H, W, inner]. The channels are a part of `outer` if the tensors are
// contiguous, and they are `inner` if the tensors are channels-last.
struct Interpolation {
  Dtype dtype;
  int64_t outer, inner;
  int in[3], out[3];
  const void* grad_output;
  void* grad_input;
};

void interpolation_backward(const Interpolation& interpolation, const Device& device, void* stream);

}  // namespace lri::cuda
