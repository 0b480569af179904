#include "args.h"
#include "threads.h"
#include "vector_math.h"

namespace longspan {

// Turns each pair (x[i], x[i + half]) by the angle whose cosine and sine are given for its token.
LONGSPAN_KERNEL(rotary) {
  const Index batch = args.size("batch"), heads = args.size("heads"), length = args.size("length"), half = args.size("half");
  const Index table_batch = args.size("tableBatch");
  require(table_batch == 1 || table_batch == batch, "the angles must be shared or given for each example");
  const float* x = args.floats("x", {batch, heads, length, 2, half});
  const float *cos = args.floats("cos", {table_batch, length, half}), *sin = args.floats("sin", {table_batch, length, half});
  float* out = args.floats("out", {batch, heads, length, 2, half});
  const Vec direction = splat(args.flag("inverse") ? -1.0f : 1.0f);
  parallel_rows(batch * heads * length, 2 * half, [&](Index row) {
    const Index token = (table_batch == 1 ? 0 : row / (heads * length) * length) + row % length, at = row * 2 * half;
    along(half, [&](Index i, int lanes) {
      const Vec c = load(cos + token * half + i, lanes), s = direction * load(sin + token * half + i, lanes);
      const Vec a = load(x + at + i, lanes), b = load(x + at + half + i, lanes);
      store(out + at + i, a * c - b * s, lanes);
      store(out + at + half + i, fma(a, s, b * c), lanes);
    });
  });
}

}  // namespace longspan
