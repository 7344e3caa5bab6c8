// The tables and constants that a pass's Python file hands to it.
#pragma once

#include "binding/tensors.h"

namespace lri {

class PythonResources final : public Resources {
 public:
  // `memory` is the device that the tables must be on.
  PythonResources(py::dict tables, py::dict constants, int memory)
      : tables_(tables), constants_(constants), memory_(memory) {}

  const int32_t* integers(const std::string& name, int64_t size) const override {
    return static_cast<int32_t*>(
        torch_.data(tables_[name.c_str()], name.c_str(), torch_.int32, size, memory_));
  }
  const void* reals(const std::string& name, Dtype type, int64_t size) const override {
    return torch_.data(tables_[name.c_str()], name.c_str(), torch_.dtype(type), size, memory_);
  }
  int64_t size_of(const std::string& name) const override { return torch_.numel(tables_[name.c_str()]); }
  double constant(const std::string& name) const override { return constants_[name.c_str()].cast<double>(); }

 private:
  const Torch& torch_ = Torch::get();
  const py::dict tables_, constants_;
  const int memory_;
};

}  // namespace lri
