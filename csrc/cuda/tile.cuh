// Where a block and a thread stand in the volume, and their loads and stores.
#pragma once

#include <cuda_bf16.h>
#include <cuda_fp16.h>

#include "common/arithmetic.h"
#include "cuda/launch.cuh"

#define LRI_DEVICE __device__ __forceinline__
// Two blocks on a multiprocessor cap a float32 kernel at 128 registers.
#define LRI_KERNEL(T) __global__ void __launch_bounds__(kBlock, sizeof(T) == 4 ? 2 : 1)
#ifndef LRI_SHARED_MEMORY
#define LRI_SHARED_MEMORY(name) extern __shared__ int4 name[]
#endif

namespace lri::cuda {

template <class T>
struct alignas(16) Quad {
  T v[4];
};

// Hides where a value comes from. What depends on it is then computed where it is needed, rather than ahead
// of the main loop, where it would take the registers that the responses need.
template <class I>
LRI_DEVICE I fresh(I value) {
  asm volatile("" : "+r"(value));
  return value;
}

LRI_DEVICE int lane() { return fresh(threadIdx.x) % kWarp; }
LRI_DEVICE int warp() { return fresh(threadIdx.x) / kWarp; }

// Takes the lowest digit, in base `count`, off an index.
template <class I, class Count>
LRI_DEVICE Count split(I& index, Count count) {
  count = fresh(count);
  const Count digit = Count(index % count);
  index /= count;
  return digit;
}

// The sum over groups of kLanes lanes, in a fixed order, in every lane.
template <int kLanes = kWarp, class T>
LRI_DEVICE T warp_sum(T value) {
#pragma unroll
  for (int distance = kLanes / 2; distance > 0; distance /= 2)
    value += __shfl_xor_sync(0xffffffffu, value, distance);
  return value;
}

// The type of the maps is a run-time choice: they are touched once, outside every main loop.
template <class T>
LRI_DEVICE T load(const void* map, int64_t at, Dtype dtype) {
  if constexpr (sizeof(T) == 4) {
    if (dtype == Dtype::kFloat16) return __half2float(static_cast<const __half*>(map)[at]);
    if (dtype == Dtype::kBFloat16) return __bfloat162float(static_cast<const __nv_bfloat16*>(map)[at]);
  }
  return static_cast<const T*>(map)[at];
}

template <class T>
LRI_DEVICE void store(void* map, int64_t at, Dtype dtype, T value) {
  if (sizeof(T) == 4 && dtype == Dtype::kFloat16) {
    static_cast<__half*>(map)[at] = __float2half_rn(float(value));
  } else if (sizeof(T) == 4 && dtype == Dtype::kBFloat16) {
    static_cast<__nv_bfloat16*>(map)[at] = __float2bfloat16_rn(float(value));
  } else {
    static_cast<T*>(map)[at] = value;
  }
}

// A position in a tile or in the box.
struct Point {
  int d, h, w;
};

// A thread's two outputs lie on adjacent rows. With a row pitch of 4 mod 8, a warp then reads 32 banks.
LRI_DEVICE Point own_point(const Args& a, int which) {
  return {warp() & (a.tiling.planes - 1), lane() / kPatch * 2 + which, lane() % kPatch};
}

// Of an output's first tap, in the shared tile.
LRI_DEVICE int tile_offset(const Args& a, Point at) {
  return (at.d * a.p.stride[0] * a.tiling.extent[1] + at.h * a.p.stride[1]) * a.tiling.pitch +
         at.w * a.p.stride[2];
}

struct Voxel {
  const Args& a;
  int box_sample;
  Point at;  // in the box

  LRI_DEVICE bool valid() const {
    return at.d < a.box.size[0] && at.h < a.box.size[1] && at.w < a.box.size[2];
  }
  LRI_DEVICE int64_t sample() const { return a.box.first_sample + box_sample; }
  LRI_DEVICE int64_t in_box() const {
    return ((int64_t(box_sample) * a.box.size[0] + at.d) * a.box.size[1] + at.h) * a.box.size[2] + at.w;
  }
  LRI_DEVICE int64_t in_map(int64_t map) const {
    return ((map * a.p.out[0] + a.box.origin[0] + at.d) * a.p.out[1] + a.box.origin[1] + at.h) * a.p.out[2] +
           a.box.origin[2] + at.w;
  }
  LRI_DEVICE int64_t in_output(int64_t channel) const {
    return in_map(sample() * a.p.out_channels() + channel);
  }

  // The input coordinate of its first tap.
  LRI_DEVICE int first_tap(int axis) const {
    const int position = a.box.origin[axis] + (axis == 0 ? at.d : axis == 1 ? at.h : at.w);
    return position * a.p.stride[axis] - a.p.padding[axis];
  }
  LRI_DEVICE int64_t input_map(int64_t channel) const {
    return sample() * a.p.groups * a.p.channels + channel;
  }

  // In a sum over space.
  template <class T>
  LRI_DEVICE T weight() const {
    if (!valid() || !a.p.masked) return T(valid());
    return a.b.boolean_mask ? T(static_cast<const uint8_t*>(a.b.mask)[in_map(sample())])
                            : static_cast<const T*>(a.b.mask)[in_map(sample())];
  }
};

// A tile is known by its first voxel.
struct Tile : Voxel {
  LRI_DEVICE static Tile number(const Args& a, unsigned index) {
    const int planes = a.tiling.planes;
    const int w = split(index, a.box.tiles(2, planes)), h = split(index, a.box.tiles(1, planes)),
              d = split(index, a.box.tiles(0, planes));
    return {{a, int(index), {d * planes, h * kPatch, w * kPatch}}};
  }
  LRI_DEVICE Voxel voxel(Point p) const { return {a, box_sample, {at.d + p.d, at.h + p.h, at.w + p.w}}; }
  LRI_DEVICE Voxel own(int which) const { return voxel(own_point(a, which)); }

  // Whether the mask touches it. Every thread of the block must ask.
  template <class T>
  LRI_DEVICE bool live() const {
    return !a.p.masked || __syncthreads_or(own(0).weight<T>() != 0 || own(1).weight<T>() != 0);
  }

  // Calls f(offset in the shared tile, offset in the input or -1 outside it) for the tile and its halo.
  // Sixteen threads take a row, so that their accesses are coalesced.
  template <class F>
  LRI_DEVICE void each_input(int64_t channel, int thread, int threads, F&& f) const {
    const int* extent = a.tiling.extent;
    thread = fresh(thread);
    int d = 0, h = thread / 16;
#pragma unroll 1
    for (int row = thread / 16; row < extent[0] * extent[1]; row += threads / 16, h += threads / 16) {
      for (; h >= extent[1]; h -= extent[1]) ++d;
      const int z = first_tap(0) + d, y = first_tap(1) + h;
      const bool inside = z >= 0 && z < a.p.in[0] && y >= 0 && y < a.p.in[1];
      const int64_t line = ((input_map(channel) * a.p.in[0] + z) * a.p.in[1] + y) * a.p.in[2];
#pragma unroll 1
      for (int w = thread % 16; w < extent[2]; w += 16) {
        const int x = first_tap(2) + w;
        f(row * a.tiling.pitch + w, inside && x >= 0 && x < a.p.in[2] ? line + x : -1);
      }
    }
  }

  template <class T>
  LRI_DEVICE void load_input(int64_t channel, T* tile, int thread, int threads) const {
    each_input(channel, thread, threads, [&](int to, int64_t from) {
      tile[to] = from < 0 ? T(0) : load<T>(a.b.input, from, a.p.dtype);
    });
  }
};

// One filter's staged values: quad q of voxel v is at [q * box.voxels() + v].
template <class T>
LRI_DEVICE Quad<T>* staged(const Args& a, void* buffer, int64_t filter) {
  return static_cast<Quad<T>*>(buffer) + filter * (padded(a.p.responses()) / 4) * a.box.voxels();
}

// Copies a row of responses between registers and quads that lie `pitch` apart.
template <class Shape, class T, class Pitch>
LRI_DEVICE void read_row(Shape shape, const Quad<T>* quads, Pitch pitch, T* row) {
  Quad<T> quad;
  shape.each([&](Term t) {
    if (t.entry >= shape.responses()) return;
    if (t.entry % 4 == 0) quad = quads[t.entry / 4 * pitch];
    row[t.entry] = quad.v[t.entry % 4];
  });
}

template <class Shape, class T, class Pitch>
LRI_DEVICE void write_row(Shape shape, const T* row, Quad<T>* quads, Pitch pitch) {
  Quad<T> quad = {};
  shape.each([&](Term t) {
    if (t.entry >= shape.responses()) return;
    quad.v[t.entry % 4] = row[t.entry];
    if (t.entry % 4 == 3 || t.entry == shape.responses() - 1) quads[t.entry / 4 * pitch] = quad;
  });
}

}  // namespace lri::cuda
