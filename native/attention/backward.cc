// The gradients of exact attention. Weights are rebuilt tile by tile from the saved log-sum-exp:
//   P = exp(S - lse),  dV = P' dO,  dS = P (dO V' - rowsum(dO O) + dLse),  dQ = dS K,  dK = dS' Q.
#include "attention/attention.h"

namespace longspan {
namespace {

struct RowArrays {
  const float *out, *lse, *d_out, *d_lse;
  float* dq;
};

// One group's gradients, to which each tile adds.
struct KeyGradients {
  float *k, *v, *bias;
};

// The block's rows of `to` += pairs [block.size, queries] times by_query [queries, n]
void add_to_keys(const KeyBlock& block, const float* pairs, Index queries, const float* by_query, Index n, float* to) {
  if (!block.slots) return multiply_add(block.size, n, queries, {pairs, kQueryTile}, {by_query, n}, to + block.begin * n, n);
  const Scratch sums(kKeyBlock * n);
  multiply(block.size, n, queries, {pairs, kQueryTile}, {by_query, n}, sums, n);
  for (Index j = 0; j < block.size; j++) add_scaled(to + block.slot(j) * n, sums + j * n, 1, n);
}

void differentiate(const Attention& a, const QueryTile& tile, const RowArrays& arrays, KeyGradients d) {
  const Index dim = a.dim, value_dim = a.value_dim;
  const Scratch d_out(kQueryTile * value_dim), d_out_transposed(value_dim * kQueryTile);
  const Scratch dq(dim * kQueryTile), d_scores(kKeyBlock * kQueryTile);
  float shift[kQueryTile], mean[kQueryTile] = {};
  tile.gather(arrays.d_out, value_dim, 1, d_out, d_out_transposed);
  tile.gather_lse(arrays.lse, shift);
  for (Index i = 0; i < tile.size; i++) {
    mean[i] = dot(d_out + i * value_dim, arrays.out + tile.rows[i] * value_dim, value_dim) - arrays.d_lse[tile.rows[i]];
  }
  fill(dq, dim * kQueryTile);

  tile.for_each_block([&](const KeyBlock& block, float* weights) {
    const Index count = block.size;
    multiply(count, tile.width, value_dim, {block.v, value_dim}, {d_out_transposed, kQueryTile}, d_scores,
             kQueryTile);
    const bool dropping = a.dropout.active();
    for (Index j = 0; j < count; j++) {
      const Dropout::Key key = dropping ? a.dropout.column(block.slot(j)) : Dropout::Key{};
      float *weight_row = weights + j * kQueryTile, *d_row = d_scores + j * kQueryTile;
      Vec total = splat(0);
      for (Index i = 0; i < tile.width; i += kLanes) {
        const Vec weight = exp(load(weight_row + i) - load(shift + i));
        const Vec kept = dropping ? weight * tile.dropout_factor(key, i) : weight;
        const Vec d_score = kept * load(d_row + i) - weight * load(mean + i);
        store(weight_row + i, kept), store(d_row + i, d_score);
        total = total + d_score;
      }
      if (d.bias) d.bias[block.slot(j)] += sum(total);
    }
    add_to_keys(block, weights, tile.size, d_out, value_dim, d.v);
    add_to_keys(block, d_scores, tile.size, tile.scaled, dim, d.k);
    multiply_add(dim, tile.width, count, {block.k, 1, dim}, {d_scores, kQueryTile}, dq, kQueryTile);
  });

  float factors[kQueryTile];
  fill(factors, kQueryTile, a.scale);
  tile.scatter(dq, dim, factors, arrays.dq);
}

}  // namespace

LONGSPAN_KERNEL(attentionGrad) {
  const Attention a(args);
  require(a.v, "the values are missing");
  const Index rows = count({a.batch, a.heads, a.queries}), slots = count({a.groups(), a.keys});
  const RowArrays arrays{args.floats("out", {rows, a.value_dim}), args.floats("lse", {rows}),
                         args.floats("dOut", {rows, a.value_dim}), args.floats("dLse", {rows}), args.floats("dq", {rows, a.dim})};
  const KeyGradients result{args.floats("dk", {slots, a.dim}), args.floats("dv", {slots, a.value_dim}),
                            a.bias ? args.floats("dBias", {slots}) : nullptr};

  // With fewer groups than threads, each further part of a group adds into a copy of its own.
  const Index parts = part_count(a, 1), per_part = slots * (a.dim + a.value_dim + 1);
  const Scratch copies((parts - 1) * per_part);
  const auto of_part = [&](Index part) {
    if (part == 0) return result;
    float* start = copies + (part - 1) * per_part;
    return KeyGradients{start, start + slots * a.dim, a.bias ? start + slots * (a.dim + a.value_dim) : nullptr};
  };
  for_each_part(a, parts, [&](const Group& group, Index part) {
    const KeyGradients all = of_part(part);
    const Index slot = group.index * a.keys;
    const KeyGradients d{all.k + slot * a.dim, all.v + slot * a.value_dim, all.bias ? all.bias + slot : nullptr};
    fill(d.k, a.keys * a.dim), fill(d.v, a.keys * a.value_dim);
    if (d.bias) fill(d.bias, a.keys);
    if (part == 0) a.for_each_padded_row(group.index, [&](Index row) { fill(arrays.dq + row * a.dim, a.dim); });
    for (Index tile = part; tile < group.tiles(); tile += parts) differentiate(a, QueryTile(a, group, tile), arrays, d);
  });
  for (Index part = 1; part < parts; part++) {
    const KeyGradients more = of_part(part);
    parallel_ranges(slots, a.dim + a.value_dim, [&](Index begin, Index end) {
      add_scaled(result.k + begin * a.dim, more.k + begin * a.dim, 1, (end - begin) * a.dim);
      add_scaled(result.v + begin * a.value_dim, more.v + begin * a.value_dim, 1, (end - begin) * a.value_dim);
      if (a.bias) add_scaled(result.bias + begin, more.bias + begin, 1, end - begin);
    });
  }
}

}  // namespace longspan
