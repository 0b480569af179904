#include <numeric>

#include "core/args.h"
#include "core/threads.h"
#include "core/vector_math.h"

namespace longspan {

// One AdamW update. src/kernels/definitions/adamw.ts has the equations.
LONGSPAN_KERNEL(adamW) {
  const Index size = args.length("value");
  const float *value = args.floats("value", {size}), *gradient = args.floats("gradient", {size});
  const float *mean = args.floats("mean", {size}), *square = args.floats("square", {size});
  float *new_value = args.floats("newValue", {size}), *new_mean = args.floats("newMean", {size});
  float* new_square = args.floats("newSquare", {size});
  const float scale = args.floats("scale", {1})[0];
  const double beta1 = args.number("beta1"), beta2 = args.number("beta2");
  const auto constant = [](double x) { return splat(static_cast<float>(x)); };
  const Vec step = constant(args.number("stepSize")), epsilon = constant(args.number("epsilon"));
  const Vec kept = constant(args.number("kept"));
  parallel_ranges(size, 4, [&](Index begin, Index end) {
    if (!(scale > 0)) {
      copy(new_value + begin, value + begin, end - begin);
      copy(new_mean + begin, mean + begin, end - begin);
      return copy(new_square + begin, square + begin, end - begin);
    }
    const Vec old1 = constant(beta1), new1 = constant(1 - beta1), old2 = constant(beta2), new2 = constant(1 - beta2);
    along(end - begin, [&](Index offset, int lanes) {
      const Index i = begin + offset;
      const Vec g = splat(scale) * load(gradient + i, lanes);
      const Vec m = fma(old1, load(mean + i, lanes), new1 * g), v = fma(old2, load(square + i, lanes), new2 * g * g);
      store(new_mean + i, m, lanes), store(new_square + i, v, lanes);
      store(new_value + i, kept * load(value + i, lanes) - step * m / (sqrt(v) + epsilon), lanes);
    });
  });
}

// Short stretches are summed in float and their totals in double, so that the error does not grow with the size.
LONGSPAN_KERNEL(sumOfSquares) {
  constexpr Index kStretch = 1024;
  const Index size = args.length("x"), stretches = ceil_div(size, kStretch);
  const float* x = args.floats("x", {size});
  const Scratch sums(stretches);
  parallel_rows(stretches, kStretch / 4, [&](Index i) {
    sums[i] = dot(x + i * kStretch, x + i * kStretch, std::min(kStretch, size - i * kStretch));
  });
  args.floats("out", {1})[0] = static_cast<float>(std::accumulate(sums + 0, sums + stretches, 0.0));
}

}  // namespace longspan
