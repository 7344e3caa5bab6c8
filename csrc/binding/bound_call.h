// A call whose tensors have been checked. It takes its workspace from PyTorch, and runs without the GIL.
#pragma once

#include "binding/host.h"
#include "binding/signals.h"

namespace lri {

class BoundCall {
 public:
  // `tensors` are those that `buffers` points into, and the input is the first of them.
  BoundCall(std::shared_ptr<const Pass> pass, const Buffers& buffers, py::tuple tensors, int memory,
            void* stream)
      : pass_(std::move(pass)), buffers_(buffers), tensors_(tensors), stream_(stream) {
    Arena counter = Arena::counting();
    pass_->run({buffers_, counter, nullptr, "", 0});
    const Torch& torch = Torch::get();
    const size_t bytes = std::max(counter.used(), kArenaAlignment);
    workspace = torch.allocate(tensors[0], bytes);
    memory_ = torch.data(workspace, "workspace", torch.uint8, bytes, memory);
    require(reinterpret_cast<uintptr_t>(memory_) % kArenaAlignment == 0,
            "the allocator must align to 64 bytes");
    if (memory == kHost) prefer_huge_pages(memory_, bytes);
  }

  py::object workspace;

  void run(const std::string& step, size_t slab) {
    Signals signals;
    buffers_.interruption = &signals;
    const py::gil_scoped_release release;
    Arena arena = Arena::at(memory_);
    pass_->run({buffers_, arena, stream_, step, slab});
    signals.rethrow();
  }

 private:
  std::shared_ptr<const Pass> pass_;
  Buffers buffers_;
  py::tuple tensors_;
  void *stream_, *memory_;
};

}  // namespace lri
