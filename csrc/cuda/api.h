// What the binding asks of a CUDA device. Nothing here needs a CUDA header.
#pragma once

#include "common/pass.h"

namespace lri::cuda {

constexpr int kWarp = 32, kBlock = 256;

// The fields that the hardware decides. The others are left at zero.
Device describe(int index);

// Empty if the kernels can run on the device.
std::string why_unusable(int index);

}  // namespace lri::cuda
