// The last few planes of some maps, and a row's view of them.
#pragma once

#include <algorithm>

#include "common/stencils.h"
#include "cpu/mixed/plan.h"
#include "cpu/simd.h"

namespace lri::cpu::LRI_VARIANT::mixed {

using namespace cpu::mixed;

template <class T>
struct Lanes {
  using Stored = Vec<T>;
  using Value = Vec<T>;
  using Number = T;
  LRI_INLINE Value load(const Stored* cell, int map) const { return cell[map]; }
};

template <class T>
class Ring {
  static constexpr int kSkew = 832 / sizeof(Vec<T>);  // or the planes would crowd the same sets of the cache

 public:
  // `grid` is the number of planes and their largest size. Rows of at most `longest` voxels will look at it.
  Ring(const MixedProblem& p, const int* grid, int maps, int longest, Arena& arena)
      : p_(p),
        slots_(grid[0]),
        maps_(maps),
        plane_(uint32_t(grid[1]) * grid[2] * maps + kSkew),
        slides_(slides(p)),
        cells_(arena.take<Vec<T>>(int64_t(slots_) * plane_ + maps)),
        held_(arena.take<int>(slots_)),
        d_(arena.take<uint32_t>(p.kernel[0])),
        h_(arena.take<uint32_t>(p.kernel[1])),
        w_(arena.take<uint32_t>(int64_t(longest + 1) * p.kernel[2])) {}

  Range range[3];  // that it stands for

  // Forgets all planes. `own` are the voxels whose rows will look at it: outputs, or if `transposed` inputs.
  void start(const Range* own, bool transposed) {
    for (int a = 0; a < 3; ++a) {
      range[a] = (transposed ? readers_of : read_by)(p_, a, own[a]);
      reach_[a] = (transposed ? Reach::transposed : Reach::forward)(p_, a, own[a].first, range[a]);
      first_[a] = own[a].first;
    }
    std::fill_n(held_, slots_, -1);
    clear(cells_ + slots_ * plane_, maps_);
    for (int i = 0; own[2].count && i < reach_[2].entries(slides_, own[2].count, p_.kernel[2]); ++i) {
      w_[i] = offset_of(reach_[2].entry(slides_, i, p_.kernel[2]), maps_);
    }
  }

  // For one of our own rows. It calls fill(a plane's position, its cells) for each plane that it lacks.
  template <class Fill>
  View<Lanes<T>> view(int d, int h, Fill&& fill) {
    for (int tap = 0; tap < p_.kernel[0]; ++tap) {
      const int k = reach_[0].tap < 0 ? p_.kernel[0] - 1 - tap : tap;  // planes are filled in their order
      const int z = reach_[0].at(d - first_[0], k), slot = z < 0 ? z : z % slots_;
      d_[k] = offset_of(slot, plane_);
      if (z < 0 || held_[slot] == z) continue;
      held_[slot] = z;
      fill(range[0].first + z, cells_ + slot * plane_);
    }
    for (int k = 0; k < p_.kernel[1]; ++k)
      h_[k] = offset_of(reach_[1].at(h - first_[1], k), range[2].count * maps_);
    return {{}, cells_, d_, h_, w_, slots_ * plane_};
  }

 private:
  const MixedProblem& p_;
  const int slots_, maps_;
  const uint32_t plane_;
  const bool slides_;
  Vec<T>* cells_;
  int* held_;
  uint32_t *d_, *h_, *w_;
  Reach reach_[3];
  int first_[3];
};

}  // namespace lri::cpu::LRI_VARIANT::mixed
