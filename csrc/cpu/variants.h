// The CPU kernels are compiled once for each instruction set. This finds the variants that a processor can
// run.
#pragma once

#include <string>
#include <vector>

#include "common/problem.h"

namespace lri::cpu {

struct Plan;

struct Variant {
  const char* name;
  int vector_bytes;
  void (*forward)(const Plan&, const Buffers&, Arena&);
  void (*backward)(const Plan&, const Buffers&, Arena&);
};

// Fastest first.
std::vector<const Variant*> variants();

const Variant& variant_named(const std::string& name);

// It needs no variant.
void sparse_product(const SparseProduct& product, int threads);

}  // namespace lri::cpu
