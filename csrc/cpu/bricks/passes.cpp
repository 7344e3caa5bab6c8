// Lists the direct and the moments passes of the CPU.
#include "cpu/bricks/plan.h"
#include "cpu/sparse.h"
#include "cpu/variants.h"

namespace lri::cpu::bricks {
namespace {

template <bool kMoments, Direction kDirection>
class BricksPass final : public Pass {
 public:
  static Assessment assess(const Problem& p, const Device&) {
    if (kMoments && p.family == Family::kFree) return {"free filters have no moments"};
    if (p.dtype != p.compute_type()) return {"these CPU kernels take float32 or float64"};
    return {};
  }

  BricksPass(const Problem& p, const Device& device, const Resources& resources)
      : tables_({p, kMoments}, resources), threads_(device.threads) {
    with_variant(p, device, [&](auto variant) {
      using Variant = decltype(variant);
      plan_ = make_plan({p, kMoments}, tables_.basis, Variant::kVectorBytes, threads_, resources);
      kernels_ = kDirection == Direction::kForward ? forward<Variant> : backward<Variant>;
    });
  }

  void run(const Call& call) const override {
    tables_.around(
        call, [&](const SparseProduct& product) { sparse_product(product, threads_); },
        [&](const FoldedBuffers& buffers) { kernels_(plan_, buffers, call.arena); });
  }
  size_t bytes() const override { return sizeof *this + plan_.bytes(); }

 private:
  const FoldedTables tables_;
  const int threads_;
  Plan plan_;
  void (*kernels_)(const Plan&, const FoldedBuffers&, Arena&);
};

template <Direction kDirection>
using Direct = BricksPass<false, kDirection>;
template <Direction kDirection>
using Moments = BricksPass<true, kDirection>;

const BothDirections<Direct> kDirect(Backend::kCpu, "direct");
const BothDirections<Moments> kMoments(Backend::kCpu, "moments");

}  // namespace
}  // namespace lri::cpu::bricks
