// Lists the CPU's backward pass from the winners alone.
#include <algorithm>

#include "cpu/scratch.h"
#include "cpu/sparse.h"
#include "cpu/variants.h"
#include "cpu/winners/plan.h"

namespace lri::cpu::winners {
namespace {

class WinnersPass final : public Pass {
 public:
  static Assessment assess(const Problem& p, const Device&) {
    const auto largest = [](const int (&sides)[3]) { return *std::max_element(sides, sides + 3); };
    if (p.keeps != Keeps::kWinner) return {"it takes only S-LRI and G-LRI"};
    if (p.dtype != p.compute_type()) return {"these CPU kernels take float32 or float64"};
    if (largest(p.kernel) > kRowTaps || largest(p.stride) > kRowTaps || largest(p.dilation) > 1)
      return {"it takes no dilation, and sizes and strides of at most " + std::to_string(kRowTaps)};
    // Layers with larger tables are far beyond those on which it wins.
    const FoldedProblem folded{p, false};
    const int64_t sums = int64_t(p.orientations()) * kernel_rows(p) * kRowTaps;
    const int64_t tables = folded.weights() + (p.steered() ? p.channels * folded.steering() : 0);
    if (std::max(sums, tables) * int64_t(sizeof(double)) > kWorkerBytes / 8)
      return {"its tables would be too large"};
    return {"", false, {{"gathers", int64_t(gathers(p))}}};
  }

  WinnersPass(const Problem& p, const Device& device, const Resources& resources)
      : plan_{{p, false}, device.threads}, tables_(plan_.problem, resources) {
    for (int i = 0; i < 3 * p.taps; ++i) {
      if (tables_.basis.taps[i] < 0 || tables_.basis.taps[i] >= p.kernel[i % 3])
        throw std::invalid_argument("a tap is outside the kernel");
    }
    with_variant(p, device, [&](auto variant) { kernels_ = backward<decltype(variant)>; });
  }

  void run(const Call& call) const override {
    const int* stride = plan_.problem.stride;
    if (call.buffers.want.grad_input && std::count(stride, stride + 3, 1) < 3)
      throw std::invalid_argument("the winners pass gives the input's gradient only at a stride of 1");
    tables_.around(
        call, [&](const SparseProduct& product) { sparse_product(product, plan_.threads); },
        [&](const FoldedBuffers& buffers) { kernels_(plan_, buffers, call.arena); });
  }
  size_t bytes() const override { return sizeof *this; }

 private:
  const Plan plan_;
  const FoldedTables tables_;
  void (*kernels_)(const Plan&, const FoldedBuffers&, Arena&);
};

const Registration<WinnersPass> kWinners(Backend::kCpu, Direction::kBackward, "winners");

}  // namespace
}  // namespace lri::cpu::winners
