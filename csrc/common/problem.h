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

// A channel's sums for a mean: of its value, and of the mask where the value passed the ReLU.
constexpr int kMeanSums = 2;

enum class Family { kHarmonic, kFree };  // of the filters
enum class Path {
  kDirect,   // convolve with each filter's folded kernel
  kMoments,  // take each input channel's shell moments, and mix those
  kGeneral,  // on CUDA: as kDirect, without tiles, at any degree
  kMixed,    // mix the channels into a few maps for each filter, and filter those
};
// What a pooling's backward pass needs of the forward pass.
enum class Keeps {
  kNothing,
  kWinner,  // of each output. It needs the responses only for the coefficients' gradient
  kChoice,  // the orientation that won over the whole volume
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
  Family family;
  Path path;
  int option;   // a setting that only the pooling understands
  int pooling;  // its index in `Poolings`, from which the next three follow
  Keeps keeps;
  int filter_outputs, channel_sums;
  bool summed;    // over space, in place of the output map
  Dtype dtype;    // of the maps; tables and sums are float64 for float64, and float32 otherwise
  bool absolute;  // maximum of |response| rather than of the response
  bool relu;      // before a mean
  bool klein;     // each coset stands for four orientations, which differ by half turns
  bool masked, ball;
  bool mirrors;       // coset 2c + 1 is coset 2c, reflected through the centre
  bool right_angles;  // the rotations are the named set of 24, with their mirrors or without
  bool depthwise;     // on CUDA's mixed path: one group, whose every filter reads an input channel of its own
  int64_t batch;
  int groups;
  int channels, filters, outputs;  // of one group
  int degree, knots, profiles;     // of harmonic filters
  float last_step;                 // on the mixed path, from knot 1 to knot 2: see stencils/box_basis.h
  int cosets;                      // of the rotation set
  int taps;                        // of one octant, without those that are zero in every filter
  int in[3], out[3], kernel[3], stride[3], padding[3], dilation[3];

  LRI_INLINE bool steered() const { return family == Family::kHarmonic && keeps != Keeps::kNothing; }
  LRI_INLINE bool mixed() const { return path == Path::kMixed; }
  LRI_INLINE bool moments() const { return path == Path::kMoments; }
  LRI_INLINE int responses() const {
    return family == Family::kFree ? 4 * cosets : (degree + 1) * (degree + 1);
  }
  LRI_INLINE int orientations() const { return klein ? 4 * cosets : cosets; }
  LRI_INLINE int steps() const { return moments() ? knots : taps; }
  LRI_INLINE int entries() const {
    return padded(moments() ? degree + 1 : family == Family::kFree ? 8 * cosets : responses());
  }
  LRI_INLINE int64_t pair_weights() const { return int64_t(steps()) * entries(); }
  LRI_INLINE int64_t filter_weights() const { return pair_weights() * channels; }
  LRI_INLINE int64_t weights() const { return filter_weights() * filters * groups; }
  LRI_INLINE int64_t filter_steering() const { return int64_t(cosets) * padded(responses()); }
  LRI_INLINE int64_t steering() const { return filter_steering() * filters * groups; }
  // The mixed path has a map for each tap, or for each knot and degree. On a centre tap, only degree 0 has
  // one.
  LRI_INLINE int missing_maps() const { return kernel[0] % 2 && kernel[1] % 2 && kernel[2] % 2 ? degree : 0; }
  LRI_INLINE int maps() const {
    return family == Family::kFree ? parameters() : knots * (degree + 1) - missing_maps();
  }
  // Of one filter and input channel, and the one among them that mixes a map.
  LRI_INLINE int parameters() const {
    return family == Family::kFree ? kernel[0] * kernel[1] * kernel[2] : profiles * knots;
  }
  LRI_INLINE int parameter_of(int map) const {
    if (family == Family::kFree || map == 0) return map;
    map += missing_maps();
    return (profiles > 1 ? map % (degree + 1) * knots : 0) + map / (degree + 1);
  }
  LRI_INLINE int64_t in_volume() const { return int64_t(in[0]) * in[1] * in[2]; }
  LRI_INLINE int64_t out_volume() const { return int64_t(out[0]) * out[1] * out[2]; }
  LRI_INLINE int64_t in_channels() const { return depthwise ? filters : int64_t(groups) * channels; }
  LRI_INLINE int64_t out_channels() const { return int64_t(groups) * outputs; }
  // Sums of one sample: those of its channels, then that of the mask.
  LRI_INLINE int64_t sample_sums() const { return out_channels() * channel_sums + 1; }
};

// What one call is to compute, beside the output of a forward pass.
struct Request {
  bool winner;
  bool grad_input, grad_weights, grad_steering;

  // Whether the backward pass must compute the responses again.
  LRI_INLINE bool responses(const Problem& p) const { return grad_steering || p.keeps != Keeps::kWinner; }
};

// Lets the caller end a long pass on the CPU. Every thread asks before each of its tasks.
struct Interruption {
  virtual bool happened() = 0;
};

// The problem and the request say which buffers exist. All are contiguous, but for the mixed path's input.
// That path takes a layer's own parameters as `weights` and `steering`, and its gradients are of their
// shapes.
struct Buffers {
  Request want;
  Interruption* interruption;
  bool biased, boolean_mask;
  bool channels_last_gradient;  // of the input, on the mixed path
  const int32_t* taps;          // [taps, 3]: kernel index of the mirror image in the positive octant
  const int32_t* shells;        // [knots, 2]: the range of taps that each knot touches
  const void* basis;            // [knots, taps, padded(responses)]
  const void* weights;          // [groups * filters, channels, steps, entries]
  const void* steering;         // [groups * filters, cosets, padded(responses)]
  const void* bias;             // [out_channels]
  const void* input;            // [batch, groups * channels, in]
  int64_t input_strides[5];
  const void* turns;        // [cosets, padded(turn_entries(degree))]: see steering.h
  const void* mask;         // [batch, out]
  void* output;             // [batch, out_channels, out]
  void* winner;             // as the output, in one or two bytes: see winner.h
  double* sums;             // [batch, sample_sums]
  const int32_t* chosen;    // [batch, out_channels]: see Keeps::kChoice
  const void* grad_output;  // as the output, or [batch, out_channels] for a sum
  void* grad_input;         // in the type of the tables, and on the mixed path of the maps
  void* grad_weights;       // these two in float64, and on the mixed path in the type of the tables
  void* grad_steering;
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

// Hands out aligned pieces of a workspace. A pass runs twice: first with an arena that only counts the bytes,
// when it must return before it touches anything, and then with that much memory.
class Arena {
 public:
  static Arena counting() { return Arena(0, true); }
  static Arena at(void* base) { return Arena(reinterpret_cast<uintptr_t>(base), false); }

  template <class T>
  T* take(int64_t count) {
    const size_t at = used_;
    used_ += round_up<size_t>(count * sizeof(T), 64);
    return reinterpret_cast<T*>(base_ + at);
  }
  size_t used() const { return used_; }
  bool only_counts() const { return counts_; }

 private:
  Arena(uintptr_t base, bool counts) : base_(base), counts_(counts) {}

  uintptr_t base_;
  bool counts_;
  size_t used_ = 0;
};

}  // namespace lri
