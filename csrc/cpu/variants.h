// The CPU kernels are compiled once for each instruction set. This finds the variants that a processor can
// run.
#pragma once

#include <string>
#include <vector>

#include "common/problem.h"

namespace lri::cpu {

struct Plan;
namespace mixed {
struct Plan;
}

template <class PathPlan>
struct Passes {
  void (*forward)(const PathPlan&, const Buffers&, Arena&);
  void (*backward)(const PathPlan&, const Buffers&, Arena&);
};

struct Variant {
  const char* name;
  int vector_bytes;
  Passes<Plan> bricks;
  Passes<mixed::Plan> mixed;
};

// Fastest first.
std::vector<const Variant*> variants();

const Variant& variant_named(const std::string& name);

// It needs no variant.
void sparse_product(const SparseProduct& product, int threads);

}  // namespace lri::cpu
