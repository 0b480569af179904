// The dropout generator. src/kernels/composite/dropout.ts explains it and gives the same masks from stock ops.
#pragma once

#include "core/args.h"
#include "core/vector_math.h"

namespace longspan {

class Dropout {
 public:
  // Three numbers drawn for one row or one column.
  struct Key {
    float first, second, offset;
  };

  explicit Dropout(const Args& args) : seed_(args.seed("seed")) {
    const double rate = args.number("rate");
    require(rate >= 0 && rate < 1, "the dropout rate must be from 0 up to, but not including, 1");
    threshold_ = static_cast<float>(std::min(std::floor(rate * kLevels + 0.5), kLevels - 1.0) / kLevels);
    scale_ = 1 / (1 - threshold_);
  }

  bool active() const { return threshold_ > 0; }
  Key row(Index i) const { return key(seed_, i, 1); }
  Key column(Index j) const { return key(~seed_, j, kLevels); }

  // The factor for each lane: 0 or 1 / (1 - rate). One side's key is `key`, the other's three parts are in vectors.
  Vec factor(Key key, Vec first, Vec second, Vec offset) const {
    const Vec mixed = fma(splat(key.first), first, fma(splat(key.second), second, splat(key.offset) + offset));
    return select(mixed - floor(mixed) < splat(threshold_), splat(0), splat(scale_));
  }

 private:
  static constexpr int kLevels = 2048;

  static std::uint32_t mix(std::uint32_t x) {
    x = (x ^ (x >> 16)) * 0x85ebca6bu;
    x = (x ^ (x >> 13)) * 0xc2b2ae35u;
    return x ^ (x >> 16);
  }

  static Key key(std::uint32_t seed, Index counter, float divisor) {
    const std::uint32_t bits = mix(mix(static_cast<std::uint32_t>(counter) + 0x9e3779b9u) ^ seed);
    return {static_cast<float>(bits % kLevels) / divisor, static_cast<float>(bits / kLevels % kLevels) / divisor,
            static_cast<float>(mix(bits) % kLevels) / kLevels};
  }

  std::uint32_t seed_;
  float threshold_, scale_;
};

}  // namespace longspan
