#include "step/dropout.h"

#include "core/threads.h"

namespace longspan {

// out = dropout(x) + residual
LONGSPAN_KERNEL(dropout) {
  const Index rows = args.size("rows"), n = args.size("dim");
  const float *x = args.floats("x", {rows, n}), *residual = args.optional_floats("residual", {rows, n});
  float* out = args.floats("out", {rows, n});
  const Dropout dropout(args);
  const Scratch first(n), second(n), offset(n);
  for (Index j = 0; j < n; j++) {
    const Dropout::Key key = dropout.column(j);
    first[j] = key.first, second[j] = key.second, offset[j] = key.offset;
  }
  parallel_rows(rows, n, [&](Index i) {
    const Dropout::Key key = dropout.row(i);
    along(n, [&](Index j, int lanes) {
      const Vec factor = dropout.factor(key, load(first + j, lanes), load(second + j, lanes), load(offset + j, lanes));
      const Vec base = residual ? load(residual + i * n + j, lanes) : splat(0);
      store(out + i * n + j, fma(factor, load(x + i * n + j, lanes), base), lanes);
    });
  });
}

}  // namespace longspan
