// The constant matrices that lead from parameters to tables.
#pragma once

#include "binding/host.h"
#include "binding/problem_fields.h"
#include "cpu/variants.h"
#include "cuda/api.h"

namespace lri {

// A constant sparse matrix on one device.
class SparseMatrix {
 public:
  SparseMatrix(py::object starts, py::object columns, py::object values, int64_t source_size, int device)
      : device_(device), memory_(memory_of(device)), tables_(py::make_tuple(starts, columns, values)) {
    const int64_t count = torch_.numel(values);
    map_.source_size = source_size;
    map_.target_size = torch_.numel(starts) - 1;
    require(map_.source_size > 0 && map_.target_size > 0, "the matrix is empty");
    map_.starts =
        static_cast<int64_t*>(torch_.data(starts, "starts", torch_.int64, map_.target_size + 1, memory_));
    map_.columns = static_cast<int32_t*>(torch_.data(columns, "columns", torch_.int32, count, memory_));
    map_.values = static_cast<double*>(torch_.data(values, "values", torch_.float64, count, memory_));
  }

  void apply(py::handle source, py::handle target, int threads, uintptr_t stream) const {
    SparseProduct s = map_;
    s.rows = torch_.numel(source) / s.source_size;
    s.source_double = torch_.has_dtype(source, torch_.float64);
    s.target_double = torch_.has_dtype(target, torch_.float64);
    s.source = torch_.data(source, "source", s.source_double ? torch_.float64 : torch_.float32,
                           s.rows * s.source_size, memory_);
    s.target = torch_.data(target, "target", s.target_double ? torch_.float64 : torch_.float32,
                           s.rows * s.target_size, memory_);
    const py::gil_scoped_release release;
    if constexpr (kHasCuda) {
      if (device_ != kHost) return cuda::sparse_product(s, device_, reinterpret_cast<void*>(stream));
    }
    prefer_huge_pages(s.target, s.rows * s.target_size * (s.target_double ? 8 : 4));
    cpu::sparse_product(s, std::max(threads, 1));
  }

 private:
  const Torch& torch_ = Torch::get();
  const int device_, memory_;
  const py::tuple tables_;
  SparseProduct map_{};
};

}  // namespace lri
