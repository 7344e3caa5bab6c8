// The forward pass: a thread owns one task at a time, from its input to its output or its sums.
#include <atomic>

#include "common/pooling.h"
#include "cpu/bricks/features.h"
#include "cpu/bricks/tasks.h"

namespace lri::cpu::LRI_VARIANT::bricks {
namespace {

template <class T>
class Worker {
  using V = Vec<T>;

 public:
  Worker(const Plan& plan, const FoldedBuffers& buffers, Arena& arena)
      : plan_(plan), p_(plan.problem), buffers_(buffers), positions_(plan.positions.size()) {
    const bool pooled = p_.summed;
    staged_ = arena.take<V>(plan.staged * p_.channels);
    valid_ = arena.take<Mask<T>>(Task<T>::valid_size(plan));
    sums_ = arena.take<V>(plan.sum_rows * kRun);
    features_ = arena.take<V>(int64_t(plan.chunk_rows) * kRun);
    responses_ = arena.take<V>(int64_t(p_.filters) * p_.responses() * kRun);
    values_ = arena.take<V>(p_.outputs * (pooled ? p_.channel_sums : positions_));
    codes_ = arena.take<V>(buffers.want.winner ? p_.outputs * positions_ : 0);
    mask_ = arena.take<V>(pooled ? positions_ : 0);
    totals = arena.take<double>(pooled ? p_.batch * p_.sample_sums() : 0);
  }

  void start() {
    if (p_.moments) clear(features_, int64_t(plan_.chunk_rows) * kRun);
    if (p_.summed) clear(totals, p_.batch * p_.sample_sums());
  }

  void run(const Task<T>& task, const Packed<T>& packed) {
    task.stage(static_cast<const T*>(buffers_.input), staged_, valid_);
    if (p_.summed) {
      task.read_mask(buffers_, mask_);
      clear(values_, int64_t(p_.outputs) * p_.channel_sums);
    }
    for (int first = 0; first < positions_; first += kRun) {
      const int32_t* positions = &plan_.positions[first];
      if (gathers_responses(plan_)) {
        gather_responses(plan_, packed, task.group, staged_, positions, sums_, responses_);
      } else {
        for (const Chunk& chunk : plan_.chunks) {
          extract(plan_, chunk, packed, staged_, positions, sums_, features_);
          multiply(chunk.mix, packed.mix + task.group * plan_.mix_size, features_, responses_);
        }
      }
      with_any_shape<kOwnCodeDegree>(p_, [&](auto shape) {
        with_pooling<decltype(shape)>(p_, [&](auto pooling) { pool(pooling, shape, task.group, first); });
      });
    }
    if (!p_.summed) {
      task.write_outputs(values_, static_cast<T*>(buffers_.output));
    } else {
      add_totals(task);
    }
    if (buffers_.want.winner) task.write_winners(codes_, buffers_);
  }

  double* totals;  // this worker's share of Buffers::sums

 private:
  // See common/pooling.h. It holds copies, which the compiler can keep in registers across stores.
  struct Epilogue {
    static constexpr bool kSpecialised = sizeof(T) == 4;
    const FoldedProblem& p;
    bool summed, relu, biased, keeps;
    int channels;   // the output channels that are left in the group, from this filter's first on
    int64_t pitch;  // from one channel's values to the next
    const T *bias, *coefficients;
    V *values, *code;
    const V* share;

    LRI_INLINE V mask() const { return *share; }
    LRI_INLINE const T* steering() const { return coefficients; }
    LRI_INLINE void add(int sum, V value) const { values[sum] += value; }
    LRI_INLINE bool keeps_winner() const { return keeps; }
    LRI_INLINE void keep_winner(V winner) const { *code = winner; }
    LRI_INLINE Mask<T> emit(int channel, V value) const {
      if (channel > 0 && channel >= channels) return Mask<T>{};
      if (biased) value += bias[channel];
      if (!summed) {
        values[channel * pitch] = value;
        return ~Mask<T>{};
      }
      Mask<T> flows = mask() != 0;
      if (relu) flows &= ~(value <= 0);
      add(kMeanSums * channel, V(Mask<T>(mask() * value) & flows));
      add(kMeanSums * channel + 1, V(Mask<T>(mask()) & flows));
      return flows;
    }
  };

  template <class Pooling, class Shape>
  __attribute__((noinline)) void pool(Pooling, Shape shape, int64_t group, int first) {
    Epilogue epilogue{p_, p_.summed, p_.relu, buffers_.biased, buffers_.want.winner};
    epilogue.pitch = positions_;
    for (int64_t filter = 0; filter < p_.filters; ++filter) {
      const int64_t channel = filter * p_.filter_outputs;
      epilogue.channels = int(p_.outputs - channel);
      if (epilogue.biased)
        epilogue.bias = static_cast<const T*>(buffers_.bias) + group * p_.outputs + channel;
      if (Shape::kSteerable && Pooling::kKeeps != Keeps::kNothing) {
        epilogue.coefficients =
            static_cast<const T*>(buffers_.steering) + (group * p_.filters + filter) * p_.filter_steering();
      }
      const V* r = responses_ + filter * shape.responses() * kRun;
#pragma GCC unroll 1
      for (int at = first; at < first + kRun; ++at, ++r) {
        epilogue.values = values_ + (epilogue.summed ? channel * p_.channel_sums : channel * positions_ + at);
        epilogue.code = codes_ + channel * positions_ + at, epilogue.share = mask_ + at;
        Pooling::template forward<kRun>(shape, r, epilogue);
      }
    }
  }

  // A brick is summed in the tables' type, and bricks in double, so a whole scan loses no accuracy.
  void add_totals(const Task<T>& task) {
    const int64_t count = int64_t(p_.outputs) * p_.channel_sums;
    V mask{};
    for (int position = 0; position < positions_; ++position) mask += mask_[position];
    for (int lane = 0; lane < task.lanes; ++lane) {
      double* sample = totals + task.brick[lane].sample * p_.sample_sums();
      for (int64_t i = 0; i < count; ++i) sample[task.group * count + i] += values_[i][lane];
      if (task.group == 0) sample[p_.sample_sums() - 1] += mask[lane];
    }
  }

  const Plan& plan_;
  const FoldedProblem& p_;
  const FoldedBuffers& buffers_;
  const int64_t positions_;
  V *staged_, *sums_, *features_, *responses_, *values_, *codes_, *mask_;
  Mask<T>* valid_;
};

template <class T>
void run(const Plan& plan, const Place& place, const FoldedBuffers& buffers, Arena& arena) {
  const FoldedProblem& p = plan.problem;
  Schedule<T> schedule(plan, arena);
  const Packed<T> packed(plan, arena, !gathers_responses(plan), false);
  auto workers = make_workers<Worker<T>>(plan.threads, kWorkerBytes, arena, plan, buffers);
  const int threads = int(workers.size());
  if (arena.only_counts()) return;

  std::atomic<int64_t> next{0};
#pragma omp parallel num_threads(threads) if (threads > 1)
  {
    schedule.skip_unmasked(buffers);
    packed.fill(plan, buffers);
#pragma omp for schedule(static, 1) nowait
    for (int i = 0; i < threads; ++i) {
      workers[i].start();
      // Sums must add up in the same order in every run. Maps go to whichever thread is free.
      const bool fixed = p.summed;
      for (int64_t task = fixed ? i : next++; task < schedule.tasks() && !buffers.interruption->happened();
           task = fixed ? task + threads : next++) {
        workers[i].run(Task<T>(plan, place, schedule, task), packed);
      }
    }
  }
  // Each block gives its own channels' sums, and the same one of the mask.
  for (int64_t sample = 0; p.summed && sample < p.batch; ++sample) {
    double* const sums = buffers.sums + sample * place.sample_sums(p);
    for (int64_t i = 0; i < p.sample_sums(); ++i) {
      double& sum =
          sums[i + 1 < p.sample_sums() ? place.first_output * p.channel_sums + i : place.sample_sums(p) - 1];
      sum = 0;
      for (const Worker<T>& worker : workers) sum += worker.totals[sample * p.sample_sums() + i];
    }
  }
}

}  // namespace
}  // namespace lri::cpu::LRI_VARIANT::bricks

namespace lri::cpu::bricks {

template <>
void forward<LRI_VARIANT::Variant>(const Plan& plan, const Place& place, const FoldedBuffers& buffers,
                                   Arena& arena) {
  LRI_VARIANT::bricks::run<LRI_VARIANT::Variant::Value>(plan, place, buffers, arena);
}

}  // namespace lri::cpu::bricks
