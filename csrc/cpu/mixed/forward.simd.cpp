// The forward pass: a worker takes one task at a time, from its input to its output or its sums.
#include <atomic>
#include <vector>

#include "cpu/mixed/block.h"

namespace lri::cpu::LRI_VARIANT::mixed {
namespace {

template <class T>
class Worker {
  using V = Vec<T>;

 public:
  Worker(const MixedProblem& p, const MixedBuffers& buffers, const Rings& rings, Arena& arena)
      : totals(arena.take<double>(p.summed ? p.batch * p.sample_sums() : 0)),
        p_(p),
        buffers_(buffers),
        block_(p, buffers, rings, arena),
        responses_(arena.take<V>(block_.row_pitch * p.responses())),
        values_(arena.take<V>(block_.row_pitch * p.filter_outputs)),
        codes_(arena.take<V>(block_.row_pitch)) {}

  double* const totals;  // this worker's share of Buffers::sums

  void run(const Slab& slab, int block) {
    const Range w = slab.own[2];
    block_.start(slab, block, slab.own);
    for (int d = slab.own[0].first; d < slab.own[0].end(); ++d) {
      for (int h = slab.own[1].first; h < slab.own[1].end(); ++h) {
        if (p_.summed && !block_.read_mask(d, h, w)) continue;
        if (p_.summed) clear(values_, p_.filter_outputs * kMeanSums);
        block_.respond(d, h, responses_);
        with_local_pooling(p_, [&](auto shape, auto pooling) { pool(pooling, shape, w.count); });
        p_.summed ? add_totals(w.count) : write_values(d, h, w);
        if (!buffers_.want.winner) continue;
        const auto write = [&](auto* winners) {
          write_row<T>(codes_, winners + block_.in_output(0, d, h, w.first), block_.lane_pitch(),
                       block_.filters, w.count);
        };
        winner_bytes(p_.orientations()) == 2 ? write(static_cast<int16_t*>(buffers_.winner))
                                             : write(static_cast<uint8_t*>(buffers_.winner));
      }
    }
  }

 private:
  // See common/pooling.h.
  struct Epilogue {
    static constexpr bool kSpecialised = true;
    const MixedProblem& p;
    bool summed, relu, keeps;
    int pitch;
    const V *rows, *bias;
    V *values, *code;
    const T* share;

    LRI_INLINE const V* steering() const { return rows; }
    LRI_INLINE bool keeps_winner() const { return keeps; }
    LRI_INLINE void keep_winner(V winner) const { *code = winner; }
    LRI_INLINE Mask<T> emit(int channel, V value) const {
      value += bias[channel];
      if (!summed) {
        values[channel * pitch] = value;
        return ~Mask<T>{};
      }
      const V mask = *share + V{};
      const Mask<T> flows = relu ? mask != 0 && !(value <= 0) : mask != 0;
      values[kMeanSums * channel] += flows ? mask * value : V{};
      values[kMeanSums * channel + 1] += flows ? mask : V{};
      return flows;
    }
  };

  template <class Pooling, class Shape>
  __attribute__((noinline)) void pool(Pooling, Shape shape, int count) {
    Epilogue epilogue{
        p_,          p_.summed, p_.relu, buffers_.want.winner, block_.row_pitch, block_.steering,
        block_.bias, values_,   codes_,  block_.mask};
    const V* responses = responses_;
    for (int i = 0; i < count; ++i, epilogue.values += !epilogue.summed, ++epilogue.code, ++epilogue.share) {
      Pooling::template forward<1>(shape, responses + i * Shape::kResponses, epilogue);
    }
  }

  void write_values(int d, int h, Range w) const {
    with_storage<T>(p_.dtype, [&](auto stored) {
      for (int channel = 0; channel < p_.filter_outputs; ++channel) {
        auto* row =
            static_cast<decltype(stored)*>(buffers_.output) + block_.in_output(channel, d, h, w.first);
        write_row<T>(values_ + channel * block_.row_pitch, row, block_.lane_pitch(), block_.lanes(channel),
                     w.count);
      }
    });
  }

  // A row is summed in the tables' type, and rows in double, so a whole scan loses no accuracy.
  void add_totals(int count) const {
    double* sums = totals + block_.sample * p_.sample_sums();
    for (int channel = 0; channel < p_.filter_outputs; ++channel) {
      for (int lane = 0, lanes = block_.lanes(channel); lane < lanes; ++lane) {
        for (int k = 0; k < kMeanSums; ++k)
          sums[kMeanSums * block_.output_channel(channel, lane) + k] +=
              values_[kMeanSums * channel + k][lane];
      }
    }
    for (int i = 0; block_.first_filter == 0 && i < count; ++i) sums[p_.sample_sums() - 1] += block_.mask[i];
  }

  const MixedProblem& p_;
  const MixedBuffers& buffers_;
  Block<T> block_;
  V *const responses_, *const values_, *const codes_;
};

template <class T>
void run(const cpu::mixed::Plan& plan, const MixedBuffers& buffers, Arena& arena) {
  const MixedProblem& p = plan.problem;
  const Cut& cut = plan.cut;
  const int threads = cut.teams * cut.members;
  std::vector<Worker<T>> workers;
  for (int i = 0; i < threads; ++i) workers.emplace_back(p, buffers, Rings(p, cut.side, false), arena);
  if (arena.only_counts()) return;

  const int64_t sums = p.summed ? p.batch * p.sample_sums() : 0, slabs = cut.slabs(p);
  std::atomic<int64_t> next{0};
#pragma omp parallel for schedule(static, 1) num_threads(threads) if (threads > 1)
  for (int i = 0; i < threads; ++i) {
    clear(workers[i].totals, sums);
    // Sums must add up in the same order in every run. Maps go to whichever thread is free.
    for (int64_t task = p.summed ? i : next++;
         task < slabs * plan.blocks && !buffers.interruption->happened();
         task = p.summed ? task + threads : next++) {
      workers[i].run(cut.slab(p, p.out, task / plan.blocks), int(task % plan.blocks));
    }
  }
  for (int64_t k = 0; k < sums; ++k) {
    buffers.sums[k] = 0;
    for (const Worker<T>& worker : workers) buffers.sums[k] += worker.totals[k];
  }
}

}  // namespace
}  // namespace lri::cpu::LRI_VARIANT::mixed

namespace lri::cpu::mixed {

template <>
void forward<LRI_VARIANT::Variant>(const Plan& plan, const MixedBuffers& buffers, Arena& arena) {
  LRI_VARIANT::mixed::run<LRI_VARIANT::Variant::Value>(plan, buffers, arena);
}

}  // namespace lri::cpu::mixed
