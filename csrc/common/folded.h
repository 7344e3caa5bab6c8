// What the passes that fold the input by parity have in common, on the CPU and on CUDA.
//
// Their kernels don't read the layer's parameters, but two tables that are linear in them: the folded weights
// and the steering rows. A call first fills those, and a backward pass ends by carrying their gradients back.
#pragma once

#include "common/basis.h"
#include "common/sparse.h"

namespace lri {

struct FoldedProblem : Problem {
  // If set, the kernels take each input channel's shell moments and then mix those. Otherwise they convolve
  // directly with each filter's folded kernel.
  bool moments;

  // One filter and input channel have a row of `entries` folded weights for each of `steps` knots or taps.
  LRI_INLINE int steps() const { return moments ? knots : taps; }
  LRI_INLINE int entries() const {
    return padded(moments ? degree + 1 : family == Family::kFree ? 8 * cosets : responses());
  }
  LRI_INLINE int64_t pair_weights() const { return int64_t(steps()) * entries(); }
  LRI_INLINE int64_t filter_weights() const { return pair_weights() * channels; }
  LRI_INLINE int64_t weights() const { return filter_weights() * filters * groups; }
  LRI_INLINE int64_t steering() const { return filter_steering() * filters * groups; }
};

struct FoldedBuffers : Buffers, BasisTables {
  const void* folded;    // [all_filters, channels, steps, entries]
  const void* steering;  // [all_filters, cosets, padded(responses)]
  double *grad_folded, *grad_steering;
};

class FoldedTables {
 public:
  FoldedTables(const FoldedProblem& p, const Resources& resources)
      : basis(BasisTables::read(p, resources, p.moments)),
        p_(p),
        folding_(resources, "folding", p.parameters(), p.pair_weights()),
        steering_(p.steered() ? Map(resources, "steering", p.responses(), p.filter_steering()) : Map()) {}

  const BasisTables basis;

  // Calls kernels(FoldedBuffers) between the sparse products, each of which it hands to `apply`.
  template <class Apply, class Kernels>
  void around(const Call& call, Apply&& apply, Kernels&& kernels) const {
    const Request& want = call.buffers.want;
    const int64_t filters = p_.all_filters(), pairs = filters * p_.channels;
    void* const folded = call.arena.take(p_.compute_type(), p_.weights());
    void* const steering = call.arena.take(p_.compute_type(), p_.steered() ? p_.steering() : 0);
    const FoldedBuffers b{call.buffers,
                          basis,
                          folded,
                          steering,
                          call.arena.take<double>(want.grad_weight ? p_.weights() : 0),
                          call.arena.take<double>(want.grad_coefficients ? p_.steering() : 0)};
    if (call.arena.only_counts()) return kernels(b);

    const bool wide = p_.dtype == Dtype::kFloat64;
    apply(SparseProduct{folding_.forward, pairs, b.weight, folded, wide, wide});
    if (p_.steered()) apply(SparseProduct{steering_.forward, filters, b.coefficients, steering, wide, wide});
    kernels(b);
    if (want.grad_weight)
      apply(SparseProduct{folding_.transposed, pairs, b.grad_folded, b.grad_weight, true, wide});
    if (want.grad_coefficients)
      apply(SparseProduct{steering_.transposed, filters, b.grad_steering, b.grad_coefficients, true, wide});
  }

 private:
  struct Map {
    SparseMatrix forward{}, transposed{};

    Map() = default;
    Map(const Resources& resources, const std::string& name, int64_t parameters, int64_t entries)
        : forward(SparseMatrix::read(resources, name, parameters, entries)),
          transposed(SparseMatrix::read(resources, name + ".transposed", entries, parameters)) {}
  };

  const FoldedProblem p_;
  const Map folding_, steering_;
};

}  // namespace lri
