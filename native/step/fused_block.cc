// A whole pre-norm block with dense attention, over a cache. src/layers/block.ts is the same in separate kernels.
#include "attention/attention.h"
#include "core/gemm.h"
#include "step/tokenwise.h"

namespace longspan {
namespace {

struct Linear {
  Linear(const Args& args, const char* weight_name, const char* bias_name, Index inputs, Index outputs)
      : inputs(inputs), outputs(outputs), weight(args.optional_floats(weight_name, {outputs, inputs})),
        bias(args.optional_floats(bias_name, {outputs})) {}

  void apply(Index rows, const float* x, float* out) const {
    gemm(rows, outputs, inputs, {x, inputs}, {weight, 1, inputs}, bias, out);
  }

  const Index inputs, outputs;
  const float *weight, *bias;
};

}  // namespace

// x [batch * queries, width] to out. The new keys and values go into k and v, from slot `at` on.
LONGSPAN_KERNEL(fusedBlock) {
  Attention a(args, Attention::kQueriesFollow);
  const Index rows = count({a.batch, a.queries}), width = args.size("width"), ffn = args.size("ffnDim"), at = args.size("at");
  const Index inner = count({a.heads, a.dim}), key_width = count({a.key_heads, a.dim}), half = a.dim / 2;
  const float* x = args.floats("x", {rows, width});
  float* out = args.floats("out", {rows, width});
  float *keys = args.floats("k", {a.groups(), a.keys, a.dim}), *values = args.floats("v", {a.groups(), a.keys, a.dim});
  require(rows > 0 && width > 0 && ffn > 0 && inner > 0, "no size may be 0");
  require(a.value_dim == a.dim && at + a.queries <= a.keys, "the new keys and values must fit in the cache");

  const Linear query(args, "query", "queryBias", width, inner), output(args, "output", "outputBias", inner, width);
  const Linear key(args, "key", "keyBias", width, key_width), value(args, "value", "valueBias", width, key_width);
  const Linear gate(args, "gate", "gateBias", width, ffn), up(args, "up", "upBias", width, ffn);
  const Linear down(args, "down", "downBias", ffn, width);
  require(query.weight && key.weight && value.weight && output.weight && up.weight && down.weight, "a weight is missing");
  const float epsilon = args.real("epsilon");
  const bool center = args.flag("center");
  const Norm attention_norm{rows, width, x, args.floats("attentionNorm", {width}), epsilon, center};
  const Norm ffn_norm{rows, width, out, args.floats("ffnNorm", {width}), epsilon, center};
  const float* attention_norm_bias = args.optional_floats("attentionNormBias", {width});
  const float* ffn_norm_bias = args.optional_floats("ffnNormBias", {width});
  const std::string activation = args.text("activation");

  const Index table_batch = args.size("tableBatch");
  const float* cos = args.optional_floats("cos", {table_batch, a.queries, half});
  const float* sin = cos ? args.floats("sin", {table_batch, a.queries, half}) : nullptr;
  require(!cos || a.dim % 2 == 0, "rotary positions need an even head size");
  require(!cos || table_batch == 1 || table_batch == a.batch, "the angles must be shared or given for each example");

  const Scratch normal(rows * width), tokens(count({rows, inner})), q(rows * inner), mixed(rows * inner), lse(rows * a.heads);
  // Projects the tokens, and puts each head's part in its slot of `to` [batch, heads, slots, dim].
  const auto project = [&](const Linear& linear, bool turned, float* to, Index slots, Index first) {
    linear.apply(rows, normal, tokens);
    const Index heads = linear.outputs / a.dim;
    for (Index row = 0; row < rows; row++) {
      const Index angles = (table_batch == 1 ? row % a.queries : row) * half;
      for (Index head = 0; head < heads; head++) {
        const float* from = tokens + (row * heads + head) * a.dim;
        float* slot = to + ((row / a.queries * heads + head) * slots + first + row % a.queries) * a.dim;
        turned && cos ? turn(from, cos + angles, sin + angles, 1, half, slot) : copy(slot, from, a.dim);
      }
    }
  };
  attention_norm.apply(attention_norm_bias, normal);
  project(query, true, q, a.queries, 0);
  project(key, true, keys, a.keys, at);
  project(value, false, values, a.keys, at);
  a.q = q;
  attend_all(a, mixed, lse);
  for (Index i = 0; i < rows * a.heads; i++) {
    const Index row = i / a.heads, head = i % a.heads;
    copy(tokens + i * a.dim, mixed + ((row / a.queries * a.heads + head) * a.queries + row % a.queries) * a.dim, a.dim);
  }
  output.apply(rows, tokens, out);
  add_scaled(out, x, 1, rows * width);

  const Scratch hidden(count({rows, ffn})), gated(rows * ffn);
  ffn_norm.apply(ffn_norm_bias, normal);
  up.apply(rows, normal, hidden);
  if (gate.weight) gate.apply(rows, normal, gated), activate(activation, rows * ffn, gated, hidden, hidden);
  else activate(activation, rows * ffn, hidden, nullptr, hidden);
  down.apply(rows, hidden, normal);
  add_scaled(out, normal, 1, rows * width);
}

}  // namespace longspan
