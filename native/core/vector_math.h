// Elementary functions and row helpers on top of simd.h. All of them pass NaN through.
#pragma once

#include <algorithm>
#include <limits>

#include "core/simd.h"

namespace longspan {

constexpr float kInfinity = std::numeric_limits<float>::infinity();

inline Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
inline Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

// Calls step(offset, lanes) along a row of n floats. `lanes` is the constant kLanes in all steps but the last.
template <class Step>
inline void along(Index n, Step step) {
  Index i = 0;
  for (; i + kLanes <= n; i += kLanes) step(i, kLanes);
  if (i < n) step(i, static_cast<int>(n - i));
}

inline Mask first(int lanes) {
  static constexpr float kCount[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load(kCount) < splat(static_cast<float>(lanes));
}

// e^x = 2^n e^r with |r| <= ln(2)/2, where six Taylor terms reach float precision. exp(-infinity) is exactly 0.
inline Vec exp(Vec x) {
  x = min(splat(90), max(splat(-110), x));
  const Vec rounder = splat(12582912);  // 1.5 * 2^23: adding it leaves no fraction bits
  const Vec n = fma(x, splat(1.44269504f), rounder) - rounder;
  const Vec r = fma(n, splat(2.12194440e-4f), fma(n, splat(-0.693359375f), x));
  Vec p = splat(1.0f / 720);
  for (const float term : {1.0f / 120, 1.0f / 24, 1.0f / 6, 0.5f, 1.0f, 1.0f}) p = fma(p, r, splat(term));
  return times_two_to(p, n);
}

inline Vec sigmoid(Vec x) { return splat(1) / (splat(1) + exp(splat(0) - x)); }

// log(1 + e^x) = max(x, 0) + log(1 + t) with t = e^-|x|, and log(1 + t) = 2 atanh(t / (2 + t)) converges quickly.
inline Vec softplus(Vec x) {
  const Vec t = exp(splat(0) - abs(x)), s = t / (splat(2) + t);
  Vec p = splat(2.0f / 13);
  for (const float term : {2.0f / 11, 2.0f / 9, 2.0f / 7, 2.0f / 5, 2.0f / 3, 2.0f}) p = fma(p, s * s, splat(term));
  return fma(p, s, max(splat(0), x));
}

inline float largest(Vec x) {
  float lanes[kLanes];
  store(lanes, x);
  return *std::max_element(lanes, lanes + kLanes);
}

inline float dot(const float* a, const float* b, Index n) {
  Vec total = splat(0);
  along(n, [&](Index i, int lanes) { total = fma(load(a + i, lanes), load(b + i, lanes), total); });
  return sum(total);
}

// y = scale * x
inline void set_scaled(float* y, const float* x, float scale, Index n) {
  along(n, [&](Index i, int lanes) { store(y + i, splat(scale) * load(x + i, lanes), lanes); });
}

// y += scale * x
inline void add_scaled(float* y, const float* x, float scale, Index n) {
  along(n, [&](Index i, int lanes) { store(y + i, fma(splat(scale), load(x + i, lanes), load(y + i, lanes)), lanes); });
}

inline void copy(float* y, const float* x, Index n) {
  along(n, [&](Index i, int lanes) { store(y + i, load(x + i, lanes), lanes); });
}

inline void fill(float* y, Index n, float value = 0) { std::fill_n(y, n, value); }

}  // namespace longspan
