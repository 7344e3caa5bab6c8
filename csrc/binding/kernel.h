// Checks every buffer of a call, takes a workspace from PyTorch, and runs the kernels without the GIL.
#pragma once

#include "binding/planner.h"
#include "binding/problem_fields.h"
#include "binding/signals.h"

namespace lri {

// One problem, ready to run on one device.
class Kernel {
 public:
  // `multiply` does the mixed path's products on CUDA: see lri_cuda/_backends/products.py.
  Kernel(const py::dict& fields, py::object taps, py::object shells, py::object basis, py::object turns,
         py::object multiply, int device, const std::string& simd, int threads, int64_t scratch_bytes)
      : p_(read_problem(fields)),
        memory_(memory_of(device)),
        on_cpu_(device == kHost),
        tables_(py::make_tuple(taps, shells, basis, turns)),
        multiply_(multiply) {
    if (const std::string reason = why_not(p_, device); !reason.empty()) throw py::value_error(reason);
    constant_.taps = static_cast<int32_t*>(torch_.data(taps, "taps", torch_.int32, 3 * p_.taps, memory_));
    if (p_.mixed() && p_.steered()) {
      constant_.turns =
          torch_.data(turns, "turns", table_type(), p_.cosets * padded(turn_entries(p_.degree)), memory_);
    }
    if (p_.moments() || (p_.mixed() && p_.family == Family::kHarmonic)) {
      constant_.shells =
          static_cast<int32_t*>(torch_.data(shells, "shells", torch_.int32, 2 * p_.knots, memory_));
      constant_.basis = torch_.data(basis, "basis", table_type(),
                                    int64_t(p_.knots) * p_.taps * padded(p_.responses()), memory_);
    }
    if (device == kHost) {
      require(p_.mixed() || p_.dtype == Dtype::kFloat32 || p_.dtype == Dtype::kFloat64,
              "these CPU kernels take float32 or float64");
      for (int i = 0; i < 3 * p_.taps; ++i) {
        require(constant_.taps[i] >= p_.kernel[i % 3] / 2 && constant_.taps[i] < p_.kernel[i % 3],
                "a tap is outside its octant");
      }
    }
    plan_ = on_cpu_ ? plan_on_cpu(p_, constant_, cpu::variant_named(simd), threads)
                    : plan_on_cuda(p_, device, scratch_bytes);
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
    run(false, b, input, py::none(), stream);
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
    const py::handle sum_type = p_.mixed() ? table_type() : py::handle(torch_.float64);
    if (!grad_input.is_none()) {
      b.channels_last_gradient = p_.mixed() && torch_.is_channels_last(grad_input);
      b.grad_input = torch_.data(grad_input, "grad_input", p_.mixed() ? torch_.dtype(p_.dtype) : table_type(),
                                 input_size(), memory_, b.channels_last_gradient);
    }
    b.grad_weights = torch_.optional(grad_weights, "grad_weights", sum_type, weights_size(), memory_);
    if (p_.steered())
      b.grad_steering = torch_.optional(grad_steering, "grad_steering", sum_type, steering_size(), memory_);
    b.want = {false, !grad_input.is_none(), !grad_weights.is_none(),
              p_.steered() && !grad_steering.is_none()};
    run(true, b, input, grad_input, stream);
  }

  size_t plan_bytes() const { return sizeof *this + plan_.bytes; }
  int64_t sample_sums() const { return p_.sample_sums(); }

 private:
  py::handle table_type() const { return p_.dtype == Dtype::kFloat64 ? torch_.float64 : torch_.float32; }
  py::handle winner_type() const {
    return winner_bytes(p_.orientations()) == 2 ? torch_.int16 : torch_.uint8;
  }
  bool has_winner() const { return p_.keeps == Keeps::kWinner; }
  int64_t filters() const { return int64_t(p_.groups) * p_.filters; }
  int64_t weights_size() const {
    return p_.mixed() ? filters() * p_.channels * p_.parameters() : p_.weights();
  }
  int64_t steering_size() const { return p_.mixed() ? filters() * p_.responses() : p_.steering(); }
  int64_t input_size() const { return p_.batch * p_.in_channels() * p_.in_volume(); }
  int64_t output_size() const { return p_.batch * p_.out_channels() * p_.out_volume(); }

  Buffers operands(py::handle input, py::handle weights, py::handle steering, py::handle bias,
                   py::handle mask) const {
    Buffers b = constant_;
    b.input = torch_.data(input, "input", torch_.dtype(p_.dtype), input_size(), memory_, p_.mixed());
    if (p_.mixed()) {
      using Five = std::array<int64_t, 5>;
      require(
          input.attr("shape").cast<Five>() == Five{p_.batch, p_.in_channels(), p_.in[0], p_.in[1], p_.in[2]},
          "input must have the problem's shape");
      std::copy_n(input.attr("stride")().cast<Five>().begin(), 5, b.input_strides);
    }
    b.weights = torch_.data(weights, "weights", table_type(), weights_size(), memory_);
    if (p_.steered()) b.steering = torch_.data(steering, "steering", table_type(), steering_size(), memory_);
    b.biased = !bias.is_none();
    b.bias = torch_.optional(bias, "bias", table_type(), p_.out_channels(), memory_);
    if (p_.masked) {
      b.boolean_mask = !mask.is_none() && torch_.has_dtype(mask, torch_.boolean);
      b.mask = torch_.data(mask, "mask", b.boolean_mask ? py::handle(torch_.boolean) : table_type(),
                           p_.batch * p_.out_volume(), memory_);
    }
    return b;
  }

  void run(bool backward, Buffers b, py::handle input, py::handle grad_input, uintptr_t stream) const {
    Arena counter = Arena::counting();
    plan_.run({backward, b, counter, nullptr, {}});
    const size_t bytes = counter.used() + 64;
    const py::object workspace = torch_.allocate(input, bytes);
    const auto start =
        reinterpret_cast<uintptr_t>(torch_.data(workspace, "workspace", torch_.uint8, bytes, memory_));
    void* const memory = reinterpret_cast<void*>(round_up<uintptr_t>(start, 64));
    const auto multiply = [&](cuda::mixed::Product product, const cuda::mixed::Slab& slab, const void* matrix,
                              const void* maps) {
      const py::gil_scoped_acquire acquire;
      const Range* in = slab.in;
      multiply_(int(product), py::make_tuple(slab.first_sample, in[0].first, in[1].first, in[2].first),
                py::make_tuple(slab.samples, in[0].count, in[1].count, in[2].count), input, grad_input,
                workspace, reinterpret_cast<uintptr_t>(matrix) - start,
                reinterpret_cast<uintptr_t>(maps) - start,
                ceil_div(p_.filters, cuda::mixed::kFilters) * cuda::mixed::kFilters * int64_t(p_.maps()));
    };
    Signals signals;
    b.interruption = &signals;
    const py::gil_scoped_release release;
    if (on_cpu_) {
      const size_t value = p_.dtype == Dtype::kFloat64 ? 8 : p_.dtype == Dtype::kFloat32 ? 4 : 2;
      prefer_huge_pages(b.output, output_size() * value);
      prefer_huge_pages(b.grad_input, input_size() * value);
      prefer_huge_pages(b.want.winner ? b.winner : nullptr, output_size());
      prefer_huge_pages(b.grad_weights, weights_size() * (p_.mixed() ? sizeof(float) : sizeof(double)));
      prefer_huge_pages(memory, bytes - 64);
    }
    Arena arena = Arena::at(memory);
    plan_.run({backward, b, arena, reinterpret_cast<void*>(stream), multiply});
    signals.rethrow();
  }

  const Torch& torch_ = Torch::get();
  const Problem p_;
  const int memory_;
  const bool on_cpu_;
  const py::tuple tables_;  // keeps `constant_` alive
  const py::object multiply_;
  Buffers constant_{};
  Planned plan_;
};

}  // namespace lri
