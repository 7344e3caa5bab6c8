// What the binding hands to every kernel, on the CPU and on CUDA: plain sizes and pointers.
#pragma once

#include <cstddef>
#include <cstdint>

#ifdef __CUDACC__
#define LRI_INLINE __host__ __device__ __forceinline__
#define LRI_LAMBDA
#elif defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
// Forced inlining would make the tests' instrumented builds far slower to compile.
#define LRI_INLINE inline
#define LRI_LAMBDA
#else
#define LRI_INLINE inline __attribute__((always_inline))
#define LRI_LAMBDA __attribute__((always_inline))
#endif
#ifdef __CUDACC__
#define LRI_UNROLL _Pragma("unroll")
#define LRI_ROLLED _Pragma("unroll 1")
#define LRI_UNROLL_ON_CPU LRI_ROLLED
#define LRI_PRAGMA(text) _Pragma(#text)
#define LRI_UNROLL_ON_CUDA(count) LRI_PRAGMA(unroll count)
#else
#define LRI_UNROLL _Pragma("GCC unroll 32")
#define LRI_ROLLED _Pragma("GCC unroll 1")
#define LRI_UNROLL_ON_CPU LRI_UNROLL
#define LRI_UNROLL_ON_CUDA(count) LRI_ROLLED
#endif

namespace lri {

using std::int64_t;

constexpr int kMaxDegree = 8;
constexpr int kMaxResponses = (kMaxDegree + 1) * (kMaxDegree + 1);

// A mean over space takes two sums for each channel: of its values, and of the mask wherever a value passed
// the ReLU. The second is the slope by the bias.
constexpr int kMeanSums = 2;

constexpr int kKeptHeader = 4;

// The filters are radial profiles times spherical harmonics, or free cubic kernels.
enum class Family { kHarmonic, kFree };

// What a pooling's backward pass needs of the forward pass.
enum class Keeps {
  kNothing,
  kWinner,  // each output's winning orientation. Only the coefficients' gradient needs the responses too
  kChoice,  // the orientation that won over the whole volume
};

enum class Dtype { kFloat32, kFloat64, kFloat16, kBFloat16 };

LRI_INLINE constexpr int bytes_of(Dtype type) {
  return type == Dtype::kFloat64 ? 8 : type == Dtype::kFloat32 ? 4 : 2;
}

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

// A layer's settings and the size of its input. It says nothing of how the result is computed.
struct Problem {
  Family family;
  int option;   // a setting that only the pooling understands
  int pooling;  // its index in `Poolings`. The next three fields follow from it
  Keeps keeps;
  int filter_outputs;  // the output channels of one filter
  int channel_sums;    // the sums over space of one output channel
  bool summed;         // whether the result is sums over space, in place of the output map
  Dtype dtype;         // of the input and the output
  bool absolute;       // whether the maximum is of |response| rather than of the response
  bool relu;           // whether a ReLU comes before the sums
  bool half_turns;     // whether each coset stands for four orientations, which differ by rotations of 180°
  bool masked, ball;
  bool mirrors;       // if set, coset 2c + 1 is coset 2c, reflected through the centre
  bool right_angles;  // whether the rotations are the named set of 24, with their mirrors or without
  int64_t batch;
  int groups;
  int channels, filters, outputs;  // one group's input channels, filters and output channels
  int degree, knots, profiles;     // of harmonic filters
  int cosets;                      // of the rotation set
  int taps;                        // in one octant, without those that are zero in every filter
  int in[3], out[3], kernel[3], stride[3], padding[3], dilation[3];

  // The type of the parameters, and of all arithmetic.
  LRI_INLINE Dtype compute_type() const { return dtype == Dtype::kFloat64 ? dtype : Dtype::kFloat32; }
  LRI_INLINE bool steered() const { return family == Family::kHarmonic && keeps != Keeps::kNothing; }
  LRI_INLINE int responses() const {
    return family == Family::kFree ? 4 * cosets : (degree + 1) * (degree + 1);
  }
  LRI_INLINE int orientations() const { return half_turns ? 4 * cosets : cosets; }
  // The weights of one filter and input channel.
  LRI_INLINE int parameters() const {
    return family == Family::kFree ? kernel[0] * kernel[1] * kernel[2] : profiles * knots;
  }
  // The size of one filter's steering rows: its coefficients, steered to each coset's first rotation.
  LRI_INLINE int64_t filter_steering() const { return int64_t(cosets) * padded(responses()); }
  LRI_INLINE int64_t all_filters() const { return int64_t(groups) * filters; }
  LRI_INLINE int64_t weight_size() const { return all_filters() * channels * parameters(); }
  LRI_INLINE int64_t coefficients_size() const { return all_filters() * responses(); }
  LRI_INLINE int64_t in_volume() const { return int64_t(in[0]) * in[1] * in[2]; }
  LRI_INLINE int64_t out_volume() const { return int64_t(out[0]) * out[1] * out[2]; }
  LRI_INLINE int64_t in_channels() const { return int64_t(groups) * channels; }
  LRI_INLINE int64_t out_channels() const { return int64_t(groups) * outputs; }
  // One sample's sums over space: those of its channels, and then that of the mask.
  LRI_INLINE int64_t sample_sums() const { return out_channels() * channel_sums + 1; }
};

// What one call is to compute, beside the output of a forward pass.
struct Request {
  bool winner;
  bool grad_input, grad_weight, grad_coefficients;

  // Whether the backward pass must compute the responses again.
  LRI_INLINE bool responses(const Problem& p) const { return grad_coefficients || p.keeps != Keeps::kWinner; }
};

// Lets the caller end a long pass on the CPU. Every thread asks before each of its tasks.
struct Interruption {
  virtual bool happened() = 0;
};

// The tensors of one call, as the layer has them. They mean the same to every pass, and the problem and the
// request say which exist. Whatever a pass derives from them lives in its own struct.
struct Buffers {
  Request want;
  Interruption* interruption;
  bool biased, boolean_mask;
  const void* input;  // [batch, in_channels, in]. Contiguous, unless the pass takes any strides
  int64_t input_strides[5];
  const void* weight;        // [all_filters, channels, parameters]
  const void* coefficients;  // [all_filters, responses]
  const void* bias;          // [out_channels]
  const void* mask;          // [batch, out]
  void* output;              // [batch, out_channels, out]
  void* winner;              // as the output, in one or two bytes: see winner.h
  float* responses;  // kKeptHeader words, then room for each output's. Or null: see lri_cuda/_paths/kept.py
  double* sums;      // [batch, sample_sums]
  const int32_t* chosen;    // [batch, out_channels]: see Keeps::kChoice
  const void* grad_output;  // as the output, or [batch, out_channels] if the problem is summed
  void* grad_input;         // as the input. Contiguous, or channels-last if the next field is set
  bool channels_last_gradient;
  void* grad_weight;
  void* grad_coefficients;
};

}  // namespace lri
