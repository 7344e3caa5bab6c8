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
      : blocks_({p, kMoments}, kDirection), threads_(device.threads) {
    with_variant(p, device, [&](auto variant) {
      using Variant = decltype(variant);
      kernels_ = kDirection == Direction::kForward ? forward<Variant> : backward<Variant>;
      blocks_.each([&](const FoldedProblem& block, const Place&, int64_t) {
        if (planned_.count(key_of(block))) return;
        const FoldedTables tables(block, resources);
        planned_.emplace(key_of(block), Planned{tables, make_plan(block, tables.basis, Variant::kVectorBytes,
                                                                  threads_, resources)});
      });
    });
  }

  void run(const Call& call) const override {
    size_t most = 0;
    blocks_.each([&](const FoldedProblem& block, const Place& place, int64_t filter) {
      const Planned& own = planned_.at(key_of(block));
      Arena arena = call.arena;  // each block takes the same memory
      own.tables.around(
          {blocks_.parameters_from(call.buffers, place, filter), arena, call.stream, call.step, call.slab},
          [&](const SparseProduct& product) { sparse_product(product, threads_); },
          [&](const FoldedBuffers& buffers) { kernels_(own.plan, place, buffers, arena); });
      most = std::max(most, arena.used() - call.arena.used());
    });
    call.arena.take<char>(most);
  }

  size_t bytes() const override {
    size_t total = sizeof *this;
    for (const auto& [key, own] : planned_) total += sizeof own + own.plan.bytes();
    return total;
  }

 private:
  struct Planned {
    FoldedTables tables;
    Plan plan;
  };
  static std::pair<int, int> key_of(const Problem& block) { return {block.groups, block.outputs}; }

  const Blocks blocks_;
  const int threads_;
  std::map<std::pair<int, int>, Planned> planned_;
  void (*kernels_)(const Plan&, const Place&, const FoldedBuffers&, Arena&);
};

template <Direction kDirection>
using Direct = BricksPass<false, kDirection>;
template <Direction kDirection>
using Moments = BricksPass<true, kDirection>;

const BothDirections<Direct> kDirect(Backend::kCpu, "direct");
const BothDirections<Moments> kMoments(Backend::kCpu, "moments");

}  // namespace
}  // namespace lri::cpu::bricks
