// The mixed passes on the CPU. Each SIMD lane is a filter.
//
// A task is one block of filters in one slab of a sample. It moves through the slab a plane at a time, and
// keeps the few planes that a window spans in a ring, so that the maps never leave the caches:
//
//   forward    input -> mixed maps -> responses -> output
//   backward   input -> mixed maps -> responses -> their gradient -> the maps' gradient -> two products
//
// Forward, the slabs tile the output. Backward they tile the input, so no two write the same gradient.
#pragma once

#include <string>

#include "common/mixing.h"
#include "common/ranges.h"

namespace lri::cpu::mixed {

constexpr int kChunk = 192;  // voxels of one product

struct Slab {
  int64_t sample, group;
  Range own[3];
};

struct Cut {
  int side[3], count[3];
  // The workers form teams. A team takes a slab, and its members share out the blocks of filters.
  int teams, members;

  int64_t slabs(const MixedProblem& p) const { return p.batch * p.groups * count[0] * count[1] * count[2]; }
  Slab slab(const MixedProblem& p, const int* grid, int64_t index) const {
    Slab slab;
    for (int a = 2; a >= 0; index /= count[a--]) {
      const int64_t first = index % count[a] * side[a];
      slab.own[a] = Range::within(first, first + side[a], grid[a]);
    }
    slab.group = index % p.groups, slab.sample = index / p.groups;
    return slab;
  }
};

// The largest grids of a task's two rings: the planes that each keeps, and their size.
struct Rings {
  int maps[3], grads[3];

  Rings(const MixedProblem& p, const int* side, bool backward) {
    for (int a = 0; a < 3; ++a) {
      grads[a] = backward ? most_readers(p, a, side[a]) : side[a];
      maps[a] = most_read(p, a, grads[a]);
    }
    maps[0] = most_read(p, 0, 1), grads[0] = backward ? most_readers(p, 0, 1) : 0;
  }
};

struct Plan {
  MixedProblem problem;
  int vector_bytes;
  int lanes, blocks;  // the filters in a block, and the blocks in a group
  Cut cut;
};

// Whether the smallest slab's maps fit in the scratch memory.
bool fits(const MixedProblem& problem);
Plan make_plan(const MixedProblem& problem, Direction direction, int vector_bytes, int threads,
               const Resources& resources);

// forward.simd.cpp and backward.simd.cpp define these for each variant.
template <class Variant>
void forward(const Plan& plan, const MixedBuffers& buffers, Arena& arena);
template <class Variant>
void backward(const Plan& plan, const MixedBuffers& buffers, Arena& arena);

}  // namespace lri::cpu::mixed
