// What the binding hands to every kernel, on the CPU and on CUDA: plain sizes and pointers.
#pragma once

#include <cstddef>
#include <cstdint>

#ifdef __CUDACC__
#define LRI_INLINE __host__ __device__ __forceinline__
#define LRI_LAMBDA
#elif defined(__SANITIZE_ADDRESS__)  // forced inlining makes instrumented code take minutes to compile
#define LRI_INLINE inline
#define LRI_LAMBDA
#else
#define LRI_INLINE inline __attribute__((always_inline))
#define LRI_LAMBDA __attribute__((always_inline))
#endif

namespace lri {

using std::int64_t;

constexpr int kMaxDegree = 8;
constexpr int kMaxResponses = (kMaxDegree + 1) * (kMaxDegree + 1);

enum class Kind { kSteered, kEnergy, kGroup };  // S-LRI, SSE, G-LRI
enum class Reduce {
  kNone,         // write the output map
  kMean,         // sum the output over space
  kOrientation,  // sum each orientation's response over space
};
enum class Dtype { kFloat32, kFloat64, kFloat16, kBFloat16 };

template <class I>
LRI_INLINE constexpr I ceil_div(I a, I b) {
  return (a + b - 1) / b;
}

template <class I>
LRI_INLINE constexpr I round_up(I a, I b) {
  return ceil_div(a, b) * b;
}

template <class I>
LRI_INLINE constexpr I smaller(I a, I b) {
  return a < b ? a : b;
}

// Rows of the small tables are padded, so that a CUDA thread reads four values at once.
LRI_INLINE constexpr int padded(int count) { return round_up(count, 4); }

struct Problem {
  Kind kind;
  Reduce reduce;
  Dtype dtype;    // of the maps; tables and sums are float64 for float64, and float32 otherwise
  bool absolute;  // maximum of |response| rather than of the response
  bool relu;      // before a kMean sum
  bool klein;     // each coset stands for four orientations, which differ by half turns
  bool moments;   // mix shell moments, rather than convolve with each filter's folded kernel
  bool masked;
  int64_t batch;
  int groups;
  int channels, filters, outputs;  // of one group
  int degree, knots;               // S-LRI and SSE
  int cosets;                      // S-LRI and G-LRI
  int taps;                        // of one octant, without those that are zero in every filter
  int in[3], out[3], kernel[3], stride[3], padding[3], dilation[3];

  LRI_INLINE int responses() const { return kind == Kind::kGroup ? 4 * cosets : (degree + 1) * (degree + 1); }
  LRI_INLINE int orientations() const { return klein ? 4 * cosets : cosets; }
  LRI_INLINE int steps() const { return moments ? knots : taps; }
  LRI_INLINE int entries() const {
    return padded(moments ? degree + 1 : kind == Kind::kGroup ? 8 * cosets : responses());
  }
  LRI_INLINE int64_t pair_weights() const { return int64_t(steps()) * entries(); }
  LRI_INLINE int64_t filter_weights() const { return pair_weights() * channels; }
  LRI_INLINE int64_t weights() const { return filter_weights() * filters * groups; }
  LRI_INLINE int64_t filter_steering() const { return int64_t(cosets) * padded(responses()); }
  LRI_INLINE int64_t steering() const { return filter_steering() * filters * groups; }
  LRI_INLINE int64_t in_volume() const { return int64_t(in[0]) * in[1] * in[2]; }
  LRI_INLINE int64_t out_volume() const { return int64_t(out[0]) * out[1] * out[2]; }
  LRI_INLINE int64_t out_channels() const { return int64_t(groups) * outputs; }
  LRI_INLINE bool wide_winner() const { return orientations() > 127; }
  // Sums of one output channel: its value and the weight that passed the ReLU, or one per orientation.
  LRI_INLINE int channel_sums() const { return reduce == Reduce::kOrientation ? orientations() : 2; }
  // Sums of one sample: those of its channels, then the mask's total weight.
  LRI_INLINE int64_t sample_sums() const { return out_channels() * channel_sums() + 1; }
};

// Every buffer is contiguous. One that is null is absent, or not asked for.
struct Buffers {
  const int32_t* taps;    // [taps, 3]: kernel index of the mirror image in the positive octant
  const int32_t* shells;  // [knots, 2]: the range of taps that each knot touches
  const void* basis;      // [knots, taps, padded(responses)]
  const void* weights;    // [groups * filters, channels, steps, entries]
  const void* steering;   // [groups * filters, cosets, padded(responses)]
  const void* bias;       // [out_channels]
  const void* input;      // [batch, groups * channels, in]
  const void* mask;       // [batch, out]
  bool boolean_mask;
  void* output;  // [batch, out_channels, out]
  // As the output, in one or two bytes: 0 where no gradient flows, else 1 + 2 * orientation + (response < 0).
  void* winner;
  double* sums;             // [batch, sample_sums]
  const int32_t* chosen;    // [batch, out_channels]: the winning orientation of a kOrientation sum
  const void* grad_output;  // as the output, or [batch, out_channels] for a sum
  void* grad_input;         // in the type of the tables
  double* grad_weights;
  double* grad_steering;
  void* workspace;  // null: a kernel only returns the number of bytes that it needs
};

// A sparse matrix in compressed rows, applied to each row of a small table.
struct SparseProduct {
  const int64_t* starts;
  const int32_t* columns;
  const double* values;
  const void* source;  // [rows, source_size]
  void* target;        // [rows, target_size]
  bool source_double, target_double;
  int64_t rows, source_size, target_size;
};

// Hands out aligned pieces of a workspace. With a null base it only counts them.
class Arena {
 public:
  LRI_INLINE explicit Arena(void* base) : base_(static_cast<char*>(base)) {}

  template <class T>
  LRI_INLINE T* take(int64_t count) {
    const size_t at = used_;
    used_ += round_up<size_t>(count * sizeof(T), 64);
    return base_ ? reinterpret_cast<T*>(base_ + at) : nullptr;
  }
  LRI_INLINE size_t used() const { return used_; }

 private:
  char* base_;
  size_t used_ = 0;
};

}  // namespace lri
