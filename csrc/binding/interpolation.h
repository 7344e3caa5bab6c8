// Checks the tensors of an interpolation's gradient, and starts its CUDA kernel.
#pragma once

#include "binding/build.h"
#include "binding/problem_fields.h"

namespace lri {

inline void interpolation_backward(py::handle grad_output, py::handle grad_input, const std::string& dtype,
                                   bool channels_last, py::handle where, uintptr_t stream) {
  const Torch& torch = Torch::get();
  const Device device = read_device(where);
  require(device.backend() == Backend::kCuda, "only CUDA has this kernel");
  using Shape = std::array<int64_t, 5>;
  const auto in = grad_input.attr("shape").cast<Shape>(), out = grad_output.attr("shape").cast<Shape>();
  require(in[0] == out[0] && in[1] == out[1], "the gradients differ in their samples or channels");

  cuda::Interpolation a{};
  a.dtype = dtype_named(dtype);
  a.outer = channels_last ? in[0] : in[0] * in[1], a.inner = channels_last ? in[1] : 1;
  for (int axis = 0; axis < 3; ++axis) {
    for (const int64_t side : {in[2 + axis], out[2 + axis]})
      require(side >= 1 && side < cuda::kLongestInterpolatedSide, "a side must be from 1 to 2^29 - 1 voxels");
    a.in[axis] = int(in[2 + axis]), a.out[axis] = int(out[2 + axis]);
  }
  const auto data = [&](py::handle tensor, const char* name) {
    // In the order in which the kernel reads it, the tensor must be contiguous.
    const py::object stored =
        channels_last ? tensor.attr("movedim")(1, 4) : py::reinterpret_borrow<py::object>(tensor);
    return torch.data(stored, name, torch.dtype(a.dtype), torch.numel(tensor),
                      build::memory_of(device.index));
  };
  a.grad_output = data(grad_output, "grad_output"), a.grad_input = data(grad_input, "grad_input");
  build::interpolation_backward(a, device, reinterpret_cast<void*>(stream));
}

}  // namespace lri
