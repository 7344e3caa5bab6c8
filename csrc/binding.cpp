// The module `_lri_cuda`: checks every buffer, takes a workspace from PyTorch, and runs a kernel without the
// GIL.
#include <pybind11/stl.h>
#include <sys/mman.h>

#include <array>
#include <optional>

#include "cpu/plan.h"
#include "cuda/api.h"
#include "tensors.h"

namespace lri {
namespace {

#ifdef LRI_CUDA_ARCHITECTURES
constexpr bool kHasCuda = true;
#else
constexpr bool kHasCuda = false;
#define LRI_CUDA_ARCHITECTURES ""
#endif

// The tests' emulator runs the CUDA kernels on host memory.
int memory_of(int device) {
#ifdef LRI_EMULATED
  device = kHost;
#endif
  return device;
}

// The first write to fresh memory takes a fault for each page, which can cost as much as a kernel's
// arithmetic. So ask for huge pages within a large result, as NumPy does.
void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kHuge = 2 << 20;
  const uintptr_t start = reinterpret_cast<uintptr_t>(data), first = round_up(start, kHuge),
                  end = (start + bytes) / kHuge * kHuge;
  if (data && first < end) madvise(reinterpret_cast<void*>(first), end - first, MADV_HUGEPAGE);
#endif
}

void require(bool holds, const char* message) {
  if (!holds) throw py::value_error(message);
}

Problem read_problem(const py::dict& fields) {
  const auto number = [&](const char* name) { return fields[name].cast<int>(); };
  const auto flag = [&](const char* name) { return fields[name].cast<bool>(); };
  Problem p{};
  p.kind = fields["kind"].cast<Kind>();
  p.reduce = fields["reduce"].cast<Reduce>();
  p.dtype = fields["dtype"].cast<Dtype>();
  p.absolute = flag("absolute"), p.relu = flag("relu"), p.klein = flag("klein");
  p.moments = flag("moments"), p.masked = flag("masked");
  p.batch = fields["batch"].cast<int64_t>();
  p.groups = number("groups"), p.channels = number("channels");
  p.filters = number("filters"), p.outputs = number("outputs");
  p.degree = number("degree"), p.knots = number("knots"), p.cosets = number("cosets"),
  p.taps = number("taps");
  const std::pair<const char*, int*> triples[] = {{"input", p.in},        {"output", p.out},
                                                  {"kernel", p.kernel},   {"stride", p.stride},
                                                  {"padding", p.padding}, {"dilation", p.dilation}};
  for (const auto& [name, values] : triples) {
    const auto triple = fields[name].cast<std::array<int, 3>>();
    for (int a = 0; a < 3; ++a) {
      require(triple[a] >= (values == p.padding ? 0 : 1), "a size is not positive");
      values[a] = triple[a];
    }
  }
  require(p.batch > 0 && p.groups > 0 && p.channels > 0 && p.outputs > 0 && p.cosets > 0 && p.taps > 0 &&
              p.knots > 0,
          "a count is not positive");
  require(p.degree >= 0 && p.degree <= kMaxDegree, "the degree is out of range");
  require(p.filters == (p.kind == Kind::kEnergy ? ceil_div(p.outputs, p.degree + 1) : p.outputs),
          "filters and outputs disagree");
  require(p.kind != Kind::kGroup || (!p.moments && (p.cosets == 1 || p.cosets == 6)),
          "G-LRI has 1 or 6 cosets");
  require(p.kind != Kind::kEnergy || p.reduce != Reduce::kOrientation, "SSE has no orientations");
  return p;
}

// One problem, ready to run on one device.
class Kernel {
 public:
  Kernel(const py::dict& fields, py::object taps, py::object shells, py::object basis, int device,
         const std::string& simd, int threads, int64_t stage_bytes)
      : p_(read_problem(fields)), memory_(memory_of(device)), tables_(py::make_tuple(taps, shells, basis)) {
    constant_.taps = static_cast<int32_t*>(torch_.data(taps, "taps", torch_.int32, 3 * p_.taps, memory_));
    if (p_.moments) {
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
      cpu_ = cpu::make_plan(p_, constant_.taps, constant_.basis, simd, threads);
    } else if constexpr (kHasCuda) {
      cuda_ = cuda::make_plan(p_, device, stage_bytes);
    } else {
      throw py::value_error("this build has no CUDA kernels");
    }
  }

  void forward(py::handle input, py::handle weights, py::handle steering, py::handle bias, py::handle mask,
               py::handle output, py::handle winner, uintptr_t stream) const {
    Buffers b = operands(input, weights, steering, bias, mask);
    if (p_.reduce == Reduce::kNone) {
      b.output = torch_.data(output, "output", torch_.dtype(p_.dtype), output_size(), memory_);
    } else {
      b.sums = static_cast<double*>(
          torch_.data(output, "sums", torch_.float64, p_.batch * p_.sample_sums(), memory_));
    }
    if (has_winner()) b.winner = torch_.optional(winner, "winner", winner_type(), output_size(), memory_);
    run(false, b, input, stream);
  }

  void backward(py::handle input, py::handle weights, py::handle steering, py::handle bias, py::handle mask,
                py::handle winner, py::handle grad_output, py::handle grad_input, py::handle grad_weights,
                py::handle grad_steering, uintptr_t stream) const {
    Buffers b = operands(input, weights, steering, bias, mask);
    const int64_t pooled = p_.batch * p_.out_channels();
    if (has_winner()) b.winner = torch_.data(winner, "winner", winner_type(), output_size(), memory_);
    if (p_.reduce == Reduce::kOrientation) {
      b.chosen = static_cast<int32_t*>(torch_.data(winner, "winner", torch_.int32, pooled, memory_));
    }
    b.grad_output =
        p_.reduce == Reduce::kNone
            ? torch_.data(grad_output, "grad_output", torch_.dtype(p_.dtype), output_size(), memory_)
            : torch_.data(grad_output, "grad_output", table_type(), pooled, memory_);
    b.grad_input = torch_.optional(grad_input, "grad_input", table_type(), input_size(), memory_);
    b.grad_weights = static_cast<double*>(
        torch_.optional(grad_weights, "grad_weights", torch_.float64, p_.weights(), memory_));
    if (p_.kind == Kind::kSteered) {
      b.grad_steering = static_cast<double*>(
          torch_.optional(grad_steering, "grad_steering", torch_.float64, p_.steering(), memory_));
    }
    run(true, b, input, stream);
  }

  std::string why_general() const { return cuda_ ? cuda_->why_general : ""; }

 private:
  py::handle table_type() const { return p_.dtype == Dtype::kFloat64 ? torch_.float64 : torch_.float32; }
  py::handle winner_type() const { return p_.wide_winner() ? torch_.int16 : torch_.uint8; }
  bool has_winner() const { return p_.kind != Kind::kEnergy && p_.reduce != Reduce::kOrientation; }
  int64_t input_size() const { return p_.batch * p_.groups * p_.channels * p_.in_volume(); }
  int64_t output_size() const { return p_.batch * p_.out_channels() * p_.out_volume(); }

  Buffers operands(py::handle input, py::handle weights, py::handle steering, py::handle bias,
                   py::handle mask) const {
    Buffers b = constant_;
    b.input = torch_.data(input, "input", torch_.dtype(p_.dtype), input_size(), memory_);
    b.weights = torch_.data(weights, "weights", table_type(), p_.weights(), memory_);
    if (p_.kind == Kind::kSteered)
      b.steering = torch_.data(steering, "steering", table_type(), p_.steering(), memory_);
    b.bias = torch_.optional(bias, "bias", table_type(), p_.out_channels(), memory_);
    if (p_.masked) {
      b.boolean_mask = !mask.is_none() && torch_.has_dtype(mask, torch_.boolean);
      b.mask = torch_.data(mask, "mask", b.boolean_mask ? py::handle(torch_.boolean) : table_type(),
                           p_.batch * p_.out_volume(), memory_);
    }
    return b;
  }

  size_t launch(bool backward, const Buffers& b, uintptr_t stream) const {
    if constexpr (kHasCuda) {
      if (cuda_)
        return (backward ? cuda::backward : cuda::forward)(*cuda_, b, reinterpret_cast<void*>(stream));
    }
    return (backward ? cpu_->variant->backward : cpu_->variant->forward)(*cpu_, b);
  }

  void run(bool backward, Buffers& b, py::handle like, uintptr_t stream) const {
    const size_t bytes = launch(backward, b, stream) + 64;
    const py::object workspace = torch_.allocate(like, bytes);
    const auto start =
        reinterpret_cast<uintptr_t>(torch_.data(workspace, "workspace", torch_.uint8, bytes, memory_));
    b.workspace = reinterpret_cast<void*>(round_up<uintptr_t>(start, 64));
    const py::gil_scoped_release release;
    if (cpu_) {
      const size_t value = p_.dtype == Dtype::kFloat64 ? 8 : 4;
      prefer_huge_pages(b.output, output_size() * value);
      prefer_huge_pages(b.grad_input, input_size() * value);
      prefer_huge_pages(b.winner && !backward ? b.winner : nullptr, output_size());
      prefer_huge_pages(b.grad_weights, p_.weights() * sizeof(double));
      prefer_huge_pages(b.workspace, bytes - 64);
    }
    launch(backward, b, stream);
  }

  const Torch& torch_ = Torch::get();
  const Problem p_;
  const int memory_;
  const py::tuple tables_;  // keeps `constant_` alive
  Buffers constant_{};
  std::optional<cpu::Plan> cpu_;
  std::optional<cuda::Plan> cuda_;
};

// A constant sparse matrix on one device.
class SparseMap {
 public:
  SparseMap(py::object starts, py::object columns, py::object values, int64_t source_size, int device)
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
  py::enum_<Kind>(m, "Kind", local)
      .value("s_lri", Kind::kSteered)
      .value("sse", Kind::kEnergy)
      .value("g_lri", Kind::kGroup);
  py::enum_<Reduce>(m, "Reduce", local)
      .value("none", Reduce::kNone)
      .value("mean", Reduce::kMean)
      .value("orientation", Reduce::kOrientation);
  py::enum_<Dtype>(m, "Dtype", local)
      .value("float32", Dtype::kFloat32)
      .value("float64", Dtype::kFloat64)
      .value("float16", Dtype::kFloat16)
      .value("bfloat16", Dtype::kBFloat16);
  py::class_<Kernel>(m, "Kernel", local)
      .def(py::init<const py::dict&, py::object, py::object, py::object, int, const std::string&, int,
                    int64_t>())
      .def("forward", &Kernel::forward)
      .def("backward", &Kernel::backward)
      .def_property_readonly("why_general", &Kernel::why_general);
  py::class_<SparseMap>(m, "SparseMap", local)
      .def(py::init<py::object, py::object, py::object, int64_t, int>())
      .def("apply", &SparseMap::apply);
  m.def("why_no_cuda", &why_no_cuda<kHasCuda>);
  m.def("simd_variants", [] {
    std::vector<std::string> names;
    for (const cpu::Variant* variant : cpu::variants()) names.push_back(variant->name);
    return names;
  });
}
