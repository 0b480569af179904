#include "core/halves.h"

#include "core/args.h"
#include "core/simd_bytes.h"
#include "core/threads.h"
#include "core/vector_math.h"

namespace longspan {

void widen(const Half* from, Index n, float* to) {
  along(n, [&](Index i, int lanes) {
    if (lanes == kLanes) return store(to + i, load_halves(from + i));
    Half some[kLanes] = {};
    std::copy_n(from + i, lanes, some);
    store(to + i, load_halves(some), lanes);
  });
}

void narrow(const float* from, Index n, Half* to) {
  along(n, [&](Index i, int lanes) {
    Half some[kLanes];
    store_halves(some, min(splat(65504), max(splat(-65504), load(from + i, lanes))));
    std::copy_n(some, lanes, to + i);
  });
}

LONGSPAN_KERNEL(widen) {
  const Index size = args.length("out");
  const Half* from = args.halves("halves", {size});
  float* out = args.floats("out", {size});
  parallel_ranges(size, 1, [&](Index begin, Index end) { widen(from + begin, end - begin, out + begin); });
}

// Writes x [rows, n] into out [rows, width], from column `at` on.
LONGSPAN_KERNEL(narrow) {
  const Index rows = args.size("rows"), n = args.size("n"), width = args.size("width"), at = args.size("at");
  require(at + n <= width, "the values must fit in the rows");
  const float* x = args.floats("x", {rows, n});
  Half* out = args.halves("out", {rows, width});
  parallel_rows(rows, n, [&](Index i) { narrow(x + i * n, n, out + i * width + at); });
}

}  // namespace longspan
