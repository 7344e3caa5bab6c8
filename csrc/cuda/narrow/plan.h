// How the narrow passes cut a layer into tiles, and where things lie in their tables.
//
// They serve harmonic filters on a few channels, with float32's accuracy, on the tensor cores. A warp owns a
// column of 4 x 4 outputs, and walks along D. It folds each plane of the input along H and W in float32, and
// splits each sum into two float16. Three products then stand for one.
//
// The kernel lies in the middle of a *frame* of 7, 8 or 9 taps a side. Folded, a plane of the frame is a
// *quadrant* of 4 x 4 points. A frame of 9 also has a *cross*: its centre, and 4 points on each axis.
//
// A kernel that fits no frame is cut into *pieces*, each with 4 x 4 of its folded points on a few taps along
// D. They take their turns as channels do. A *lap* is one piece of one channel, or one channel of a frame.
#pragma once

#include "common/steering.h"
#include "cuda/launch.cuh"

namespace lri::cuda::narrow {

constexpr int kWarps = 4, kThreads = kWarps * kWarp, kResidentBlocks = 2;
constexpr int kSide = 4;                           // of a column and of a quadrant
constexpr int kCrossedFrame = 9, kOctantSide = 5;  // the largest frame, and its taps from the centre on
constexpr int kOctant = kOctantSide * kOctantSide * kOctantSide;
constexpr int kCell = 16, kWarpCell = kCell * kWarp;  // the bytes that one load gives a lane, and a warp
constexpr int kPieceTaps = 7, kPieceSize = kPieceTaps * kSide * kSide;
constexpr int kSteeringCells = 4, kGroupFilters = 4;

// A harmonic's *class* is its parity along H and W: 2 if it is odd along H, plus 1 if along W. This is a
// class's n-th harmonic, or -1.
LRI_INLINE constexpr int in_class(int degree, int wanted, int n) {
  for (int j = 0; j < (degree + 1) * (degree + 1); ++j) {
    const int parity = harmonic_term(j).parity;
    if ((parity & 2) + parity / 4 == wanted && n-- == 0) return j;
  }
  return -1;
}

// The responses come in pairs of one class. One product gives a pair for each of four filters.
LRI_INLINE constexpr int class_pairs(int degree, int of) {
  return of == 0 ? degree : of == 3 ? 1 : degree - 1;
}
LRI_INLINE constexpr int first_pair(int degree, int of) {
  return of == 0 ? 0 : degree + (of - 1) * (degree - 1);
}
LRI_INLINE constexpr int all_pairs(int degree) { return first_pair(degree, 3) + 1; }
LRI_INLINE constexpr int class_of_pair(int degree, int pair) {
  return (pair >= first_pair(degree, 1)) + (pair >= first_pair(degree, 2)) + (pair >= first_pair(degree, 3));
}
LRI_INLINE constexpr int harmonic_in_pair(int degree, int pair, int which) {
  const int own = class_of_pair(degree, pair);
  return in_class(degree, own, 2 * (pair - first_pair(degree, own)) + which);
}

// For how many steps along D a lane's registers hold the responses.
LRI_INLINE constexpr int steps_of(int degree, int stride, bool steered) {
  return degree == 2 ? 6 : steered && stride == 1 ? 4 : 3;
}

// One plane of a column's input in shared memory. After it comes a word for each row, and some spare room.
constexpr int kWindowBytes = 1344;

// The weights' gradient has two *parts*, for the harmonics that are even and odd along H. Each has up to
// three *octets* of 8 columns, which are filters and harmonics of one class. The last octet is odd along W.
constexpr int kParts = 2, kOctets = 3, kColumns = 8;
LRI_INLINE constexpr int octet_filters(int degree) { return degree == 2 ? 4 : 2; }
LRI_INLINE constexpr int even_octets(bool odd_h) { return odd_h ? 1 : 2; }
// A warp's sums, for each pair of taps that mirror each other along D.
LRI_INLINE constexpr int tap_sums(int frame, bool odd_h) {
  return even_octets(odd_h) * (frame == kCrossedFrame ? 2 : 1) + 1;
}

// The columns of one launch, each cut into tiles of `planes`. Of the blocks that own the same group of
// filters, the k-th takes every `sharers`-th set of kWarps tiles.
struct Tiling {
  uint32_t first_column, columns, count;
  int planes, groups, sharers;

  int64_t blocks() const { return int64_t(groups) * sharers; }
};

struct Tile {
  uint32_t column;  // within the launch
  int sample, d, h, w;
  int planes;  // none, for a warp past the last tile
};

// Its taps and its points lie a stride apart. The first point is counted from the kernel's centre.
struct alignas(16) Piece {
  int first_tap, taps, y, x;
};

// A harmonic, or with j < 0 none.
struct alignas(4) Harmonic {
  int8_t j, degree, parity;
};

// A tensor whose type is known only at run time.
struct Source {
  const char* data;
  int bytes;  // of an element. One byte is an integer, and none stands for ones
  bool brain;
};

struct Args {
  Problem p;
  Buffers b;
  Source input, mask, winners;
  Source upstream;  // the output's gradient, or for a mean over space the mask
  Tiling tiling;
  bool backward;
  int frame, first[2];  // along H and W, the input under the frame's first tap, for the first output
  int pieces, laps;     // A frame counts as one piece. With pieces, `frame` is 0
  int across[2];        // the columns along H and W
  uint32_t in_plane, out_plane, out_volume;
  uint32_t all_outputs;  // where responses are kept

  // With one or two filters, half of the lanes take the next plane. Their weights are shifted to match, which
  // takes further taps.
  int step_planes, taps, tap_cells;
  int table_bytes;  // of one group's weights for one lap
  int windows_at, sums_at, lane_sums;
  Harmonic paired[2 * all_pairs(3)], in_octets[kParts][kOctets][kColumns];

  // Constant tables. lri_cuda/_paths/narrow_tables.py describes them.
  const float *basis, *bound, *wigner;
  const int32_t *field, *piece_list;

  // What `arrange` makes of the parameters.
  char* weights;    // [groups, laps, taps, tap_cells, lanes] cells
  float* unscales;  // [groups, kGroupFilters]: the inverse of the power of two in a filter's weights
  // The coefficients of each coset's first rotation. Forward, they are [groups, cosets / 32, kSteeringCells,
  // 32, kGroupFilters, 4]. Backward, each winner's code has its own: [groups of octets, kParts, codes,
  // kColumns, 4], where the last of the four is the largest.
  float* steering;

  double* means;    // [sharers, kWarps, batch, sample_sums]
  float* turned;    // [sharers, kWarps, filters, responses]: the coefficients' gradient
  float* stash;     // [columns, filters, planes, responses, W, H]: the responses' gradient, where no winner
                    // tells it
  float* profiles;  // [sharers, pieces, channels, groups of octets, kParts, knots, kOctets, kColumns]: the
                    // weights' gradient
  int turned_rows, last_code, sample_sums;

  LRI_INLINE int walk_stride() const { return frame ? p.stride[0] : 1; }  // in the planes that a window shows
  LRI_INLINE int steps(int planes) const { return (planes + step_planes - 1) >> (step_planes - 1); }
  LRI_INLINE int group_filters() const { return kGroupFilters / step_planes; }
  LRI_INLINE int filter_groups() const { return ceil_div(p.filters, group_filters()); }
  LRI_INLINE int octet_groups() const { return ceil_div(p.filters, octet_filters(p.degree)); }
  LRI_INLINE int parts() const { return p.channels * octet_groups() * kParts; }  // of one piece
  // Of one knot and harmonic.
  LRI_INLINE int basis_size() const { return frame ? kOctant : pieces * kPieceSize; }
  LRI_INLINE int codes() const { return last_code + 1; }
  LRI_INLINE int64_t steering_size() const {
    if (!p.steered()) return 0;
    if (backward) return int64_t(octet_groups()) * kParts * codes() * kColumns * 4;
    return int64_t(filter_groups()) * round_up(p.cosets, kWarp) * kSteeringCells * kGroupFilters * 4;
  }
};

// A coset's Wigner matrix lies in cells of four entries, which are kWarp cells apart. This is the first.
LRI_INLINE const float* wigner_of(const Args& a, int degree, uint32_t coset) {
  return a.wigner + (coset / kWarp * padded(wigner_entries(degree)) * kWarp + coset % kWarp * 4);
}

inline int respond_bytes(const Args& a) { return a.sums_at + a.lane_sums * kThreads * int(sizeof(float)); }

void arrange(const Args& a, Launcher launch);
void respond(const Args& a, Launcher launch);
void correlate(const Args& a, Launcher launch);
void collect(const Args& a, Launcher launch);

}  // namespace lri::cuda::narrow
