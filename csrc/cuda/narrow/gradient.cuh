// The responses' gradient on one plane of a column, as right operands of `mma`. Lane 4g + t has column g of
// each octet, on the four outputs at W = t.
#pragma once

#include "cuda/narrow/halves.cuh"

namespace lri::cuda::narrow {

// What a block of the weights' gradient owns.
struct Part {
  int odd_h, group;
  uint32_t lap;  // piece * channels + channel

  LRI_DEVICE explicit Part(const Args& a) {
    uint32_t rest = own_group(a.tiling);
    odd_h = rest % kParts, rest /= kParts;
    group = split(rest, uint32_t(a.octet_groups())), lap = rest;
  }
};

template <int kUsedOctets>
class Gradient {
 public:
  // The gradient at one output is the factor times each octet's value. The fourth value is the largest.
  struct Row {
    float factor;
    Quad<float> octets;

    LRI_DEVICE uint32_t size() const { return size_of(bits_of(factor * octets.v[kOctets])); }
  };
  using Plane = Row[kSide];

  LRI_DEVICE Gradient(const Args& a, const Part& part, const Tile& tile) : a_(a) {
    const int filters = octet_filters(a.p.degree),
              filter = part.group * filters + (lane_row() & (filters - 1));
    const bool exists = filter < a.p.filters;
    if (!steered()) {
      const int64_t plane = (int64_t(tile.column) * a.p.filters + filter) * a.p.out[0] + tile.d;
      values_at_ =
          reinterpret_cast<const char*>(a.stash + (plane * a.p.responses() * kSide + lane_pair()) * kSide);
      exist_ = exists;
      LRI_UNROLL
      for (int octet = 0; octet < kUsedOctets; ++octet)
        codes_[octet] = max(int(a.in_octets[part.odd_h][octet][lane_row()].j), 0);
      return;
    }
    const int64_t map = int64_t(tile.sample) * a.p.filters + filter;
    codes_at_ = element(a.winners, first_output(a, tile, map) + lane_pair());
    values_at_ = element(a.upstream, first_output(a, tile, a.p.summed ? tile.sample : map) + lane_pair());
    exist_ = exists && tile.w + lane_pair() < a.p.out[2] ? ~(~0u << min(a.p.out[1] - tile.h, kSide)) : 0;
    factor_ = !a.p.summed ? 1 : exists ? static_cast<const float*>(a.b.grad_output)[map] : 0;
    table_ = reinterpret_cast<const Quad<float>*>(a.steering) +
             ((part.group * kParts + part.odd_h) * a.codes() * kColumns + lane_row());
    LRI_UNROLL
    for (uint32_t& value : values_) value = a.upstream.bytes ? 0 : bits_of(1.0f);
  }

  // Starts to load the next plane.
  LRI_DEVICE void fetch() {
    if (!steered()) return;
    const auto load = [&](const Source& source, const char*& from, uint32_t (&to)[kSide]) {
      load_bits(source, from, exist_, to, [&](int k) { return Offset{a_.p.out[2], k}; });
      from = ptx::moved(from, a_.out_plane, source.bytes);
    };
    load(a_.winners, codes_at_, codes_);
    if (a_.upstream.bytes) load(a_.upstream, values_at_, values_);
  }

  // Gives that plane, and false if it is all zeros. Where it needs a smaller scale, it sets `change` to the
  // factor that takes the earlier planes there.
  LRI_DEVICE bool take(Plane& rows, float& change) {
    steered() ? steer(rows) : unstash(rows);
    const auto largest_below = [&](uint32_t limit) {
      uint32_t largest = 0;
      LRI_UNROLL
      for (const Row& row : rows) largest = max(largest, row.size() <= limit ? row.size() : 0);
      return ptx::warp_maximum(largest);
    };
    const uint32_t largest = largest_below(UINT32_MAX);
    if (largest >= scale_.source_of(kMostPower)) {
      // A NaN spoils its own filter's sums at any scale, and must not cost the other filters their bits.
      const int before = scale_.exponent;
      scale_.exponent = max(before, int(largest_below((kInfinite << kFraction) - 1) >> kFraction));
      change = power_of_two(kBias + before - scale_.exponent);
    }
    return largest != 0;
  }

  LRI_DEVICE void convert(const Plane& rows, Words<4> (&to)[kUsedOctets]) const {
    LRI_UNROLL
    for (int k = 0; k < 2 * kUsedOctets; ++k) {
      const auto value = [&](int y) { return rows[y].factor * scale_.factor() * rows[y].octets.v[k / 2]; };
      set_halves(value(k % 2 * 2), value(k % 2 * 2 + 1), to[k / 2].word[k % 2], to[k / 2].word[2 + k % 2]);
    }
  }

  LRI_DEVICE float unscale() const { return scale_.inverse(); }

 private:
  static constexpr int kTop = 11, kMostPower = 15;

  LRI_DEVICE bool steered() const { return a_.p.keeps == Keeps::kWinner; }

  LRI_DEVICE void steer(Plane& rows) {
    if (a_.upstream.bytes) widen(a_.upstream, values_);
    LRI_UNROLL
    for (int y = 0; y < kSide; ++y) {
      rows[y].octets =
          load_quad(ptx::moved(table_, min(codes_[y], uint32_t(a_.last_code)), kColumns * kCell));
      rows[y].factor = codes_[y] ? factor_ * from_bits<float>(values_[y]) : 0;
    }
  }

  // Here the codes are each octet's harmonic.
  LRI_DEVICE void unstash(Plane& rows) {
    uint32_t largest[kSide] = {};
    LRI_UNROLL
    for (int octet = 0; octet < kUsedOctets; ++octet) {
      Quad<float> column = {};
      if (exist_) column = load_quad(ptx::moved(values_at_, codes_[octet], kSide * kCell));
      LRI_UNROLL
      for (int y = 0; y < kSide; ++y)
        rows[y].octets.v[octet] = column.v[y], largest[y] = max(largest[y], size_of(bits_of(column.v[y])));
    }
    LRI_UNROLL
    for (int y = 0; y < kSide; ++y)
      rows[y].factor = 1, rows[y].octets.v[kOctets] = from_bits<float>(largest[y]);
    values_at_ += a_.p.responses() * kSide * kCell;
  }

  const Args& a_;
  const char *codes_at_ = nullptr, *values_at_;
  const Quad<float>* table_ = nullptr;
  uint32_t exist_, codes_[kSide] = {}, values_[kSide] = {};
  float factor_ = 0;
  Scale<kTop> scale_;
};

}  // namespace lri::cuda::narrow
