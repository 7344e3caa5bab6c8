// Deals out the work. Which sums a task adds to is fixed, so results repeat bit for bit whichever thread
// takes it.
#include <atomic>
#include <numeric>
#include <vector>

#include "cpu/scratch.h"
#include "cpu/winners/gathering.h"
#include "cpu/winners/sorting.h"
#include "cpu/winners/spreading.h"

namespace lri::cpu::LRI_VARIANT::winners {
namespace {

// Calls f(worker, task) for each task.
template <class Worker, class F>
void share_out(std::vector<Worker>& workers, int64_t tasks, const Buffers& buffers, F&& f) {
  std::atomic<int64_t> next{0};
  const int threads = int(std::min<int64_t>(workers.size(), tasks));
#pragma omp parallel for schedule(static, 1) num_threads(threads) if (threads > 1)
  for (int i = 0; i < threads; ++i) {
    for (int64_t task = next++; task < tasks && !buffers.interruption->happened(); task = next++)
      f(workers[i], task);
  }
}

// Into how many parts to cut each of some jobs, so that the threads get nearly equal shares.
int64_t parts_for(int64_t jobs, int threads) {
  return jobs >= 8 * threads ? 1 : threads / std::gcd<int64_t>(jobs, threads);
}

template <class Method>
struct Summing {
  Method method;
  double* totals;

  static int64_t filter_size(const Problem& p) { return int64_t(p.orientations()) * Method::pitch(p); }
  Summing(const Problem& p, const Buffers& buffers, Arena& arena)
      : method(p, buffers, arena), totals(arena.take<double>(Method::filters(p) * filter_size(p))) {}
};

// A task is some filters on one channel, in one part of the boxes. Each part has its own copy of the
// gradients, and for the steering rows so has each channel.
template <class Method>
void weight_gradients(const Plan& plan, const FoldedBuffers& b, Arena& arena) {
  const FoldedProblem& p = plan.problem;
  const Boxes boxes = Method::boxes(p);
  const int filters = Method::filters(p), blocks = ceil_div(p.filters, filters);
  const int64_t weights = b.want.grad_weight ? p.weights() : 0,
                steering = b.want.grad_coefficients ? p.steering() : 0;
  const int64_t jobs = p.in_channels() * blocks, part_size = weights + p.channels * steering;
  const int64_t parts = std::clamp<int64_t>(kWorkerBytes / 4 / (part_size * int64_t(sizeof(double))), 1,
                                            std::min(boxes.count(), parts_for(jobs, plan.threads)));
  double* const copies = arena.take<double>(parts * part_size);
  auto workers = make_workers<Summing<Method>>(plan.threads, kWorkerBytes / 2, arena, p, b);
  if (arena.only_counts()) return;

  clear(copies, parts * part_size);
  share_out(workers, jobs * parts, b, [&](Summing<Method>& worker, int64_t task) {
    const int64_t part = task % parts, channel = task / parts / blocks,
                  first = task / parts % blocks * filters;
    const int64_t filter = channel / p.channels * p.filters + first, size = worker.filter_size(p);
    const int count = int(std::min<int64_t>(filters, p.filters - first));
    worker.method.start(), clear(worker.totals, filters * size);
    for (int64_t k = boxes.count() * part / parts;
         k < boxes.count() * (part + 1) / parts && !b.interruption->happened(); ++k)
      worker.method.add(boxes[k], channel, filter, count, worker.totals);
    worker.method.settle(worker.totals);
    double* const own = copies + part * part_size;
    const Dense dense(p, b, Method::row_pitch(p), Method::pitch(p));
    for (int k = 0; k < count; ++k) {
      dense.add_gradients((filter + k) * p.channels + channel % p.channels, worker.totals + k * size,
                          weights ? own : nullptr,
                          steering ? own + weights + channel % p.channels * steering : nullptr);
    }
  });
  clear(b.grad_folded, weights), clear(b.grad_steering, steering);
  for (const double* own = copies; own < copies + parts * part_size;) {
    for (int64_t k = 0; k < weights; ++k) b.grad_folded[k] += *own++;
    for (int channel = 0; channel < p.channels; ++channel) {
      for (int64_t k = 0; k < steering; ++k) b.grad_steering[k] += *own++;
    }
  }
}

// A task is one channel, in some samples or in some planes of one.
void input_gradient(const Plan& plan, const FoldedBuffers& b, Arena& arena) {
  const FoldedProblem& p = plan.problem;
  auto workers = make_workers<Spreading>(plan.threads, kWorkerBytes / 4, arena, p, b);
  if (arena.only_counts()) return;
  const int64_t batches = std::min(p.batch, parts_for(p.in_channels(), plan.threads));
  const int64_t pieces = std::min<int64_t>(p.in[0], parts_for(p.in_channels() * batches, plan.threads));
  share_out(workers, p.in_channels() * batches * pieces, b, [&](Spreading& worker, int64_t task) {
    const int64_t piece = task % pieces, batch = task / pieces % batches;
    worker.run(task / pieces / batches, p.batch * batch / batches, p.batch * (batch + 1) / batches,
               p.in[0] * piece / pieces, p.in[0] * (piece + 1) / pieces);
  });
}

void run(const Plan& plan, const FoldedBuffers& buffers, Arena& arena) {
  if (buffers.want.grad_weight || buffers.want.grad_coefficients)
    gathers(plan.problem) ? weight_gradients<Gathering>(plan, buffers, arena)
                          : weight_gradients<Sorting>(plan, buffers, arena);
  if (buffers.want.grad_input) input_gradient(plan, buffers, arena);
}

}  // namespace
}  // namespace lri::cpu::LRI_VARIANT::winners

namespace lri::cpu::winners {

template <>
void backward<LRI_VARIANT::Variant>(const Plan& plan, const FoldedBuffers& buffers, Arena& arena) {
  LRI_VARIANT::winners::run(plan, buffers, arena);
}

}  // namespace lri::cpu::winners
