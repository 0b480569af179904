// The operations that treat each token alone, for their own kernels and for the fused block.
#pragma once

#include <string>

#include "core/vector_math.h"

namespace longspan {

struct Norm {
  Index rows, n;
  const float *x, *gain;
  float epsilon;
  bool center;

  // out [rows, n] = each row normalised, times the gain, plus the bias unless that is nullptr.
  void apply(const float* bias, float* out) const;
  // Writes row i, normalised, to `to`, and returns the factor it was scaled by.
  float normalise(Index i, float* to) const;
};

// out = f(x) * gate, where `name` names f and the gate may be nullptr.
void activate(const std::string& name, Index size, const float* x, const float* gate, float* out);

// Turns each pair (x[i], x[i + half]) by its angle, backwards if the direction is -1.
inline void turn(const float* x, const float* cos, const float* sin, float direction, Index half, float* out) {
  along(half, [&](Index i, int lanes) {
    const Vec c = load(cos + i, lanes), s = splat(direction) * load(sin + i, lanes);
    const Vec a = load(x + i, lanes), b = load(x + half + i, lanes);
    store(out + i, a * c - b * s, lanes);
    store(out + half + i, fma(a, s, b * c), lanes);
  });
}

}  // namespace longspan
