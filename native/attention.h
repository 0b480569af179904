// What the forward and backward passes of exact attention share.
//
// Scores are held transposed, [keys, queries], with a tile of queries along the vector lanes. Keys and values are then
// read where they lie, softmax needs no sums across lanes, and only the queries are transposed, once per tile.
#pragma once

#include <vector>

#include "dropout.h"
#include "threads.h"
#include "tile.h"

namespace longspan {

constexpr Index kQueryTile = 64;  // also the stride of every transposed tile
constexpr Index kKeyBlock = 96;

// The checked arguments. A "group" is one example's key head together with the query heads that share it.
struct Attention {
  explicit Attention(const Args& args);

  const Index batch, heads, key_heads, queries, keys, dim, value_dim;
  const float *q, *k, *v, *bias;
  const float scale;
  const Dropout dropout;
  // A query at position p sees the keys at p - behind ... p + ahead.
  Index behind, ahead;

  Index groups() const { return batch * key_heads; }
  Index rows_per_group() const { return heads / key_heads * queries; }
  Index query_position(Index group, Index i) const;
  Index key_position(Index group, Index j) const;

  template <class Row>
  void for_each_padded_row(Index group, Row row) const {
    for (Index i = 0; i < queries; i++) {
      if (query_position(group, i) >= 0) continue;
      for (Index at = i; at < rows_per_group(); at += queries) row(group * rows_per_group() + at);
    }
  }

 private:
  const std::int32_t *query_positions_, *key_positions_;
  Index position_heads_;
};

// Consecutive real keys, and the range of their positions.
struct KeyBlock {
  Index begin, size, lowest, highest;
};

// One group with its padding left out.
struct Group {
  Group(const Attention& attention, Index index);
  Index tiles() const { return ceil_div(static_cast<Index>(rows.size()), kQueryTile); }

  const Index index;
  const float *k, *v, *bias;
  std::vector<Index> rows;  // real queries, as rows of q seen as [batch * heads * queries, dim]
  std::vector<KeyBlock> blocks;
};

// Up to kQueryTile queries of a group.
class QueryTile {
 public:
  QueryTile(const Attention& attention, const Group& group, Index tile);

  const Index* const rows;
  const Index size, width;  // width is size rounded up to whole vectors
  const Scratch scaled;     // [size, dim]: the queries times the softmax scale

  // Calls visit(begin, count, scores) for each block of keys of which some query sees any.
  // `scores` is [count, kQueryTile], with -infinity for hidden pairs. The visitor may overwrite it.
  template <class Visit>
  void for_each_block(Visit visit) const {
    const Scratch scores(kKeyBlock * kQueryTile);
    for (KeyBlock block : group_.blocks) {
      if (score(block, scores)) visit(block.begin, block.size, static_cast<float*>(scores));
    }
  }

  Vec dropout_factor(Dropout::Key key, Index lane) const {
    return attention_.dropout.factor(key, load(first_ + lane), load(second_ + lane), load(offset_ + lane));
  }

  // Copies this tile's rows of `from` times `scale` into `plain` [width, n] and its transpose into [n, kQueryTile].
  void gather(const float* from, Index n, float scale, float* plain, float* transposed) const;
  // Copies this tile's log-sum-exps, with +infinity for empty rows and spare lanes, so that their weights are 0.
  void gather_lse(const float* lse, float* to) const;
  // Writes `transposed` [n, kQueryTile] to this tile's rows of `to`, each times its own factor.
  void scatter(const float* transposed, Index n, const float* factors, float* to) const;

 private:
  bool score(KeyBlock& block, float* scores) const;

  const Attention& attention_;
  const Group& group_;
  const Scratch transposed_;
  Index lowest_, highest_;
  float positions_[kQueryTile] = {}, first_[kQueryTile] = {}, second_[kQueryTile] = {}, offset_[kQueryTile] = {};
};

// Runs work(group, part) for `parts` parts of every group. Part p takes tiles p, p + parts and so on, which
// evens out the triangle of causal attention.
template <class Work>
void for_each_part(const Attention& attention, Index parts, Work work) {
  const Index cost = attention.rows_per_group() / parts * ceil_div(attention.keys, kLanes) + attention.keys;
  const auto one = [&](Index task) { work(Group(attention, task / parts), task % parts); };
  const Index tasks = attention.groups() * parts;
  if (piece_count(tasks, std::min<Index>(cost, 1 << 20) * attention.dim) > 1) parallel_for(tasks, one);
  else parallel_rows(tasks, 0, one);
}

// How many parts give each thread `tasks_per_thread` tasks.
inline Index part_count(const Attention& attention, Index tasks_per_thread) {
  const Index wanted = ceil_div(tasks_per_thread * thread_count(), std::max<Index>(1, attention.groups()));
  return std::max<Index>(1, std::min(wanted, ceil_div(attention.rows_per_group(), kQueryTile)));
}

}  // namespace longspan
