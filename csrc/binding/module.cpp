// The module `_lri_cuda`.
#include "binding/bias.h"
#include "binding/interpolation.h"
#include "binding/kernel.h"

namespace lri {
namespace {

// Binds the tensors and runs the pass, without the cost of a Python object in between.
template <class... Arguments>
auto in_one_go(BoundCall (Kernel::*bind)(Arguments...) const) {
  return [bind](const Kernel& kernel, Arguments... arguments) { (kernel.*bind)(arguments...).run("", 0); };
}

void bind_passes(py::module_& m) {
  const auto local = py::module_local();
  py::class_<Assessment>(m, "Assessment", local)
      .def_readonly("refusal", &Assessment::refusal)
      .def_readonly("lacks_memory", &Assessment::lacks_memory)
      .def_readonly("facts", &Assessment::facts);
  py::class_<BoundCall>(m, "BoundCall", local)
      .def("run", &BoundCall::run, py::arg("step") = "", py::arg("slab") = 0)
      .def_property_readonly("workspace", &BoundCall::workspace);
  py::class_<Kernel>(m, "Kernel", local)
      .def(
          py::init<const std::string&, const std::string&, const py::dict&, py::handle, py::dict, py::dict>())
      .def("forward", &Kernel::forward)
      .def("backward", &Kernel::backward)
      .def("run_forward", in_one_go(&Kernel::forward))
      .def("run_backward", in_one_go(&Kernel::backward))
      .def("sample_sums", &Kernel::sample_sums)
      .def("bytes", [](const Kernel& kernel) { return kernel.pass().bytes(); })
      .def("facts", [](const Kernel& kernel) { return kernel.pass().facts(); })
      .def("takes_any_strides", [](const Kernel& kernel) { return kernel.pass().takes_any_strides(); })
      .def("widens_input_gradient",
           [](const Kernel& kernel) { return kernel.pass().widens_input_gradient(); });
  m.def("assess",
        [](const std::string& name, const std::string& direction, const py::dict& fields, py::handle where) {
          const Device device = read_device(where);
          return assess(find_pass(name, direction_named(direction), device), read_problem(fields), device);
        });
  m.def("passes", [] {
    py::list list;
    for (const PassEntry& entry : all_passes()) {
      list.append(py::make_tuple(entry.backend == Backend::kCpu ? "cpu" : "cuda",
                                 entry.direction == Direction::kForward ? "forward" : "backward",
                                 entry.name));
    }
    return list;
  });
}

void bind_devices(py::module_& m) {
#ifdef _OPENMP
  m.attr("threaded") = true;
#else
  m.attr("threaded") = false;
#endif
  m.attr("cuda_architectures") = build::cuda_architectures();
  m.def("simd_variants", &build::simd_variants);
  m.def("why_no_cuda", &build::why_no_cuda);
  m.def("gpu_properties", [](int index) {
    const Device device = build::describe_gpu(index);
    return py::dict(py::arg("capability") = device.capability, py::arg("processors") = device.processors,
                    py::arg("shared_limit") = device.shared_limit);
  });
}

}  // namespace
}  // namespace lri

PYBIND11_MODULE(_lri_cuda, m) {
  using namespace lri;
  Torch::get();
  m.attr("version") = build::version();
  bind_passes(m);
  bind_devices(m);
  m.def("channel_sums", &channel_sums);
  m.def("interpolation_backward", &interpolation_backward);
  m.def("winner_bytes", &winner_bytes);
  m.def("winner_orientations", [](int orientations) {  // the orientation that each code stands for
    std::vector<int> result;
    for (int code = 0; code <= 2 * orientations; ++code)
      result.push_back(Winner<int>::decode(code, orientations, false).orientation);
    return result;
  });
}
