// What a family of kernels gives the binding, and what it gets. A family lists its passes with `Registration`
// objects in its own folder, so adding one changes no other native file.
#pragma once

#include <map>
#include <memory>
#include <string>
#include <variant>
#include <vector>

#include "common/arena.h"

namespace lri {

constexpr int kHost = -1;

enum class Backend { kCpu, kCuda };
enum class Direction { kForward, kBackward };

// Where a pass runs. It is `Device` of lri_cuda/_paths/device.py.
struct Device {
  int index;  // of a CUDA device, or kHost
  // On the CPU:
  std::string simd;
  int threads;
  // On CUDA:
  int capability;  // such as 86 for sm_86
  int processors;
  int shared_limit;  // the bytes of shared memory that a block may ask for
  bool tf32;         // whether the user allows float32 products in TF32

  Backend backend() const { return index == kHost ? Backend::kCpu : Backend::kCuda; }
};

// Named numbers that a pass reports to its own Python file.
using Facts = std::map<std::string, std::variant<int64_t, std::vector<int64_t>>>;

// Whether a pass can run a problem. Working this out must be cheap, since every pass is asked.
struct Assessment {
  std::string refusal;  // empty if it can
  bool lacks_memory =
      false;  // the refusal is for want of shared or scratch memory, so the user is told of it
  Facts facts = {};

  static Assessment no_room(std::string refusal) { return {std::move(refusal), true}; }
};

// What a pass's Python file has prepared for it. Each table is checked, and lives as long as the pass.
class Resources {
 public:
  virtual const int32_t* integers(const std::string& name, int64_t size) const = 0;
  virtual const void* reals(const std::string& name, Dtype type, int64_t size) const = 0;
  virtual int64_t size_of(const std::string& name) const = 0;
  virtual double constant(const std::string& name) const = 0;
};

struct Call {
  const Buffers& buffers;
  Arena& arena;
  void* stream;
  // Most passes run in one go. One that needs PyTorch's operators in between has named steps, which its
  // Python file runs for each slab. The workspace keeps its content from one step to the next.
  const std::string& step;
  size_t slab;
};

// One direction of one way to compute a layer, planned for a problem and a device. All passes store and read
// the winners as winner.h says, so any forward pass goes with any backward pass.
class Pass {
 public:
  virtual ~Pass() = default;

  // It may be called from several threads at once. On CUDA it must not wait or allocate, so that streams and
  // graph capture are safe.
  virtual void run(const Call& call) const = 0;
  // Roughly, the host memory that it holds.
  virtual size_t bytes() const = 0;
  virtual Facts facts() const { return {}; }

  // Whether the input may have any strides, and its gradient may be channels-last.
  virtual bool takes_any_strides() const { return false; }
  // Whether the input's gradient has the problem's compute type, because the pass adds to it many times.
  virtual bool widens_input_gradient() const { return false; }
};

struct PassEntry {
  Backend backend;
  Direction direction;
  std::string name;
  Assessment (*assess)(const Problem&, const Device&);
  std::unique_ptr<Pass> (*plan)(const Problem&, const Device&, const Resources&);
};

inline std::vector<PassEntry>& all_passes() {
  static std::vector<PassEntry> list;
  return list;
}

// Adds a pass to the list when the module loads. `P` is a Pass with a constructor and a static `assess`,
// whose arguments are as in PassEntry.
template <class P>
struct Registration {
  Registration(Backend backend, Direction direction, const char* name) {
    const auto plan = [](const Problem& p, const Device& device, const Resources& resources) {
      return std::unique_ptr<Pass>(new P(p, device, resources));
    };
    all_passes().push_back({backend, direction, name, P::assess, plan});
  }
};

// The same for a template that serves both directions.
template <template <Direction> class P>
struct BothDirections {
  BothDirections(Backend backend, const char* name) {
    Registration<P<Direction::kForward>>(backend, Direction::kForward, name);
    Registration<P<Direction::kBackward>>(backend, Direction::kBackward, name);
  }
};

}  // namespace lri
