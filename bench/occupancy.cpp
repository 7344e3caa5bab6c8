// Prints a kernel's threads, shared memory and resident blocks, from the real plan and NVIDIA's own
// calculator.
#include <cuda_occupancy.h>

#include <cstdio>
#include <cstdlib>
#include <string>

#include "cuda/tiling.h"

int main(int, char** argv) {
  using namespace lri::cuda;
  const std::string kernel = *++argv;
  const auto next = [&] { return std::atoi(*++argv); };
  const int architecture = next(), registers = next();
  lri::Problem p{};
  p.kind = next() ? lri::Kind::kGroup : lri::Kind::kSteered;
  p.moments = next(), p.channels = next(), p.filters = next(), p.degree = next(), p.cosets = next(),
  p.taps = next();
  const int size = next(), stride = next(), out = next();
  for (int a = 0; a < 3; ++a) p.kernel[a] = size, p.stride[a] = stride, p.dilation[a] = 1, p.out[a] = out;

  cudaOccDeviceProp device;
  device.computeMajor = architecture / 10, device.computeMinor = architecture % 10;
  device.maxThreadsPerBlock = 1024, device.maxThreadsPerMultiprocessor = 2048, device.warpSize = kWarp;
  device.regsPerBlock = device.regsPerMultiprocessor = 65536;
  device.sharedMemPerBlock = 48 << 10, device.reservedSharedMemPerBlock = 1 << 10, device.numSms = 1;
  device.sharedMemPerMultiprocessor = (architecture == 80 ? 164 : 228) << 10;
  device.sharedMemPerBlockOptin = device.sharedMemPerMultiprocessor - device.reservedSharedMemPerBlock;

  const Plan plan = choose_tiles(p, int(device.sharedMemPerBlockOptin));
  int threads = kernel == "weight_gradient_narrow" ? kBlock : kWarp * plan.tall.planes;
  size_t shared = shared_bytes(p, plan.tall, 1);
  if (kernel == "steering_gradient") threads = kBlock, shared = 0;
  if (kernel.find("wide") != kernel.npos) {
    threads = kWarp * plan.warps;
    shared = shared_bytes(p, plan.flat, plan.warps, kernel == "respond_wide" ? plan.warps : kMomentChannels);
  }

  cudaOccFuncAttributes function;
  function.maxThreadsPerBlock = kBlock, function.numRegs = registers, function.numBlockBarriers = 1;
  function.shmemLimitConfig = FUNC_SHMEM_LIMIT_OPTIN, function.maxDynamicSharedSizeBytes = plan.shared_limit;
  const cudaOccDeviceState state;
  cudaOccResult result;
  if (cudaOccMaxActiveBlocksPerMultiprocessor(&result, &device, &function, &state, threads, shared)) return 1;
  std::printf("%d %zu %d\n", threads, shared, result.activeBlocksPerMultiprocessor);
}
