// Plans the shell moments, or the direct path's responses: which lines are folded together, and which taps
// are gathered together.
#include <algorithm>
#include <limits>
#include <map>

#include "cpu/bricks/plan.h"

namespace lri::cpu::bricks {
namespace {

constexpr int kLinesBytes = 64 << 10;

struct Column {
  int tap, line;
  float scale;  // tables count eight images of a tap
};

// The rough cycles that one gather takes for a run. The constants are in lri_cuda/_paths/rates.json.
class GatherCost {
 public:
  explicit GatherCost(const Resources& r)
      : multiply_add_(r.constant("gather_multiply_add_cycles")),
        loads_(r.constant("gather_load_cycles")),
        weight_(r.constant("gather_weight_cycles")),
        row_(r.constant("gather_row_cycles")),
        short_start_(r.constant("short_gather_start_cycles")),
        tall_start_(r.constant("tall_gather_start_cycles")) {}

  // Either the multiply-adds or the loads set the pace, and three rows share their loads.
  double operator()(int rows, int columns) const {
    const double column = std::max(multiply_add_ * rows, loads_ * ceil_div(rows, 3) + weight_ * rows);
    return columns * column + row_ * rows + (rows > 2 ? tall_start_ : short_start_);
  }

 private:
  double multiply_add_, loads_, weight_, row_, short_start_, tall_start_;
};

class LinePlanner {
 public:
  LinePlanner(Plan& plan, const int32_t* taps, const void* basis, const MomentRows& rows,
              const Resources& resources)
      : cost_(resources),
        plan_(plan),
        p_(plan.problem),
        taps_(taps),
        basis_(basis),
        rows_(rows),
        bytes_(plan.vector_bytes) {}

  void run() {
    const Axis& w = plan_.axis[2];
    const int window = (p_.kernel[2] - 1) * w.tap + 1, shared = window + (kRun - 1) * w.step;
    plan_.shares_lines = w.tap <= 2 && shared < kRun * p_.kernel[2];
    plan_.line_pitch = kRun * (plan_.shares_lines ? std::max(window, w.step) : p_.kernel[2]) | 1;
    const int most = std::max(4, kLinesBytes / bytes_ / std::min(shared, kRun * p_.kernel[2]));

    // Taps come by their distance from the centre, so lines that are planned together reach the same shells.
    std::map<std::pair<int, int>, size_t> numbers;
    std::vector<std::vector<int>> taps_of_line;
    for (int t = 0; t < p_.taps; ++t) {
      const auto [found, fresh] = numbers.try_emplace({taps_[3 * t], taps_[3 * t + 1]}, numbers.size());
      if (fresh) taps_of_line.emplace_back();
      taps_of_line[found->second].push_back(t);
    }
    plan_.lines.emplace_back();
    for (const std::vector<int>& taps : taps_of_line) {
      if (plan_.lines.back().rows + 4 > most) finish(), plan_.lines.emplace_back();
      add_lines(taps);
    }
    finish();
  }

 private:
  int64_t source(int knot, int tap, int harmonic) const {
    return (int64_t(knot) * p_.taps + tap) * padded(p_.responses()) + harmonic;
  }
  bool nonzero(int64_t at) const {
    return p_.dtype == Dtype::kFloat64 ? static_cast<const double*>(basis_)[at] != 0
                                       : static_cast<const float*>(basis_)[at] != 0;
  }

  // For the taps at one place along D and H.
  void add_lines(const std::vector<int>& taps) {
    const int line = plan_.axis[2].extent() * bytes_, pitch[2] = {plan_.axis[1].extent() * line, line};
    int parity[8];
    const Fold fold = fold_of(plan_, taps_ + 3 * taps[0], 2, pitch, parity);
    Lines& lines = plan_.lines.back();
    lines.folds.push_back(fold);
    for (int i = 0; i < 1 << fold.axes; ++i, ++lines.rows) {
      for (int t : taps) {
        const Column column{t, lines.rows, float(4 >> fold.axes)};
        columns_[parity[i]].push_back(column);
        if (2 * taps_[3 * t + 2] + 1 != p_.kernel[2]) columns_[parity[i] | 4].push_back(column);
      }
    }
  }

  void finish() {
    for (int parity = 0; parity < 8; ++parity) {
      p_.moments ? gather_moments(parity) : gather_responses(parity);
      columns_[parity].clear();
    }
    plan_.sum_rows = std::max(plan_.sum_rows, ceil_div(plan_.lines.back().rows * plan_.line_pitch, kRun));
  }

  void gather_responses(int parity) {
    const bool free = p_.family == Family::kFree;
    Side rows;
    for (int f = 0; f < p_.filters; ++f) {
      for (int entry = 0; entry < (free ? 8 * p_.cosets : p_.responses()); ++entry) {
        const Term t = free ? coset_term(entry) : harmonic_term(entry);
        if (t.parity == parity) rows.add(f * p_.responses() + t.response, f * p_.filter_weights() + entry);
      }
    }
    // The first lines write every response, even one that has no tap.
    if (plan_.lines.size() == 1 || !columns_[parity].empty()) add_gathers(rows, columns_[parity], parity & 4);
  }

  // Sorts the columns by the knots that they reach, and cuts them into the cheapest groups.
  void gather_moments(int parity) {
    std::vector<int> harmonics;
    for (int j = 0; j < p_.responses(); ++j) {
      if (harmonic_term(j).parity == parity) harmonics.push_back(j);
    }
    std::map<std::pair<int, int>, std::vector<Column>> by_knots;
    for (const Column& column : columns_[parity]) {
      int first = p_.knots, last = -1;
      for (int q = 0; q < p_.knots; ++q) {
        for (int j : harmonics) {
          if (nonzero(source(q, column.tap, j))) first = std::min(first, q), last = q;
        }
      }
      if (last >= 0) by_knots[{first, last}].push_back(column);
    }
    const std::vector<std::pair<std::pair<int, int>, std::vector<Column>>> groups(by_knots.begin(),
                                                                                  by_knots.end());
    std::vector<double> least(groups.size() + 1, 0);
    std::vector<size_t> end(groups.size());
    for (size_t from = groups.size(); from-- > 0;) {
      least[from] = std::numeric_limits<double>::infinity();
      int last = 0, columns = 0;
      for (size_t to = from; to < groups.size(); ++to) {
        last = std::max(last, groups[to].first.second), columns += int(groups[to].second.size());
        const int rows = (last + 1 - groups[from].first.first) * int(harmonics.size());
        const double cost = cost_(rows, columns) + least[to + 1];
        if (cost < least[from]) least[from] = cost, end[from] = to + 1;
      }
    }
    for (size_t from = 0; from < groups.size(); from = end[from]) {
      std::vector<Column> columns;
      for (size_t i = from; i < end[from]; ++i)
        columns.insert(columns.end(), groups[i].second.begin(), groups[i].second.end());
      Side rows;
      for (int q = 0; q < p_.knots; ++q) {
        for (int j : harmonics) {
          const auto reaches = [&](const Column& column) { return nonzero(source(q, column.tap, j)); };
          if (std::any_of(columns.begin(), columns.end(), reaches)) rows.add(rows_[q][j], source(q, 0, j));
        }
      }
      add_gathers(rows, columns, parity & 4);
    }
  }

  void add_gathers(const Side& rows, const std::vector<Column>& columns, bool odd) {
    const int64_t tap_pitch = p_.moments ? padded(p_.responses()) : p_.entries();
    const int apart = plan_.shares_lines ? plan_.axis[2].tap : 1;
    for (int first = 0, count; first < rows.size(); first += count) {
      count = ceil_div(rows.size() - first, ceil_div(rows.size() - first, kGatherRows));
      Gather gather{{}, {}, {}, odd, 0, plan_.gather_size};
      for (int r = 0; r < count; ++r) {
        const size_t row = rows.at[first + r];
        written_.resize(std::max(written_.size(), row + 1));
        gather.fresh |= unsigned(!written_[row]) << r;
        written_[row] = true;
        gather.rows.add(int(row) * kRun * bytes_, rows.source[first + r]);
      }
      for (const Column& column : columns) {
        const int high = taps_[3 * column.tap + 2], line = column.line * plan_.line_pitch;
        gather.columns.add((line + high * apart) * bytes_, column.tap * tap_pitch, column.scale);
        gather.mirror.push_back((line + (p_.kernel[2] - 1 - high) * apart) * bytes_);
      }
      plan_.gather_size += int64_t(count) * columns.size();
      plan_.lines.back().gathers.push_back(std::move(gather));
    }
  }

  const GatherCost cost_;
  Plan& plan_;
  const FoldedProblem& p_;
  const int32_t* taps_;
  const void* basis_;
  const MomentRows& rows_;
  const int bytes_;
  std::vector<Column> columns_[8];  // of the last lines, by parity
  std::vector<bool> written_;
};

}  // namespace

void plan_lines(Plan& plan, const int32_t* taps, const void* basis, const MomentRows& rows,
                const Resources& resources) {
  LinePlanner(plan, taps, basis, rows, resources).run();
}

}  // namespace lri::cpu::bricks
