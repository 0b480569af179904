#include "core/args.h"
#include "core/threads.h"
#include "core/vector_math.h"

namespace longspan {

// out[i] = (x[0] + ... + x[i]) / (i + 1), or its transpose: out[i] = the sum over j >= i of x[j] / (j + 1).
LONGSPAN_KERNEL(runningMean) {
  const Index rows = args.size("rows"), length = args.size("length"), dim = args.size("dim");
  const float* x = args.floats("x", {rows, length, dim});
  float* out = args.floats("out", {rows, length, dim});
  const bool transposed = args.flag("transposed");
  parallel_rows(rows, length * dim, [&](Index row) {
    const Scratch total(dim);
    fill(total, dim);
    for (Index step = 0; step < length; step++) {
      const Index i = transposed ? length - 1 - step : step, at = (row * length + i) * dim;
      const float share = 1 / static_cast<float>(i + 1);
      add_scaled(total, x + at, transposed ? share : 1, dim);
      set_scaled(out + at, total, transposed ? 1 : share, dim);
    }
  });
}

}  // namespace longspan
