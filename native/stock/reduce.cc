// Fast forms of stock tfjs reductions.
#include "core/args.h"
#include "core/gemm.h"
#include "core/threads.h"
#include "core/vector_math.h"

namespace longspan {
namespace {

// Short stretches are summed in float and their totals in double, so that the error does not grow with n.
float total_of(const float* x, Index n) {
  double total = 0;
  for (Index begin = 0; begin < n; begin += 1024) {
    Vec part = splat(0);
    along(std::min<Index>(1024, n - begin), [&](Index i, int lanes) { part = part + load(x + begin + i, lanes); });
    total += sum(part);
  }
  return static_cast<float>(total);
}

}  // namespace

// out [outer, inner] = x [outer, n, inner] summed over its middle axis.
LONGSPAN_KERNEL(sum) {
  const Index outer = args.size("outer"), n = args.size("n"), inner = args.size("inner");
  const float* x = args.floats("x", {outer, n, inner});
  float* out = args.floats("out", {outer, inner});
  parallel_rows(outer, n * inner, [&](Index i) {
    if (inner == 1) out[i] = total_of(x + i * n, n);
    else sum_rows(n, inner, x + i * n * inner, out + i * inner);
  });
}

LONGSPAN_KERNEL(softmax) {
  const Index rows = args.size("rows"), n = args.size("n");
  const float* x = args.floats("x", {rows, n});
  float* out = args.floats("out", {rows, n});
  parallel_rows(rows, 4 * n, [&](Index row) {
    const float* from = x + row * n;
    float* to = out + row * n;
    Vec top = splat(-kInfinity);
    along(n, [&](Index i, int lanes) { top = max(top, select(first(lanes), load(from + i, lanes), top)); });
    top = splat(largest(top));
    along(n, [&](Index i, int lanes) { store(to + i, exp(load(from + i, lanes) - top), lanes); });
    set_scaled(to, to, 1 / total_of(to, n), n);
  });
}

}  // namespace longspan
