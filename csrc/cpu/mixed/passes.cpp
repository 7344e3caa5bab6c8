// Lists the mixed passes of the CPU.
#include "common/stencils.h"
#include "cpu/mixed/plan.h"
#include "cpu/variants.h"

namespace lri::cpu::mixed {
namespace {

template <Direction kDirection>
class MixedPass final : public Pass {
 public:
  static Assessment assess(const Problem& problem, const Device& device) {
    const MixedProblem p = mixed_problem(problem);
    Assessment result{why_not_mixed(p)};
    if (result.refusal.empty() && !fits(p))
      result = Assessment::no_room("one window's mixed maps don't fit in the scratch memory");
    result.facts["slides"] = int64_t(slides(p));
    with_variant(p, device, [&](auto variant) {
      result.facts["filter_block"] = int64_t(variant.kVectorBytes / bytes_of(p.compute_type()));
    });
    return result;
  }

  MixedPass(const Problem& p, const Device& device, const Resources& resources)
      : tables_(MixedTables::read(p, resources)) {
    with_variant(p, device, [&](auto variant) {
      using Variant = decltype(variant);
      plan_ = make_plan(mixed_problem(p), kDirection, Variant::kVectorBytes, device.threads, resources);
      kernels_ = kDirection == Direction::kForward ? forward<Variant> : backward<Variant>;
    });
  }

  void run(const Call& call) const override { kernels_(plan_, {call.buffers, tables_}, call.arena); }
  size_t bytes() const override { return sizeof *this; }
  bool takes_any_strides() const override { return true; }

 private:
  const MixedTables tables_;
  Plan plan_;
  void (*kernels_)(const Plan&, const MixedBuffers&, Arena&);
};

const BothDirections<MixedPass> kMixed(Backend::kCpu, "mixed");

}  // namespace
}  // namespace lri::cpu::mixed
