// The one struct that the tiled and the general kernels take, and their launchers.
#pragma once

#include "common/shapes.h"
#include "cuda/launch.cuh"
#include "cuda/tiles/tiling.h"

namespace lri::cuda::tiles {

// The part of the output that one launch covers.
struct Slab {
  int64_t first_sample;
  int samples, origin[3], size[3];

  LRI_INLINE int64_t voxels() const { return int64_t(samples) * size[0] * size[1] * size[2]; }
  LRI_INLINE int tiles(int axis, const Tiling& tiling) const {
    return ceil_div(size[axis], tiling.size[axis]);
  }
  LRI_INLINE unsigned sample_tiles(const Tiling& tiling) const {
    return unsigned(tiles(0, tiling)) * tiles(1, tiling) * tiles(2, tiling);
  }
};

struct Args {
  FoldedProblem p;
  FoldedBuffers b;
  Tiling tiling;
  Layout shared;
  Slab slab;
  // The pitches of the weights and the basis. As kernel arguments they take no registers.
  int entries, pair_weights, filter_weights, basis_entries, knot_weights;
  int warps;  // in a block of the moments passes
  // Blocks that share a sum each add to a row of their own, and a last launch adds the rows in order.
  double* partials;
  int slots;
  // The backward pass stashes these for one slab, as [filter, voxel, padded(responses)].
  void* grad_responses;
  void* grad_products;     // upstream gradient times signed response: what the steering rows' gradient sums
  int16_t* cosets;         // [filter, voxel]: the winner's
  bool backward, respond;  // the pass; whether it needs the responses themselves
  int colour[3], colours[3];  // input gradient: the tiles of one launch, whose halos don't overlap
};

// Two blocks on a multiprocessor cap a kernel at 128 registers, which hold 25 responses of two outputs.
#define LRI_TILE_KERNEL \
  __global__ void __launch_bounds__(kBlock, sizeof(T) == 4 && Shape::kResponses <= 25 ? 2 : 1)

template <class Shape>
constexpr bool kHasMoments = Shape::kSteerable && Shape::kDegree <= kMomentDegree;

template <class T, class Shape>
constexpr int kFilters = filter_block(Shape::kResponses, sizeof(T));

// Calls f(a value of the sums' type, the shape, whether the kernel is tiled). The tiled kernels are unrolled
// for each degree, and built for float32 sums alone.
template <class F>
void with_types(const Plan& plan, F&& f) {
  const FoldedProblem& p = plan.problem;
  if (plan.tiled)
    return with_shape<kUnrolledDegree>(p, [&](auto shape) { f(0.0f, shape, std::true_type()); });
  const auto general = [&](auto shape) {
    p.dtype == Dtype::kFloat64 ? f(0.0, shape, std::false_type()) : f(0.0f, shape, std::false_type());
  };
  p.family == Family::kFree ? with_shape<-1>(p, general) : general(AnyHarmonics{p.degree});
}

void respond_direct(const Plan& plan, Args args, Launcher launch);
void respond_moments(const Plan& plan, Args args, Launcher launch);
void weight_gradient_direct(const Plan& plan, Args args, Launcher launch);
void weight_gradient_moments(const Plan& plan, Args args, Launcher launch);
void input_gradient(const Plan& plan, Args args, Launcher launch);
void steering_gradient(Args args, Launcher launch);

}  // namespace lri::cuda::tiles
