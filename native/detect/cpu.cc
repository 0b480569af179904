// A small addon of its own, which any CPU can load. It exports `sets`: the instruction sets that both the CPU and the
// operating system support, best first and separated by spaces.
#include <node_api.h>

#include "core/windows.h"

#if defined(_M_X64) && !defined(__GNUC__)
#include <immintrin.h>
#include <intrin.h>
#elif defined(__aarch64__) && defined(__linux__)
#include <asm/hwcap.h>
#include <sys/auxv.h>
#endif

namespace {

const char* instruction_sets() {
#if defined(__aarch64__) && defined(__linux__)
  return getauxval(AT_HWCAP) & HWCAP_ASIMDDP ? "neon-dot neon portable" : "neon portable";
#elif defined(__aarch64__) && defined(__APPLE__)
  return "neon-dot neon portable";
#elif defined(__aarch64__) || defined(_M_ARM64)
  return "neon portable";
#else
  bool avx2 = false, avx512 = false, vnni = false;  // every CPU with AVX2 has F16C
#if defined(__x86_64__) && defined(__GNUC__)
  avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw");
  vnni = __builtin_cpu_supports("avx512vnni");
#elif defined(_M_X64)
  int basic[4], extended[4];
  __cpuid(basic, 1), __cpuidex(extended, 7, 0);
  const auto has = [](int word, int bit) { return (word >> bit & 1) != 0; };
  const unsigned long long saved = has(basic[2], 27) ? _xgetbv(0) : 0;  // the registers that a task switch keeps
  avx2 = (saved & 0x06) == 0x06 && has(basic[2], 28) && has(basic[2], 12) && has(extended[1], 5);
  avx512 = (saved & 0xe6) == 0xe6 && has(extended[1], 16) && has(extended[1], 30);
  vnni = has(extended[2], 11);
#endif
  if (!avx2 || !avx512) return avx2 ? "avx2 portable" : "portable";
  return vnni ? "avx512-vnni avx512 avx2 portable" : "avx512 avx2 portable";
#endif
}

}  // namespace

NAPI_MODULE_INIT() {
  napi_value sets;
  if (napi_create_string_utf8(env, instruction_sets(), NAPI_AUTO_LENGTH, &sets) != napi_ok) return nullptr;
  return napi_set_named_property(env, exports, "sets", sets) == napi_ok ? exports : nullptr;
}
