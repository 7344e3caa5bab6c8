// What the binding sees of the CUDA kernels. Nothing here needs a CUDA header.
#pragma once

#include <string>

#include "common/problem.h"
#include "cuda/mixed/plan.h"
#include "cuda/tiles/tiling.h"

namespace lri::cuda {

struct Device {
  int index, processors, shared_limit;

  static Device numbered(int index);
};

// Empty if the kernels can run on the device.
std::string why_unusable(int device);

// Nothing below waits or allocates, so streams and graph capture are safe. The caller restores the current
// device.
void forward(const Plan& plan, const Device& device, const Buffers& buffers, Arena& arena, void* stream);
void backward(const Plan& plan, const Device& device, const Buffers& buffers, Arena& arena, void* stream);
void sparse_product(const SparseProduct& product, int device, void* stream);

namespace mixed {
void forward(const Plan&, const Device&, const Buffers&, Arena&, void* stream, const Multiply&);
void backward(const Plan&, const Device&, const Buffers&, Arena&, void* stream, const Multiply&);
}  // namespace mixed

}  // namespace lri::cuda
