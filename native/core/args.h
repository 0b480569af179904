// A kernel's view of its JavaScript argument: one object of named sizes, numbers and typed arrays.
// Every accessor checks what it hands out, and throws an exception that reaches JavaScript as an Error.
#pragma once

#include <node_api.h>

#include <initializer_list>
#include <stdexcept>
#include <string>
#include <vector>

#include "core/simd.h"

namespace longspan {

using Shape = std::initializer_list<Index>;

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// The number of elements in a shape. Refuses 2^31 or more, and an empty shape whose other sizes reach 2^24.
Index count(Shape shape);

class Args {
 public:
  Args(napi_env env, napi_value object) : env_(env), object_(object) {}

  bool has(const char* name) const;
  bool holds(const char* name, napi_typedarray_type type) const;
  bool flag(const char* name) const;
  double number(const char* name) const;
  float real(const char* name) const { return static_cast<float>(number(name)); }
  Index size(const char* name) const;  // a whole number below 2^31
  std::uint32_t seed(const char* name) const;
  std::vector<Index> sizes(const char* name) const;
  std::string text(const char* name) const;

  // Arrays whose length must match the shape. The `optional` forms give nullptr for undefined.
  float* floats(const char* name, Shape shape) const;
  float* optional_floats(const char* name, Shape shape) const { return has(name) ? floats(name, shape) : nullptr; }
  std::int32_t* ints(const char* name, Shape shape) const;
  std::uint8_t* bytes(const char* name, Shape shape) const;
  std::uint16_t* halves(const char* name, Shape shape) const;
  // Each entry lies below `bound`, and is -1 (none) at the least.
  const std::int32_t* indices(const char* name, Shape shape, Index bound) const;
  const std::int32_t* optional_indices(const char* name, Shape shape, Index bound) const {
    return has(name) ? indices(name, shape, bound) : nullptr;
  }
  Index length(const char* name) const;

 private:
  napi_value get(const char* name) const;
  double whole(napi_value value, const char* name, double limit) const;
  void* array(const char* name, napi_typedarray_type type, const char* type_name, Shape shape) const;

  napi_env env_;
  napi_value object_;
  // A kernel often asks whether an argument is there, and then for it.
  mutable std::string last_name_;
  mutable napi_value last_value_ = nullptr;
};

using Kernel = void (*)(const Args&);
bool register_kernel(const char* name, Kernel kernel);

// Defines a function of the addon: LONGSPAN_KERNEL(name) { ...args... }
#define LONGSPAN_KERNEL(name)                                                                 \
  static void name##_kernel(const Args& args);                                                \
  [[maybe_unused]] static const bool name##_registered = register_kernel(#name, name##_kernel); \
  static void name##_kernel(const Args& args)

}  // namespace longspan
