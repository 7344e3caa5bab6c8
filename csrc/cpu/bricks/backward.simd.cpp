// The backward pass. A thread recomputes a task's responses, a strip of runs at a time, and keeps its own
// sums of the tables' gradients. Tasks are dealt out in a fixed order, so results repeat bit for bit.
#include "common/pooling.h"
#include "cpu/bricks/features.h"
#include "cpu/bricks/tasks.h"
#include "cpu/bricks/winners.h"

namespace lri::cpu::LRI_VARIANT::bricks {
namespace {

constexpr int64_t kStripBytes = 320 << 10;

int64_t group_gradient_size(const Plan& plan) {
  int64_t size = 0;
  for (const Chunk& chunk : plan.chunks) {
    for (const Panel& panel : chunk.mix) size += gradient_size(panel);
  }
  return size;
}

// Moments cost too much to extract twice. Folded sums are cheap, and most often too many to keep.
bool keeps_features(const Plan& plan, const Request& want) {
  return want.responses(plan.problem) && want.grad_weight &&
         (plan.problem.moments || plan.chunks.size() == 1);
}

bool mixes(const Plan& plan, const Request& want) {
  return keeps_features(plan, want) || !gathers_responses(plan);
}

template <class T>
class Worker {
  using V = Vec<T>;

 public:
  Worker(const Plan& plan, const FoldedBuffers& buffers, const Winners<T>& winners, Arena& arena)
      : plan_(plan),
        p_(plan.problem),
        buffers_(buffers),
        winners_(winners),
        positions_(plan.positions.size()),
        chunk_size_(int64_t(plan.chunk_rows) * kRun),
        gradient_size_(buffers.want.grad_weight ? group_gradient_size(plan) : 0),
        respond_(buffers.want.responses(p_)) {
    keep_ = keeps_features(plan, buffers.want), mixes_ = mixes(plan, buffers.want);
    features_.pitch = chunk_size_ * (keep_ ? plan.chunks.size() : 1);
    responses_.pitch = int64_t(p_.filters) * p_.responses() * kRun;
    // A longer strip spreads the cost of summing over lanes; the orders of a degree do that too.
    const int64_t fit = kStripBytes / ((features_.pitch + responses_.pitch) * sizeof(V));
    const int runs = int(positions_ / kRun), most = int(std::clamp<int64_t>(fit, p_.moments ? 4 : 8, 12));
    runs_ = buffers.want.grad_weight ? ceil_div(runs, ceil_div(runs, most)) : 1;

    staged_ = arena.take<V>(plan.staged * p_.channels);
    valid_ = arena.take<Mask<T>>(Task<T>::valid_size(plan));
    sums_ = arena.take<V>(plan.sum_rows * kRun);
    features_.data = arena.take<V>(features_.pitch * runs_);
    responses_.data = arena.take<V>(responses_.pitch * runs_);
    grads_ = arena.take<V>(p_.outputs * (!p_.summed ? positions_ : 1));
    codes_ = arena.take<V>(p_.outputs * (p_.keeps == Keeps::kWinner ? positions_ : 1));
    mask_ = arena.take<V>(positions_);
    chosen_ = arena.take<V>(p_.keeps == Keeps::kChoice ? int64_t(p_.filters) * p_.responses() : 0);
    grad_features_ = arena.take<V>(buffers.want.grad_input ? chunk_size_ : 0);
    grad_staged = arena.take<V>(buffers.want.grad_input ? plan.staged * p_.channels : 0);
    grad_rows_ = arena.take<V>(buffers.want.grad_coefficients ? p_.filters * winners.filter_size() : 0);
    grad_steering = arena.take<double>(buffers.want.grad_coefficients ? p_.steering() : 0);
    grad_panels = arena.take<double>(gradient_size_ * p_.groups);
  }

  void start() {
    if (p_.moments) clear(features_.data, features_.pitch * runs_);

    if (buffers_.want.grad_coefficients) {
      clear(grad_rows_, p_.filters * winners_.filter_size());
      clear(grad_steering, p_.steering());
    }
    clear(grad_panels, gradient_size_ * p_.groups);
  }

  void run(const Task<T>& task, const Packed<T>& packed) {
    if (respond_ || buffers_.want.grad_weight)
      task.stage(static_cast<const T*>(buffers_.input), staged_, valid_);
    read_upstream(task);
    if (buffers_.want.grad_input) clear(grad_staged, plan_.staged * p_.channels);
    for (int first = 0; first < positions_; first += runs_ * kRun) {
      const int runs = int(smaller<int64_t>(runs_, (positions_ - first) / kRun));
      for (int run = 0; run < runs; ++run) {
        const int position = first + run * kRun;
        if (respond_ && !mixes_)
          gather_responses(plan_, packed, task.group, staged_, &plan_.positions[position], sums_,
                           responses_[run]);
        for (size_t c = 0; respond_ && mixes_ && c < plan_.chunks.size(); ++c) {
          V* features = keep_ ? features_[run] + c * chunk_size_ : features_[0];
          extract(plan_, plan_.chunks[c], packed, staged_, &plan_.positions[position], sums_, features);
          multiply(plan_.chunks[c].mix, packed.mix + task.group * plan_.mix_size, features, responses_[run]);
        }
        with_any_shape<kOwnCodeDegree>(p_, [&](auto shape) {
          with_pooling<decltype(shape)>(p_, [&](auto pooling) {
            pool_backward(pooling, shape, task.group, position, responses_[run]);
          });
        });
      }
      mix_backward(task.group, packed, first, runs);
    }
    if (buffers_.want.grad_coefficients) {
      winners_.flush(grad_rows_, grad_steering + task.group * p_.filters * p_.filter_steering());
    }
  }

  V* grad_staged;
  double *grad_steering, *grad_panels;

 private:
  void read_upstream(const Task<T>& task) {
    const T* grad = static_cast<const T*>(buffers_.grad_output);
    if (p_.keeps == Keeps::kWinner) task.read_winners(buffers_, codes_);
    if (!p_.summed) return task.read_outputs(grad, grads_);
    task.read_mask(buffers_, mask_);
    for (int c = 0; c < p_.outputs; ++c) {
      for (int lane = 0; lane < kLanes<T>; ++lane) {
        grads_[c][lane] = grad[task.output_channel(lane, c)];
        if (p_.keeps != Keeps::kChoice) continue;
        const int orientation =
            std::clamp(buffers_.chosen[task.output_channel(lane, c)], 0, p_.orientations() - 1);
        codes_[c][lane] = T(orientation);
        for (int j = 0; j < p_.responses(); ++j) {
          chosen_[int64_t(c) * p_.responses() + j][lane] =
              winners_.coefficient(task.group * p_.filters + c, orientation, j);
        }
      }
    }
  }

  // See common/pooling.h.
  struct Epilogue {
    const FoldedProblem& p;
    const Worker& worker;
    int64_t group, filter, first_channel;
    int position;

    LRI_INLINE V upstream(int channel) const {
      const int64_t at = first_channel + channel;
      if (channel > 0 && at >= p.outputs) return V{};
      return p.summed ? worker.grads_[at] * worker.mask_[position]
                      : worker.grads_[at * worker.positions_ + position];
    }
    LRI_INLINE V upstream(int channel, V value) const {
      if (!p.relu || first_channel + channel >= p.outputs) return upstream(channel);
      if (worker.buffers_.biased)
        value += static_cast<const T*>(worker.buffers_.bias)[group * p.outputs + first_channel + channel];
      return value <= 0 ? V{} : upstream(channel);
    }
    LRI_INLINE Mask<T> winner() const {
      return __builtin_convertvector(worker.codes_[filter * worker.positions_ + position], Mask<T>);
    }
    LRI_INLINE Winner<Mask<T>> chosen() const {
      return Winner<Mask<T>>::of(~Mask<T>{}, __builtin_convertvector(worker.codes_[filter], Mask<T>),
                                 Mask<T>{}, p.half_turns);
    }
    template <class Shape>
    LRI_INLINE V chosen_response(Shape shape, const V* r) const {
      V response{};
      for (int j = 0; j < shape.responses(); ++j)
        response += worker.chosen_[filter * shape.responses() + j] * r[j * kRun];
      return response;
    }
    template <class Shape>
    LRI_INLINE void steer_backward(Shape shape, const Winner<Mask<T>>& won, V grad, V* r) const {
      const Winners<T>& winners = worker.winners_;
      const int64_t index = group * p.filters + filter;
      if (Shape::kSteerable && worker.buffers_.want.grad_coefficients) {
        winners.template steer_backward<true>(shape, index, won, grad, r,
                                              worker.grad_rows_ + filter * winners.filter_size());
      } else {
        winners.template steer_backward<false>(shape, index, won, grad, r, nullptr);
      }
    }
  };

  // Replaces one run's responses with their gradient.
  template <class Pooling, class Shape>
  __attribute__((noinline)) void pool_backward(Pooling, Shape shape, int64_t group, int first, V* r) {
    for (int64_t filter = 0; filter < p_.filters; ++filter, r += shape.responses() * kRun) {
#pragma GCC unroll 1
      for (int v = 0; v < kRun; ++v) {
        const Epilogue epilogue{p_, *this, group, filter, filter * p_.filter_outputs, first + v};
        Pooling::template backward<kRun>(shape, r + v, epilogue);
      }
    }
  }

  // Carries a strip's response gradients to the weights and to the staged input.
  void mix_backward(int64_t group, const Packed<T>& packed, int first, int runs) {
    double* gradient = grad_panels + group * gradient_size_;
    for (size_t c = 0; c < plan_.chunks.size(); ++c) {
      const Chunk& chunk = plan_.chunks[c];
      if (buffers_.want.grad_weight) {
        const Strip<T> features{features_.data + (keep_ ? c * chunk_size_ : 0), features_.pitch};
        for (int run = 0; !keep_ && run < runs; ++run) {
          extract(plan_, chunk, packed, staged_, &plan_.positions[first + run * kRun], sums_, features[run]);
        }
        for (const Panel& panel : chunk.mix) {
          correlate(panel, responses_, features, runs, gradient);
          gradient += gradient_size(panel);
        }
      }
      for (int run = 0; buffers_.want.grad_input && run < runs; ++run) {
        multiply(chunk.mix_backward, packed.mix_backward + group * plan_.mix_size, responses_[run],
                 grad_features_);
        extract_backward(plan_, chunk, packed.basis, grad_features_, &plan_.positions[first + run * kRun],
                         sums_, grad_staged);
      }
    }
  }

  const Plan& plan_;
  const FoldedProblem& p_;
  const FoldedBuffers& buffers_;
  const Winners<T>& winners_;
  const int64_t positions_, chunk_size_, gradient_size_;
  const bool respond_;  // the gradient depends on the responses themselves
  bool keep_, mixes_;
  int runs_;
  Strip<T> features_, responses_;
  V *staged_, *sums_, *grads_, *codes_, *mask_, *chosen_, *grad_features_, *grad_rows_;
  Mask<T>* valid_;
};

// Adds up the workers' shares, in their order. Call it from every thread of the team.
template <class T>
void gather_tables(const Plan& plan, const FoldedBuffers& buffers, const std::vector<Worker<T>>& workers) {
  const FoldedProblem& p = plan.problem;
  double* const grad_steering = buffers.grad_steering;
  const int64_t size = buffers.want.grad_weight ? group_gradient_size(plan) : 0;
#pragma omp for nowait
  for (int64_t i = 0; i < (buffers.want.grad_coefficients ? p.steering() : 0); ++i) {
    grad_steering[i] = 0;
    for (const Worker<T>& worker : workers) grad_steering[i] += worker.grad_steering[i];
  }
#pragma omp for
  for (int64_t i = 0; i < size * p.groups; ++i) {
    for (size_t w = 1; w < workers.size(); ++w) workers[0].grad_panels[i] += workers[w].grad_panels[i];
  }
#pragma omp for nowait
  for (int64_t group = 0; group < (size ? p.groups : 0); ++group) {
    double* table = buffers.grad_folded + group * p.filters * p.filter_weights();
    clear(table, p.filters * p.filter_weights());
    const double* gradient = workers[0].grad_panels + group * size;
    for (const Chunk& chunk : plan.chunks) {
      for (const Panel& panel : chunk.mix) {
        unpack(panel, gradient, table);
        gradient += gradient_size(panel);
      }
    }
  }
}

template <class T>
void run(const Plan& plan, const Place& place, const FoldedBuffers& buffers, Arena& arena) {
  Schedule<T> schedule(plan, arena);
  const Packed<T> packed(plan, arena, mixes(plan, buffers.want), buffers.want.grad_input);
  Winners<T> winners(plan.problem, arena);
  auto workers = make_workers<Worker<T>>(plan.threads, kWorkerBytes, arena, plan, buffers, winners);
  const int threads = int(workers.size());
  if (arena.only_counts()) return;

  if (plan.problem.keeps != Keeps::kNothing) winners.fill(static_cast<const T*>(buffers.steering));
#pragma omp parallel num_threads(threads) if (threads > 1)
  {
    schedule.skip_unmasked(buffers);
    packed.fill(plan, buffers);
    if (buffers.want.grad_input && !place.shares_input) {
      const FoldedProblem& p = plan.problem;
      const int64_t planes = p.in_channels() * p.in[0], size = int64_t(p.in[1]) * p.in[2];
#pragma omp for
      for (int64_t plane = 0; plane < p.batch * planes; ++plane) {
        const int64_t first = (plane / planes * place.inputs + place.first_input) * p.in[0];
        clear(static_cast<T*>(buffers.grad_input) + (first + plane % planes) * size, size);
      }
    }
    // Input gradients overlap, so threads stop after each task to add them in order.
    const int64_t tasks = schedule.tasks(), round = buffers.want.grad_input ? threads : tasks + 1;
    for (int64_t first = 0; first == 0 || first < tasks; first += round) {
      const int64_t end = smaller(first + round, tasks);
#pragma omp for schedule(static, 1)
      for (int i = 0; i < threads; ++i) {
        if (first == 0) workers[i].start();
        for (int64_t task = first + i; task < end && !buffers.interruption->happened(); task += threads)
          workers[i].run(Task<T>(plan, place, schedule, task), packed);
      }
      if (!buffers.want.grad_input) continue;
#pragma omp for schedule(static, 1)
      for (int i = 0; i < threads; ++i) {
        for (int64_t task = first; task < end && !buffers.interruption->happened(); ++task) {
          Task<T>(plan, place, schedule, task)
              .add_staged(workers[task - first].grad_staged, static_cast<T*>(buffers.grad_input), i, threads);
        }
      }
    }
    gather_tables(plan, buffers, workers);
  }
}

}  // namespace
}  // namespace lri::cpu::LRI_VARIANT::bricks

namespace lri::cpu::bricks {

template <>
void backward<LRI_VARIANT::Variant>(const Plan& plan, const Place& place, const FoldedBuffers& buffers,
                                    Arena& arena) {
  LRI_VARIANT::bricks::run<LRI_VARIANT::Variant::Value>(plan, place, buffers, arena);
}

}  // namespace lri::cpu::bricks
