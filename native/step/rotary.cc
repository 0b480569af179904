#include "core/args.h"
#include "core/threads.h"
#include "step/tokenwise.h"

namespace longspan {

// Turns each pair (x[i], x[i + half]) by the angle whose cosine and sine are given for its token.
LONGSPAN_KERNEL(rotary) {
  const Index batch = args.size("batch"), heads = args.size("heads"), length = args.size("length"), half = args.size("half");
  const Index table_batch = args.size("tableBatch");
  require(table_batch == 1 || table_batch == batch, "the angles must be shared or given for each example");
  const float* x = args.floats("x", {batch, heads, length, 2, half});
  const float *cos = args.floats("cos", {table_batch, length, half}), *sin = args.floats("sin", {table_batch, length, half});
  float* out = args.floats("out", {batch, heads, length, 2, half});
  const float direction = args.flag("inverse") ? -1.0f : 1.0f;
  parallel_rows(batch * heads * length, 2 * half, [&](Index row) {
    const Index token = (table_batch == 1 ? 0 : row / (heads * length) * length) + row % length, at = row * 2 * half;
    turn(x + at, cos + token * half, sin + token * half, direction, half, out + at);
  });
}

}  // namespace longspan
