// Which bricks a task holds, and the moves between tensors and the lanes of its vectors.
#pragma once

#include <algorithm>

#include "common/winner.h"
#include "cpu/bricks/vectors.h"

namespace lri::cpu::LRI_VARIANT::bricks {

struct Brick {
  int64_t sample;
  int64_t origin[3];
  int size[3];

  static Brick at(const Plan& plan, int64_t index) {
    Brick brick;
    for (int a = 2; a >= 0; --a) {
      const Axis& axis = plan.axis[a];
      brick.origin[a] = index % axis.bricks * axis.brick;
      brick.size[a] = int(smaller<int64_t>(axis.brick, plan.problem.out[a] - brick.origin[a]));
      index /= axis.bricks;
    }
    brick.sample = index;
    return brick;
  }

  // Calls f(position in the brick, offset in one output map) for the start of each line.
  template <class F>
  LRI_INLINE void each_line(const Plan& plan, F&& f) const {
    const int* out = plan.problem.out;
    for (int d = 0; d < size[0]; ++d) {
      for (int h = 0; h < size[1]; ++h) {
        f((d * plan.axis[1].brick + h) * plan.axis[2].brick,
          ((origin[0] + d) * out[1] + origin[1] + h) * out[2] + origin[2]);
      }
    }
  }
};

// The bricks that have work: all of them, or those that the mask touches.
template <class T>
class Schedule {
 public:
  Schedule(const Plan& plan, Arena& arena)
      : plan_(plan),
        list_(arena.take<int64_t>(plan.problem.masked ? plan.bricks() : 0)),
        bricks_(plan.bricks()) {}

  // Call it from every thread of the team.
  void skip_unmasked(const FoldedBuffers& buffers) {
    if (!plan_.problem.masked) return;
#pragma omp for
    for (int64_t index = 0; index < plan_.bricks(); ++index) {
      const bool any = buffers.boolean_mask ? touches(static_cast<const uint8_t*>(buffers.mask), index)
                                            : touches(static_cast<const T*>(buffers.mask), index);
      list_[index] = any ? index : -1;
    }
#pragma omp single
    bricks_ = std::remove(list_, list_ + plan_.bricks(), -1) - list_;
  }

  int64_t bricks() const { return bricks_; }
  int64_t group_tasks() const { return ceil_div<int64_t>(bricks_, kLanes<T>); }
  int64_t tasks() const { return group_tasks() * plan_.problem.groups; }
  Brick brick(int64_t index) const { return Brick::at(plan_, plan_.problem.masked ? list_[index] : index); }

 private:
  template <class M>
  bool touches(const M* mask, int64_t index) const {
    const Brick brick = Brick::at(plan_, index);
    mask += brick.sample * plan_.problem.out_volume();
    bool any = false;
    brick.each_line(plan_, [&](int, int64_t offset) LRI_LAMBDA {
      for (int w = 0; w < brick.size[2]; ++w) any |= mask[offset + w] != 0;
    });
    return any;
  }

  const Plan& plan_;
  int64_t* list_;
  int64_t bricks_;
};

template <class T>
struct Task {
  static constexpr int kL = kLanes<T>;
  const Plan& plan;
  const FoldedProblem& p;
  const Place& place;
  int64_t group;
  int lanes;  // that have a brick; the others repeat the last, and their results are dropped
  Brick brick[kL];

  Task(const Plan& plan, const Place& place, const Schedule<T>& schedule, int64_t index)
      : plan(plan), p(plan.problem), place(place), group(index / schedule.group_tasks()) {
    const int64_t first = index % schedule.group_tasks() * kL;
    lanes = int(smaller<int64_t>(kL, schedule.bricks() - first));
    for (int lane = 0; lane < kL; ++lane) brick[lane] = schedule.brick(first + smaller(lane, lanes - 1));
  }

  int64_t first_tap(int lane, int a) const { return brick[lane].origin[a] * p.stride[a] - p.padding[a]; }
  bool inside(int a, int64_t coordinate) const { return coordinate >= 0 && coordinate < plan.axis[a].limit; }
  int64_t input_map(int lane, int channel) const {
    return (brick[lane].sample * place.inputs + place.first_input + group * p.channels + channel) *
           p.in_volume();
  }
  int64_t output_channel(int lane, int channel) const {
    return brick[lane].sample * place.outputs + place.first_output + group * p.outputs + channel;
  }

  // Whether a staged line is a run of consecutive input voxels.
  bool dense_lines() const {
    const Axis& axis = plan.axis[2];
    return axis.source.back() == axis.extent() - 1 && axis.step == p.stride[2] && axis.tap == p.dilation[2];
  }

  static int64_t valid_size(const Plan& plan) {
    return plan.axis[0].extent() + plan.axis[1].extent() + plan.axis[2].extent();
  }

  // Copies each brick's input, with its halo and its zero padding, into its lane. `valid` is scratch.
  void stage(const T* input, Vec<T>* staged, Mask<T>* valid) const {
    const Axis* axis = plan.axis;
    Mask<T>* along[3] = {valid, valid + axis[0].extent(), valid + axis[0].extent() + axis[1].extent()};
    int64_t base[kL];
    for (int lane = 0; lane < kL; ++lane) {
      for (int a = 0; a < 3; ++a) {
        for (int i = 0; i < axis[a].extent(); ++i)
          along[a][i][lane] = -inside(a, first_tap(lane, a) + axis[a].source[i]);
      }
      base[lane] = input_map(lane, 0) + (first_tap(lane, 0) * p.in[1] + first_tap(lane, 1)) * p.in[2] +
                   first_tap(lane, 2);
    }
    const int width = axis[2].extent();
    const bool dense = dense_lines();
    // Whole vectors are read wherever they stay inside the tensor; what lies outside the brick is masked off.
    const int64_t lowest = -*std::min_element(base, base + kL);
    const int64_t highest =
        p.batch * place.inputs * p.in_volume() - *std::max_element(base, base + kL) - round_up(width, kL);
    for (int64_t c = 0; c < p.channels; ++c) {
      for (int d = 0; d < axis[0].extent(); ++d) {
        for (int h = 0; h < axis[1].extent(); ++h, staged += width) {
          const int64_t line =
              c * p.in_volume() + (axis[0].source[d] * p.in[1] + axis[1].source[h]) * p.in[2];
          const Mask<T> keep = along[0][d] & along[1][h];
          if (dense && line >= lowest && line <= highest) {
            for (int w = 0; w < width; w += kL) {
              Vec<T> block[kL];
              LRI_UNROLL
              for (int lane = 0; lane < kL; ++lane)
                block[lane] = load_unaligned(input + (base[lane] + line + w));
              transpose<T>(block);
              LRI_UNROLL
              for (int i = 0; i < kL; ++i) {
                if (w + i < width) staged[w + i] = Vec<T>(Mask<T>(block[i]) & keep & along[2][w + i]);
              }
            }
            continue;
          }
          clear(staged, width);
          for (int lane = 0; lane < kL; ++lane) {
            if (!keep[lane]) continue;
            for (int w = 0; w < width; ++w) {
              if (along[2][w][lane]) staged[w][lane] = input[base[lane] + line + axis[2].source[w]];
            }
          }
        }
      }
    }
  }

  // The transpose of `stage`. Halos overlap, so each of `parts` threads adds only the planes that it owns.
  void add_staged(const Vec<T>* staged, T* input, int part, int parts) const {
    const Axis* axis = plan.axis;
    const int width = axis[2].extent();
    const bool by_channel = p.channels >= 2 * parts, dense = dense_lines();
    for (int d = 0; d < axis[0].extent(); ++d) {
      for (int h = 0; h < axis[1].extent(); ++h) {
        int64_t line[kL], left[kL];  // negative for a line that is outside, or another thread's
        for (int lane = 0; lane < kL; ++lane) {
          const int64_t z = first_tap(lane, 0) + axis[0].source[d],
                        y = first_tap(lane, 1) + axis[1].source[h];
          const bool owned =
              lane < lanes && inside(0, z) && inside(1, y) && (by_channel || (z + group) % parts == part);
          line[lane] = owned ? input_map(lane, 0) + (z * p.in[1] + y) * p.in[2] : -1;
          left[lane] = first_tap(lane, 2);
        }
        for (int c = by_channel ? part : 0; c < p.channels; c += by_channel ? parts : 1) {
          const Vec<T>* from = staged + c * plan.staged + (int64_t(d) * axis[1].extent() + h) * width;
          for (int w = 0; w < width; w += kL) {
            Vec<T> block[kL];
            split_lanes<T>(from + w, width - w, block);
            for (int lane = 0; lane < kL; ++lane) {
              if (line[lane] < 0) continue;
              T* to = input + line[lane] + c * p.in_volume();
              const int64_t x = left[lane] + w;
              if (dense && x >= 0 && x + kL <= axis[2].limit) {
                store_some<T>(load_unaligned(to + x) + block[lane], to + x, kL);
                continue;
              }
              for (int i = 0; i < kL && w + i < width; ++i) {
                if (inside(2, left[lane] + axis[2].source[w + i]))
                  to[left[lane] + axis[2].source[w + i]] += block[lane][i];
              }
            }
          }
        }
      }
    }
  }

  // Calls f(position, offsets, counts) for each line of the brick. A lane's line starts at offsets[lane] in
  // one output map, and counts[lane] of its positions exist.
  template <class F>
  LRI_INLINE void each_line(F&& f) const {
    const Axis* axis = plan.axis;
    for (int d = 0; d < axis[0].brick; ++d) {
      for (int h = 0; h < axis[1].brick; ++h) {
        int64_t offsets[kL], counts[kL];
        for (int lane = 0; lane < kL; ++lane) {
          const Brick& b = brick[lane];
          counts[lane] = lane < lanes && d < b.size[0] && h < b.size[1] ? b.size[2] : 0;
          offsets[lane] =
              counts[lane] ? ((b.origin[0] + d) * p.out[1] + b.origin[1] + h) * p.out[2] + b.origin[2] : 0;
        }
        f((d * axis[1].brick + h) * axis[2].brick, offsets, counts);
      }
    }
  }

  // Reads `maps` maps for each lane, from number first(lane) on, into values[map][position].
  // Positions outside a brick get zero.
  template <class S, class F>
  void gather(const S* tensor, F&& first, int maps, Vec<T>* values) const {
    const int64_t positions = plan.positions.size(), volume = p.out_volume();
    for (int map = 0; map < maps; ++map) clear(values + (map + 1) * positions - kRun, kRun);  // the padding
    const int width = plan.axis[2].brick;
    each_line([&](int position, const int64_t* offsets, const int64_t* counts) LRI_LAMBDA {
      const S* from[kL];
      for (int lane = 0; lane < kL; ++lane) from[lane] = tensor + first(lane) * volume + offsets[lane];
      for (int map = 0; map < maps; ++map) {
        for (int w = 0; w < width; w += kL) {
          Vec<T> block[kL];
          for (int lane = 0; lane < kL; ++lane)
            block[lane] = load_some<T>(from[lane] + map * volume + w, counts[lane] - w);
          transpose<T>(block);
          LRI_UNROLL
          for (int i = 0; i < kL; ++i) {
            if (w + i < width) values[map * positions + position + w + i] = block[i];
          }
        }
      }
    });
  }

  // Reads this group's output channels into values[channel][position].
  template <class S>
  void read_outputs(const S* tensor, Vec<T>* values) const {
    gather(tensor, [&](int lane) { return output_channel(lane, 0); }, p.outputs, values);
  }

  template <class S>
  void write_outputs(const Vec<T>* values, S* tensor) const {
    const int64_t positions = plan.positions.size(), volume = p.out_volume();
    const int width = plan.axis[2].brick;
    each_line([&](int position, const int64_t* offsets, const int64_t* counts) LRI_LAMBDA {
      S* to[kL];
      for (int lane = 0; lane < kL; ++lane)
        to[lane] = tensor + output_channel(lane, 0) * volume + offsets[lane];
      const int whole = int(*std::min_element(counts, counts + kL)) / kL * kL;  // in every lane
      for (int c = 0; c < p.outputs; ++c) {
        for (int w = 0; w < whole; w += kL) {
          Vec<T> block[kL];
          split_lanes<T>(values + c * positions + position + w, kL, block);
          LRI_UNROLL
          for (int lane = 0; lane < kL; ++lane) store_some<T>(block[lane], to[lane] + c * volume + w, kL);
        }
        for (int w = whole; w < width; w += kL) {
          Vec<T> block[kL];
          split_lanes<T>(values + c * positions + position + w, width - w, block);
          for (int lane = 0; lane < kL; ++lane)
            store_some<T>(block[lane], to[lane] + c * volume + w, counts[lane] - w);
        }
      }
    });
  }

  void read_winners(const FoldedBuffers& buffers, Vec<T>* codes) const {
    winner_bytes(p.orientations()) == 2 ? read_outputs(static_cast<const int16_t*>(buffers.winner), codes)
                                        : read_outputs(static_cast<const uint8_t*>(buffers.winner), codes);
  }

  void write_winners(const Vec<T>* codes, const FoldedBuffers& buffers) const {
    winner_bytes(p.orientations()) == 2 ? write_outputs(codes, static_cast<int16_t*>(buffers.winner))
                                        : write_outputs(codes, static_cast<uint8_t*>(buffers.winner));
  }

  // The share of each position in a sum over space.
  void read_mask(const FoldedBuffers& buffers, Vec<T>* mask) const {
    const auto sample = [&](int lane) { return brick[lane].sample; };
    if (p.masked) {
      return buffers.boolean_mask ? gather(static_cast<const uint8_t*>(buffers.mask), sample, 1, mask)
                                  : gather(static_cast<const T*>(buffers.mask), sample, 1, mask);
    }
    clear(mask, plan.positions.size());
    for (int lane = 0; lane < lanes; ++lane) {
      brick[lane].each_line(plan, [&](int position, int64_t) LRI_LAMBDA {
        for (int w = 0; w < brick[lane].size[2]; ++w) mask[position + w][lane] = 1;
      });
    }
  }
};

}  // namespace lri::cpu::LRI_VARIANT::bricks
