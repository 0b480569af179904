// A decoding step of a pre-norm block: whole if its attention is dense, and otherwise what lies on either side of that.
// src/layers/block.ts is the same in separate kernels.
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

// The norms of a block, which share their settings.
struct Norms {
  explicit Norms(const Args& args) : args(args), epsilon(args.real("epsilon")), center(args.flag("center")) {}

  void into(const char* name, const char* bias_name, const float* x, Index rows, Index n, float* out) const {
    Norm{rows, n, x, args.floats(name, {n}), epsilon, center}.apply(args.optional_floats(bias_name, {n}), out);
  }
  // Normalises in place, if there is a norm of this name.
  void if_any(const char* name, float* x, Index rows, Index n) const {
    if (args.has(name)) Norm{rows, n, x, args.floats(name, {n}), epsilon, center}.apply(nullptr, x);
  }

  const Args& args;
  const float epsilon;
  const bool center;
};

// Goes between tokens [batch * length, heads * dim] and heads [batch, heads, slots, dim].
struct HeadWalk {
  HeadWalk(const Args& args, Index batch, Index length, Index dim)
      : batch(batch), length(length), dim(dim), table_batch(args.size("tableBatch")) {
    cos = args.optional_floats("cos", {table_batch, length, dim / 2});
    sin = cos ? args.floats("sin", {table_batch, length, dim / 2}) : nullptr;
    require(!cos || dim % 2 == 0, "rotary positions need an even head size");
    require(!cos || table_batch == 1 || table_batch == batch, "the angles must be shared or given for each example");
  }

  // Calls put(head's values, offset among the heads) for each head of each token. Tokens start at slot `first`.
  template <class Put>
  void operator()(float* tokens, Index heads, bool turned, Index slots, Index first, Put put) const {
    for (Index i = 0; i < batch * length * heads; i++) {
      const Index row = i / heads, angles = (table_batch == 1 ? row % length : row) * (dim / 2);
      float* head = tokens + i * dim;
      if (turned && cos) turn(head, cos + angles, sin + angles, 1, dim / 2, head);
      put(head, ((row / length * heads + i % heads) * slots + first + row % length) * dim);
    }
  }

  const Index batch, length, dim, table_batch;
  const float *cos, *sin;
};

// Adds the attention branch's output to x, and then the feed-forward branch's. `branch` [rows, width] is overwritten.
void finish_block(const Args& args, Index rows, Index width, float* branch, float* x) {
  const Index ffn = args.size("ffnDim");
  const Linear gate(args, "gate", "gateBias", width, ffn), up(args, "up", "upBias", width, ffn);
  const Linear down(args, "down", "downBias", ffn, width);
  require(up && down && ffn > 0, "a weight is missing");
  const Norms norms(args);
  const Index size = round_up(count({rows, ffn}), 16);
  const Scratch hidden(2 * size);
  float* gated = hidden + size;

  norms.if_any("attentionOutputNorm", branch, rows, width);
  add_scaled(x, branch, 1, rows * width);
  norms.into("ffnNorm", "ffnNormBias", x, rows, width, branch);
  apply(rows, branch, {{up, hidden}, {gate, gated}});
  activate(args.text("activation"), rows * ffn, gate ? gated : hidden, gate ? +hidden : nullptr, hidden);
  apply(rows, hidden, {{down, branch}});
  norms.if_any("ffnOutputNorm", branch, rows, width);
  add_scaled(x, branch, 1, rows * width);
}

}  // namespace

// Changes x [batch * queries, width] in place. The new keys and values go into k and v, from slot `at` on.
LONGSPAN_KERNEL(fusedBlock) {
  Attention a(args, Attention::kDecoding);
  const Index rows = count({a.batch, a.queries}), width = args.size("width"), at = args.size("at");
  const Index inner = count({a.heads, a.dim}), key_width = count({a.key_heads, a.dim});
  float* x = args.floats("x", {rows, width});
  require(rows > 0 && width > 0 && inner > 0, "no size may be 0");
  require(a.has_values() && a.value_dim == a.dim && at + a.queries <= a.keys, "the new keys and values must fit in the cache");

  const Linear query(args, "query", "queryBias", width, inner), output(args, "output", "outputBias", inner, width);
  const Linear key(args, "key", "keyBias", width, key_width), value(args, "value", "valueBias", width, key_width);
  require(query && key && value && output, "a weight is missing");
  const Norms norms(args);
  const HeadWalk by_head(args, a.batch, a.queries, a.dim);

  // One allocation for all, since each costs about as much as a norm.
  const Index widest = round_up(count({rows, std::max(width, inner)}), 16);
  const Scratch scratch(7 * widest);
  float *normal = scratch, *tokens = normal + widest, *keys = tokens + widest, *values = keys + widest;
  float *own_q = values + widest, *own_lse = own_q + widest, *mixed = own_lse + widest;
  // A caller that wants to know where the attention went asks for these two.
  float* q = args.has("q") ? args.floats("q", {rows, inner}) : own_q;
  float* lse = args.has("lse") ? args.floats("lse", {rows, a.heads}) : own_lse;
  const auto into = [&](float* floats, Half* halves) {
    return [=, &a](const float* head, Index to) { floats ? copy(floats + to, head, a.dim) : narrow(head, a.dim, halves + to); };
  };
  norms.into("attentionNorm", "attentionNormBias", x, rows, width, normal);
  apply(rows, normal, {{query, tokens}, {key, keys}, {value, values}});
  norms.if_any("queryNorm", tokens, rows * a.heads, a.dim);
  norms.if_any("keyNorm", keys, rows * a.key_heads, a.dim);
  by_head(tokens, a.heads, true, a.queries, 0, into(q, nullptr));
  by_head(keys, a.key_heads, true, a.keys, at, into(a.k, a.half_k));
  by_head(values, a.key_heads, false, a.keys, at, into(a.v, a.half_v));
  a.q = q;
  attend_all(a, mixed, lse);
  by_head(tokens, a.heads, false, a.queries, 0, [&](float* head, Index from) { copy(head, mixed + from, a.dim); });
  apply(rows, tokens, {{output, normal}});
  finish_block(args, rows, width, normal, x);
}

// One projection of x [batch * length, width] into out [batch, heads, length, dim], turned if there are angles.
LONGSPAN_KERNEL(projectHeads) {
  const Index batch = args.size("batch"), length = args.size("length"), heads = args.size("heads"), dim = args.size("dim");
  const Index rows = count({batch, length}), width = args.size("width"), inner = count({heads, dim});
  const float* x = args.floats("x", {rows, width});
  float* out = args.floats("out", {rows, inner});
  const Linear linear(args, "weight", "bias", width, inner);
  require(linear && rows > 0 && width > 0 && inner > 0, "the weight must be given, and no size may be 0");
  const HeadWalk by_head(args, batch, length, dim);
  const Scratch tokens(rows * inner);
  apply(rows, x, {{linear, tokens}});
  by_head(tokens, heads, true, length, 0, [&](const float* head, Index to) { copy(out + to, head, dim); });
}

// Changes x [rows, width] in place, given what the block's attention branch gave.
LONGSPAN_KERNEL(finishBlock) {
  const Index rows = args.size("rows"), width = args.size("width");
  float* x = args.floats("x", {rows, width});
  const float* attended = args.floats("attended", {rows, width});
  require(rows > 0 && width > 0, "no size may be 0");
  const Scratch branch(rows * width);
  copy(branch, attended, rows * width);
  finish_block(args, rows, width, branch, x);
}

}  // namespace longspan
