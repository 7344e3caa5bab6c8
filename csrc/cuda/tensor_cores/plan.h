// How the tensor-core kernels cut a layer into blocks, and where things lie in their shared memory.
//
// They serve S-LRI of size 3, degree 2 and 24 rotations, in float16 and bfloat16. Each block owns some
// filters or channels, arranges their weights itself, and then takes tile after tile, marching along D.
//
// For thick slices, a kernel may also be flat, which means of size (1, 3, 3), and a stride may be (1, 2, 2).
// "The stride" is that along H and W.
#pragma once

#include "cuda/launch.cuh"

namespace lri::cuda::tensor_cores {

constexpr int kFilters = 32;    // of one warp
constexpr int kChunk = 8;       // the channels or voxels in a cell
constexpr int kCell = 16;       // bytes: a row of one of `ldmatrix`'s matrices
constexpr int kMatrix = 128;    // bytes of one such matrix
constexpr int kFragment = 512;  // bytes of a left operand of `mma`
constexpr int kRun = 16;        // a tile's outputs along W
constexpr int kDegrees = 3, kKnots = 3;

LRI_INLINE bool is_flat(const Problem& p) { return p.kernel[0] == 1; }

// The tiles of one sample span `planes` along D. Of the blocks that own the same group of filters or
// channels, the k-th takes the tiles k, k + sharers, and so on.
struct Tiling {
  int sides[3], tiles[3], planes;
  int count, groups, sharers;

  int64_t blocks() const { return int64_t(groups) * sharers; }
};

// The input or its gradient, with strides in bytes.
struct Input {
  enum Cells { kNone, kOfChannels, kOfVoxels };

  char* data;
  int64_t sample, plane;
  uint32_t channel, row, voxel;
  Cells cells;  // whether it consists of aligned cells, which can be copied as they are
};

struct Common {
  Problem p;
  Buffers b;
  Input input;
  Tiling tiling;
  // The sides of the input, without what lies past the last window. A NaN there must not reach the gradients.
  int read[3];
  uint32_t out_plane, out_volume;
  bool aligned;  // whether four outputs along W, and their winners, can be moved at once
};

// The kernels that compute the responses. A team of warps owns kFilters filters, and each of its warps one
// row.
struct RespondLayout {
  static constexpr int kShellPairs = 5;  // the kinds of weights: see moments.cuh
  static constexpr int kChunkWeights = kShellPairs * 2 * kFragment, kSteering = kFilters * 4 * kCell;
  // A row of the input is sorted by W modulo twice the stride, so that each matrix's rows are adjacent cells.
  static constexpr int kPhaseCells = 9;
  static LRI_INLINE constexpr int row_cells(int stride) { return 2 * stride * kPhaseCells; }
  // Where whole cells can't be copied, a thread loads a batch: this many chunks of a pair of voxels.
  static constexpr int kBatch = 2, kInverseShift = 20;
  static LRI_INLINE constexpr int loaded_row(int stride) { return stride == 1 ? 20 : 36; }

  int rows, teams, chunks;
  int cells;          // of one chunk of channels in one plane
  int entries;        // of the list of a plane's voxels
  int batches;        // of one plane
  int inverse_pairs;  // a factor that, with kInverseShift, divides a batch's index by the pairs of a plane
  int chunk_bytes, plane_bytes, steering_at, ring_at, entries_at, bytes;

  static RespondLayout of(const Problem& p, int rows, int teams) {
    RespondLayout l{rows, teams, ceil_div(p.channels, kChunk)};
    const int stride = p.stride[1];
    l.cells = ((rows - 1) * stride + 3) * row_cells(stride);
    l.chunk_bytes = (round_up(l.cells - 4, 8) + 4) * kCell;  // neighbouring chunks fill different banks
    l.plane_bytes = l.chunks * l.chunk_bytes;
    l.steering_at = teams * l.chunks * kChunkWeights;
    l.ring_at = l.steering_at + teams * kSteering;
    l.entries = l.cells / row_cells(stride) * loaded_row(stride);
    l.entries_at = l.ring_at + (3 + stride) * l.plane_bytes;
    l.bytes = l.entries_at + l.entries * 2 * sizeof(int);
    l.batches = l.entries / 2 * ceil_div(l.chunks, kBatch),
    l.inverse_pairs = ceil_div(2 << kInverseShift, l.entries);
    return l;
  }
  int warps() const { return rows * teams; }
};

// The coefficients' kernel gives these sums for each filter: 3 along the axes, 3 across, and 2 of the
// diagonal.
constexpr int kTurnedSums = 8;

struct RespondArgs : Common {
  RespondLayout layout;
  bool paired;      // whether the input consists of aligned pairs along W
  float* partials;  // [sharers, rows, filters in whole warps, kTurnedSums]
};

// The output's gradient and the winners on a tile's rows, for each filter. A row starts 2 gradients and 4
// winners before the tile. The pitches keep the lanes of a warp in different banks.
template <int kRows>
struct StagedRows {
  static constexpr int kGradientWords = 10, kWinnerWords = 6;
  static constexpr int kGradientPitch = 4 * (round_up(kRows * kGradientWords - 4, 8) + 4);
  static constexpr int kWinnerPitch = 4 * (round_up(kRows * kWinnerWords - 2, 4) + 2);
  static constexpr int kFilterBytes = kGradientPitch + kWinnerPitch;
};

// The kernel that spreads the gradient at a stride of 1, for 32 or 64 channels.
template <int kChannels>
struct SpreadLayout {
  static constexpr int kMaps = 7, kRows = 8, kCells = kRows * kRun / kChunk;
  using Staged = StagedRows<kRows + 2>;
  static constexpr int kMapBytes = kCells * kFilters * kCell;  // [cell of voxels, filter]
  static constexpr int kWeightsAt = kMaps * kMapBytes;
  static constexpr int kInputAt = kWeightsAt + kMaps * kFilters * kChannels * 2;
  static constexpr int kStagedAt = kInputAt + kCells * kChannels * kCell;
  static constexpr int kParkedAt = kStagedAt + kFilters * Staged::kFilterBytes;
  static constexpr int kBytes = kParkedAt + kMaps * kFilters * (kChannels - 32) * sizeof(float);
};

// The same at a stride of 2, for 32 channels. Four warps make a team, which owns 16 filters.
struct StridedLayout {
  static constexpr int kChannels = 32, kTeamFilters = 16, kTeamWarps = 4;
  static constexpr int kMaps = 8 * kDegrees;  // for each of an output's eight inputs
  static constexpr int kRows = 4, kCells = kRows * kRun / kChunk;
  using Staged = StagedRows<kRows + 1>;
  static constexpr int kInputPlane = 4 * kCells * kChannels * kCell, kTeamsAt = 2 * kInputPlane;
  // Within a team's part:
  static constexpr int kMapBytes = kCells * kTeamFilters * kCell, kWeightsAt = kMaps * kMapBytes;
  static constexpr int kTeamBytes = kWeightsAt + 4 * kDegrees * 2 * kFragment;
  static LRI_INLINE constexpr int staged_at(int teams) { return kTeamsAt + teams * kTeamBytes; }
  static constexpr int bytes(int teams) {
    return staged_at(teams) + teams * kTeamFilters * Staged::kFilterBytes;
  }
};

// A map of the gradient belongs to a degree and a shell: 0 is the centre, then faces, edges and corners.
struct MapKind {
  int degree, shell;

  static LRI_INLINE constexpr MapKind of(int map, int stride) {
    if (stride == 1) return map ? MapKind{(map - 1) / 2, 1 + (map - 1) % 2} : MapKind{0, 0};
    const int parities = map / kDegrees;  // of the input voxel, along D, H and W
    return {map % kDegrees, parities / 4 + parities / 2 % 2 + parities % 2};
  }
  LRI_INLINE constexpr bool exists() const { return shell || !degree; }
};

// One launch spreads the gradient of `filters` filters. Each block owns `channels` channels.
struct SpreadShape {
  int filters, channels, maps, threads, bytes;
};

// In float16, a first kernel finds the size of the gradient in this many parts.
constexpr int kSizeParts = 512;

struct SpreadArgs : Common {
  SpreadShape shape;
  int first_filter;
  bool adds;                            // whether an earlier launch has written the input's gradient
  int first_output[3], first_input[3];  // where the first tile starts
  int plane_step;                       // the launch takes every plane of the output, or every other
  Input input_gradient;
  uint32_t* sizes;  // [kSizeParts]
  float* partials;  // this launch's part of `CollectArgs::weights`, or null
};

// Its partial sums are those of the weights, as for `spread`.
struct StemArgs : RespondArgs {
  const uint32_t* sizes;
};

struct CollectArgs : Common {
  const float*
      weights;  // [blocks of filters, sharers of all their launches, groups, maps, filters, channels]
  SpreadShape shape;
  int sharers, groups;
  const float* turned;  // [rows, filters, kTurnedSums]
  int turned_rows, turned_filters;
};

void forward(const RespondArgs& a, Launcher launch);
void turn_back(const RespondArgs& a, Launcher launch);
void stem(const StemArgs& a, Launcher launch);
void find_sizes(const SpreadArgs& a, Launcher launch);
void spread(const SpreadArgs& a, Launcher launch);
void spread_strided(const SpreadArgs& a, Launcher launch);
void collect(const CollectArgs& a, Launcher launch);

}  // namespace lri::cuda::tensor_cores
