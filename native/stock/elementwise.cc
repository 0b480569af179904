// Fast forms of stock tfjs kernels that work element by element: arithmetic with broadcasting, and strided copies.
#include "core/args.h"
#include "core/threads.h"
#include "core/tile.h"
#include "core/vector_math.h"

namespace longspan {
namespace {

// An array seen through strides, checked to stay inside it for every index of `shape`.
struct View {
  View(const Args& args, const std::string& name, const std::vector<Index>& shape)
      : strides(args.sizes((name + "Strides").c_str())) {
    const Index length = args.length(name.c_str()), offset = args.size((name + "Offset").c_str());
    require(strides.size() == shape.size(), "there must be one stride for each axis");
    Index last = offset;
    for (std::size_t axis = 0; axis < shape.size(); axis++) {
      require((last += (shape[axis] - 1) * strides[axis]) < length, "a view reaches past the end of its array");
    }
    data = args.floats(name.c_str(), {length}) + offset;
  }

  // The start of the given row, counting rows over the first `axes` axes.
  float* row(const std::vector<Index>& shape, std::size_t axes, Index index) const {
    float* at = data;
    for (std::size_t axis = axes; axis-- > 1; index /= shape[axis]) at += index % shape[axis] * strides[axis];
    return axes > 0 ? at + index * strides[0] : at;
  }

  std::vector<Index> strides;
  float* data;
};

Index element_count(const std::vector<Index>& shape) {
  require(!shape.empty(), "the shape needs at least one axis");
  Index total = 1;
  for (const Index size : shape) total = count({total, size});
  return total;
}

// Calls run(row, column, n) over stretches of the last axis that together cover the shape.
template <class Run>
void for_each_stretch(const std::vector<Index>& shape, Run run) {
  const Index width = shape.back();
  parallel_ranges(element_count(shape), 1, [&](Index begin, Index end) {
    for (Index row = begin / width, column = begin % width; begin < end; row++, column = 0) {
      const Index n = std::min(width - column, end - begin);
      run(row, column, n);
      begin += n;
    }
  });
}

}  // namespace

LONGSPAN_KERNEL(binary) {
  const std::vector<Index> shape = args.sizes("shape");
  const Index size = element_count(shape);
  float* out = args.floats("out", {size});
  if (size == 0) return;
  const View a(args, "a", shape), b(args, "b", shape);
  const Index a_step = a.strides.back(), b_step = b.strides.back();
  require(a_step <= 1 && b_step <= 1, "the last axis must be contiguous or broadcast");
  const auto with = [&](auto f) {
    for_each_stretch(shape, [&](Index row, Index column, Index n) {
      const float* left = a.row(shape, shape.size() - 1, row) + column * a_step;
      const float* right = b.row(shape, shape.size() - 1, row) + column * b_step;
      float* to = out + row * shape.back() + column;
      along(n, [&](Index i, int lanes) {
        store(to + i, f(a_step ? load(left + i, lanes) : splat(*left), b_step ? load(right + i, lanes) : splat(*right)), lanes);
      });
    });
  };
  const std::string op = args.text("op");
  if (op == "Add") with([](Vec x, Vec y) { return x + y; });
  else if (op == "Sub") with([](Vec x, Vec y) { return x - y; });
  else if (op == "Multiply") with([](Vec x, Vec y) { return x * y; });
  else if (op == "RealDiv") with([](Vec x, Vec y) { return x / y; });
  else if (op == "Maximum") with([](Vec x, Vec y) { return select(x == x, max(x, y), x); });
  else if (op == "Minimum") with([](Vec x, Vec y) { return select(x == x, min(x, y), x); });
  else require(false, "unknown operation");
}

LONGSPAN_KERNEL(unary) {
  const Index size = args.length("x");
  const float* x = args.floats("x", {size});
  float* out = args.floats("out", {size});
  const auto with = [&](auto f) {
    parallel_ranges(size, 2, [&](Index begin, Index end) {
      along(end - begin, [&](Index i, int lanes) { store(out + begin + i, f(load(x + begin + i, lanes)), lanes); });
    });
  };
  const auto one_by_one = [&](auto f) { parallel_rows(size, 32, [&](Index i) { out[i] = f(x[i]); }); };
  const std::string op = args.text("op");
  if (op == "Exp") with([](Vec v) { return exp(v); });
  else if (op == "Sigmoid") with([](Vec v) { return sigmoid(v); });
  else if (op == "Softplus") with([](Vec v) { return softplus(v); });
  else if (op == "Neg") with([](Vec v) { return splat(-1) * v; });
  else if (op == "Abs") with([](Vec v) { return abs(v); });
  else if (op == "Relu") with([](Vec v) { return max(splat(0), v); });
  else if (op == "Square") with([](Vec v) { return v * v; });
  else if (op == "Sqrt") with([](Vec v) { return sqrt(v); });
  else if (op == "Rsqrt") with([](Vec v) { return splat(1) / sqrt(v); });
  else if (op == "Log") one_by_one([](float v) { return std::log(v); });
  else if (op == "Tanh") one_by_one([](float v) { return std::tanh(v); });
  else if (op == "Sin") one_by_one([](float v) { return std::sin(v); });
  else if (op == "Cos") one_by_one([](float v) { return std::cos(v); });
  else require(false, "unknown operation");
}

// to = from, both seen through strides: transposes, slices, tiles and the parts of a concatenation.
LONGSPAN_KERNEL(stridedCopy) {
  const std::vector<Index> shape = args.sizes("shape");
  const Index size = element_count(shape);
  if (size == 0) return;
  const View from(args, "from", shape), to(args, "to", shape);
  const std::size_t last = shape.size() - 1;
  const Index from_step = from.strides[last], to_step = to.strides[last];
  if (last > 0 && from_step > 1 && to_step == 1 && from.strides[last - 1] == 1) {
    const Index height = shape[last - 1], width = shape[last], strips = ceil_div(height, 64);
    return parallel_rows(size / (height * width) * strips, 64 * width, [&](Index task) {
      const Index top = task % strips * 64, stride = to.strides[last - 1];
      transpose(width, std::min<Index>(64, height - top), {from.row(shape, last - 1, task / strips) + top, from_step},
                to.row(shape, last - 1, task / strips) + top * stride, stride);
    });
  }
  for_each_stretch(shape, [&](Index row, Index column, Index n) {
    const float* source = from.row(shape, last, row) + column * from_step;
    float* target = to.row(shape, last, row) + column * to_step;
    if (from_step == 1 && to_step == 1) copy(target, source, n);
    else for (Index i = 0; i < n; i++) target[i * to_step] = source[i * from_step];
  });
}

}  // namespace longspan
