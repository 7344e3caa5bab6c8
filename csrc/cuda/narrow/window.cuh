// A warp's window on the input: one plane at a time, in shared memory of its own, so that no barrier of the
// block is needed.
//
// The window scales what it shows to suit float16, and chooses anew whenever a plane doesn't fit. A plane
// whose values differ too much in size is shown in several turns, the largest first. So an outlier costs the
// voxels around it no bits.
#pragma once

#include "cuda/narrow/halves.cuh"

namespace lri::cuda::narrow {

template <int kStride, int kLargestFrame>
class Window {
 public:
  static constexpr int kPitch = window_pitch(kStride), kRows = window_rows(kStride);

  LRI_DEVICE Window(const Args& a, int at) : a_(a), at_(at) {}

  // Starts to load a tile's first plane in one channel.
  LRI_DEVICE void fetch(const Tile& tile, int channel, int d) {
    const Problem& p = a_.p;
    const int x = lane() % kLoadWidth, y = lane() / kLoadWidth * kApart,
              span = (kSide - 1) * kStride + a_.frame;
    const int h = tile.h * kStride + a_.first[1] + y, w = tile.w * kStride + a_.first[2] + x;
    const int64_t plane = (int64_t(tile.sample) * p.channels + channel) * p.in[0] + d;
    from_ = element(a_.input, plane * a_.in_plane + int64_t(h) * p.in[2] + w), inside_ = 0;
    LRI_UNROLL
    for (int k = 0; k < kLoads; ++k) inside_ |= (within(h + row(k), p.in[1]) & (y + row(k) < span)) << k;
    inside_ = opaque(within(w, p.in[2]) & (x < span) ? inside_ : 0);
    // A lane past the pitch has nothing to show. It writes where nothing reads, in banks that the others
    // leave free.
    const int own = x < kPitch ? y * kPitch + x : kSpare + y * kSide + x - kPitch;
    own_ = reinterpret_cast<float*>(const_cast<char*>(ptx::pinned(shared_at<char>(at_ + 4 * own))));
    LRI_UNROLL
    for (uint32_t& value : values_) value = 0;  // the padding's zeros stay
    fetch();
  }
  LRI_DEVICE void fetch_next() { from_ = ptx::moved(from_, a_.in_plane, a_.input.bytes), fetch(); }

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
  // A load takes two rows, which lie in different banks.
  static constexpr int kLoadWidth = kWarp / 2, kApart = kStride == 1 ? 1 : 4;
  static constexpr int kLoads = kStride == 1 ? (kSide + kLargestFrame) / 2 : kRows / 2;
  static_assert(4 * kRows * (kPitch + 1) <= kWindowBytes);
  static constexpr int kSpare = 184;  // the first word past the rows and their list that is in bank 24
  // A fold adds four values, and must stay below 2^16. Two float16 give 19 bits of the least.
  static constexpr int kTop = 9, kMostPower = 13, kLeastPower = -6;
  // Sums that began at one scale can be taken this many binary places higher before they might overflow.
  static constexpr int kRange = 88;

  static LRI_INLINE constexpr int row(int k) { return k / kApart * 2 * kApart + k % kApart; }

  LRI_DEVICE void fetch() {
    load_bits<false>(a_.input, from_, inside_, values_,
                     [&](int k) { return (row(k) - row(k - 1)) * a_.p.in[2]; });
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
      if (lane() % kLoadWidth == 0) spoiled_in(lane() / kLoadWidth * kApart + row(k)) = bits;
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
// that of the frame's first tap, for the first of those outputs.
template <int kStride>
class Quadrant {
 public:
  static constexpr int kRow = 4 * window_pitch(kStride);

  // The lane's points start at row y and column x of the quadrant.
  LRI_DEVICE Quadrant(int frame, int byte, int y, int x) {
    LRI_UNROLL
    for (int k = 0; k < 4; ++k) {
      const int h = k / 2 ? kSide - 1 - y : frame - kSide + y, w = k % 2 ? kSide - 1 - x : frame - kSide + x;
      images_[k] = ptx::pinned(shared_at<char>(byte + h * kRow + 4 * w));
    }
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
