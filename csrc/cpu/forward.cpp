// The forward pass: a thread owns one task at a time, from its input to its output or its sums.
#include <atomic>

#include "cpu/features.h"
#include "cpu/tasks.h"

namespace lri::cpu::LRI_VARIANT {
namespace {

template <class T>
class Worker {
  using V = Vec<T>;

 public:
  Worker(const Plan& plan, const Buffers& buffers, Arena& arena)
      : plan_(plan), p_(plan.problem), buffers_(buffers), positions_(plan.positions.size()) {
    const bool pooled = p_.reduce != Reduce::kNone;
    staged_ = arena.take<V>(plan.staged * p_.channels);
    valid_ = arena.take<Mask<T>>(Task<T>::valid_size(plan));
    sums_ = arena.take<V>(plan.sum_rows * kRun);
    features_ = arena.take<V>(int64_t(plan.chunk_rows) * kRun);
    responses_ = arena.take<V>(int64_t(p_.filters) * p_.responses() * kRun);
    values_ = arena.take<V>(p_.outputs * (pooled ? p_.channel_sums() : positions_));
    codes_ = arena.take<V>(buffers.winner ? p_.outputs * positions_ : 0);
    weights_ = arena.take<V>(pooled ? positions_ : 0);
    totals = arena.take<double>(pooled ? p_.batch * p_.sample_sums() : 0);
  }

  void start() {
    if (p_.moments) clear(features_, int64_t(plan_.chunk_rows) * kRun);
    if (p_.reduce != Reduce::kNone) clear(totals, p_.batch * p_.sample_sums());
  }

  void run(const Task<T>& task, const Packed<T>& packed) {
    task.stage(static_cast<const T*>(buffers_.input), staged_, valid_);
    if (p_.reduce != Reduce::kNone) {
      task.read_weights(buffers_, weights_);
      clear(values_, int64_t(p_.outputs) * p_.channel_sums());
    }
    for (int first = 0; first < positions_; first += kRun) {
      for (const Chunk& chunk : plan_.chunks) {
        extract(plan_, chunk, packed.basis, staged_, &plan_.positions[first], sums_, features_);
        multiply(chunk.mix, packed.mix + task.group * plan_.mix_size, features_, responses_);
      }
      with_shape<kMaxDegree>(p_, [&](auto shape) { pool(shape, task.group, first); });
    }
    if (p_.reduce == Reduce::kNone) {
      task.write_outputs(values_, static_cast<T*>(buffers_.output));
    } else {
      add_totals(task);
    }
    if (!buffers_.winner) return;
    p_.wide_winner() ? task.write_outputs(codes_, static_cast<int16_t*>(buffers_.winner))
                     : task.write_outputs(codes_, static_cast<uint8_t*>(buffers_.winner));
  }

  double* totals;  // this worker's share of Buffers::sums

 private:
  template <class Shape>
  __attribute__((noinline)) void pool(Shape shape, int64_t group, int first) {
    for (int filter = 0; filter < p_.filters; ++filter) {
      const V* r = responses_ + int64_t(filter) * shape.responses() * kRun;
      const T* steering = static_cast<const T*>(buffers_.steering);
      if (steering) steering += (group * p_.filters + filter) * p_.filter_steering();
      if (p_.kind == Kind::kEnergy) {
        if constexpr (Shape::kSteerable) pool_energy(shape, r, group, filter, first);
      } else if (p_.reduce == Reduce::kOrientation) {
        sum_orientations(shape, r, steering, filter, first);
      } else if (buffers_.winner) {
        pool_maximum<true>(shape, r, steering, group, filter, first);
      } else {
        pool_maximum<false>(shape, r, steering, group, filter, first);
      }
    }
  }

  template <class Shape>
  LRI_INLINE void pool_energy(Shape shape, const V* r, int64_t group, int filter, int first) {
    const int channel = filter * (Shape::kDegree + 1),
              count = smaller(Shape::kDegree + 1, p_.outputs - channel);
    for (int v = 0; v < kRun; ++v) {
      V energy[Shape::kDegree + 1];
      energies<kRun>(shape, r + v, energy);
      for (int n = 0; n < count; ++n) emit(group, channel + n, first + v, energy[n]);
    }
  }

  template <bool kIndexed, class Shape>
  __attribute__((noinline)) void pool_maximum(Shape shape, const V* r, const T* steering, int64_t group,
                                              int filter, int first) {
    for (int v = 0; v < kRun; ++v) {
      // The usual case gets a loop without tests.
      const Strongest<V> best =
          p_.klein && p_.absolute
              ? strongest<kIndexed, kRun>(shape, r + v, steering, p_.cosets, true, true)
              : strongest<kIndexed, kRun>(shape, r + v, steering, p_.cosets, p_.klein, p_.absolute);
      const Mask<T> live = emit(group, filter, first + v, best.value);
      if (kIndexed) codes_[filter * positions_ + first + v] = live ? best.code : V{};
    }
  }

  template <class Shape>
  __attribute__((noinline)) void sum_orientations(Shape shape, const V* r, const T* steering, int filter,
                                                  int first) {
    V* sums = values_ + int64_t(filter) * p_.orientations();
    const bool klein = p_.klein, absolute = p_.absolute;
    for (int v = 0; v < kRun; ++v) {
      const V weight = weights_[first + v];
      const Mask<T> counts = weight != 0;
      each_coset<kRun>(shape, r + v, steering, p_.cosets,
                       [&](int coset, const Quartet<V>& quartet) LRI_LAMBDA {
                         LRI_UNROLL
                         for (int half_turn = 0; half_turn < 4; ++half_turn) {
                           const V response = V(Mask<T>(quartet.turned(half_turn)) & counts);
                           sums[klein ? 4 * coset + half_turn : coset] +=
                               weight * (absolute ? magnitude(response) : response);
                           if (!klein) break;
                         }
                       });
    }
  }

  // Adds the bias, then stores the value or sums it. Returns the lanes through which a gradient flows.
  LRI_INLINE Mask<T> emit(int64_t group, int64_t channel, int position, V value) {
    if (buffers_.bias) value += static_cast<const T*>(buffers_.bias)[group * p_.outputs + channel];
    if (p_.reduce == Reduce::kNone) {
      values_[channel * positions_ + position] = value;
      return ~Mask<T>{};
    }
    const V weight = weights_[position];
    Mask<T> live = weight != 0;
    if (p_.relu) live &= ~(value <= 0);
    values_[2 * channel] += V(Mask<T>(weight * value) & live);
    values_[2 * channel + 1] += V(Mask<T>(weight) & live);
    return live;
  }

  // A brick is summed in the tables' type, and bricks in double, so a whole scan loses no accuracy.
  void add_totals(const Task<T>& task) {
    const int64_t count = int64_t(p_.outputs) * p_.channel_sums();
    V weight{};
    for (int position = 0; position < positions_; ++position) weight += weights_[position];
    for (int lane = 0; lane < task.lanes; ++lane) {
      double* sample = totals + task.brick[lane].sample * p_.sample_sums();
      for (int64_t i = 0; i < count; ++i) sample[task.group * count + i] += values_[i][lane];
      if (task.group == 0) sample[p_.sample_sums() - 1] += weight[lane];
    }
  }

  const Plan& plan_;
  const Problem& p_;
  const Buffers& buffers_;
  const int64_t positions_;
  V *staged_, *sums_, *features_, *responses_, *values_, *codes_, *weights_;
  Mask<T>* valid_;
};

template <class T>
size_t run(const Plan& plan, const Buffers& buffers) {
  const Problem& p = plan.problem;
  Arena arena(buffers.workspace);
  Schedule<T> schedule(plan, arena);
  const Packed<T> packed(plan, arena, false);
  std::vector<Worker<T>> workers;
  for (int i = 0; i < plan.threads; ++i) workers.emplace_back(plan, buffers, arena);
  if (!buffers.workspace) return arena.used();

  std::atomic<int64_t> next{0};
#pragma omp parallel num_threads(plan.threads) if (plan.threads > 1)
  {
    schedule.skip_unmasked(buffers);
    packed.fill(plan, buffers);
#pragma omp for schedule(static, 1) nowait
    for (int i = 0; i < plan.threads; ++i) {
      workers[i].start();
      // Sums must add up in the same order in every run. Maps go to whichever thread is free.
      const bool fixed = p.reduce != Reduce::kNone;
      for (int64_t task = fixed ? i : next++; task < schedule.tasks();
           task = fixed ? task + plan.threads : next++) {
        workers[i].run(Task<T>(plan, schedule, task), packed);
      }
    }
  }
  if (p.reduce != Reduce::kNone) {
    clear(buffers.sums, p.batch * p.sample_sums());
    for (const Worker<T>& worker : workers) {
      for (int64_t i = 0; i < p.batch * p.sample_sums(); ++i) buffers.sums[i] += worker.totals[i];
    }
  }
  return arena.used();
}

}  // namespace

size_t forward(const Plan& plan, const Buffers& buffers) {
  return plan.problem.dtype == Dtype::kFloat64 ? run<double>(plan, buffers) : run<float>(plan, buffers);
}

}  // namespace lri::cpu::LRI_VARIANT
