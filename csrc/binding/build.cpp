#include "binding/build.h"

#include <cstdlib>

#include "cpu/variants.h"
#include "cuda/api.h"

namespace lri::build {

const char* version() { return LRI_VERSION; }

std::vector<std::string> simd_variants() {
  std::vector<std::string> names;
#ifdef LRI_FLOAT32_VARIANTS
  cpu::variant::Runnable::each([&](auto each) { names.push_back(each.kName); });
#endif
  return names;
}

#ifdef LRI_CUDA_ARCHITECTURES
const char* cuda_architectures() { return LRI_CUDA_ARCHITECTURES; }
std::string why_no_cuda(int device) { return cuda::why_unusable(device); }
Device describe_gpu(int device) { return cuda::describe(device); }
void interpolation_backward(const cuda::Interpolation& interpolation, const Device& device, void* stream) {
  cuda::interpolation_backward(interpolation, device, stream);
}
#else
const char* cuda_architectures() { return ""; }
std::string why_no_cuda(int) { return "lri-cuda was built without its CUDA kernels"; }
Device describe_gpu(int device) { throw std::runtime_error(why_no_cuda(device)); }
void interpolation_backward(const cuda::Interpolation&, const Device& device, void*) {
  throw std::runtime_error(why_no_cuda(device.index));
}
#endif

int memory_of(int device) {
#ifdef LRI_EMULATED  // in a rehearsal, host tensors pretend to be on a GPU
  if (!std::getenv("LRI_PRETEND_GPU")) return kHost;
#endif
  return device;
}

}  // namespace lri::build
