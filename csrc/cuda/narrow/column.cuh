// The loop over a warp's tiles, and loads of tensors whose type is known only at run time.
#pragma once

#include "cuda/arch/any_half.cuh"
#include "cuda/arch/pairs.cuh"
#include "cuda/narrow/plan.h"

#define LRI_NARROW_KERNEL __global__ void __launch_bounds__(kThreads, kResidentBlocks)

namespace lri::cuda::narrow {

// All warps of a block make the same number of calls.
template <class F>
LRI_DEVICE void each_tile(const Args& a, F&& f) {
  const Tiling& tiling = a.tiling;
  LRI_ROLLED
  for (uint32_t first = own_sharer(tiling) * kWarps; first < tiling.count; first += tiling.sharers * kWarps) {
    const uint32_t index = first + ptx::uniform(warp());
    uint32_t along_d = min(index, tiling.count - 1);
    const uint32_t column = split(along_d, tiling.columns);
    uint32_t sample = tiling.first_column + column;
    const int w = kSide * split(sample, uint32_t(a.across[1])),
              h = kSide * split(sample, uint32_t(a.across[0]));
    const int d = along_d * tiling.planes;
    f(Tile{column, int(sample), d, h, w, index < tiling.count ? min(tiling.planes, a.p.out[0] - d) : 0});
  }
}

// The index of a tile's first output in one map of a tensor on the output's grid.
LRI_DEVICE int64_t first_output(const Args& a, const Tile& tile, int64_t map) {
  return map * a.out_volume + (tile.d * a.out_plane + tile.h * a.p.out[2] + tile.w);
}

LRI_DEVICE const char* element(const Source& source, int64_t index) {
  return source.data + index * source.bytes;
}

// A distance of `count` times a constant, in elements. An address then takes one instruction.
struct Offset {
  int count, times = 1;
};

// Loading and widening are apart, so that other work can hide the latency between them. Element k lies at
// offset(k) from the first. Where bit k of `wanted` is clear, to[k] stays as it is.
template <bool kMayBeBytes = true, int kCount, class F>
LRI_DEVICE void load_bits(const Source& source, const char* first, uint32_t wanted, uint32_t (&to)[kCount],
                          F&& offset) {
  const auto of_type = [&](auto value) {
    const uint32_t own = opaque(wanted);
    auto* const start = reinterpret_cast<const decltype(value)*>(first);
    LRI_UNROLL
    for (int k = 0; k < kCount; ++k) {
      auto* const place = k ? ptx::moved(start, offset(k).count, offset(k).times * sizeof value) : start;
      if (own >> k & 1) to[k] = __ldg(place);
    }
  };
  // Compared with three values, the size would get a jump table.
  if (source.bytes > 2) return of_type(uint32_t());
  source.bytes > 1 || !kMayBeBytes ? of_type(uint16_t()) : of_type(uint8_t());
}

// To the bits of float32.
template <int kCount>
LRI_DEVICE void widen(const Source& source, uint32_t (&values)[kCount]) {
  if (source.bytes == 4) return;
  LRI_UNROLL
  for (uint32_t& value : values)
    value =
        bits_of(source.bytes == 1 ? (value ? 1.0f : 0.0f) : widened(AnyHalf{uint16_t(value)}, source.brain));
}

LRI_DEVICE Quad<float> load_quad(const void* place) {
  return from_bits<Quad<float>>(__ldg(static_cast<const int4*>(place)));
}

LRI_DEVICE Piece piece_of(const Args& a, int index) {
  return from_bits<Piece>(__ldg(reinterpret_cast<const int4*>(a.piece_list) + index));
}

// The sum over the lanes that have the same `lane_pair`.
LRI_DEVICE float sum_over_rows(float value) {
  LRI_UNROLL
  for (int distance = 4; distance < kWarp; distance *= 2)
    value += __shfl_xor_sync(0xffffffffu, value, distance);
  return value;
}

}  // namespace lri::cuda::narrow
