// A call whose tensors have been checked. It has a workspace, and runs without the GIL.
#pragma once

#include "binding/host.h"
#include "binding/signals.h"

namespace lri {

class BoundCall {
  // On the host, a workspace up to this size needs no tensor, whose making takes as long as a small pass.
  // ASan sees an overrun only of a workspace that has the exact size.
#ifdef __SANITIZE_ADDRESS__
  static constexpr size_t kSmallBytes = 0;
#else
  static constexpr size_t kSmallBytes = 256 << 10;
#endif
  struct alignas(kArenaAlignment) Line {
    char bytes[kArenaAlignment];
  };

 public:
  // `tensors` are those that `buffers` points into, and the input is the first of them.
  BoundCall(std::shared_ptr<const Pass> pass, const Buffers& buffers, py::tuple tensors, int memory,
            void* stream)
      : pass_(std::move(pass)), buffers_(buffers), tensors_(tensors), device_(memory), stream_(stream) {
    Arena counter = Arena::counting();
    pass_->run({buffers_, counter, nullptr, "", 0});
    bytes_ = std::max(counter.used(), kArenaAlignment);
  }

  BoundCall(BoundCall&&) = default;
  ~BoundCall() {
    if (small_) spare() = std::move(small_);
  }

  // From PyTorch's allocator. A pass with several steps asks for it before the first.
  py::object workspace() {
    if (workspace_) return workspace_;
    require(!memory_, "the workspace must be asked for before the first step");
    const Torch& torch = Torch::get();
    py::object tensor = torch.allocate(tensors_[0], bytes_);
    void* const memory = torch.data(tensor, "workspace", torch.uint8, bytes_, device_);
    require(reinterpret_cast<uintptr_t>(memory) % kArenaAlignment == 0,
            "the allocator must align to 64 bytes");
    if (device_ == kHost) prefer_huge_pages(memory, bytes_);
    memory_ = memory;
    return workspace_ = tensor;
  }

  void run(const std::string& step, size_t slab) {
    if (!memory_ && device_ == kHost && bytes_ <= kSmallBytes) {
      small_ = spare() ? std::move(spare()) : std::unique_ptr<Line[]>(new Line[kSmallBytes / sizeof(Line)]);
      memory_ = small_.get();
    }
    if (!memory_) workspace();
    Signals signals;
    buffers_.interruption = &signals;
    const py::gil_scoped_release release;
    Arena arena = Arena::at(memory_);
    pass_->run({buffers_, arena, stream_, step, slab});
    signals.rethrow();
  }

 private:
  // Each thread keeps one small workspace between its calls.
  static std::unique_ptr<Line[]>& spare() {
    thread_local std::unique_ptr<Line[]> memory;
    return memory;
  }

  std::shared_ptr<const Pass> pass_;
  Buffers buffers_;
  py::tuple tensors_;
  int device_;
  void *stream_, *memory_ = nullptr;
  size_t bytes_;
  py::object workspace_;
  std::unique_ptr<Line[]> small_;
};

}  // namespace lri
