// Turns a problem's taps and basis into bands, chunks and panels. Entries that are zero get no work.
#include "cpu/bricks/plan.h"

#include <algorithm>
#include <array>
#include <stdexcept>

#include "common/shapes.h"

namespace lri::cpu::bricks {
namespace {

constexpr int kBandBytes = 48 << 10, kMomentChunkBytes = 96 << 10;
constexpr int kLineTaps = 18;  // with fewer, long panels over many channels are faster than lines
constexpr int kBundle = 3;     // rows of the basis that share their columns

struct Sum {
  int tap, parity, row;
  float images;  // tables count eight images of a tap; one on a mirror plane is folded from fewer
};

// A row or a column of the basis.
struct Line {
  int row;
  int64_t source;
  float scale;
};

class Planner {
 public:
  Planner(Plan& plan, const int32_t* taps, const void* basis, const Resources& resources)
      : resources_(resources),
        plan_(plan),
        p_(plan.problem),
        taps_(taps),
        basis_(basis),
        pitch_(padded(p_.responses())) {
    const bool group = p_.family == Family::kFree;
    for (int e = 0; e < (group ? 8 * p_.cosets : p_.responses()); ++e) {
      terms_.push_back(group ? coset_term(e) : harmonic_term(e));
      used_[terms_.back().parity] = true;
    }
  }

  void run() {
    split_taps();
    p_.moments ? plan_moments() : plan_direct();
    for (Chunk& chunk : plan_.chunks) {
      plan_.chunk_rows = std::max(plan_.chunk_rows, chunk.channels * chunk.channel_rows);
      for (Panel& panel : chunk.mix) {
        panel.overwrite = &chunk == &plan_.chunks.front();
        panel.packed = plan_.mix_size;
        plan_.mix_size += int64_t(panel.rows.size()) * panel.columns.size();
        if (panel.columns.size())
          chunk.mix_backward.push_back({panel.columns, panel.rows, panel.copies, true, panel.packed});
      }
      to_bytes(chunk.mix);
      to_bytes(chunk.mix_backward);
    }
    for (Band& band : plan_.bands) to_bytes(band.from_moments);
  }

 private:
  void to_bytes(std::vector<Panel>& panels) const {
    for (Panel& panel : panels) {
      for (Side* side : {&panel.rows, &panel.columns}) {
        for (int32_t& at : side->at) at *= kRun * plan_.vector_bytes;
      }
    }
  }

  int rows_in(int bytes) const { return bytes / (kRun * plan_.vector_bytes); }

  double basis(int64_t at) const {
    return p_.dtype == Dtype::kFloat64 ? static_cast<const double*>(basis_)[at]
                                       : static_cast<const float*>(basis_)[at];
  }
  bool nonzero(int64_t at) const { return basis(at) != 0; }

  void split_taps() {
    const int bytes = plan_.vector_bytes, line = plan_.axis[2].extent() * bytes;
    const int pitch[3] = {plan_.axis[1].extent() * line, line, bytes};
    for (int t = 0; t < p_.taps; ++t) {
      if (t == 0 || plan_.bands.back().rows + 8 > rows_in(kBandBytes)) {
        plan_.bands.emplace_back();
        sums_.emplace_back();
      }
      Band& band = plan_.bands.back();
      int parity[8];
      const Fold fold = fold_of(plan_, taps_ + 3 * t, 3, pitch, parity);
      for (int i = 0; i < 1 << fold.axes; ++i) {
        sums_.back().push_back({t, parity[i], band.rows++, float(8 >> fold.axes)});
      }
      band.folds.push_back(fold);
      plan_.sum_rows = std::max(plan_.sum_rows, band.rows);
    }
  }

  // One panel for each set of responses that read the same sums: a parity, or for G-LRI a character.
  void plan_direct() {
    const bool group = p_.family == Family::kFree;
    if (p_.taps >= kLineTaps && p_.kernel[2] > 3) plan_lines(plan_, taps_, basis_, {}, resources_);
    const int bands = int(plan_.bands.size());
    const int together = bands > 1 ? 1 : std::max(1, rows_in(kBandBytes) / plan_.sum_rows);
    for (int first = 0; first < p_.channels; first += together) {
      for (int band = 0; band < bands; ++band) {
        Chunk chunk{first, std::min(together, p_.channels - first), band, plan_.bands[band].rows, {}, {}};
        for (int parity = 0; parity < 8; ++parity) {
          if (!used_[parity] || (group && coset_term(2 * character(parity)).parity != parity)) continue;
          Panel panel;
          for (int f = 0; f < p_.filters; ++f) {
            for (const Term& t : terms_) {
              if (t.parity != parity) continue;
              panel.rows.add(f * p_.responses() + t.response, f * p_.filter_weights() + t.entry);
            }
          }
          for (int c = 0; c < chunk.channels; ++c) {
            for (const Sum& sum : sums_[band]) {
              const bool complement = group && sum.parity == 7 - parity;
              if (sum.parity != parity && !complement) continue;
              const int64_t step = (first + c) * p_.pair_weights() + int64_t(sum.tap) * p_.entries();
              panel.columns.add(c * chunk.channel_rows + sum.row, step + complement, sum.images);
            }
          }
          if (panel.columns.size() || plan_.chunks.empty()) chunk.mix.push_back(std::move(panel));
        }
        Panel unread;  // sums of a parity that no harmonic has, whose gradient is zero
        for (int c = 0; c < chunk.channels; ++c) {
          for (const Sum& sum : sums_[band]) {
            if (!used_[sum.parity]) unread.rows.add(c * chunk.channel_rows + sum.row, 0);
          }
        }
        if (unread.rows.size()) chunk.mix_backward.push_back(std::move(unread));
        plan_.chunks.push_back(std::move(chunk));
      }
    }
  }

  // Covers a sparse map with small dense panels. `touched` marks the rows that an earlier panel has written.
  void bundle(const std::vector<Line>& rows, const std::vector<Line>& columns, std::vector<bool>& touched,
              std::vector<Panel>& panels) {
    for (size_t next = 0; next < rows.size();) {
      Panel panel;
      panel.overwrite = !touched[rows[next].row];
      while (next < rows.size() && panel.rows.size() < kBundle &&
             touched[rows[next].row] != panel.overwrite) {
        panel.rows.add(rows[next].row, rows[next].source, rows[next].scale);
        touched[rows[next++].row] = true;
      }
      for (const Line& column : columns) {
        const auto& sources = panel.rows.source;
        if (std::any_of(sources.begin(), sources.end(),
                        [&](int64_t s) { return nonzero(s + column.source); })) {
          panel.columns.add(column.row, column.source, column.scale);
        }
      }
      panel.packed = plan_.basis_size;
      plan_.basis_size += panel.rows.size() * panel.columns.size();
      panels.push_back(std::move(panel));
    }
  }

  void plan_small_cube() {
    plan_.bands.clear();
    plan_.cube_weights.resize(plan_.basis_size = 12 * p_.responses());
    for (int t = 0; t < p_.taps; ++t) {
      const int tap = taps_[3 * t] / 2 + taps_[3 * t + 1] / 2 * 2 + taps_[3 * t + 2] / 2 * 4,
                shell = cube_shell(tap);
      for (const Term& term : terms_) {
        for (int q = 0; q < p_.knots && cube_factor(term, tap); ++q) {
          plan_.cube_weights[12 * term.entry + 4 * q + shell] =
              basis((q * p_.taps + t) * pitch_ + term.entry) * (8 >> shell) / cube_factor(term, tap);
        }
      }
    }
  }

  void plan_moments() {
    // A channel's moments are ordered by knot and harmonic, without the degrees that vanish on a shell.
    std::vector<std::array<int, kMaxDegree + 1>> first_row(p_.knots);
    int rows = 0;
    for (int q = 0; q < p_.knots; ++q) {
      for (int n = 0; n <= p_.degree; ++n) {
        bool any = false;
        for (int64_t t = 0; t < p_.taps && !any; ++t) {
          for (int j = n * n; j < (n + 1) * (n + 1); ++j)
            any |= nonzero((q * int64_t(p_.taps) + t) * pitch_ + j);
        }
        first_row[q][n] = any ? rows : -1;
        if (any) rows += 2 * n + 1;
      }
    }
    const bool cube = p_.kernel[0] == 3 && p_.kernel[1] == 3 && p_.kernel[2] == 3;
    if (cube && p_.degree <= 2 && p_.knots == 3 && rows == 1 + 2 * p_.responses()) plan_small_cube();
    if (plan_.cube_weights.empty()) {
      MomentRows places(p_.knots);
      for (int q = 0; q < p_.knots; ++q) {
        for (const Term& t : terms_)
          places[q].push_back(
              first_row[q][t.degree] < 0 ? -1 : first_row[q][t.degree] + t.entry - t.degree * t.degree);
      }
      plan_lines(plan_, taps_, basis_, places, resources_);
    }
    for (size_t band = 0; band < plan_.bands.size(); ++band) {
      std::vector<bool> sum_touched(plan_.bands[band].rows);
      for (int parity = 0; parity < 8; ++parity) {
        std::vector<Line> sums, moments;
        for (const Sum& sum : sums_[band]) {
          if (sum.parity == parity) sums.push_back({sum.row, int64_t(sum.tap) * pitch_, sum.images});
        }
        for (int q = 0; q < p_.knots; ++q) {
          for (const Term& t : terms_) {
            const int64_t source = int64_t(q) * p_.taps * pitch_ + t.entry;
            if (t.parity == parity && std::any_of(sums.begin(), sums.end(), [&](const Line& s) {
                  return nonzero(source + s.source);
                })) {
              moments.push_back({first_row[q][t.degree] + t.entry - t.degree * t.degree, source, 1});
            }
          }
        }
        bundle(sums, moments, sum_touched, plan_.bands[band].from_moments);
      }
    }
    const int most = std::max(1, rows_in(kMomentChunkBytes) / std::max(rows, 1));
    const int together = ceil_div(p_.channels, ceil_div(p_.channels, most));
    for (int first = 0; first < p_.channels; first += together) {
      Chunk chunk{first, std::min(together, p_.channels - first), 0, rows, {}, {}};
      for (int n = 0; n <= p_.degree; ++n) {
        Panel panel;
        panel.copies = 2 * n + 1;
        for (int f = 0; f < p_.filters; ++f)
          panel.rows.add(f * p_.responses() + n * n, f * p_.filter_weights() + n);
        for (int c = 0; c < chunk.channels; ++c) {
          for (int q = 0; q < p_.knots; ++q) {
            if (first_row[q][n] < 0) continue;
            panel.columns.add(c * rows + first_row[q][n], (first + c) * p_.pair_weights() + q * p_.entries());
          }
        }
        chunk.mix.push_back(std::move(panel));
      }
      plan_.chunks.push_back(std::move(chunk));
    }
  }

  const Resources& resources_;
  Plan& plan_;
  const FoldedProblem& p_;
  const int32_t* taps_;
  const void* basis_;
  const int pitch_;
  std::vector<Term> terms_;
  bool used_[8] = {};
  std::vector<std::vector<Sum>> sums_;  // of each band
};

}  // namespace

Fold fold_of(const Plan& plan, const int32_t* tap, int axes, const int* pitch, int* parity) {
  Fold fold{};
  parity[0] = 0;
  for (int a = 0; a < axes; ++a) {
    const int high = tap[a], low = plan.problem.kernel[a] - 1 - high, images = 1 << fold.axes;
    for (int i = 0; i < images; ++i) {
      if (low != high) {
        fold.image[images + i] = fold.image[i] + low * plan.axis[a].tap * pitch[a];
        parity[images + i] = parity[i] | 1 << a;
      }
      fold.image[i] += high * plan.axis[a].tap * pitch[a];
    }
    fold.axes += low != high;
  }
  return fold;
}

size_t Plan::bytes() const {
  size_t total = positions.size() * sizeof(int32_t);
  const auto add = [&](const std::vector<Panel>& panels) {
    for (const Panel& panel : panels) total += sizeof panel + 24 * (panel.rows.size() + panel.columns.size());
  };
  for (const Band& band : bands) {
    total += band.folds.size() * sizeof(Fold);
    add(band.from_moments);
  }
  for (const Lines& some : lines) {
    for (const Gather& gather : some.gathers)
      total += sizeof gather + 28 * (gather.rows.size() + gather.columns.size());
  }
  for (const Chunk& chunk : chunks) add(chunk.mix), add(chunk.mix_backward);
  return total;
}

Plan make_plan(const FoldedProblem& problem, const BasisTables& tables, int vector_bytes, int threads,
               const Resources& resources) {
  for (int i = 0; i < 3 * problem.taps; ++i) {
    const int side = problem.kernel[i % 3];
    if (tables.taps[i] < side / 2 || tables.taps[i] >= side)
      throw std::invalid_argument("a tap is outside its octant");
  }
  Plan plan{};
  plan.problem = problem, plan.vector_bytes = vector_bytes, plan.threads = threads;
  choose_bricks(plan, resources);
  Planner(plan, tables.taps, tables.basis, resources).run();
  return plan;
}

}  // namespace lri::cpu::bricks
