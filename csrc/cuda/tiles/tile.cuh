// Where a block and a thread stand in the volume, and their loads and stores.
#pragma once

#include "cuda/device.cuh"
#include "cuda/tiles/args.cuh"

namespace lri::cuda::tiles {

// A position in a tile or in the slab.
struct Point {
  int d, h, w;
};

// The place of one of a thread's two outputs. Where each warp has a tile of its own, the lanes are its
// threads.
LRI_DEVICE Point own_point(const Args& a, int which) {
  const Tiling& tiling = a.tiling;
  const int thread = opaque(threadIdx.x) & tiling.thread_mask, d = thread * tiling.per_plane >> 16;
  const int in_plane = thread - d * tiling.plane, pair = in_plane * tiling.per_row >> 16;
  return {d, 2 * pair + which, in_plane - pair * tiling.size[2]};
}

// The offset of an output's first tap in the shared tile. A thread past the tile's end reads its last plane.
LRI_DEVICE int tile_offset(const Args& a, Point at) {
  return (min(at.d, a.tiling.size[0] - 1) * a.p.stride[0] * a.tiling.extent[1] + at.h * a.p.stride[1]) *
             a.tiling.pitch +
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

  // The voxel's weight in a sum over space.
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
    const Tiling& tiling = a.tiling;
    const int w = split(index, a.slab.tiles(2, tiling)), h = split(index, a.slab.tiles(1, tiling)),
              d = split(index, a.slab.tiles(0, tiling));
    return {{a, int(index), {d * tiling.size[0], h * tiling.size[1], w * tiling.size[2]}}};
  }
  LRI_DEVICE Voxel voxel(Point p) const { return {a, slab_sample, {at.d + p.d, at.h + p.h, at.w + p.w}}; }
  LRI_DEVICE Voxel own(int which) const {
    Point point = own_point(a, which);
    if (point.d >= a.tiling.size[0]) point.d = a.slab.size[0];
    return voxel(point);
  }

  // Whether the mask touches it. Every thread of the block must ask.
  template <class T>
  LRI_DEVICE bool live() const {
    return !a.p.masked || __syncthreads_or(own(0).mask<T>() != 0 || own(1).mask<T>() != 0);
  }

  // Calls f(offset in the shared tile, whether it is inside the input, offset there) for the tile and its
  // halo. Threads share out a plane, so that their accesses are coalesced, and each goes down through all
  // planes.
  template <class F>
  LRI_DEVICE void each_input(int64_t channel, int thread, int threads, F&& f) const {
    const int* extent = a.tiling.extent;
    const int64_t plane = int64_t(a.p.in[1]) * a.p.in[2];
#pragma unroll 1
    for (unsigned item = opaque(thread); item < unsigned(extent[1] * extent[2]); item += threads) {
      unsigned h = item;
      const int w = split(h, extent[2]), y = first_tap(1) + h, x = first_tap(2) + w;
      const unsigned planes = y >= 0 && y < a.p.in[1] && x >= 0 && x < a.p.in[2] ? a.p.in[0] : 0;
      int64_t from = (input_map(channel) * a.p.in[0] + first_tap(0)) * plane + int64_t(y) * a.p.in[2] + x;
      int to = h * a.tiling.pitch + w;
#pragma unroll 2
      for (int z = first_tap(0), end = z + extent[0]; z < end;
           ++z, from += plane, to += extent[1] * a.tiling.pitch)
        f(to, unsigned(z) < planes, from);
    }
  }

  template <class T>
  LRI_DEVICE void load_input(int64_t channel, T* tile, int thread, int threads) const {
    const auto copy = [&](Dtype dtype) {
      each_input(channel, thread, threads, [&](int to, bool inside, int64_t from) {
        tile[to] = inside ? load<T>(a.b.input, from, dtype) : T(0);
      });
    };
    sizeof(T) == 4 && a.p.dtype == Dtype::kFloat32 ? copy(Dtype::kFloat32) : copy(a.p.dtype);
  }
};

// What the backward pass stashes for one filter at one voxel of the slab.
template <class T>
LRI_DEVICE Quad<T>* stashed(const Args& a, void* buffer, int64_t filter, int64_t voxel) {
  return static_cast<Quad<T>*>(buffer) + (filter * a.slab.voxels() + voxel) * (a.basis_entries / 4);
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

}  // namespace lri::cuda::tiles
