// Reads PyTorch tensors through their Python interface, so that no PyTorch header is needed.
#pragma once

#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <array>
#include <string>

#include "common/pass.h"

namespace lri {

namespace py = pybind11;

inline void require(bool holds, const char* message) {
  if (!holds) throw py::value_error(message);
}

class Torch {
 public:
  // Leaked on purpose: Python objects must not be destroyed after the interpreter is.
  static const Torch& get() {
    static const Torch* torch = new Torch();
    return *torch;
  }

  py::handle dtype(Dtype type) const {
    return type == Dtype::kFloat32   ? float32
           : type == Dtype::kFloat64 ? float64
           : type == Dtype::kFloat16 ? float16
                                     : bfloat16;
  }
  bool has_dtype(py::handle tensor, py::handle type) const { return tensor.attr(dtype_).ptr() == type.ptr(); }

  // The data of a tensor of exactly this type, size and device.
  void* data(py::handle tensor, const char* name, py::handle type, int64_t size, int device,
             bool any_strides = false) const {
    const auto refuse = [&](const std::string& why) { throw py::value_error(std::string(name) + " " + why); };
    if (!PyObject_TypeCheck(tensor.ptr(), reinterpret_cast<PyTypeObject*>(tensor_.ptr())))
      refuse("must be a tensor");
    if (!has_dtype(tensor, type)) refuse("must have dtype " + std::string(py::str(type)));
    if (numel(tensor) != size) refuse("must have " + std::to_string(size) + " elements");
    if (!any_strides && !is_true(call(tensor, is_contiguous_))) refuse("must be contiguous");
    const bool there =
        device == kHost ? is_true(tensor.attr(is_cpu_))
                        : is_true(tensor.attr(is_cuda_)) && call(tensor, get_device_).cast<int>() == device;
    if (!there) refuse(device == kHost ? "must be on the CPU" : "must be on cuda:" + std::to_string(device));
    void* pointer = reinterpret_cast<void*>(call(tensor, data_ptr_).cast<uintptr_t>());
    if (!pointer && size) refuse("has no storage");
    return pointer;
  }

  bool is_channels_last(py::handle tensor) const {
    return !is_true(call(tensor, is_contiguous_)) &&
           is_true(tensor.attr(is_contiguous_)(py::arg("memory_format") = module.attr("channels_last_3d")));
  }

  using Five = std::array<int64_t, 5>;
  Five shape(py::handle tensor) const { return tensor.attr(shape_).cast<Five>(); }
  Five strides(py::handle tensor) const { return call(tensor, stride_).cast<Five>(); }
  int64_t numel(py::handle tensor) const { return call(tensor, numel_).cast<int64_t>(); }

  // Bytes from PyTorch's allocator, on the device of `like`.
  py::object allocate(py::handle like, size_t bytes) const {
    return like.attr(new_empty_)(bytes, py::arg("dtype") = uint8);
  }

  const py::object module = py::module_::import("torch");
  const py::object float32 = module.attr("float32"), float64 = module.attr("float64"),
                   float16 = module.attr("float16"), bfloat16 = module.attr("bfloat16"),
                   int32 = module.attr("int32"), int16 = module.attr("int16"), uint8 = module.attr("uint8"),
                   boolean = module.attr("bool");

 private:
  // A call of a small layer makes some fifty of these, so it pays to skip the bound method.
  static py::object call(py::handle tensor, py::handle method) {
    PyObject* const result = PyObject_CallMethodNoArgs(tensor.ptr(), method.ptr());
    if (!result) throw py::error_already_set();
    return py::reinterpret_steal<py::object>(result);
  }
  static bool is_true(const py::object& value) { return value.ptr() == Py_True; }

  static py::object intern(const char* text) {
    return py::reinterpret_steal<py::object>(PyUnicode_InternFromString(text));
  }

  const py::object tensor_ = module.attr("Tensor");
  const py::object dtype_ = intern("dtype"), numel_ = intern("numel"),
                   is_contiguous_ = intern("is_contiguous"), is_cpu_ = intern("is_cpu"),
                   is_cuda_ = intern("is_cuda"), get_device_ = intern("get_device"),
                   data_ptr_ = intern("data_ptr"), new_empty_ = intern("new_empty"), shape_ = intern("shape"),
                   stride_ = intern("stride");
};

}  // namespace lri
