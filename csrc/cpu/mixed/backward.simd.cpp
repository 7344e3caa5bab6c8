// The backward pass. Slabs and blocks are dealt out in a fixed order, so results repeat bit for bit.
#include <vector>

#include "cpu/mixed/pool_backward.h"

namespace lri::cpu::LRI_VARIANT::mixed {
namespace {

// The outputs that a slab of inputs counts in sums: those whose window's centre, or the input nearest to it,
// is there.
Range owned_outputs(const MixedProblem& p, int a, Range inputs) {
  const Range near = readers_of(p, a, inputs);
  const auto from = [&](int input) {
    return std::clamp<int64_t>(first_from(p, a, input - span(p, a) / 2), near.first, near.end());
  };
  return Range::within(inputs.first ? from(inputs.first) : near.first,
                       inputs.end() < p.in[a] ? from(inputs.end()) : near.end(), p.out[a]);
}

template <class T>
struct Gradients {
  T *weights, *coefficients;
};

template <class T>
class Worker {
  using V = Vec<T>;
  static constexpr int kL = kLanes<T>;

 public:
  Worker(const MixedProblem& p, const MixedBuffers& buffers, const Cut& cut, const Rings& rings, Arena& arena)
      : p_(p),
        buffers_(buffers),
        want_(buffers.want),
        maps_(p.maps()),
        channel_vectors_(ceil_div(p.channels, kL)),
        block_(p, buffers, rings, arena),
        pooling_(block_, arena),
        ring_(p, rings.grads, p.responses(), cut.side[2], arena),
        grad_maps_(arena.take<V>(kChunk * maps_)),
        grad_matrix_(arena.take<V>(int64_t(p.channels) * maps_)),
        transposed_(arena.take<V>(int64_t(maps_) * kL * channel_vectors_)),
        grad_input_(arena.take<V>(
            want_.grad_input ? int64_t(cut.side[0]) * cut.side[1] * cut.side[2] * channel_vectors_ : 0)),
        line_(arena.take<V>(std::max({kL * p.parameters(), p.responses(), cut.side[2]}))) {}

  // Adds to `gradients`, and to the worker's own share of the slab's input gradient unless it is the `first`.
  void run(const Slab& slab, int block, bool first, Gradients<T> gradients) {
    const Range rows = slab.own[1], w = slab.own[2];
    ring_.start(slab.own, true);
    for (int a = 0; a < 3; ++a) {
      owned_[a] = owned_outputs(p_, a, slab.own[a]);
      // A winner needs its responses only for the coefficients' gradient.
      responding_[a] = p_.keeps == Keeps::kWinner && a < 2 ? owned_[a] : ring_.range[a];
    }
    block_.start(slab, block, responding_);
    if (want_.grad_input) transpose_matrix();
    clear(grad_matrix_, int64_t(p_.channels) * maps_);
    coefficients_ = gradients.coefficients;
    V* grad_input = grad_input_;
    const int together = ceil_div(rows.count, ceil_div(rows.count, kChunk / w.count));
    for (int d = slab.own[0].first; d < slab.own[0].end(); ++d) {
      for (int h = 0; h < rows.count; h += together) {
        const int count = smaller(together, rows.count - h), voxels = count * w.count;
        for (int row = 0; row < count; ++row) {
          const auto view =
              ring_.view(d, rows.first + h + row, [&](int z, V* cells) { pool_backward_plane(z, cells); });
          if (want_.grad_weight || want_.grad_input)
            stencil_backward_row<T>(p_, buffers_, view, w.count, grad_maps_ + row * w.count * maps_);
        }
        if (want_.grad_weight) {
          product<T>(block_.input(d, rows, w, h * w.count, voxels).transposed(), {grad_maps_, maps_},
                     {grad_matrix_, maps_}, p_.channels, voxels, maps_, true);
        }
        if (!want_.grad_input) continue;
        product<T>({reinterpret_cast<const T*>(grad_maps_), maps_ * kL, 1}, {transposed_, channel_vectors_},
                   {grad_input, channel_vectors_}, voxels, maps_ * kL, channel_vectors_, !first);
        grad_input += int64_t(voxels) * channel_vectors_;
      }
    }
    if (want_.grad_weight) add_weights(gradients.weights);
  }

  // Adds up a team's shares of some rows of the input's gradient: every `parts`-th.
  void write_input_gradient(const Slab& slab, const Worker* team, int members, int part, int parts) {
    const Range* own = slab.own;
    for (int row = part; row < own[0].count * own[1].count; row += parts) {
      const int64_t at =
          (int64_t(own[0].first + row / own[1].count) * p_.in[1] + own[1].first + row % own[1].count) *
              p_.in[2] +
          own[2].first;
      for (int vector = 0; vector < channel_vectors_; ++vector) {
        for (int member = 0; member < members; ++member) {
          const V* from = team[member].grad_input_ + int64_t(row) * own[2].count * channel_vectors_ + vector;
          for (int i = 0; i < own[2].count; ++i, from += channel_vectors_)
            line_[i] = member ? line_[i] + *from : *from;
        }
        const int64_t channel = (slab.sample * p_.groups + slab.group) * p_.channels + vector * kL;
        with_storage<T>(p_.dtype, [&](auto stored) {
          if (buffers_.channels_last_gradient) {
            const int64_t all = int64_t(p_.groups) * p_.channels;
            auto* to = static_cast<decltype(stored)*>(buffers_.grad_input) +
                       (slab.sample * p_.in_volume() + at) * all + channel % all;
            for (int i = 0; i < own[2].count; ++i)
              store_run<T>(line_[i], to + i * all, p_.channels - vector * kL);
            return;
          }
          auto* to = static_cast<decltype(stored)*>(buffers_.grad_input) + channel * p_.in_volume() + at;
          write_row<T>(line_, to, p_.in_volume(), p_.channels - vector * kL, own[2].count);
        });
      }
    }
  }

 private:
  void pool_backward_plane(int d, V* cells) {
    const Range rows = ring_.range[1], w = ring_.range[2];
    const bool learns = want_.grad_coefficients && owned_[0].has(d);
    if (learns) clear(pooling_.grad_steering, p_.filter_steering());
    for (int h = rows.first; w.count && h < rows.end(); ++h, cells += w.count * p_.responses()) {
      if (p_.summed && !block_.read_mask(d, h, w)) {
        clear(cells, w.count * p_.responses());
        continue;
      }
      if (want_.responses(p_) && responding_[0].has(d) && responding_[1].has(h)) block_.respond(d, h, cells);
      pooling_.run(block_, d, h, w, learns && owned_[1].has(h) ? owned_[2] : Range{}, cells);
    }
    if (!learns) return;
    clear(line_, p_.responses());
    block_.each_wigner_entry(
        [&](int row, int j, T factor) { line_[j] += factor * pooling_.grad_steering[row]; });
    add_lanes(coefficients_ + block_.first_filter * p_.responses(), p_.responses(), p_.responses());
  }

  // to[lane * pitch + i] += line[i][lane]
  void add_lanes(T* to, int64_t pitch, int count) const {
    for (int first = 0; first < count; first += kL) {
      V block[kL];
      split_lanes<T>(line_ + first, count - first, block);
      for (int lane = 0; lane < block_.filters; ++lane) {
        T* at = to + lane * pitch + first;
        store_some<T>(load_some<T>(at, count - first) + block[lane], at, count - first);
      }
    }
  }

  void add_weights(T* weights) const {
    block_.each_last_step(
        grad_matrix_, [&](V& before, V& last) { before += (1 - p_.last_step) * last, last *= p_.last_step; });
    const int64_t count = p_.parameters();
    for (int first = 0; first < p_.channels; first += kL) {
      const int channels = smaller(kL, p_.channels - first);
      clear(line_, channels * count);
      for (int map = 0; map < maps_; ++map) {
        V* to = line_ + p_.parameter_of(map);
        for (int c = 0; c < channels; ++c) to[c * count] += grad_matrix_[int64_t(first + c) * maps_ + map];
      }
      add_lanes(weights + (block_.first_filter * p_.channels + first) * count, p_.channels * count,
                int(channels * count));
    }
  }

  // To [map][filter][input channel].
  void transpose_matrix() {
    for (int vector = 0; vector < channel_vectors_; ++vector) {
      for (int map = 0; map < maps_; ++map) {
        V block[kL];
        for (int c = 0; c < kL; ++c)
          block[c] =
              vector * kL + c < p_.channels ? block_.matrix[int64_t(vector * kL + c) * maps_ + map] : V{};
        transpose<T>(block);
        for (int lane = 0; lane < kL; ++lane)
          transposed_[int64_t(map * kL + lane) * channel_vectors_ + vector] = block[lane];
      }
    }
  }

  const MixedProblem& p_;
  const MixedBuffers& buffers_;
  const Request want_;
  const int maps_, channel_vectors_;
  Block<T> block_;
  PoolBackward<T> pooling_;
  Ring<T> ring_;  // of the responses' gradient
  V *const grad_maps_, *const grad_matrix_, *const transposed_, *const grad_input_, *const line_;
  Range owned_[3], responding_[3];
  T* coefficients_;
};

template <class T>
void run(const cpu::mixed::Plan& plan, const MixedBuffers& buffers, Arena& arena) {
  const MixedProblem& p = plan.problem;
  const Cut& cut = plan.cut;
  const int threads = cut.teams * cut.members;
  const int64_t weights = buffers.want.grad_weight ? p.weight_size() : 0;
  const int64_t coefficients = buffers.want.grad_coefficients ? p.coefficients_size() : 0;
  std::vector<Worker<T>> workers;
  for (int i = 0; i < threads; ++i) workers.emplace_back(p, buffers, cut, Rings(p, cut.side, true), arena);
  std::vector<Gradients<T>> copies{
      {static_cast<T*>(buffers.grad_weight), static_cast<T*>(buffers.grad_coefficients)}};
  for (int team = 1; team < cut.teams; ++team)
    copies.push_back({arena.take<T>(weights), arena.take<T>(coefficients)});
  if (arena.only_counts()) return;

  const auto each_entry = [&](T* Gradients<T>::* which, int64_t size, auto&& f) {
#pragma omp for
    for (int64_t first = 0; first < size; first += 4096) {
      for (int team = 0; team < cut.teams; ++team)
        f(team, copies[0].*which + first, copies[team].*which + first, smaller<int64_t>(4096, size - first));
    }
  };
  const auto each_gradient = [&](auto&& f) {
    each_entry(&Gradients<T>::weights, weights, f);
    each_entry(&Gradients<T>::coefficients, coefficients, f);
  };
#pragma omp parallel num_threads(threads) if (threads > 1)
  {
    each_gradient([](int, T*, T* own, int64_t count) { clear(own, count); });
    for (int64_t first = 0; first < cut.slabs(p); first += cut.teams) {
      const int busy = int(smaller<int64_t>(cut.teams, cut.slabs(p) - first)) * cut.members;
#pragma omp for schedule(static, 1)
      for (int i = 0; i < busy; ++i) {
        const int team = i / cut.members, member = i % cut.members;
        for (int block = member; block < plan.blocks && !buffers.interruption->happened();
             block += cut.members) {
          workers[i].run(cut.slab(p, p.in, first + team), block, block == member, copies[team]);
        }
      }
      if (!buffers.want.grad_input) continue;
#pragma omp for schedule(static, 1)
      for (int i = 0; i < busy; ++i) {
        if (buffers.interruption->happened()) continue;
        const int team = i / cut.members;
        workers[i].write_input_gradient(cut.slab(p, p.in, first + team), &workers[team * cut.members],
                                        cut.members, i % cut.members, cut.members);
      }
    }
    each_gradient([](int team, T* total, const T* own, int64_t count) {
      for (int64_t k = 0; team && k < count; ++k) total[k] += own[k];
    });
  }
}

}  // namespace
}  // namespace lri::cpu::LRI_VARIANT::mixed

namespace lri::cpu::mixed {

template <>
void backward<LRI_VARIANT::Variant>(const Plan& plan, const MixedBuffers& buffers, Arena& arena) {
  LRI_VARIANT::mixed::run<LRI_VARIANT::Variant::Value>(plan, buffers, arena);
}

}  // namespace lri::cpu::mixed
