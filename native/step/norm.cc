// LayerNorm and RMSNorm, which differ only in whether the mean is removed.
#include "core/args.h"
#include "core/gemm.h"
#include "core/threads.h"
#include "step/tokenwise.h"

namespace longspan {
namespace {

Norm norm_of(const Args& args) {
  const Index rows = args.size("rows"), n = args.size("dim");
  return {rows, n, args.floats("x", {rows, n}), args.floats("gain", {n}), args.real("epsilon"), args.flag("center")};
}

}  // namespace

float Norm::normalise(Index i, float* to) const {
  const float* row = x + i * n;
  Vec total = splat(0), squares = splat(0);
  if (center) along(n, [&](Index j, int lanes) { total = total + load(row + j, lanes); });
  const Vec mean = splat(center ? sum(total) / static_cast<float>(n) : 0);
  along(n, [&](Index j, int lanes) {
    const Vec deviation = select(first(lanes), load(row + j, lanes) - mean, splat(0));
    squares = fma(deviation, deviation, squares);
  });
  const float factor = 1 / std::sqrt(sum(squares) / static_cast<float>(n) + epsilon);
  along(n, [&](Index j, int lanes) { store(to + j, (load(row + j, lanes) - mean) * splat(factor), lanes); });
  return factor;
}

void Norm::apply(const float* bias, float* out) const {
  parallel_rows(rows, 2 * n, [&](Index i) {
    float* row = out + i * n;
    normalise(i, row);
    along(n, [&](Index j, int lanes) {
      store(row + j, fma(load(row + j, lanes), load(gain + j, lanes), bias ? load(bias + j, lanes) : splat(0)), lanes);
    });
  });
}

LONGSPAN_KERNEL(norm) {
  const Norm p = norm_of(args);
  p.apply(args.optional_floats("bias", {p.n}), args.floats("out", {p.rows, p.n}));
}

// With u the normalised row and g = dOut * gain:  dx = factor * (g - mean(g) - u * mean(g * u)).
LONGSPAN_KERNEL(normGrad) {
  const Norm p = norm_of(args);
  const Index n = p.n, pieces = piece_count(p.rows, 4 * n);
  const float* d_out = args.floats("dOut", {p.rows, n});
  float *dx = args.floats("dx", {p.rows, n}), *d_gain = args.floats("dGain", {n}), *d_bias = args.floats("dBias", {n});
  const Scratch gains(pieces * n), biases(pieces * n);
  parallel_for(pieces, [&](Index piece) {
    const Scratch unit(n), gain_total(n), bias_total(n);
    fill(gain_total, n), fill(bias_total, n);
    for (Index i = p.rows * piece / pieces; i < p.rows * (piece + 1) / pieces; i++) {
      const Vec factor = splat(p.normalise(i, unit));
      Vec total = splat(0), aligned = splat(0);
      along(n, [&](Index j, int lanes) {
        const Vec dy = load(d_out + i * n + j, lanes), u = load(unit + j, lanes), g = dy * load(p.gain + j, lanes);
        total = total + g, aligned = fma(g, u, aligned);
        store(gain_total + j, fma(dy, u, load(gain_total + j, lanes)), lanes);
        store(bias_total + j, dy + load(bias_total + j, lanes), lanes);
      });
      const float share = 1 / static_cast<float>(n);
      const Vec mean = splat(p.center ? sum(total) * share : 0), slope = splat(sum(aligned) * share);
      along(n, [&](Index j, int lanes) {
        const Vec g = load(d_out + i * n + j, lanes) * load(p.gain + j, lanes);
        store(dx + i * n + j, factor * (g - mean - load(unit + j, lanes) * slope), lanes);
      });
    }
    copy(gains + piece * n, gain_total, n), copy(biases + piece * n, bias_total, n);
  });
  sum_rows(pieces, n, gains, d_gain);
  sum_rows(pieces, n, biases, d_bias);
}

}  // namespace longspan
