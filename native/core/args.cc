#include "core/args.h"

#include <algorithm>

namespace longspan {
namespace {

constexpr Index kLimit = Index{1} << 31, kEmptyLimit = Index{1} << 24;

[[noreturn]] void refuse(const char* name, const std::string& problem) {
  throw std::invalid_argument("\"" + std::string(name) + "\" " + problem);
}

}  // namespace

// No memory vouches for the other sizes of an empty array, yet kernels multiply them, loop over them and make scratch.
Index count(Shape shape) {
  Index total = 1;
  bool empty = false;
  for (const Index size : shape) {
    if (size == 0) empty = true;
    else require(size > 0 && size < kLimit && (total *= size) < kLimit,
                 "a tensor must have fewer than 2^31 elements; use a smaller batch");
  }
  require(!empty || total < kEmptyLimit, "the other sizes of an empty tensor must multiply to less than 2^24");
  return empty ? 0 : total;
}

napi_value Args::get(const char* name) const {
  if (last_value_ && last_name_ == name) return last_value_;
  if (napi_get_named_property(env_, object_, name, &last_value_) != napi_ok) refuse(name, "cannot be read");
  last_name_ = name;
  return last_value_;
}

bool Args::has(const char* name) const {
  napi_valuetype type;
  return napi_typeof(env_, get(name), &type) == napi_ok && type != napi_undefined;
}

bool Args::holds(const char* name, napi_typedarray_type wanted) const {
  napi_typedarray_type type;
  return napi_get_typedarray_info(env_, get(name), &type, nullptr, nullptr, nullptr, nullptr) == napi_ok && type == wanted;
}

bool Args::flag(const char* name) const {
  bool value;
  if (napi_get_value_bool(env_, get(name), &value) != napi_ok) refuse(name, "must be true or false");
  return value;
}

double Args::number(const char* name) const {
  double value;
  if (napi_get_value_double(env_, get(name), &value) != napi_ok) refuse(name, "must be a number");
  return value;
}

double Args::whole(napi_value value, const char* name, double limit) const {
  double number;
  if (napi_get_value_double(env_, value, &number) != napi_ok || !(number >= 0 && number < limit) ||
      number != std::floor(number)) {
    refuse(name, "must be a whole number from 0 to " + std::to_string(static_cast<Index>(limit) - 1));
  }
  return number;
}

Index Args::size(const char* name) const { return static_cast<Index>(whole(get(name), name, kLimit)); }

std::uint32_t Args::seed(const char* name) const {
  return static_cast<std::uint32_t>(whole(get(name), name, 2.0 * kLimit));
}

std::vector<Index> Args::sizes(const char* name) const {
  const napi_value list = get(name);
  std::uint32_t length;
  if (napi_get_array_length(env_, list, &length) != napi_ok) refuse(name, "must be an array of sizes");
  std::vector<Index> result;
  for (std::uint32_t i = 0; i < length; i++) {
    napi_value element;
    if (napi_get_element(env_, list, i, &element) != napi_ok) refuse(name, "cannot be read");
    result.push_back(static_cast<Index>(whole(element, name, kLimit)));
  }
  return result;
}

std::string Args::text(const char* name) const {
  char buffer[64];
  if (napi_get_value_string_utf8(env_, get(name), buffer, sizeof buffer, nullptr) != napi_ok) {
    refuse(name, "must be a string");
  }
  return buffer;
}

Index Args::length(const char* name) const {
  std::size_t length;
  if (napi_get_typedarray_info(env_, get(name), nullptr, &length, nullptr, nullptr, nullptr) != napi_ok) {
    refuse(name, "must be a typed array");
  }
  return static_cast<Index>(length);
}

void* Args::array(const char* name, napi_typedarray_type wanted, const char* type_name, Shape shape) const {
  napi_typedarray_type type;
  std::size_t length;
  void* data;
  if (napi_get_typedarray_info(env_, get(name), &type, &length, &data, nullptr, nullptr) != napi_ok || type != wanted) {
    refuse(name, std::string("must be ") + type_name);
  }
  if (static_cast<Index>(length) != count(shape)) {
    refuse(name, "has " + std::to_string(length) + " elements, but its shape needs " + std::to_string(count(shape)));
  }
  static float nothing;  // an empty array has no address, but nullptr means "not given" to the kernels
  return length == 0 ? &nothing : data;
}

float* Args::floats(const char* name, Shape shape) const {
  return static_cast<float*>(array(name, napi_float32_array, "float32", shape));
}

std::int32_t* Args::ints(const char* name, Shape shape) const {
  return static_cast<std::int32_t*>(array(name, napi_int32_array, "int32", shape));
}

std::uint8_t* Args::bytes(const char* name, Shape shape) const {
  return static_cast<std::uint8_t*>(array(name, napi_uint8_array, "uint8", shape));
}

std::uint16_t* Args::halves(const char* name, Shape shape) const {
  return static_cast<std::uint16_t*>(array(name, napi_uint16_array, "uint16", shape));
}

const std::int32_t* Args::indices(const char* name, Shape shape, Index bound) const {
  const std::int32_t* values = ints(name, shape);
  const Index n = count(shape);
  std::int32_t least = -1, most = -1;
  for (Index i = 0; i < n; i++) least = std::min(least, values[i]), most = std::max(most, values[i]);
  for (Index i = 0; i < n && (least < -1 || most >= bound); i++) {
    if (values[i] < -1 || values[i] >= bound) {
      refuse(name, "holds " + std::to_string(values[i]) + ", outside the range 0 to " + std::to_string(bound - 1));
    }
  }
  return values;
}

}  // namespace longspan
