// out = f(x) * gate, where the gate is optional, and its gradients.
#include "core/args.h"
#include "core/threads.h"
#include "step/tokenwise.h"

namespace longspan {
namespace {

struct Point {
  Vec value, slope;
};

inline Point relu(Vec x) { return {max(splat(0), x), select(splat(0) < x, splat(1), splat(0))}; }

// x * sigmoid(u(x)), given u and its derivative.
inline Point gated_by_sigmoid(Vec x, Vec u, Vec du) {
  const Vec s = sigmoid(u);
  return {x * s, fma(x * du, s * (splat(1) - s), s)};
}

inline Point silu(Vec x) { return gated_by_sigmoid(x, x, splat(1)); }

// GPT-2's approximation, through (1 + tanh(z)) / 2 = sigmoid(2z).
inline Point gelu_tanh(Vec x) {
  constexpr float kLinear = 1.5957691216f, kCubic = kLinear * 0.044715f;
  return gated_by_sigmoid(x, x * fma(x * x, splat(kCubic), splat(kLinear)), fma(x * x, splat(3 * kCubic), splat(kLinear)));
}

// x times the normal distribution function, whose tail is formula 26.2.17 of Abramowitz and Stegun (error < 7.5e-8).
inline Point gelu(Vec x) {
  const Vec density = splat(0.3989422804f) * exp(splat(-0.5f) * x * x);
  const Vec t = splat(1) / fma(abs(x), splat(0.2316419f), splat(1));
  Vec p = splat(1.330274429f);
  for (const float term : {-1.821255978f, 1.781477937f, -0.356563782f, 0.319381530f}) p = fma(p, t, splat(term));
  const Vec tail = density * p * t, below = select(x < splat(0), tail, splat(1) - tail);
  return {x * below, fma(x, density, below)};
}

// Calls step(f, offset, lanes) over the whole array, with f the function of that name.
template <class Step>
void apply(const std::string& name, Index size, Step step) {
  const auto with = [&](auto f) {
    parallel_ranges(size, 4, [&](Index begin, Index end) {
      along(end - begin, [&](Index i, int lanes) { step(f, begin + i, lanes); });
    });
  };
  if (name == "relu") with([](Vec x) { return relu(x); });
  else if (name == "silu") with([](Vec x) { return silu(x); });
  else if (name == "gelu") with([](Vec x) { return gelu(x); });
  else if (name == "gelu-tanh") with([](Vec x) { return gelu_tanh(x); });
  else require(false, "unknown activation");
}

}  // namespace

void activate(const std::string& name, Index size, const float* x, const float* gate, float* out) {
  apply(name, size, [=](auto f, Index i, int lanes) {
    const Vec value = f(load(x + i, lanes)).value;
    store(out + i, gate ? value * load(gate + i, lanes) : value, lanes);
  });
}

LONGSPAN_KERNEL(activation) {
  const Index size = args.length("x");
  activate(args.text("activation"), size, args.floats("x", {size}), args.optional_floats("gate", {size}), args.floats("out", {size}));
}

LONGSPAN_KERNEL(activationGrad) {
  const Index size = args.length("x");
  const float *x = args.floats("x", {size}), *gate = args.optional_floats("gate", {size});
  const float* d_out = args.floats("dOut", {size});
  float *dx = args.floats("dx", {size}), *d_gate = gate ? args.floats("dGate", {size}) : nullptr;
  apply(args.text("activation"), size, [=](auto f, Index i, int lanes) {
    const Point point = f(load(x + i, lanes));
    const Vec dy = load(d_out + i, lanes);
    store(dx + i, (gate ? dy * load(gate + i, lanes) : dy) * point.slope, lanes);
    if (gate) store(d_gate + i, dy * point.value, lanes);
  });
}

}  // namespace longspan
