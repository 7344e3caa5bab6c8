// A warp's window on the input: one plane at a time, in shared memory of its own, so that no barrier of the
// block is needed.
//
// The window scales what it shows to suit float16, and chooses anew whenever a plane doesn't fit. A plane
// whose values differ too much in size is shown in several turns, the largest first. So an outlier costs the
// voxels around it no bits.
#pragma once

#include "cuda/narrow/halves.cuh"
#include "cuda/narrow/views.cuh"

namespace lri::cuda::narrow {

template <class View>
class Window {
 public:
  LRI_DEVICE Window(const Args& a, int at) : a_(a), at_(at) {}

  // Starts to load a tile's first plane in one channel.
  LRI_DEVICE void fetch(const View& view, const Tile& tile, int channel, int d) {
    const Problem& p = a_.p;
    const Share own = view.share(a_, tile);
    const int64_t plane = (int64_t(tile.sample) * p.channels + channel) * p.in[0] + d;
    from_ = element(a_.input, plane * a_.in_plane + int64_t(own.h) * p.in[2] + own.w), inside_ = 0;
    LRI_UNROLL
    for (int k = 0; k < kLoads; ++k)
      inside_ |= (within(own.h + row(k) * View::step(a_), p.in[1]) & (row(k) < own.rows)) << k;
    inside_ = opaque(within(own.w, p.in[2]) ? inside_ : 0);
    own_ = reinterpret_cast<float*>(const_cast<char*>(ptx::pinned(shared_at<char>(at_ + 4 * own.word))));
    LRI_UNROLL
    for (uint32_t& value : values_) value = 0;  // the padding's zeros stay
    fetch();
  }
  LRI_DEVICE void fetch_next() {
    from_ = ptx::moved(from_, a_.in_plane, View::step(a_) * a_.input.bytes), fetch();
  }

  // Shows what was fetched, or what is left of it, and tells whether the plane needs no further turn. If it
  // doesn't fit the scale, this calls f(spoiled, change). The first says that it has NaNs or infinities,
  // which are shown as 0 and listed by `spoiled_in`. The second is the factor that takes earlier sums to the
  // new scale.
  template <class F>
  LRI_DEVICE bool show(bool first_turn, F&& f) {
    if (first_turn) widen(a_.input, values_);
    uint32_t largest = 0, least = UINT32_MAX;  // the second is one too small, which leaves out zeros
    LRI_UNROLL
    for (uint32_t value : values_)
      largest = max(largest, size_of(value)), least = min(least, size_of(value) - 1);
    const bool unfit = (largest >= ceiling_) | (least < floor_);
    __syncwarp();  // the last plane has been read
    if (ptx::any(unfit)) return show_largest(f);
    LRI_UNROLL
    for (int k = 0; k < kLoads; ++k) put(k, values_[k]);
    __syncwarp();  // this one is complete
    return true;
  }

  LRI_DEVICE float unscale() const { return scale_.inverse(); }
  // A bit for each voxel of a row.
  LRI_DEVICE uint32_t& spoiled_in(int y) const {
    return *shared_at<uint32_t>(at_ + 4 * (kRows * kPitch + y));
  }

 private:
  static constexpr int kPitch = View::kPitch, kRows = View::kRows, kLoads = View::kLoads,
                       kLoadWidth = View::kLoadWidth;
  static_assert(4 * kRows * (kPitch + 1) <= kWindowBytes);
  // A fold adds four values, and must stay below 2^16. Two float16 give 19 bits of the least.
  static constexpr int kTop = 9, kMostPower = 13, kLeastPower = -6;
  // Sums that began at one scale can be taken this many binary places higher before they might overflow.
  static constexpr int kRange = 88;

  static LRI_INLINE constexpr int row(int k) { return View::row(k); }

  LRI_DEVICE void fetch() {
    load_bits<false>(a_.input, from_, inside_, values_,
                     [&](int k) { return Offset{View::step(a_) * a_.p.in[2], row(k)}; });
  }

  LRI_DEVICE void put(int k, uint32_t value) const {
    own_[row(k) * kPitch] = from_bits<float>(value) * scale_.factor();
  }

  LRI_DEVICE int largest_exponent() const {
    uint32_t largest = 0;
    LRI_UNROLL
    for (uint32_t value : values_) largest = max(largest, size_of(value));
    return ptx::warp_maximum(largest) >> kFraction;
  }

  template <class F>
  LRI_DEVICE bool show_largest(F&& f) {
    int exponent = largest_exponent();
    const bool spoiled = exponent == kInfinite;
    if (spoiled) list_spoiled(), exponent = largest_exponent();
    const int lowest = max(highest_ - kRange, Scale<kTop>::kLeast);
    const float change = highest_ ? power_of_two(kBias + scale_.exponent - max(exponent, lowest)) : 1;
    scale_.exponent = max(exponent, lowest), highest_ = max(highest_, scale_.exponent);
    ceiling_ = scale_.source_of(kMostPower);
    floor_ = scale_.exponent == lowest ? 0 : scale_.source_of(kLeastPower);
    uint32_t left = 0;
    LRI_UNROLL
    for (int k = 0; k < kLoads; ++k) {
      const bool waits = size_of(values_[k]) < floor_;
      put(k, waits ? 0 : values_[k]);
      values_[k] = waits ? values_[k] : 0, left |= size_of(values_[k]);
    }
    __syncwarp();  // this turn is complete
    f(spoiled, change);
    return !ptx::any(left != 0);
  }

  LRI_DEVICE void list_spoiled() {
    LRI_UNROLL
    for (int k = 0; k < kLoads; ++k) {
      const bool spoiled = size_of(values_[k]) >> kFraction == kInfinite;
      const uint32_t bits = warp_sum<kLoadWidth>(uint32_t(spoiled) << lane() % kLoadWidth);
      if (lane() % kLoadWidth == 0) spoiled_in(lane() / kLoadWidth * View::kApart + row(k)) = bits;
      if (spoiled) values_[k] = 0;
    }
  }

  const Args& a_;
  const int at_;
  float* own_;
  const char* from_;
  uint32_t inside_, values_[kLoads];
  Scale<kTop> scale_;
  int highest_ = 0;
  uint32_t ceiling_ = 1, floor_ = 0;
};

// A lane's reads of a window, to fold one column of the quadrant, for outputs below each other. `byte` is
// that of the window's first word, for the first of those outputs.
template <class View>
class Quadrant {
 public:
  static constexpr int kRow = 4 * View::kPitch, kStride = View::kStride;

  // The lane's points start at row y and column x of the quadrant.
  LRI_DEVICE Quadrant(int frame, int byte, int y, int x) {
    LRI_UNROLL
    for (int k = 0; k < 4; ++k)
      images_[k] = ptx::pinned(shared_at<char>(byte + 4 * View::image(frame, k / 2, k % 2, y, x)));
  }

  // The fold of a point that is `down` rows further, for an output that is `output` rows further.
  LRI_DEVICE float fold(bool odd_h, bool odd_w, int down, int output) const {
    const auto line = [&](int image, int rows) {
      const float right = *reinterpret_cast<const float*>(images_[image] + rows * kRow);
      const float left = *reinterpret_cast<const float*>(images_[image + 1] + rows * kRow);
      return odd_w ? right - left : right + left;
    };
    const float high = line(0, output * kStride + down), low = line(2, output * kStride - down);
    return odd_h ? high - low : high + low;
  }

 private:
  const char* images_[4];
};

}  // namespace lri::cuda::narrow
