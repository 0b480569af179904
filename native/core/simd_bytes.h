// What simd.h is to floats, this is to bytes and half-precision numbers. `Bytes` has four bytes in each lane of a `Vec`.
//
// `dot_add(sums, w, x)` adds to each lane the dot product of its four bytes: unsigned in w (signed with kSignedWeights)
// and from -127 to 127 in x. `Sums` can take n such steps with weights of b bits while n * 2^b <= 2^kSumBits.
#pragma once

#include "core/simd.h"

namespace longspan {

inline std::int32_t word_at(const void* p) {
  std::int32_t word;
  std::memcpy(&word, p, sizeof word);
  return word;
}

#if defined(LONGSPAN_AVX512)

constexpr bool kSignedWeights = false;
struct Bytes { __m512i v; };
struct Sums { __m512i v; };

inline Bytes load_bytes(const std::uint8_t* p) { return {_mm512_loadu_si512(p)}; }
inline Bytes repeat(std::int32_t word) { return {_mm512_set1_epi32(word)}; }
inline Bytes operator&(Bytes a, Bytes b) { return {_mm512_and_si512(a.v, b.v)}; }
inline Bytes operator^(Bytes a, Bytes b) { return {_mm512_xor_si512(a.v, b.v)}; }
inline Bytes shift_down(Bytes a, int n) { return {n < 0 ? _mm512_slli_epi32(a.v, -n) : _mm512_srli_epi32(a.v, n)}; }
inline Sums no_sums() { return {_mm512_setzero_si512()}; }
#if defined(LONGSPAN_DOT)
constexpr int kSumBits = 11;
inline Sums dot_add(Sums sums, Bytes w, Bytes x) { return {_mm512_dpbusd_epi32(sums.v, w.v, x.v)}; }
inline Vec to_floats(Sums sums) { return {_mm512_cvtepi32_ps(sums.v)}; }
#else
constexpr int kSumBits = 7;
inline Sums dot_add(Sums sums, Bytes w, Bytes x) { return {_mm512_add_epi16(sums.v, _mm512_maddubs_epi16(w.v, x.v))}; }
inline Vec to_floats(Sums sums) { return {_mm512_cvtepi32_ps(_mm512_madd_epi16(sums.v, _mm512_set1_epi16(1)))}; }
#endif
inline Vec load_halves(const void* p) { return {_mm512_cvtph_ps(_mm256_loadu_si256(static_cast<const __m256i*>(p)))}; }
inline void store_halves(void* p, Vec a) { _mm256_storeu_si256(static_cast<__m256i*>(p), _mm512_cvtps_ph(a.v, 0)); }

#elif defined(LONGSPAN_AVX2)

constexpr bool kSignedWeights = false;
constexpr int kSumBits = 7;
struct Bytes { __m256i v; };
struct Sums { __m256i v; };  // two 16-bit sums a lane

inline Bytes load_bytes(const std::uint8_t* p) { return {_mm256_loadu_si256(reinterpret_cast<const __m256i*>(p))}; }
inline Bytes repeat(std::int32_t word) { return {_mm256_set1_epi32(word)}; }
inline Bytes operator&(Bytes a, Bytes b) { return {_mm256_and_si256(a.v, b.v)}; }
inline Bytes operator^(Bytes a, Bytes b) { return {_mm256_xor_si256(a.v, b.v)}; }
inline Bytes shift_down(Bytes a, int n) { return {n < 0 ? _mm256_slli_epi32(a.v, -n) : _mm256_srli_epi32(a.v, n)}; }
inline Sums no_sums() { return {_mm256_setzero_si256()}; }
inline Sums dot_add(Sums sums, Bytes w, Bytes x) {
  sums.v = _mm256_add_epi16(sums.v, _mm256_maddubs_epi16(w.v, x.v));
#if defined(__GNUC__)
  asm("" : "+x"(sums.v));  // or the compiler regroups the additions into a tree, for which there are too few registers
#endif
  return sums;
}
inline Vec to_floats(Sums sums) { return {_mm256_cvtepi32_ps(_mm256_madd_epi16(sums.v, _mm256_set1_epi16(1)))}; }
inline Vec load_halves(const void* p) { return {_mm256_cvtph_ps(_mm_loadu_si128(static_cast<const __m128i*>(p)))}; }
inline void store_halves(void* p, Vec a) { _mm_storeu_si128(static_cast<__m128i*>(p), _mm256_cvtps_ph(a.v, 0)); }

#elif defined(LONGSPAN_NEON)

constexpr bool kSignedWeights = true;
constexpr int kSumBits = 11;
struct Bytes { int8x16_t v; };
struct Sums { int32x4_t v; };

inline Bytes load_bytes(const std::uint8_t* p) { return {vreinterpretq_s8_u8(vld1q_u8(p))}; }
inline Bytes repeat(std::int32_t word) { return {vreinterpretq_s8_s32(vdupq_n_s32(word))}; }
inline Bytes operator&(Bytes a, Bytes b) { return {vandq_s8(a.v, b.v)}; }
inline Bytes operator^(Bytes a, Bytes b) { return {veorq_s8(a.v, b.v)}; }
inline Bytes shift_down(Bytes a, int n) { return {vshlq_s8(a.v, vdupq_n_s8(static_cast<std::int8_t>(-n)))}; }
inline Sums no_sums() { return {vdupq_n_s32(0)}; }
inline Sums dot_add(Sums sums, Bytes w, Bytes x) {
#if defined(LONGSPAN_DOT)
  return {vdotq_s32(sums.v, w.v, x.v)};
#else
  return {vpadalq_s16(sums.v, vpaddq_s16(vmull_s8(vget_low_s8(w.v), vget_low_s8(x.v)), vmull_high_s8(w.v, x.v)))};
#endif
}
inline Vec to_floats(Sums sums) { return {vcvtq_f32_s32(sums.v)}; }
inline Vec load_halves(const void* p) {
  return {vcvt_f32_f16(vreinterpret_f16_u8(vld1_u8(static_cast<const std::uint8_t*>(p))))};
}
inline void store_halves(void* p, Vec a) { vst1_u8(static_cast<std::uint8_t*>(p), vreinterpret_u8_f16(vcvt_f16_f32(a.v))); }

#else

constexpr bool kSignedWeights = false;
constexpr int kSumBits = 11;
struct Bytes { std::uint32_t v[kLanes]; };
struct Sums { std::int32_t v[kLanes]; };

template <class Lane>
inline Bytes each_word(Lane lane) { return {{lane(0), lane(1), lane(2), lane(3)}}; }
inline Bytes load_bytes(const std::uint8_t* p) {
  return each_word([&](int i) { return static_cast<std::uint32_t>(word_at(p + 4 * i)); });
}
inline Bytes repeat(std::int32_t word) { return each_word([&](int) { return static_cast<std::uint32_t>(word); }); }
inline Bytes operator&(Bytes a, Bytes b) { return each_word([&](int i) { return a.v[i] & b.v[i]; }); }
inline Bytes operator^(Bytes a, Bytes b) { return each_word([&](int i) { return a.v[i] ^ b.v[i]; }); }
inline Bytes shift_down(Bytes a, int n) { return each_word([&](int i) { return n < 0 ? a.v[i] << -n : a.v[i] >> n; }); }
inline Sums no_sums() { return {}; }
// Unrolled into every caller, this would take most of the build's time.
[[gnu::noinline]] inline Sums dot_add(Sums sums, Bytes w, Bytes x) {
  for (int i = 0; i < kLanes; i++) {
    for (int bit = 0; bit < 32; bit += 8) {
      sums.v[i] += static_cast<std::uint8_t>(w.v[i] >> bit) * static_cast<std::int8_t>(x.v[i] >> bit);
    }
  }
  return sums;
}
inline Vec to_floats(Sums sums) { return each([&](int i) { return static_cast<float>(sums.v[i]); }); }

inline float widen(std::uint16_t half) {
  const int exponent = half >> 10 & 31, fraction = half & 1023;
  const std::int32_t bits = (exponent == 31 ? 255 : exponent + 112) << 23 | fraction << 13;
  float size;
  std::memcpy(&size, &bits, sizeof size);
  if (exponent == 0) size = static_cast<float>(fraction) * 0x1p-24f;
  return half >> 15 ? -size : size;
}

inline std::uint16_t narrow(float x) {
  const int sign = std::signbit(x) ? 0x8000 : 0;
  const float size = std::fabs(x);
  if (!(size < 65520)) return static_cast<std::uint16_t>(sign | (std::isnan(x) ? 0x7e00 : 0x7c00));
  const int exponent = size < 0x1p-14f ? -14 : std::ilogb(size);
  const int steps = static_cast<int>(std::nearbyint(std::ldexp(size, 10 - exponent)));
  return static_cast<std::uint16_t>(sign | (((exponent + 14) << 10) + steps));
}

inline Vec load_halves(const void* p) {
  std::uint16_t halves[kLanes];
  std::memcpy(halves, p, sizeof halves);
  return each([&](int i) { return widen(halves[i]); });
}
inline void store_halves(void* p, Vec a) {
  const std::uint16_t halves[kLanes] = {narrow(a.v[0]), narrow(a.v[1]), narrow(a.v[2]), narrow(a.v[3])};
  std::memcpy(p, halves, sizeof halves);
}

#endif

// Each byte's bits from `low` on, as far as `mask` has bits.
inline Bytes field(Bytes a, int low, int mask) { return (low ? shift_down(a, low) : a) & repeat(mask * 0x01010101); }

}  // namespace longspan
