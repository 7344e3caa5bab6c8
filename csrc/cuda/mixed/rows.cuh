// The struct that the mixed passes' kernels take, and where a block and a thread stand in a slab.
#pragma once

#include "cuda/arch/any_half.cuh"
#include "cuda/mixed/plan.h"

namespace lri::cuda::mixed {

// Maps in scratch memory. The cell of zeros follows the largest slab.
struct Maps {
  void* data;
  uint32_t voxel, zeros;  // in elements: the size of one voxel, and the offset of that cell
};

// Divides numbers below 2^31 by a multiplication.
struct Divisor {
  uint32_t value, factor, shift;

  static Divisor of(int64_t value) {
    uint32_t shift = 31;
    while (int64_t(1) << (shift - 31) < value) ++shift;
    return {uint32_t(value), uint32_t(ceil_div<uint64_t>(uint64_t(1) << shift, std::max<int64_t>(value, 1))),
            shift};
  }
  // Takes the lowest digit, in this base, off an index.
  LRI_DEVICE int split(uint32_t& index) const {
    const uint32_t whole = index;
    index = uint64_t(index) * factor >> shift;
    return whole - index * value;
  }
};

struct Args {
  MixedProblem p;
  MixedBuffers b;
  Layout shared;
  Slab slab;
  int blocks;  // of filters, in a group
  Maps source, target;
  Reach reach[3];  // from the slab's first voxel
  int own[3];      // the voxels that the launch covers: outputs, or for `stencil_backward` inputs
  int tile[3], tiles[3];
  Divisor digits[5];      // of a block's number: its filters, its tile along W, H and D, and its sample
  int64_t volume;         // of one output map
  bool respond;           // whether the kernel needs the responses themselves
  const float* headroom;  // what each filter's maps have been divided by, or null: see matrix.cu
  // A row for each tile of a sample, which a later launch adds in order: of `sums`, or of the coefficients'
  // gradient.
  void* partials;
};

template <class S>
struct Lanes {
  using Stored = S;
  using Value = float;
  using Number = Value;
  bool bfloat;  // which of its two types an AnyHalf is

  LRI_INLINE Value load(const S* cell, int map) const { return widen(cell[map * kFilters]); }
  LRI_INLINE Value widen(S value) const {
    if constexpr (std::is_same_v<S, AnyHalf>) {
      return widened(value, bfloat);
    } else if constexpr (std::is_same_v<S, __nv_bfloat16>) {
      return __bfloat162float(value);
    } else {
      return Value(value);
    }
  }
  LRI_DEVICE void store(S* cell, int map, Value value) const {
    if constexpr (sizeof(S) == 2) {
      const bool to_bfloat = std::is_same_v<S, AnyHalf> ? bfloat : std::is_same_v<S, __nv_bfloat16>;
      cuda::store(cell, map * kFilters, to_bfloat ? Dtype::kBFloat16 : Dtype::kFloat16, value);
    } else {
      cell[map * kFilters] = value;
    }
  }
};

// Hides how a global address was made, so that an offset from it takes one instruction.
template <class S>
LRI_DEVICE S* whole(S* address) {
#ifdef __CUDA_ARCH__
  asm("" : "+l"(address));
  __builtin_assume(__isGlobal(address));
#endif
  return address;
}

// Neighbouring lanes share a filter, so that they read the same steering rows.
LRI_DEVICE int own_filter() { return lane() / 2; }
LRI_DEVICE int own_row() { return warp() * 2 + lane() % 2; }

struct Tile {
  const Args& a;
  int block, first[3], sample, group;
  int number;  // in its sample

  LRI_DEVICE explicit Tile(const Args& a) : a(a) {
    uint32_t job = opaque(blockIdx.x);
    block = a.digits[0].split(job);
    const int w = a.digits[1].split(job), h = a.digits[2].split(job), d = a.digits[3].split(job);
    sample = a.digits[4].split(job), group = job;
    first[0] = d * a.tile[0], first[1] = h * a.tile[1], first[2] = w * a.tile[2];
    number = (d * a.tiles[1] + h) * a.tiles[2] + w;
  }

  LRI_DEVICE int length() const { return min(a.tile[2], a.own[2] - first[2]); }
  LRI_DEVICE int row_d(int row) const { return a.tile[0] == 1 ? 0 : a.tile[0] == 2 ? row / 8 : row / 4; }
  LRI_DEVICE int row_h(int row) const { return row & (a.tile[1] - 1); }
  LRI_DEVICE bool has(int row) const {
    return first[0] + row_d(row) < a.own[0] && first[1] + row_h(row) < a.own[1];
  }

  // Where a row starts in one map of the whole output.
  LRI_DEVICE int64_t in_map(int row) const {
    const Range* out = a.slab.out;
    return (int64_t(out[0].first + first[0] + row_d(row)) * a.p.out[1] + out[1].first + first[1] +
            row_h(row)) *
               a.p.out[2] +
           out[2].first + first[2];
  }

  // Where the thread's first cell lies in the target, whose cells have `maps` maps.
  LRI_DEVICE uint32_t target(int maps) const {
    const int row = own_row(), plane = (group * a.slab.samples + sample) * a.own[0] + first[0] + row_d(row);
    const uint32_t voxel = (plane * a.own[1] + first[1] + row_h(row)) * a.own[2] + first[2];
    return voxel * a.target.voxel + block * maps * kFilters + own_filter();
  }

  // Fills the tables. They are ready after the next barrier.
  template <class S>
  LRI_DEVICE View<Lanes<S>> view(bool slides, int maps) const {
    uint32_t *d = shared_at<uint32_t>(0), *h = shared_at<uint32_t>(a.shared.h_table),
             *w = shared_at<uint32_t>(a.shared.w_table);
    const int* taps = a.p.kernel;
    const uint32_t line = a.source.voxel * a.reach[2].size, plane = line * a.reach[1].size;
    Reach along = a.reach[2];
    along.start += int64_t(first[2]) * along.step;
    const int ends[2] = {a.tile[0] * taps[0], a.tile[1] * taps[1]};
#pragma unroll 1
    for (int i = threadIdx.x; i < ends[0]; i += kBlock) {
      const int z = a.reach[0].at(first[0] + i / taps[0], i % taps[0]);
      d[i] = offset_of(z < 0 ? z : (group * a.slab.samples + sample) * a.reach[0].size + z, plane);
    }
    // Other warps take the other tables.
#pragma unroll 1
    for (int i = threadIdx.x ^ 64; i < ends[1]; i += kBlock)
      h[i] = offset_of(a.reach[1].at(first[1] + i / taps[1], i % taps[1]), line);
#pragma unroll 1
    for (int i = threadIdx.x ^ 128; i < along.entries(slides, length(), taps[2]); i += kBlock) {
      w[i] = offset_of(a.respond ? along.entry(slides, i, taps[2]) : -1, a.source.voxel);
    }
    const S* cells = static_cast<const S*>(a.source.data) + block * maps * kFilters + own_filter();
    cells = whole(cells);
    return {{a.p.dtype == Dtype::kBFloat16}, cells, d + row_d(own_row()) * taps[0],
            h + row_h(own_row()) * taps[1],  w,     a.source.zeros};
  }
};

// A stencil that keeps many values gets all registers, and so one block on a multiprocessor.
#define LRI_STENCIL_KERNEL __global__ void __launch_bounds__(kBlock, Stencil::kState <= 48 ? 2 : 1)

// Calls f(a value of the maps' type, the stencil). The commonest stencil has code of its own for each half
// type.
template <class F>
void with_types(const MixedProblem& p, F&& f) {
  with_stencil<float>(p, [&](auto stencil) {
    if (p.dtype == Dtype::kFloat32) return f(0.0f, stencil);
    if constexpr (std::is_same_v<decltype(stencil), Box<3, 3, 3, 2>>) {
      p.dtype == Dtype::kFloat16 ? f(__half(), stencil) : f(__nv_bfloat16(), stencil);
    } else {
      f(AnyHalf(), stencil);
    }
  });
}

inline int64_t sample_tiles(const Args& a) { return int64_t(a.tiles[0]) * a.tiles[1] * a.tiles[2]; }
inline int64_t grid(const Args& a) { return sample_tiles(a) * a.slab.samples * a.p.groups * a.blocks; }

void forward(const Args& args, Launcher launch);
void pool_backward(const Args& args, Launcher launch);
void stencil_backward(const Args& args, Launcher launch);

// Between the layer's parameters and the products' matrix.
struct Matrix {
  MixedProblem p;
  MixedBuffers b;
  int blocks;         // of filters, in a group
  int cell;           // the entries of one input channel and one block of filters
  int parameters;     // the weights of one input channel and one filter
  Divisor digits[2];  // the input channels, and the blocks
  void* data;
  // For float16, and otherwise null: each filter's headroom, and the matrix divided by it.
  float* headroom;
  void* scaled;
  Maps source, target;   // `arrange` clears their cells of zeros
  const void* partials;  // the rows of the coefficients' gradient that `collect` adds up
  int rows;
  bool first;  // whether this is the first slab, before which the gradients hold nothing
};
void arrange(const Matrix& matrix, Launcher launch);
void collect(const Matrix& matrix, Launcher launch);

}  // namespace lri::cuda::mixed
