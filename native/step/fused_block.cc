// A whole pre-norm block with dense attention, over a cache. src/layers/block.ts is the same in separate kernels.
#include <optional>
#include <utility>

#include "attention/attention.h"
#include "core/gemm.h"
#include "packed/matrix.h"
#include "step/tokenwise.h"

namespace longspan {
namespace {

struct Linear {
  Linear(const Args& args, const char* name, const char* bias_name, Index inputs, Index outputs)
      : inputs(inputs), outputs(outputs), bias(args.optional_floats(bias_name, {outputs})) {
    if (args.holds(name, napi_uint8_array)) packed.emplace(args, name, outputs, inputs);
    else weight = args.optional_floats(name, {outputs, inputs});
  }
  explicit operator bool() const { return weight || packed; }

  const Index inputs, outputs;
  const float *bias, *weight = nullptr;
  std::optional<PackedMatrix> packed;
};

struct Use {
  const Linear& linear;
  float* out;
};

// Up to three layers that read the same x. Neighbours of one quantised format make one job.
void apply(Index rows, const float* x, std::initializer_list<Use> uses) {
  PackedProduct waiting[3];
  int count = 0;
  for (const auto& [linear, out] : uses) {
    if (linear.weight) gemm(rows, linear.outputs, linear.inputs, {x, linear.inputs}, {linear.weight, 1, linear.inputs}, linear.bias, out);
    if (!linear.packed) continue;
    if (count > 0 && waiting[0].weight->kind != linear.packed->kind) multiply_packed(rows, x, waiting, std::exchange(count, 0));
    waiting[count++] = {&*linear.packed, linear.bias, out};
  }
  if (count > 0) multiply_packed(rows, x, waiting, count);
}

}  // namespace

// Changes x [batch * queries, width] in place. The new keys and values go into k and v, from slot `at` on.
LONGSPAN_KERNEL(fusedBlock) {
  Attention a(args, Attention::kDecoding);
  const Index rows = count({a.batch, a.queries}), width = args.size("width"), ffn = args.size("ffnDim"), at = args.size("at");
  const Index inner = count({a.heads, a.dim}), key_width = count({a.key_heads, a.dim}), half = a.dim / 2;
  float* x = args.floats("x", {rows, width});
  require(rows > 0 && width > 0 && ffn > 0 && inner > 0, "no size may be 0");
  require(a.has_values() && a.value_dim == a.dim && at + a.queries <= a.keys, "the new keys and values must fit in the cache");

  const Linear query(args, "query", "queryBias", width, inner), output(args, "output", "outputBias", inner, width);
  const Linear key(args, "key", "keyBias", width, key_width), value(args, "value", "valueBias", width, key_width);
  const Linear gate(args, "gate", "gateBias", width, ffn), up(args, "up", "upBias", width, ffn);
  const Linear down(args, "down", "downBias", ffn, width);
  require(query && key && value && output && up && down, "a weight is missing");
  const float epsilon = args.real("epsilon");
  const bool center = args.flag("center");
  const Norm attention_norm{rows, width, x, args.floats("attentionNorm", {width}), epsilon, center};
  const Norm ffn_norm{rows, width, x, args.floats("ffnNorm", {width}), epsilon, center};
  const float* attention_norm_bias = args.optional_floats("attentionNormBias", {width});
  const float* ffn_norm_bias = args.optional_floats("ffnNormBias", {width});
  const std::string activation = args.text("activation");

  const Index table_batch = args.size("tableBatch");
  const float* cos = args.optional_floats("cos", {table_batch, a.queries, half});
  const float* sin = cos ? args.floats("sin", {table_batch, a.queries, half}) : nullptr;
  require(!cos || a.dim % 2 == 0, "rotary positions need an even head size");
  require(!cos || table_batch == 1 || table_batch == a.batch, "the angles must be shared or given for each example");

  // One allocation for all, since each costs about as much as a norm.
  const Index widest = round_up(count({rows, std::max({width, inner, ffn})}), 16);
  const Scratch scratch(7 * widest);
  float *normal = scratch, *tokens = normal + widest, *keys = tokens + widest, *values = keys + widest;
  float *own_q = values + widest, *own_lse = own_q + widest, *mixed = own_lse + widest;
  // A caller that wants to know where the attention went asks for these two.
  float* q = args.has("q") ? args.floats("q", {rows, inner}) : own_q;
  float* lse = args.has("lse") ? args.floats("lse", {rows, a.heads}) : own_lse;
  // Normalises in place, if the block has a norm of this name.
  const auto normalise = [&](const char* name, float* some, Index how_many, Index n) {
    if (args.has(name)) Norm{how_many, n, some, args.floats(name, {n}), epsilon, center}.apply(nullptr, some);
  };
  // Calls put(head's values, offset) for each head of each token, with its offset in [batch, heads, slots, dim].
  const auto by_head = [&](float* projected, Index heads, bool turned, Index slots, Index first, auto put) {
    for (Index i = 0; i < rows * heads; i++) {
      const Index row = i / heads, angles = (table_batch == 1 ? row % a.queries : row) * half;
      float* head = projected + i * a.dim;
      if (turned && cos) turn(head, cos + angles, sin + angles, 1, half, head);
      put(head, ((row / a.queries * heads + i % heads) * slots + first + row % a.queries) * a.dim);
    }
  };
  const auto into = [&](float* floats, Half* halves) {
    return [=, &a](const float* head, Index to) { floats ? copy(floats + to, head, a.dim) : narrow(head, a.dim, halves + to); };
  };
  attention_norm.apply(attention_norm_bias, normal);
  apply(rows, normal, {{query, tokens}, {key, keys}, {value, values}});
  normalise("queryNorm", tokens, rows * a.heads, a.dim);
  normalise("keyNorm", keys, rows * a.key_heads, a.dim);
  by_head(tokens, a.heads, true, a.queries, 0, into(q, nullptr));
  by_head(keys, a.key_heads, true, a.keys, at, into(a.k, a.half_k));
  by_head(values, a.key_heads, false, a.keys, at, into(a.v, a.half_v));
  a.q = q;
  attend_all(a, mixed, lse);
  by_head(tokens, a.heads, false, a.queries, 0, [&](float* head, Index from) { copy(head, mixed + from, a.dim); });
  apply(rows, tokens, {{output, normal}});
  normalise("attentionOutputNorm", normal, rows, width);
  add_scaled(x, normal, 1, rows * width);

  float *hidden = keys, *gated = values;
  ffn_norm.apply(ffn_norm_bias, normal);
  apply(rows, normal, {{up, hidden}, {gate, gated}});
  activate(activation, rows * ffn, gate ? gated : hidden, gate ? hidden : nullptr, hidden);
  apply(rows, hidden, {{down, normal}});
  normalise("ffnOutputNorm", normal, rows, width);
  add_scaled(x, normal, 1, rows * width);
}

}  // namespace longspan
