// The folded tables are many times as large as the weights. Where they wouldn't fit in the scratch memory, a
// layer is computed in blocks: some whole groups, or some filters of one group.
#pragma once

#include <algorithm>

#include "common/folded.h"
#include "cpu/scratch.h"

namespace lri::cpu::bricks {

// Where a block lies in the layer's tensors.
struct Place {
  int64_t inputs, outputs;  // the channels of one sample
  int64_t first_input, first_output;
  bool shares_input;  // with an earlier block

  int64_t sample_sums(const Problem& p) const { return outputs * p.channel_sums + 1; }
};

class Blocks {
 public:
  Blocks(const FoldedProblem& p, Direction direction) : p_(p) {
    // The folded weights, two packed copies, and backward a third and the gradient in float64. Likewise the
    // steering.
    const int value = bytes_of(p.dtype),
              each = 3 * value + (direction == Direction::kBackward ? value + 8 : 0);
    const int64_t filter_bytes = each * (p.filter_weights() + (p.steered() ? 2 * p.filter_steering() : 0));
    const int64_t most = std::max<int64_t>(kTableBytes / filter_bytes, 1);
    const auto even = [](int64_t count, int64_t limit) {
      return int(ceil_div(count, ceil_div(count, limit)));
    };
    filters_ = even(p.filters, most), groups_ = even(p.groups, std::max<int64_t>(most / p.filters, 1));
  }

  // Calls f(the block as a problem of its own, its place, the index of its first filter).
  template <class F>
  void each(F&& f) const {
    for (int group = 0; group < p_.groups; group += groups_) {
      for (int filter = 0; filter < p_.filters; filter += filters_) {
        FoldedProblem own = p_;
        own.groups = std::min(groups_, p_.groups - group),
        own.filters = std::min(filters_, p_.filters - filter);
        const int channel = filter * p_.filter_outputs;
        own.outputs = std::min(own.filters * p_.filter_outputs, p_.outputs - channel);
        const Place place{p_.in_channels(), p_.out_channels(), int64_t(group) * p_.channels,
                          int64_t(group) * p_.outputs + channel, filter > 0};
        f(own, place, int64_t(group) * p_.filters + filter);
      }
    }
  }

  // With the parameters and their gradients from a block's first filter on.
  Buffers parameters_from(Buffers b, const Place& place, int64_t filter) const {
    const auto move = [&](auto*& pointer, int64_t values) {
      if (pointer)
        pointer = const_cast<char*>(static_cast<const char*>(pointer)) + values * bytes_of(p_.dtype);
    };
    move(b.weight, filter * p_.channels * p_.parameters()),
        move(b.grad_weight, filter * p_.channels * p_.parameters());
    move(b.coefficients, filter * p_.responses()), move(b.grad_coefficients, filter * p_.responses());
    move(b.bias, place.first_output);
    return b;
  }

 private:
  const FoldedProblem p_;
  int groups_, filters_;
};

}  // namespace lri::cpu::bricks
