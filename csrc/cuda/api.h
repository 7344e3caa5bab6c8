// What the binding sees of the CUDA kernels. Nothing here needs a CUDA header.
#pragma once

#include <string>

#include "common/problem.h"

namespace lri::cuda {

// A block's outputs are `planes` patches of 8 x 8, and its input is held in shared memory with their halo.
struct Tiling {
  int planes;         // a power of two
  int extent[3];      // of the input tile
  int pitch, values;  // values in a row of it, and in all of it
};

enum class Path {
  kNarrow,   // each filter's folded kernel
  kWide,     // shell moments, then a mix
  kGeneral,  // no tile fits, or the degree has no unrolled kernel
};

struct Plan {
  Problem problem;
  int device;
  int processors, shared_limit;
  int64_t stage_bytes;  // most that the backward pass holds of the responses' gradient
  Path path;
  std::string why_general;
  Tiling tall;  // one channel, a plane for each warp
  Tiling flat;  // one plane, a channel for each warp
  int warps;    // of a block on the wide path
};

Plan make_plan(const Problem& problem, int device, int64_t stage_bytes);

// Both return the bytes of workspace that they use, and launch nothing while Buffers::workspace is null.
size_t forward(const Plan& plan, const Buffers& buffers, void* stream);
size_t backward(const Plan& plan, const Buffers& buffers, void* stream);

void sparse_product(const SparseProduct& product, int device, void* stream);

// Empty if the kernels can run on the device.
std::string why_unusable(int device);

}  // namespace lri::cuda
