// What a window shows of a plane of the input, and where. A kernel that fits a frame is seen whole, and any
// other piece by piece.
#pragma once

#include "cuda/narrow/column.cuh"

namespace lri::cuda::narrow {

// A lane loads values that lie below each other. The first comes from (h, w), and goes to this word.
struct Share {
  int h, w, rows, word;
};

// The planes that a tile's outputs read. Plane k is `top + k * step` of the input, which has those from
// `begin` to `end`.
struct Walk {
  int top, begin, end;
};

// What the first output reads of the window, from (y, x) on. Each tap has some rows, with a bit for each
// word.
struct Field {
  int y, x, rows;
  const int32_t* bits;
};

template <int kOwnStride, int kOwnTaps = kCrossedFrame>
struct Frame {
  static constexpr bool kWhole = true;
  static constexpr int kStride = kOwnStride, kTaps = kOwnTaps;  // the second is the most along D
  // The pitch keeps the lanes of a fold in different banks, and so does the choice of a load's two rows.
  static constexpr int kRows = kStride == 1 ? 12 : 16, kPitch = kStride == 1 ? 12 : 20;
  static constexpr int kLoadWidth = kWarp / 2, kApart = kStride == 1 ? 1 : 4;
  static constexpr int kLoads = kStride == 1 ? (kSide + kTaps) / 2 : kRows / 2;

  LRI_DEVICE Frame(const Args&, int) {}

  static LRI_INLINE constexpr int row(int load) { return load / kApart * 2 * kApart + load % kApart; }
  // How far apart the window's neighbours lie in the input.
  static LRI_DEVICE int step(const Args&) { return 1; }

  LRI_DEVICE Share share(const Args& a, const Tile& tile) const {
    const int x = lane() % kLoadWidth, y = lane() / kLoadWidth * kApart,
              span = (kSide - 1) * kStride + a.frame;
    // A lane past the pitch has nothing to show. It writes where nothing reads, in banks that the others
    // leave free.
    return {tile.h * kStride + a.first[0] + y, tile.w * kStride + a.first[1] + x, x < span ? span - y : 0,
            x < kPitch ? y * kPitch + x : kSpare + y * kSide + x - kPitch};
  }

  LRI_DEVICE int taps(const Args& a) const { return a.p.kernel[0]; }
  // With this many further taps on either side of the kernel.
  LRI_DEVICE Walk walk(const Args& a, const Tile& tile, int margin) const {
    const int top = tile.d * kStride - a.p.padding[0] - margin;
    return {top, max(0, -top), min((tile.planes - 1) * kStride + taps(a) + 2 * margin, a.p.in[0] - top)};
  }

  // The word of one of a point's images, for the first output.
  static LRI_DEVICE int image(int frame, bool low_h, bool low_w, int y, int x) {
    return (low_h ? kSide - 1 - y : frame - kSide + y) * kPitch + (low_w ? kSide - 1 - x : frame - kSide + x);
  }

  LRI_DEVICE Field field(const Args& a) const {
    return {(a.frame - a.p.kernel[1]) / 2, (a.frame - a.p.kernel[2]) / 2, a.p.kernel[1], a.field};
  }

 private:
  static constexpr int kSpare = 184;  // the first word past the rows and their list that is in bank 24
};

// The four images of a piece's points, side by side. The points lie a stride apart, as the outputs do, so the
// window skips the voxels between them, and the kernels see a stride of 1.
struct Patches {
  static constexpr bool kWhole = false;
  static constexpr int kStride = 1, kTaps = kPieceTaps;
  static constexpr int kRows = 2 * kSide - 1, kPitch = kWarp + kSide;
  static constexpr int kLoadWidth = kWarp, kApart = 0, kLoads = kRows;
  int index;
  Piece piece;

  LRI_DEVICE Patches(const Args& a, int index) : index(index), piece(piece_of(a, index)) {}

  static LRI_INLINE constexpr int row(int load) { return load; }
  static LRI_DEVICE int step(const Args& a) { return a.p.stride[0]; }

  LRI_DEVICE Share share(const Args& a, const Tile& tile) const {
    const auto first = [&](int axis, int output, int point, bool low) {
      const int side = a.p.kernel[axis];
      return (low ? (output + 1 - kSide) * step(a) + (side - 1) / 2 - point
                  : output * step(a) + side / 2 + point) -
             a.p.padding[axis];
    };
    const int x = lane() % kPatch, image = lane() / kPatch;
    return {first(1, tile.h, piece.y, image / 2), first(2, tile.w + x, piece.x, image % 2),
            x < kRows ? kRows : 0, lane()};
  }

  LRI_DEVICE int taps(const Args&) const { return piece.taps; }
  LRI_DEVICE Walk walk(const Args& a, const Tile& tile, int) const {
    const int top = tile.d * step(a) + piece.first_tap - a.p.padding[0];
    const auto reaching = [&](int plane) { return (plane - top + step(a) - 1) >> (step(a) - 1); };
    return {top, max(0, reaching(0)), min(tile.planes - 1 + piece.taps, reaching(a.p.in[0]))};
  }

  static LRI_DEVICE int image(int, bool low_h, bool low_w, int y, int x) {
    return (low_h ? kSide - 1 - y : y) * kPitch + (2 * low_h + low_w) * kPatch + (low_w ? kSide - 1 - x : x);
  }

  LRI_DEVICE Field field(const Args& a) const { return {0, 0, kSide, a.field + index * kPieceTaps * kSide}; }

 private:
  static constexpr int kPatch = 2 * kSide;
};

}  // namespace lri::cuda::narrow
