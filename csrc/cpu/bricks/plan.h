// How the direct and the moments passes run one problem on the CPU.
//
// The output is cut into equal bricks, and each SIMD lane works on a brick of its own. So every load is
// aligned, and strides, dilation and thin volumes need no special case. A task is one brick for each lane.
// It is worked through in runs of kRun positions, and each stage of a run fills rows of kRun vectors:
//
//   staged input -> folded sums, or shell moments -> responses -> output
#pragma once

#include <vector>

#include "common/shapes.h"
#include "cpu/bricks/blocks.h"

namespace lri::cpu::bricks {

constexpr int kRun = 4;
constexpr int kGatherRows = 6;
constexpr int kOwnCodeDegree = 4;  // up to here, each degree has its own copy of the poolings' code

// The rows or the columns of a panel.
struct Side {
  std::vector<int32_t> at;      // where each line starts in its buffer: in rows while planning, then in bytes
  std::vector<int64_t> source;  // a weight is table[row.source + column.source], times both scales
  std::vector<float> scale;

  void add(int line, int64_t from, float factor = 1) {
    at.push_back(line);
    source.push_back(from);
    scale.push_back(factor);
  }
  int size() const { return int(at.size()); }
};

// A dense block of a linear map from one buffer of rows to another.
struct Panel {
  Side rows, columns;
  int copies = 1;         // the orders of a degree share their weights, and lie on consecutive lines
  bool overwrite = true;  // overwrite the rows, rather than add to them
  int64_t packed = 0;     // where its weights start
};

// A tap's 2^axes mirror images, as staged offsets in bytes. Their sums fill as many consecutive rows.
struct Fold {
  int axes;
  int32_t image[8];
};

// As many taps as keep their folded sums in a near cache.
struct Band {
  std::vector<Fold> folds;
  int rows = 0;
  std::vector<Panel> from_moments;
};

// A few moments or responses that are sums over the same taps. A column is a line's value at a tap, plus or
// minus that at its mirror image along W.
struct Gather {
  Side rows, columns;
  std::vector<int32_t> mirror;
  bool odd;
  unsigned fresh;  // bit r is set if row r has not been written before
  int64_t packed;
};

// D and H are folded first, into lines along W, which a run's positions share. These are as many lines as
// stay in a near cache.
struct Lines {
  std::vector<Fold> folds;
  int rows = 0;
  std::vector<Gather> gathers;
};

// The features that are mixed into the responses in one go: some channels' moments, or their sums of one
// pass.
struct Chunk {
  int first_channel, channels, band;
  int channel_rows;
  std::vector<Panel> mix, mix_backward;
};

struct Axis {
  int brick, bricks;
  int step, tap;                // staged distance between outputs, and between taps
  std::vector<int64_t> source;  // input coordinate of each staged one, from the brick's first tap
  int64_t limit;                // no output reads an input coordinate from here on
  int extent() const { return int(source.size()); }
};

// In a 3 x 3 x 3 kernel, bit `a` of a tap is its offset along axis `a`. On a shell (centre, faces, edges or
// corners) a harmonic of degree 2 or less is a constant times this whole number.
LRI_INLINE constexpr int cube_shell(int tap) { return (tap & 1) + (tap >> 1 & 1) + (tap >> 2); }
LRI_INLINE constexpr int cube_factor(Term t, int tap) {
  const int x = tap & 1, y = tap >> 1 & 1, z = tap >> 2;
  return t.entry == 6 ? 2 * z - x - y : t.entry == 8 ? x - y : (tap & t.parity) == t.parity;
}

struct Plan {
  FoldedProblem problem;
  int vector_bytes;
  int threads;
  Axis axis[3];
  std::vector<int32_t> positions;  // staged offset of each output of a brick, padded to whole runs
  int64_t staged;                  // vectors for one channel
  std::vector<Band> bands;
  std::vector<Lines> lines;  // of one channel. A small kernel has none
  int64_t gather_size = 0;   // their packed weights
  int line_pitch;            // vectors of a line
  bool shares_lines;         // if not, each position has its own taps' values in a line
  std::vector<Chunk> chunks;
  std::vector<double> cube_weights;  // [harmonic, knot, shell]: those constants, in place of bands
  int sum_rows = 0, chunk_rows = 0;
  int64_t mix_size = 0, basis_size = 0;  // packed weights of one group, one way; packed basis, both ways

  int64_t bricks() const { return problem.batch * axis[0].bricks * axis[1].bricks * axis[2].bricks; }
  size_t bytes() const;  // roughly, the memory that it holds
};

void choose_bricks(Plan& plan, const Resources& resources);

// Along the first `axes` axes, whose staged voxels are `pitch` bytes apart. It also gives each sum's parity.
Fold fold_of(const Plan& plan, const int32_t* tap, int axes, const int* pitch, int* parity);

// The moments' row for a knot and a harmonic, or -1 if it is always zero. The direct path has none.
using MomentRows = std::vector<std::vector<int>>;
void plan_lines(Plan& plan, const int32_t* taps, const void* basis, const MomentRows& rows,
                const Resources& resources);

Plan make_plan(const FoldedProblem& problem, const BasisTables& tables, int vector_bytes, int threads,
               const Resources& resources);

// forward.simd.cpp and backward.simd.cpp define these for each variant.
template <class Variant>
void forward(const Plan& plan, const Place& place, const FoldedBuffers& buffers, Arena& arena);
template <class Variant>
void backward(const Plan& plan, const Place& place, const FoldedBuffers& buffers, Arena& arena);

}  // namespace lri::cpu::bricks
