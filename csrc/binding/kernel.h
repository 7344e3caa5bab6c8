// Finds a pass in the list, plans it, and checks every tensor that a call hands to it.
#pragma once

#include "binding/bound_call.h"
#include "binding/build.h"
#include "binding/problem_fields.h"
#include "binding/resources.h"
#include "common/winner.h"

namespace lri {

inline Direction direction_named(const std::string& name) {
  return named<Direction>(name, "direction",
                          {{"forward", Direction::kForward}, {"backward", Direction::kBackward}});
}

inline const PassEntry& find_pass(const std::string& name, Direction direction, const Device& device) {
  for (const PassEntry& entry : all_passes()) {
    if (entry.name == name && entry.direction == direction && entry.backend == device.backend()) return entry;
  }
  throw py::value_error("this build has no such pass named '" + name + "' for this device");
}

inline Assessment assess(const PassEntry& entry, const Problem& p, const Device& device) {
  const std::string refusal = why_not_pooled(p);
  return refusal.empty() ? entry.assess(p, device) : Assessment{refusal};
}

// One pass, ready to run one problem on one device.
class Kernel {
 public:
  Kernel(const std::string& name, const std::string& direction, const py::dict& fields, py::handle where,
         py::dict tables, py::dict constants)
      : p_(read_problem(fields)), direction_(direction_named(direction)), tables_(tables) {
    const Device device = read_device(where);
    const PassEntry& entry = find_pass(name, direction_, device);
    const std::string refusal = assess(entry, p_, device).refusal;
    require(refusal.empty(), refusal.c_str());
    memory_ = build::memory_of(device.index);
    pass_ = entry.plan(p_, device, PythonResources(tables, constants, memory_));
  }

  BoundCall forward(py::handle input, py::handle weight, py::handle coefficients, py::handle bias,
                    py::handle mask, py::handle output, py::handle winner, uintptr_t stream,
                    py::handle responses) const {
    require(direction_ == Direction::kForward, "this is a backward pass");
    Buffers b = operands(input, weight, coefficients, bias, mask);
    if (p_.summed) {
      b.sums = static_cast<double*>(data(output, "sums", torch_.float64, p_.batch * p_.sample_sums()));
    } else {
      b.output = result(output, "output", p_.dtype, output_size());
    }
    b.want.winner = p_.keeps == Keeps::kWinner && !winner.is_none();
    if (b.want.winner) {
      b.winner = data(winner, "winner", winner_type(), output_size());
      if (memory_ == kHost) prefer_huge_pages(b.winner, output_size());
    }
    b.responses = kept(responses);
    const auto tensors =
        py::make_tuple(input, weight, coefficients, bias, mask, output, winner, responses, tables_);
    return {pass_, b, tensors, memory_, reinterpret_cast<void*>(stream)};
  }

  // A gradient that isn't wanted is None.
  BoundCall backward(py::handle input, py::handle weight, py::handle coefficients, py::handle bias,
                     py::handle mask, py::handle winner, py::handle grad_output, py::handle grad_input,
                     py::handle grad_weight, py::handle grad_coefficients, uintptr_t stream,
                     py::handle responses) const {
    require(direction_ == Direction::kBackward, "this is a forward pass");
    Buffers b = operands(input, weight, coefficients, bias, mask);
    const int64_t means = p_.batch * p_.out_channels();
    if (p_.keeps == Keeps::kWinner) b.winner = data(winner, "winner", winner_type(), output_size());
    if (p_.keeps == Keeps::kChoice)
      b.chosen = static_cast<int32_t*>(data(winner, "winner", torch_.int32, means));
    b.grad_output = p_.summed ? data(grad_output, "grad_output", compute_type(), means)
                              : data(grad_output, "grad_output", torch_.dtype(p_.dtype), output_size());

    b.want = {false, !grad_input.is_none(), !grad_weight.is_none(),
              p_.steered() && !grad_coefficients.is_none()};
    if (b.want.grad_input) {
      b.channels_last_gradient = pass_->takes_any_strides() && torch_.is_channels_last(grad_input);
      const Dtype type = pass_->widens_input_gradient() ? p_.compute_type() : p_.dtype;
      b.grad_input = result(grad_input, "grad_input", type, input_size(), b.channels_last_gradient);
    }
    if (b.want.grad_weight)
      b.grad_weight = result(grad_weight, "grad_weight", p_.compute_type(), p_.weight_size());
    if (b.want.grad_coefficients)
      b.grad_coefficients =
          data(grad_coefficients, "grad_coefficients", compute_type(), p_.coefficients_size());
    b.responses = kept(responses);
    const auto tensors = py::make_tuple(input, weight, coefficients, bias, mask, winner, grad_output,
                                        responses, grad_input, grad_weight, grad_coefficients, tables_);
    return {pass_, b, tensors, memory_, reinterpret_cast<void*>(stream)};
  }

  const Pass& pass() const { return *pass_; }
  int64_t sample_sums() const { return p_.sample_sums(); }

 private:
  py::handle compute_type() const { return torch_.dtype(p_.compute_type()); }
  py::handle winner_type() const {
    return winner_bytes(p_.orientations()) == 2 ? torch_.int16 : torch_.uint8;
  }
  int64_t input_size() const { return p_.batch * p_.in_channels() * p_.in_volume(); }
  int64_t output_size() const { return p_.batch * p_.out_channels() * p_.out_volume(); }

  void* data(py::handle tensor, const char* name, py::handle type, int64_t size,
             bool any_strides = false) const {
    return torch_.data(tensor, name, type, size, memory_, any_strides);
  }
  // The same for a tensor that may be large, and is about to be written for the first time.
  void* result(py::handle tensor, const char* name, Dtype type, int64_t size,
               bool any_strides = false) const {
    void* const pointer = data(tensor, name, torch_.dtype(type), size, any_strides);
    if (memory_ == kHost) prefer_huge_pages(pointer, size * bytes_of(type));
    return pointer;
  }

  float* kept(py::handle responses) const {
    if (responses.is_none()) return nullptr;
    const int64_t floats = kKeptHeader + output_size() * p_.responses();
    void* const pointer = data(responses, "responses", torch_.float64, ceil_div<int64_t>(floats, 2));
    require(reinterpret_cast<uintptr_t>(pointer) % (4 * kKeptHeader) == 0,
            "responses must be aligned to 16 bytes");
    return static_cast<float*>(pointer);
  }

  Buffers operands(py::handle input, py::handle weight, py::handle coefficients, py::handle bias,
                   py::handle mask) const {
    Buffers b{};
    b.input = data(input, "input", torch_.dtype(p_.dtype), input_size(), pass_->takes_any_strides());
    if (pass_->takes_any_strides()) {
      require(torch_.shape(input) == Torch::Five{p_.batch, p_.in_channels(), p_.in[0], p_.in[1], p_.in[2]},
              "input must have the problem's shape");
      std::copy_n(torch_.strides(input).begin(), 5, b.input_strides);
    }
    b.weight = data(weight, "weight", compute_type(), p_.weight_size());
    if (p_.steered())
      b.coefficients = data(coefficients, "coefficients", compute_type(), p_.coefficients_size());
    b.biased = !bias.is_none();
    if (b.biased) b.bias = data(bias, "bias", compute_type(), p_.out_channels());
    if (p_.masked) {
      b.boolean_mask = !mask.is_none() && torch_.has_dtype(mask, torch_.boolean);
      b.mask = data(mask, "mask", b.boolean_mask ? py::handle(torch_.boolean) : compute_type(),
                    p_.batch * p_.out_volume());
    }
    return b;
  }

  const Torch& torch_ = Torch::get();
  const Problem p_;
  const Direction direction_;
  const py::dict tables_;  // the pass points into these
  int memory_;
  std::shared_ptr<const Pass> pass_;
};

}  // namespace lri
