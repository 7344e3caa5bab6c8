// Which inputs and outputs meet, along one axis.
#pragma once

#include "common/problem.h"

namespace lri {

struct Range {
  int first, count;

  LRI_INLINE int end() const { return first + count; }
  LRI_INLINE bool has(int at) const { return at >= first && at < end(); }
  // The part of [first, end) that lies in [0, size).
  static LRI_INLINE Range within(int64_t first, int64_t end, int size) {
    first = first < 0 ? 0 : smaller<int64_t>(first, size), end = smaller<int64_t>(end, size);
    return {int(first), int(end > first ? end - first : 0)};
  }
};

LRI_INLINE int64_t span(const Problem& p, int a) { return int64_t(p.kernel[a] - 1) * p.dilation[a] + 1; }

// From the first to the last input that these outputs read.
LRI_INLINE Range read_by(const Problem& p, int a, Range outputs) {
  const int64_t first = int64_t(outputs.first) * p.stride[a] - p.padding[a];
  return Range::within(
      first, outputs.count ? first + int64_t(outputs.count - 1) * p.stride[a] + span(p, a) : 0, p.in[a]);
}

// The first output whose window starts at this input or later.
LRI_INLINE int64_t first_from(const Problem& p, int a, int64_t input) {
  return input + p.padding[a] <= 0 ? 0 : ceil_div<int64_t>(input + p.padding[a], p.stride[a]);
}

// The outputs whose windows overlap these inputs.
LRI_INLINE Range readers_of(const Problem& p, int a, Range inputs) {
  return Range::within(first_from(p, a, inputs.first - span(p, a) + 1), first_from(p, a, inputs.end()),
                       p.out[a]);
}

// At most, for that many consecutive outputs or inputs.
LRI_INLINE int most_read(const Problem& p, int a, int outputs) {
  return int(smaller<int64_t>(p.in[a], int64_t(outputs - 1) * p.stride[a] + span(p, a)));
}
LRI_INLINE int most_readers(const Problem& p, int a, int inputs) {
  return int(smaller<int64_t>(p.out[a], (inputs + span(p, a) - 2) / p.stride[a] + 1));
}

}  // namespace lri
