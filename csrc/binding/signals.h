// Runs Python's signal handlers during a long pass, so that Ctrl-C need not wait for its end.
#pragma once

#include <atomic>
#include <chrono>
#include <optional>
#include <thread>

#include "binding/tensors.h"

namespace lri {

class Signals final : public Interruption {
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kInterval{100};

 public:
  // Only the thread that called us takes the GIL. The others learn from it.
  bool happened() override {
    if (!raised_ && std::this_thread::get_id() == caller_ && Clock::now() > due_) {
      const py::gil_scoped_acquire acquire;
      if (PyErr_CheckSignals() != 0) error_.emplace(), raised_ = true;
      due_ = Clock::now() + kInterval;
    }
    return raised_;
  }

  // What a handler raised.
  void rethrow() const {
    if (error_) throw *error_;
  }

 private:
  const std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point due_ = Clock::now() + kInterval;
  std::atomic<bool> raised_{false};
  std::optional<py::error_already_set> error_;
};

}  // namespace lri
