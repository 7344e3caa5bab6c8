// Finds the kernels of a problem's path on a device.
#pragma once

#include "binding/host.h"
#include "common/pooling.h"
#include "cpu/bricks/plan.h"
#include "cpu/mixed/plan.h"
#include "cuda/api.h"

namespace lri {

// Empty if the problem can take its path on the device.
inline std::string why_not(const Problem& p, int device) {
  if (p.moments() && p.family == Family::kFree) return "free filters have no moments";
  bool pools = false;
  with_shape<kMaxDegree>(p,
                         [&](auto shape) { with_pooling<decltype(shape)>(p, [&](auto) { pools = true; }); });
  if (!pools) return "this pooling has no kernels for degree " + std::to_string(p.degree);
  if (device == kHost) {
    if (p.depthwise) return "the CPU kernels take a depthwise layer as its groups";
    return p.path == Path::kGeneral ? "the general kernels are for CUDA"
           : p.mixed()              ? cpu::mixed::why_not(p)
                                    : "";
  }
  if constexpr (kHasCuda) {
    const int shared = cuda::Device::numbered(device).shared_limit;
    return p.mixed() ? cuda::mixed::make_plan(p, shared, INT32_MAX).why_not
                     : cuda::make_plan(p, shared, 0).why_not;
  }
  return "this build has no CUDA kernels";
}

struct Pass {
  bool backward;
  const Buffers& buffers;
  Arena& arena;
  void* stream;
  const cuda::mixed::Multiply& multiply;
};

struct Planned {
  std::function<void(const Pass&)> run;
  size_t bytes;  // that the plan holds
};

template <class Plan>
Planned planned(Plan plan, cpu::Passes<Plan> passes, size_t bytes) {
  return {[plan = std::move(plan), passes](const Pass& pass) {
            (pass.backward ? passes.backward : passes.forward)(plan, pass.buffers, pass.arena);
          },
          bytes};
}

inline Planned plan_on_cpu(const Problem& p, const Buffers& constants, const cpu::Variant& variant,
                           int threads) {
  if (p.mixed())
    return planned(cpu::mixed::make_plan(p, variant, threads), variant.mixed, sizeof(cpu::mixed::Plan));
  cpu::Plan plan = cpu::make_plan(p, constants.taps, constants.basis, variant, threads);
  const size_t bytes = plan.bytes();
  return planned(std::move(plan), variant.bricks, bytes);
}

inline Planned plan_on_cuda(const Problem& p, int index, int64_t scratch_bytes) {
  if constexpr (kHasCuda) {
    const auto device = cuda::Device::numbered(index);
    if (p.mixed()) {
      const auto plan = cuda::mixed::make_plan(p, device.shared_limit, scratch_bytes);
      return {[=](const Pass& pass) {
                (pass.backward ? cuda::mixed::backward : cuda::mixed::forward)(
                    plan, device, pass.buffers, pass.arena, pass.stream, pass.multiply);
              },
              sizeof plan};
    }
    const auto plan = cuda::make_plan(p, device.shared_limit, scratch_bytes);
    return {[=](const Pass& pass) {
              (pass.backward ? cuda::backward : cuda::forward)(plan, device, pass.buffers, pass.arena,
                                                               pass.stream);
            },
            sizeof plan};
  }
  return {};
}

}  // namespace lri
