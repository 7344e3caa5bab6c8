// The bias's gradient for a small map on the host, where PyTorch's own sum takes as long as the whole pass.
#pragma once

#include "binding/tensors.h"

namespace lri {

// `grad` is [batch, channels, voxels] and `sums` is [channels], both in float32.
inline void channel_sums(py::handle grad, py::handle sums, int64_t batch, int64_t channels, int64_t voxels) {
  require(batch >= 0 && channels >= 0 && voxels >= 0, "the sizes must not be negative");
  const Torch& torch = Torch::get();
  const auto* from =
      static_cast<const float*>(torch.data(grad, "grad", torch.float32, batch * channels * voxels, kHost));
  auto* to = static_cast<float*>(torch.data(sums, "sums", torch.float32, channels, kHost));
  for (int64_t channel = 0; channel < channels; ++channel) {
    double sum = 0;
    for (int64_t sample = 0; sample < batch; ++sample) {
      for (int64_t at = 0; at < voxels; ++at) sum += from[(sample * channels + channel) * voxels + at];
    }
    to[channel] = float(sum);
  }
}

}  // namespace lri
