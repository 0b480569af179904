// Only this file and simd_bytes.h know an instruction set. The addon is built once per set, and each gives the same few
// operations on `Vec`, a vector of `kLanes` floats. `max` and `min` return their second operand if either is NaN.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>

#if defined(LONGSPAN_AVX512) || defined(LONGSPAN_AVX2)
#include <immintrin.h>
#elif defined(LONGSPAN_NEON)
#include <arm_neon.h>
#endif

// Unrolls the next loop, so that an array indexed by its counter stays in registers. MSVC has no such hint.
#define LONGSPAN_PRAGMA(text) _Pragma(#text)
#if defined(__clang__)
#define LONGSPAN_UNROLL(times) LONGSPAN_PRAGMA(unroll times)
#elif defined(__GNUC__)
#define LONGSPAN_UNROLL(times) LONGSPAN_PRAGMA(GCC unroll times)
#else
#define LONGSPAN_UNROLL(times)
#endif

namespace longspan {

using Index = std::int64_t;

#if defined(LONGSPAN_AVX512)

constexpr int kLanes = 16;
constexpr int kTileVectors = 4;  // the width of a product's register tile
struct Vec { __m512 v; };
struct Mask { __mmask16 m; };

inline __mmask16 first_lanes(int n) { return static_cast<__mmask16>((1u << n) - 1); }
inline Vec splat(float x) { return {_mm512_set1_ps(x)}; }
inline Vec load(const float* p) { return {_mm512_loadu_ps(p)}; }
inline Vec load(const float* p, int n) { return {_mm512_maskz_loadu_ps(first_lanes(n), p)}; }
inline void store(float* p, Vec a) { _mm512_storeu_ps(p, a.v); }
inline void store(float* p, Vec a, int n) { _mm512_mask_storeu_ps(p, first_lanes(n), a.v); }
inline Vec operator+(Vec a, Vec b) { return {_mm512_add_ps(a.v, b.v)}; }
inline Vec operator-(Vec a, Vec b) { return {_mm512_sub_ps(a.v, b.v)}; }
inline Vec operator*(Vec a, Vec b) { return {_mm512_mul_ps(a.v, b.v)}; }
inline Vec operator/(Vec a, Vec b) { return {_mm512_div_ps(a.v, b.v)}; }
inline Vec fma(Vec a, Vec b, Vec c) { return {_mm512_fmadd_ps(a.v, b.v, c.v)}; }
inline Vec max(Vec a, Vec b) { return {_mm512_max_ps(a.v, b.v)}; }
inline Vec min(Vec a, Vec b) { return {_mm512_min_ps(a.v, b.v)}; }
inline Vec abs(Vec a) { return {_mm512_abs_ps(a.v)}; }
inline Vec sqrt(Vec a) { return {_mm512_sqrt_ps(a.v)}; }
inline Vec floor(Vec a) { return {_mm512_floor_ps(a.v)}; }
inline Vec times_two_to(Vec a, Vec n) { return {_mm512_scalef_ps(a.v, n.v)}; }
inline Mask operator<(Vec a, Vec b) { return {_mm512_cmp_ps_mask(a.v, b.v, _CMP_LT_OQ)}; }
inline Mask operator==(Vec a, Vec b) { return {_mm512_cmp_ps_mask(a.v, b.v, _CMP_EQ_OQ)}; }
inline Vec select(Mask m, Vec yes, Vec no) { return {_mm512_mask_blend_ps(m.m, no.v, yes.v)}; }
inline float sum(Vec a) { return _mm512_reduce_add_ps(a.v); }

inline void transpose(Vec (&r)[kLanes]) {
  __m512 t[kLanes];
  for (int i = 0; i < kLanes; i += 4) {
    const __m512 a = _mm512_unpacklo_ps(r[i].v, r[i + 1].v), b = _mm512_unpackhi_ps(r[i].v, r[i + 1].v);
    const __m512 c = _mm512_unpacklo_ps(r[i + 2].v, r[i + 3].v), d = _mm512_unpackhi_ps(r[i + 2].v, r[i + 3].v);
    t[i] = _mm512_shuffle_ps(a, c, 0x44), t[i + 1] = _mm512_shuffle_ps(a, c, 0xee);
    t[i + 2] = _mm512_shuffle_ps(b, d, 0x44), t[i + 3] = _mm512_shuffle_ps(b, d, 0xee);
  }
  for (int i = 0; i < 4; i++) {
    const __m512 a = _mm512_shuffle_f32x4(t[i], t[i + 4], 0x88), b = _mm512_shuffle_f32x4(t[i], t[i + 4], 0xdd);
    const __m512 c = _mm512_shuffle_f32x4(t[i + 8], t[i + 12], 0x88), d = _mm512_shuffle_f32x4(t[i + 8], t[i + 12], 0xdd);
    r[i].v = _mm512_shuffle_f32x4(a, c, 0x88), r[i + 8].v = _mm512_shuffle_f32x4(a, c, 0xdd);
    r[i + 4].v = _mm512_shuffle_f32x4(b, d, 0x88), r[i + 12].v = _mm512_shuffle_f32x4(b, d, 0xdd);
  }
}

#elif defined(LONGSPAN_AVX2)

constexpr int kLanes = 8;
constexpr int kTileVectors = 2;
struct Vec { __m256 v; };
struct Mask { __m256 m; };

inline __m256i first_lanes(int n) {
  return _mm256_cmpgt_epi32(_mm256_set1_epi32(n), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
}
inline Vec splat(float x) { return {_mm256_set1_ps(x)}; }
inline Vec load(const float* p) { return {_mm256_loadu_ps(p)}; }
inline Vec load(const float* p, int n) { return {n == kLanes ? _mm256_loadu_ps(p) : _mm256_maskload_ps(p, first_lanes(n))}; }
inline void store(float* p, Vec a) { _mm256_storeu_ps(p, a.v); }
inline void store(float* p, Vec a, int n) { n == kLanes ? store(p, a) : _mm256_maskstore_ps(p, first_lanes(n), a.v); }
inline Vec operator+(Vec a, Vec b) { return {_mm256_add_ps(a.v, b.v)}; }
inline Vec operator-(Vec a, Vec b) { return {_mm256_sub_ps(a.v, b.v)}; }
inline Vec operator*(Vec a, Vec b) { return {_mm256_mul_ps(a.v, b.v)}; }
inline Vec operator/(Vec a, Vec b) { return {_mm256_div_ps(a.v, b.v)}; }
inline Vec fma(Vec a, Vec b, Vec c) { return {_mm256_fmadd_ps(a.v, b.v, c.v)}; }
inline Vec max(Vec a, Vec b) { return {_mm256_max_ps(a.v, b.v)}; }
inline Vec min(Vec a, Vec b) { return {_mm256_min_ps(a.v, b.v)}; }
inline Vec abs(Vec a) { return {_mm256_andnot_ps(_mm256_set1_ps(-0.0f), a.v)}; }
inline Vec sqrt(Vec a) { return {_mm256_sqrt_ps(a.v)}; }
inline Vec floor(Vec a) { return {_mm256_floor_ps(a.v)}; }
inline Vec times_two_to(Vec a, Vec n) {
  // Written straight into the exponent field, where 0 means zero and 255 infinity.
  const Vec field = min(splat(255), max(splat(0), n + splat(127)));
  return a * Vec{_mm256_castsi256_ps(_mm256_slli_epi32(_mm256_cvtps_epi32(field.v), 23))};
}
inline Mask operator<(Vec a, Vec b) { return {_mm256_cmp_ps(a.v, b.v, _CMP_LT_OQ)}; }
inline Mask operator==(Vec a, Vec b) { return {_mm256_cmp_ps(a.v, b.v, _CMP_EQ_OQ)}; }
inline Vec select(Mask m, Vec yes, Vec no) { return {_mm256_blendv_ps(no.v, yes.v, m.m)}; }
inline float sum(Vec a) {
  __m128 s = _mm_add_ps(_mm256_castps256_ps128(a.v), _mm256_extractf128_ps(a.v, 1));
  s = _mm_add_ps(s, _mm_movehl_ps(s, s));
  return _mm_cvtss_f32(_mm_add_ss(s, _mm_movehdup_ps(s)));
}

inline void transpose(Vec (&r)[kLanes]) {
  __m256 t[kLanes];
  for (int i = 0; i < kLanes; i += 4) {
    const __m256 a = _mm256_unpacklo_ps(r[i].v, r[i + 1].v), b = _mm256_unpackhi_ps(r[i].v, r[i + 1].v);
    const __m256 c = _mm256_unpacklo_ps(r[i + 2].v, r[i + 3].v), d = _mm256_unpackhi_ps(r[i + 2].v, r[i + 3].v);
    t[i] = _mm256_shuffle_ps(a, c, 0x44), t[i + 1] = _mm256_shuffle_ps(a, c, 0xee);
    t[i + 2] = _mm256_shuffle_ps(b, d, 0x44), t[i + 3] = _mm256_shuffle_ps(b, d, 0xee);
  }
  for (int i = 0; i < 4; i++) {
    r[i].v = _mm256_permute2f128_ps(t[i], t[i + 4], 0x20), r[i + 4].v = _mm256_permute2f128_ps(t[i], t[i + 4], 0x31);
  }
}

#elif defined(LONGSPAN_NEON)

constexpr int kLanes = 4;
constexpr int kTileVectors = 4;
struct Vec { float32x4_t v; };
struct Mask { uint32x4_t m; };

inline Vec splat(float x) { return {vdupq_n_f32(x)}; }
inline Vec load(const float* p) { return {vld1q_f32(p)}; }
inline Vec load(const float* p, int n) {
  if (n == kLanes) return load(p);
  float32x4_t some = vdupq_n_f32(0);
  if (n > 0) some = vld1q_lane_f32(p, some, 0);
  if (n > 1) some = vld1q_lane_f32(p + 1, some, 1);
  if (n > 2) some = vld1q_lane_f32(p + 2, some, 2);
  return {some};
}
inline void store(float* p, Vec a) { vst1q_f32(p, a.v); }
inline void store(float* p, Vec a, int n) {
  if (n == kLanes) return store(p, a);
  if (n > 0) vst1q_lane_f32(p, a.v, 0);
  if (n > 1) vst1q_lane_f32(p + 1, a.v, 1);
  if (n > 2) vst1q_lane_f32(p + 2, a.v, 2);
}
inline Vec operator+(Vec a, Vec b) { return {vaddq_f32(a.v, b.v)}; }
inline Vec operator-(Vec a, Vec b) { return {vsubq_f32(a.v, b.v)}; }
inline Vec operator*(Vec a, Vec b) { return {vmulq_f32(a.v, b.v)}; }
inline Vec operator/(Vec a, Vec b) { return {vdivq_f32(a.v, b.v)}; }
inline Vec fma(Vec a, Vec b, Vec c) { return {vfmaq_f32(c.v, a.v, b.v)}; }
// NEON's own maximum and minimum give NaN if either operand is.
inline Vec max(Vec a, Vec b) { return {vbslq_f32(vcgtq_f32(a.v, b.v), a.v, b.v)}; }
inline Vec min(Vec a, Vec b) { return {vbslq_f32(vcltq_f32(a.v, b.v), a.v, b.v)}; }
inline Vec abs(Vec a) { return {vabsq_f32(a.v)}; }
inline Vec sqrt(Vec a) { return {vsqrtq_f32(a.v)}; }
inline Vec floor(Vec a) { return {vrndmq_f32(a.v)}; }
inline Vec times_two_to(Vec a, Vec n) {
  // Written straight into the exponent field. The conversion takes NaN and negative numbers to 0, which means zero.
  const uint32x4_t field = vminq_u32(vcvtq_u32_f32((n + splat(127)).v), vdupq_n_u32(255));
  return a * Vec{vreinterpretq_f32_u32(vshlq_n_u32(field, 23))};
}
inline Mask operator<(Vec a, Vec b) { return {vcltq_f32(a.v, b.v)}; }
inline Mask operator==(Vec a, Vec b) { return {vceqq_f32(a.v, b.v)}; }
inline Vec select(Mask m, Vec yes, Vec no) { return {vbslq_f32(m.m, yes.v, no.v)}; }
inline float sum(Vec a) { return vaddvq_f32(a.v); }

inline void transpose(Vec (&r)[kLanes]) {
  const float32x4_t a = vzip1q_f32(r[0].v, r[2].v), b = vzip2q_f32(r[0].v, r[2].v);
  const float32x4_t c = vzip1q_f32(r[1].v, r[3].v), d = vzip2q_f32(r[1].v, r[3].v);
  r[0].v = vzip1q_f32(a, c), r[1].v = vzip2q_f32(a, c), r[2].v = vzip1q_f32(b, d), r[3].v = vzip2q_f32(b, d);
}

#else  // Portable: plain loops, which compilers turn into the vector instructions that every CPU of the family has.

constexpr int kLanes = 4;
constexpr int kTileVectors = 2;
struct Vec { float v[kLanes]; };
using Mask = Vec;

template <class Lane>
inline Vec each(Lane lane) { return {{lane(0), lane(1), lane(2), lane(3)}}; }
inline Vec splat(float x) { return {{x, x, x, x}}; }
inline Vec load(const float* p) { return {{p[0], p[1], p[2], p[3]}}; }
inline Vec load(const float* p, int n) { return n == kLanes ? load(p) : each([&](int i) { return i < n ? p[i] : 0.0f; }); }
inline void store(float* p, Vec a) { std::memcpy(p, a.v, sizeof a.v); }
inline void store(float* p, Vec a, int n) { n == kLanes ? store(p, a) : void(std::memcpy(p, a.v, n * sizeof(float))); }
inline Vec operator+(Vec a, Vec b) { return each([&](int i) { return a.v[i] + b.v[i]; }); }
inline Vec operator-(Vec a, Vec b) { return each([&](int i) { return a.v[i] - b.v[i]; }); }
inline Vec operator*(Vec a, Vec b) { return each([&](int i) { return a.v[i] * b.v[i]; }); }
inline Vec operator/(Vec a, Vec b) { return each([&](int i) { return a.v[i] / b.v[i]; }); }
inline Vec fma(Vec a, Vec b, Vec c) { return a * b + c; }
inline Vec max(Vec a, Vec b) { return each([&](int i) { return a.v[i] > b.v[i] ? a.v[i] : b.v[i]; }); }
inline Vec min(Vec a, Vec b) { return each([&](int i) { return a.v[i] < b.v[i] ? a.v[i] : b.v[i]; }); }
inline Vec abs(Vec a) { return each([&](int i) { return std::fabs(a.v[i]); }); }
inline Vec sqrt(Vec a) { return each([&](int i) { return std::sqrt(a.v[i]); }); }
inline Vec floor(Vec a) { return each([&](int i) { return std::floor(a.v[i]); }); }
inline Vec times_two_to(Vec a, Vec n) {
  const Vec field = min(max(n + splat(127), splat(0)), splat(255));  // in this order NaN becomes 0, which converts safely
  return a * each([&](int i) {
    const std::int32_t bits = static_cast<std::int32_t>(field.v[i]) << 23;
    float power;
    std::memcpy(&power, &bits, sizeof power);
    return power;
  });
}
inline Mask operator<(Vec a, Vec b) { return each([&](int i) { return a.v[i] < b.v[i] ? 1.0f : 0.0f; }); }
inline Mask operator==(Vec a, Vec b) { return each([&](int i) { return a.v[i] == b.v[i] ? 1.0f : 0.0f; }); }
inline Vec select(Mask m, Vec yes, Vec no) { return each([&](int i) { return m.v[i] != 0 ? yes.v[i] : no.v[i]; }); }
inline float sum(Vec a) { return (a.v[0] + a.v[1]) + (a.v[2] + a.v[3]); }

inline void transpose(Vec (&r)[kLanes]) {
  const Vec rows[kLanes] = {r[0], r[1], r[2], r[3]};
  for (int j = 0; j < kLanes; j++) r[j] = each([&](int i) { return rows[i].v[j]; });
}

#endif

// Asks for the cache line `offset` floats from `p`. It may lie outside the array: a prefetch never faults.
inline void prefetch([[maybe_unused]] const float* p, [[maybe_unused]] Index offset = 0) {
#if defined(__GNUC__)
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(p) + offset * sizeof(float)));
#endif
}

}  // namespace longspan
