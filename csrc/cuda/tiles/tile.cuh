// Where a block and a thread stand in the volume, and their loads and stores.
#pragma once

#include "cuda/device.cuh"
#include "cuda/tiles/args.cuh"

namespace lri::cuda {

// A position in a tile or in the slab.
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
  int slab_sample;
  Point at;  // in the slab

  LRI_DEVICE bool valid() const {
    return at.d < a.slab.size[0] && at.h < a.slab.size[1] && at.w < a.slab.size[2];
  }
  LRI_DEVICE int64_t sample() const { return a.slab.first_sample + slab_sample; }
  LRI_DEVICE int64_t in_slab() const {
    return ((int64_t(slab_sample) * a.slab.size[0] + at.d) * a.slab.size[1] + at.h) * a.slab.size[2] + at.w;
  }
  LRI_DEVICE int64_t in_map(int64_t map) const {
    return ((map * a.p.out[0] + a.slab.origin[0] + at.d) * a.p.out[1] + a.slab.origin[1] + at.h) *
               a.p.out[2] +
           a.slab.origin[2] + at.w;
  }
  LRI_DEVICE int64_t in_output(int64_t channel) const {
    return in_map(sample() * a.p.out_channels() + channel);
  }

  // The input coordinate of its first tap.
  LRI_DEVICE int first_tap(int axis) const {
    const int position = a.slab.origin[axis] + (axis == 0 ? at.d : axis == 1 ? at.h : at.w);
    return position * a.p.stride[axis] - a.p.padding[axis];
  }
  LRI_DEVICE int64_t input_map(int64_t channel) const {
    return sample() * a.p.groups * a.p.channels + channel;
  }

  // Its share in a sum over space.
  template <class T>
  LRI_DEVICE T mask() const {
    if (!valid() || !a.p.masked) return T(valid());
    return a.b.boolean_mask ? T(static_cast<const uint8_t*>(a.b.mask)[in_map(sample())])
                            : static_cast<const T*>(a.b.mask)[in_map(sample())];
  }
};

// A tile is known by its first voxel.
struct Tile : Voxel {
  LRI_DEVICE static Tile number(const Args& a, unsigned index) {
    const int planes = a.tiling.planes;
    const int w = split(index, a.slab.tiles(2, planes)), h = split(index, a.slab.tiles(1, planes)),
              d = split(index, a.slab.tiles(0, planes));
    return {{a, int(index), {d * planes, h * kPatch, w * kPatch}}};
  }
  LRI_DEVICE Voxel voxel(Point p) const { return {a, slab_sample, {at.d + p.d, at.h + p.h, at.w + p.w}}; }
  LRI_DEVICE Voxel own(int which) const { return voxel(own_point(a, which)); }

  // Whether the mask touches it. Every thread of the block must ask.
  template <class T>
  LRI_DEVICE bool live() const {
    return !a.p.masked || __syncthreads_or(own(0).mask<T>() != 0 || own(1).mask<T>() != 0);
  }

  // Calls f(offset in the shared tile, offset in the input or -1 outside it) for the tile and its halo.
  // Sixteen threads take a row, so that their accesses are coalesced.
  template <class F>
  LRI_DEVICE void each_input(int64_t channel, int thread, int threads, F&& f) const {
    const int* extent = a.tiling.extent;
    thread = opaque(thread);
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

// One filter's stashed values: quad q of voxel v is at [q * slab.voxels() + v].
template <class T>
LRI_DEVICE Quad<T>* stashed(const Args& a, void* buffer, int64_t filter) {
  return static_cast<Quad<T>*>(buffer) + filter * (padded(a.p.responses()) / 4) * a.slab.voxels();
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
