// The Node-API entry point: exports each registered kernel.
#include <new>

#include "core/args.h"
#include "core/threads.h"
#include "core/windows.h"

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace longspan {
namespace {

struct Entry {
  const char* name;
  Kernel kernel;
};

std::vector<Entry>& entries() {
  static std::vector<Entry> all;
  return all;
}

napi_value call(napi_env env, napi_callback_info info) {
  std::size_t argc = 1;
  napi_value object;
  void* data;
  if (napi_get_cb_info(env, info, &argc, &object, nullptr, &data) != napi_ok) return nullptr;
  const Entry& entry = *static_cast<const Entry*>(data);
  try {
    entry.kernel(Args(env, object));
  } catch (const std::bad_alloc&) {
    napi_throw_error(env, nullptr, (std::string(entry.name) + ": out of memory; use a smaller batch.").c_str());
  } catch (const std::exception& error) {
    napi_throw_error(env, nullptr, (std::string(entry.name) + ": " + error.what() + ".").c_str());
  }
  return nullptr;
}

}  // namespace

bool register_kernel(const char* name, Kernel kernel) {
  entries().push_back({name, kernel});
  return true;
}

// out[0] = the index of the first element of a new `buffer` that starts a cache line. A large one is also offered huge
// pages, without which a product that steps down a column misses the address cache at every row.
LONGSPAN_KERNEL(alignedStart) {
  const auto address = reinterpret_cast<std::uintptr_t>(args.floats("buffer", {args.length("buffer")}));
#if defined(MADV_HUGEPAGE)
  constexpr std::uintptr_t kHuge = 2 << 20;
  const std::uintptr_t begin = (address + kHuge - 1) / kHuge * kHuge, end = (address + 4 * args.length("buffer")) / kHuge * kHuge;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
  args.ints("out", {1})[0] = static_cast<std::int32_t>((64 - address % 64) % 64 / sizeof(float));
}

LONGSPAN_KERNEL(setThreads) {
  const Index threads = args.size("threads");
  require(threads >= 1 && threads <= 1024, "the thread count must be from 1 to 1024");
  set_thread_count(static_cast<int>(threads));
}

}  // namespace longspan

NAPI_MODULE_INIT() {
  for (longspan::Entry& entry : longspan::entries()) {
    napi_value function;
    if (napi_create_function(env, entry.name, NAPI_AUTO_LENGTH, longspan::call, &entry, &function) != napi_ok ||
        napi_set_named_property(env, exports, entry.name, function) != napi_ok) {
      return nullptr;
    }
  }
  return exports;
}
