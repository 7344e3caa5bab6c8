// The module `_lri_cuda`.
#include "binding/kernel.h"
#include "binding/sparse_matrix.h"

namespace lri {
namespace {

template <bool kBuilt>
std::string why_no_cuda([[maybe_unused]] int device) {
  if constexpr (kBuilt) return cuda::why_unusable(device);
  return "lri-cuda was built without its CUDA kernels";
}

}  // namespace
}  // namespace lri

PYBIND11_MODULE(LRI_MODULE, m) {
  using namespace lri;
  Torch::get();
  m.attr("version") = LRI_VERSION;
  m.attr("cuda_architectures") = LRI_CUDA_ARCHITECTURES;
#ifdef _OPENMP
  m.attr("threaded") = true;
#else
  m.attr("threaded") = false;
#endif
  const auto local = py::module_local();
  py::class_<Kernel>(m, "Kernel", local)
      .def(py::init<const py::dict&, py::object, py::object, py::object, py::object, py::object, int,
                    const std::string&, int, int64_t>())
      .def("forward", &Kernel::forward)
      .def("backward", &Kernel::backward)
      .def_property_readonly("plan_bytes", &Kernel::plan_bytes)
      .def_property_readonly("sample_sums", &Kernel::sample_sums);
  py::class_<SparseMatrix>(m, "SparseMatrix", local)
      .def(py::init<py::object, py::object, py::object, int64_t, int>())
      .def("apply", &SparseMatrix::apply);
  m.def("why_not", [](const py::dict& fields, int device) { return why_not(read_problem(fields), device); });
  m.def("marches", [](const py::dict& fields) { return marches(read_problem(fields)); });
  m.def("winner_bytes", &winner_bytes);
  m.def("winner_orientations", [](int orientations) {  // for each code
    std::vector<int> result;
    for (int code = 0; code <= 2 * orientations; ++code)
      result.push_back(Winner<int>::decode(code, orientations, false).orientation);
    return result;
  });
  m.def("why_no_cuda", &why_no_cuda<kHasCuda>);
  m.def("simd_variants", [] {
    std::vector<std::string> names;
    for (const cpu::Variant* variant : cpu::variants()) names.push_back(variant->name);
    return names;
  });
}
