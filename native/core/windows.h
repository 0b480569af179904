// On Windows a library must name the file that each of its imports comes from, and Node's may be called anything, or be
// Bun or Deno. So these look the functions up in whichever program has loaded the addon. One file of each addon includes it.
#pragma once

#if defined(_WIN32)

#include <node_api.h>

#define WIN32_LEAN_AND_MEAN
#ifndef NOMINMAX
#define NOMINMAX
#endif
#include <windows.h>

#define LONGSPAN_FORWARD(name, parameters, arguments)                                                              \
  extern "C" napi_status NAPI_CDECL name parameters {                                                              \
    static const auto real =                                                                                       \
        reinterpret_cast<decltype(&name)>(reinterpret_cast<void*>(GetProcAddress(GetModuleHandleW(nullptr), #name))); \
    return real ? real arguments : napi_generic_failure;                                                           \
  }

LONGSPAN_FORWARD(napi_create_function, (napi_env a, const char* b, size_t c, napi_callback d, void* e, napi_value* f), (a, b, c, d, e, f))
LONGSPAN_FORWARD(napi_create_string_utf8, (napi_env a, const char* b, size_t c, napi_value* d), (a, b, c, d))
LONGSPAN_FORWARD(napi_get_array_length, (napi_env a, napi_value b, uint32_t* c), (a, b, c))
LONGSPAN_FORWARD(napi_get_cb_info, (napi_env a, napi_callback_info b, size_t* c, napi_value* d, napi_value* e, void** f), (a, b, c, d, e, f))
LONGSPAN_FORWARD(napi_get_element, (napi_env a, napi_value b, uint32_t c, napi_value* d), (a, b, c, d))
LONGSPAN_FORWARD(napi_get_named_property, (napi_env a, napi_value b, const char* c, napi_value* d), (a, b, c, d))
LONGSPAN_FORWARD(napi_get_typedarray_info,
                 (napi_env a, napi_value b, napi_typedarray_type* c, size_t* d, void** e, napi_value* f, size_t* g), (a, b, c, d, e, f, g))
LONGSPAN_FORWARD(napi_get_value_bool, (napi_env a, napi_value b, bool* c), (a, b, c))
LONGSPAN_FORWARD(napi_get_value_double, (napi_env a, napi_value b, double* c), (a, b, c))
LONGSPAN_FORWARD(napi_get_value_string_utf8, (napi_env a, napi_value b, char* c, size_t d, size_t* e), (a, b, c, d, e))
LONGSPAN_FORWARD(napi_set_named_property, (napi_env a, napi_value b, const char* c, napi_value d), (a, b, c, d))
LONGSPAN_FORWARD(napi_throw_error, (napi_env a, const char* b, const char* c), (a, b, c))
LONGSPAN_FORWARD(napi_typeof, (napi_env a, napi_value b, napi_valuetype* c), (a, b, c))

// The pool's threads run this library's code until the process ends, so it must stay loaded when a worker thread exits.
[[maybe_unused]] static const bool kPinned = [] {
  static HMODULE self;
  constexpr DWORD flags = GET_MODULE_HANDLE_EX_FLAG_PIN | GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS;
  return GetModuleHandleExW(flags, reinterpret_cast<LPCWSTR>(&self), &self) != 0;
}();

#endif
