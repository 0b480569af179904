// What each query and key would gain in each leaf, summed from all pairs one tile at a time:
//   dG = exp(min(S - lse, 0)) (dO V' - rowsum(dO O)),  dPq = dG Pk,  dPk = dG' Pq.
#include "attention/attention.h"

namespace longspan {
namespace {

struct Credit {
  Index leaves;
  const std::int32_t *query_leaves, *key_leaves;
  const float *out, *lse, *d_out;
  float* d_query;
};

// `d_key` is [leaves, keys], so that both sums add whole rows.
void add_tile(const Attention& a, const Group& group, const QueryTile& tile, const Credit& c, float* d_key) {
  const Index value_dim = a.value_dim;
  const Scratch d_out(kQueryTile * value_dim), d_out_transposed(value_dim * kQueryTile);
  const Scratch gains(kKeyBlock * kQueryTile), d_query(c.leaves * kQueryTile);
  float shift[kQueryTile], mean[kQueryTile] = {}, ones[kQueryTile];
  tile.gather(c.d_out, value_dim, 1, d_out, d_out_transposed);
  tile.gather_lse(c.lse, shift);
  for (Index i = 0; i < tile.size; i++) {
    mean[i] = dot(d_out + i * value_dim, c.out + tile.rows[i] * value_dim, value_dim);
    if (shift[i] <= -1e30f) shift[i] = kInfinity;  // an empty leaf gives weights of 0
  }
  fill(d_query, c.leaves * kQueryTile);

  tile.for_each_block([&](const KeyBlock& block, float* pairs) {
    const Index begin = block.begin, count = block.size;
    multiply(count, tile.width, value_dim, {block.v, value_dim}, {d_out_transposed, kQueryTile}, gains,
             kQueryTile);
    for (Index j = 0; j < count; j++) {
      const Index leaf = c.key_leaves[group.index * a.keys + begin + j];
      require(leaf >= 0, "a real key must have a leaf");
      float *row = pairs + j * kQueryTile, *total = d_query + leaf * kQueryTile;
      for (Index i = 0; i < tile.width; i += kLanes) {
        const Vec weight = exp(min(splat(0), load(row + i) - load(shift + i)));
        const Vec pair = weight * (load(gains + j * kQueryTile + i) - load(mean + i));
        store(row + i, pair), store(total + i, load(total + i) + pair);
      }
    }
    transpose(count, tile.size, {pairs, kQueryTile}, gains, kKeyBlock);
    for (Index i = 0; i < tile.size; i++) {
      const Index leaf = c.query_leaves[tile.rows[i]];
      require(leaf >= 0, "a real query must have a leaf");
      add_scaled(d_key + leaf * a.keys + begin, gains + i * kKeyBlock, 1, count);
    }
  });

  fill(ones, kQueryTile, 1);
  tile.scatter(d_query, c.leaves, ones, c.d_query);
}

}  // namespace

LONGSPAN_KERNEL(treeCreditGrad) {
  const Attention a(args);
  require(a.v, "the values are missing");
  require(!a.listing.runs, "the credit is summed over all keys, not over runs of them");
  const Index leaves = args.size("leafCount"), rows = count({a.batch, a.heads, a.queries});
  const Credit c{leaves,
                 args.indices("queryLeaves", {rows}, leaves),
                 args.indices("keyLeaves", {a.groups(), a.keys}, leaves),
                 args.floats("out", {rows, a.value_dim}),
                 args.floats("lse", {rows}),
                 args.floats("dOut", {rows, a.value_dim}),
                 args.floats("dQueryMember", {rows, leaves})};
  float* d_key = args.floats("dKeyMember", {a.groups(), a.keys, leaves});

  // With fewer groups than threads, each further part of a group writes a copy of its own.
  const Index parts = part_count(a, 1), per_group = a.keys * leaves, per_part = a.groups() * per_group;
  const Scratch copies((parts - 1) * per_part);
  for_each_part(a, parts, [&](const Group& group, Index part) {
    const Scratch transposed(per_group);
    fill(transposed, per_group);
    if (part == 0) a.for_each_padded_row(group.index, [&](Index row) { fill(c.d_query + row * leaves, leaves); });
    for (Index tile = part; tile < group.tiles(); tile += parts) add_tile(a, group, QueryTile(a, group, tile), c, transposed);
    float* to = part == 0 ? d_key : copies + (part - 1) * per_part;
    transpose(leaves, a.keys, {transposed, a.keys}, to + group.index * per_group, leaves);
  });
  for (Index part = 1; part < parts; part++) add_scaled(d_key, copies + (part - 1) * per_part, 1, per_part);
}

}  // namespace longspan
