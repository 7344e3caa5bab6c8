// What differs between one build and another. It is kept apart so that they can all share the rest of the
// binding, which is slow to compile.
#pragma once

#include "common/pass.h"
#include "cuda/interpolation.h"

namespace lri::build {

const char* version();
const char* cuda_architectures();          // empty if there are no CUDA kernels
std::vector<std::string> simd_variants();  // those that this processor runs, fastest first

std::string why_no_cuda(int device);  // empty if the CUDA kernels run on it
Device describe_gpu(int device);
void interpolation_backward(const cuda::Interpolation& interpolation, const Device& device, void* stream);

// Where this device's tensors are. The emulator and the interpreter run the CUDA kernels on host memory.
int memory_of(int device);

}  // namespace lri::build
