// Takes the place of the CUDA runtime under nvcc's own objects: an H100, or an A100, that interprets each
// launch on the host.
#include <cuda_runtime_api.h>

#include <cstring>
#include <numeric>
#include <sstream>

#include "warp.h"

namespace sass {
namespace {

constexpr bool kHopper = LRI_ARCHITECTURE == 90;
constexpr int kProcessors = kHopper ? 132 : 108, kSharedLimit = (kHopper ? 227 : 163) << 10;
constexpr int kReservedShared = kHopper ? 1024 : 0;  // bytes before those of the kernel
constexpr int kStackPointerAt = 0x28, kArgumentsAt = kHopper ? 0x210 : 0x160;  // in the bank of constants

struct Kernel {
  std::string listing;
  int constant_bytes;
  std::vector<Instruction> program;
};

std::map<const void*, std::string>& names() {  // filled while the module loads
  static std::map<const void*, std::string> map;
  return map;
}
std::map<std::string, Kernel> kernels;
std::ostringstream launches;
int64_t budget = INT64_MAX;

void run_block(const std::vector<Instruction>& program, Block& block, int threads) {
  std::vector<Warp> warps;
  for (int index = 0; index < threads / kLanes; ++index) warps.emplace_back(block, index);
  for (bool alive = true; alive;) {
    alive = false, block.vote_result = block.votes, block.votes = false;
    for (Warp& warp : warps) {
      warp.run(program);
      alive |= warp.alive != 0;
    }
  }
}

// Blocks run in a scattered order until the budget is spent, so those that ran stand for all.
void launch(const cudaLaunchConfig_t& config, const std::string& name, const void* argument) {
  Kernel& kernel = kernels.at(name);
  if (kernel.program.empty()) kernel.program = read_listing(kernel.listing);
  std::vector<uint8_t> constants(std::max(kernel.constant_bytes, kArgumentsAt));
  std::memcpy(&constants[0], &config.blockDim, sizeof(dim3));
  std::memcpy(&constants[sizeof(dim3)], &config.gridDim, sizeof(dim3));
  std::memcpy(&constants[kStackPointerAt], &kLocalBytes, sizeof kLocalBytes);
  std::memcpy(&constants[kArgumentsAt], argument, constants.size() - kArgumentsAt);
  const int64_t blocks = config.gridDim.x;
  int64_t step = blocks * 0.618, ran = 0;
  Counts counts;
  while (std::gcd(step, blocks) != 1) ++step;
  for (; ran < blocks && counts.instructions < budget; ++ran) {
    Block block{uint32_t((blocks / 3 + ran * step) % blocks), constants, {}, counts};
    block.shared.assign(kReservedShared + config.dynamicSmemBytes, 0xff);
    run_block(kernel.program, block, config.blockDim.x);
  }
  const double scale = 32.0 * blocks / std::max<int64_t>(ran, 1);  // lanes, and bytes of a sector
  launches << name << ' ' << blocks << ' ' << config.blockDim.x << ' ' << config.dynamicSmemBytes << ' '
           << ran;
  constexpr int kWordBytes = 4;
  for (int64_t count : {counts.instructions, counts.sectors, counts.packed, counts.products,
                        kWordBytes * counts.shared_cycles, kWordBytes * counts.conflicts})
    launches << ' ' << int64_t(scale * count);
  launches << '\n';
}

}  // namespace
}  // namespace sass

#define EXPORTED __attribute__((visibility("default")))

extern "C" {

EXPORTED void sass_define(const char* name, const char* listing, int constant_bytes) {
  sass::kernels[name] = {listing, constant_bytes, {}};
}

// The most instructions of a warp that one launch may take.
EXPORTED void sass_set_budget(int64_t instructions) { sass::budget = instructions; }

// A line for each launch since the last call.
EXPORTED const char* sass_take_launches() {
  static std::string text;
  text = sass::launches.str();
  sass::launches.str("");
  return text.c_str();
}

cudaError_t cudaLaunchKernelExC(const cudaLaunchConfig_t* config, const void* kernel, void** arguments) {
  sass::launch(*config, sass::names().at(kernel), arguments[0]);
  return cudaSuccess;
}
cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int) {
  const std::map<cudaDeviceAttr, int> values{{cudaDevAttrMultiProcessorCount, sass::kProcessors},
                                             {cudaDevAttrMaxSharedMemoryPerBlockOptin, sass::kSharedLimit},
                                             {cudaDevAttrComputeCapabilityMajor, LRI_ARCHITECTURE / 10},
                                             {cudaDevAttrComputeCapabilityMinor, 0}};
  *value = values.at(attribute);
  return cudaSuccess;
}
cudaError_t cudaMemsetAsync(void* data, int value, size_t bytes, cudaStream_t) {
  return std::memset(data, value, bytes), cudaSuccess;
}
cudaError_t cudaGetDeviceCount(int* count) { return *count = 1, cudaSuccess; }
cudaError_t cudaSetDevice(int) { return cudaSuccess; }
cudaError_t cudaGetLastError() { return cudaSuccess; }
const char* cudaGetErrorString(cudaError_t) { return "not supported"; }
cudaError_t cudaFuncGetAttributes(cudaFuncAttributes*, const void*) { return cudaSuccess; }
cudaError_t cudaFuncSetAttribute(const void*, cudaFuncAttribute, int) { return cudaSuccess; }

// What nvcc's generated code calls. The last four serve launches in angle brackets, which the project has
// none of.
void** __cudaRegisterFatBinary(void*) { return nullptr; }
void __cudaRegisterFatBinaryEnd(void**) {}
void __cudaUnregisterFatBinary(void**) {}
void __cudaRegisterFunction(void**, const char* kernel, char*, const char* name, ...) {
  sass::names()[kernel] = name;
}
cudaError_t __cudaPopCallConfiguration(...) { return cudaErrorNotSupported; }
cudaError_t __cudaGetKernel(...) { return cudaErrorNotSupported; }
cudaError_t __cudaLaunchKernel(...) { return cudaErrorNotSupported; }
cudaError_t cudaLaunchKernel(const void*, dim3, dim3, void**, size_t, cudaStream_t) {
  return cudaErrorNotSupported;
}
}
