// Checks every buffer of a call, takes a workspace from PyTorch, and runs the kernels without the GIL.
#pragma once

#include <optional>

#include "binding/host.h"
#include "binding/problem_fields.h"
#include "cpu/bricks/plan.h"
#include "cuda/api.h"

namespace lri {

// Empty if the problem can take its path on the device.
inline std::string why_not(const Problem& p, int device) {
  if (p.moments() && p.family == Family::kFree) return "free filters have no moments";
  if (device == kHost) return p.path == Path::kGeneral ? "the general kernels are for CUDA" : "";
  if constexpr (kHasCuda) return cuda::make_plan(p, cuda::Device::numbered(device).shared_limit, 0).why_not;
  return "this build has no CUDA kernels";
}

// One problem, ready to run on one device.
class Kernel {
 public:
  Kernel(const py::dict& fields, py::object taps, py::object shells, py::object basis, int device,
         const std::string& simd, int threads, int64_t scratch_bytes)
      : p_(read_problem(fields)), memory_(memory_of(device)), tables_(py::make_tuple(taps, shells, basis)) {
    if (const std::string reason = why_not(p_, device); !reason.empty()) throw py::value_error(reason);
    constant_.taps = static_cast<int32_t*>(torch_.data(taps, "taps", torch_.int32, 3 * p_.taps, memory_));
    if (p_.moments()) {
      constant_.shells =
          static_cast<int32_t*>(torch_.data(shells, "shells", torch_.int32, 2 * p_.knots, memory_));
      constant_.basis = torch_.data(basis, "basis", table_type(),
                                    int64_t(p_.knots) * p_.taps * padded(p_.responses()), memory_);
    }
    if (device == kHost) {
      require(p_.dtype == Dtype::kFloat32 || p_.dtype == Dtype::kFloat64,
              "the CPU kernels take float32 or float64");
      for (int i = 0; i < 3 * p_.taps; ++i) {
        require(constant_.taps[i] >= p_.kernel[i % 3] / 2 && constant_.taps[i] < p_.kernel[i % 3],
                "a tap is outside its octant");
      }
      cpu_ = cpu::make_plan(p_, constant_.taps, constant_.basis, cpu::variant_named(simd), threads);
    } else if constexpr (kHasCuda) {
      device_ = cuda::Device::numbered(device);
      cuda_ = cuda::make_plan(p_, device_.shared_limit, scratch_bytes);
    }
  }

  void forward(py::handle input, py::handle weights, py::handle steering, py::handle bias, py::handle mask,
               py::handle output, py::handle winner, uintptr_t stream) const {
    Buffers b = operands(input, weights, steering, bias, mask);
    if (!p_.summed) {
      b.output = torch_.data(output, "output", torch_.dtype(p_.dtype), output_size(), memory_);
    } else {
      b.sums = static_cast<double*>(
          torch_.data(output, "sums", torch_.float64, p_.batch * p_.sample_sums(), memory_));
    }
    b.want.winner = has_winner() && !winner.is_none();
    if (b.want.winner) b.winner = torch_.data(winner, "winner", winner_type(), output_size(), memory_);
    run(false, b, input, stream);
  }

  void backward(py::handle input, py::handle weights, py::handle steering, py::handle bias, py::handle mask,
                py::handle winner, py::handle grad_output, py::handle grad_input, py::handle grad_weights,
                py::handle grad_steering, uintptr_t stream) const {
    Buffers b = operands(input, weights, steering, bias, mask);
    const int64_t pooled = p_.batch * p_.out_channels();
    if (has_winner()) b.winner = torch_.data(winner, "winner", winner_type(), output_size(), memory_);
    if (p_.keeps == Keeps::kChoice) {
      b.chosen = static_cast<int32_t*>(torch_.data(winner, "winner", torch_.int32, pooled, memory_));
    }
    b.grad_output =
        !p_.summed ? torch_.data(grad_output, "grad_output", torch_.dtype(p_.dtype), output_size(), memory_)
                   : torch_.data(grad_output, "grad_output", table_type(), pooled, memory_);
    b.grad_input = torch_.optional(grad_input, "grad_input", table_type(), input_size(), memory_);
    b.grad_weights = static_cast<double*>(
        torch_.optional(grad_weights, "grad_weights", torch_.float64, p_.weights(), memory_));
    if (p_.steered()) {
      b.grad_steering = static_cast<double*>(
          torch_.optional(grad_steering, "grad_steering", torch_.float64, p_.steering(), memory_));
    }
    b.want = {false, !grad_input.is_none(), !grad_weights.is_none(),
              p_.steered() && !grad_steering.is_none()};
    run(true, b, input, stream);
  }

  size_t plan_bytes() const { return sizeof *this + (cpu_ ? cpu_->bytes() : 0); }
  int64_t sample_sums() const { return p_.sample_sums(); }

 private:
  py::handle table_type() const { return p_.dtype == Dtype::kFloat64 ? torch_.float64 : torch_.float32; }
  py::handle winner_type() const {
    return winner_bytes(p_.orientations()) == 2 ? torch_.int16 : torch_.uint8;
  }
  bool has_winner() const { return p_.keeps == Keeps::kWinner; }
  int64_t input_size() const { return p_.batch * p_.groups * p_.channels * p_.in_volume(); }
  int64_t output_size() const { return p_.batch * p_.out_channels() * p_.out_volume(); }

  Buffers operands(py::handle input, py::handle weights, py::handle steering, py::handle bias,
                   py::handle mask) const {
    Buffers b = constant_;
    b.input = torch_.data(input, "input", torch_.dtype(p_.dtype), input_size(), memory_);
    b.weights = torch_.data(weights, "weights", table_type(), p_.weights(), memory_);
    if (p_.steered()) b.steering = torch_.data(steering, "steering", table_type(), p_.steering(), memory_);
    b.biased = !bias.is_none();
    b.bias = torch_.optional(bias, "bias", table_type(), p_.out_channels(), memory_);
    if (p_.masked) {
      b.boolean_mask = !mask.is_none() && torch_.has_dtype(mask, torch_.boolean);
      b.mask = torch_.data(mask, "mask", b.boolean_mask ? py::handle(torch_.boolean) : table_type(),
                           p_.batch * p_.out_volume(), memory_);
    }
    return b;
  }

  void launch(bool backward, const Buffers& b, Arena& arena, uintptr_t stream) const {
    if constexpr (kHasCuda) {
      if (cuda_)
        return (backward ? cuda::backward : cuda::forward)(*cuda_, device_, b, arena,
                                                           reinterpret_cast<void*>(stream));
    }
    (backward ? cpu_->variant->backward : cpu_->variant->forward)(*cpu_, b, arena);
  }

  void run(bool backward, const Buffers& b, py::handle like, uintptr_t stream) const {
    Arena counter = Arena::counting();
    launch(backward, b, counter, stream);
    const size_t bytes = counter.used() + 64;
    const py::object workspace = torch_.allocate(like, bytes);
    const auto start =
        reinterpret_cast<uintptr_t>(torch_.data(workspace, "workspace", torch_.uint8, bytes, memory_));
    void* const memory = reinterpret_cast<void*>(round_up<uintptr_t>(start, 64));
    const py::gil_scoped_release release;
    if (cpu_) {
      const size_t value = p_.dtype == Dtype::kFloat64 ? 8 : 4;
      prefer_huge_pages(b.output, output_size() * value);
      prefer_huge_pages(b.grad_input, input_size() * value);
      prefer_huge_pages(b.want.winner ? b.winner : nullptr, output_size());
      prefer_huge_pages(b.grad_weights, p_.weights() * sizeof(double));
      prefer_huge_pages(memory, bytes - 64);
    }
    Arena arena = Arena::at(memory);
    launch(backward, b, arena, stream);
  }

  const Torch& torch_ = Torch::get();
  const Problem p_;
  const int memory_;
  const py::tuple tables_;  // keeps `constant_` alive
  Buffers constant_{};
  std::optional<cpu::Plan> cpu_;
  std::optional<cuda::Plan> cuda_;
  cuda::Device device_{};
};

}  // namespace lri
