// What the forward and backward passes of exact attention share, over all keys or over listed runs of them.
//
// Scores are held transposed, [keys, queries], with a tile of queries along the vector lanes. Keys and values are then
// read where they lie, softmax needs no sums across lanes, and only the queries are transposed, once per tile.
#pragma once

#include <vector>

#include "core/halves.h"
#include "step/dropout.h"
#include "core/threads.h"
#include "core/tile.h"

namespace longspan {

constexpr Index kQueryTile = 64;  // also the stride of every transposed tile
constexpr Index kKeyBlock = 96;
constexpr Index kFewQueries = 16;  // of a group: up to here the lanes of a tile would be mostly empty

// What IndexedAttention adds. src/kernels/definitions/indexed-attention.ts has the meanings.
struct Listing {
  const std::int32_t *runs = nullptr, *key_marks = nullptr, *query_ranges = nullptr;
  Index heads = 0, group_size = 0, runs_each = 0, most_keys = 0, rules = 0, required = 0;
};

// The checked arguments. A "group" is one example's key head together with the query heads that share it.
struct Attention {
  // The last two take keys and values in half precision too. With kDecoding the caller computes the queries and sets `q`.
  enum Use { kAny, kForward, kDecoding };
  explicit Attention(const Args& args, Use use = kAny);

  const Index batch, heads, key_heads, queries, keys, dim, value_dim;
  const float *q, *bias;
  float *k = nullptr, *v = nullptr;
  Half *half_k = nullptr, *half_v = nullptr;  // in place of the two above
  const float scale;
  const Dropout dropout;
  Listing listing;
  // A query at position p sees the keys at p - behind ... p + ahead.
  Index behind, ahead;

  bool has_values() const { return v || half_v; }
  Index groups() const { return batch * key_heads; }
  Index rows_per_group() const { return heads / key_heads * queries; }

  Index query_position(Index group, Index i) const {
    return query_positions_ ? query_positions_[group / key_heads * queries + i] : i + std::max<Index>(0, keys - queries);
  }

  // nullptr if each key's position is its slot.
  const std::int32_t* key_positions(Index group) const {
    return key_positions_ ? key_positions_ + (position_heads_ == 1 ? group / key_heads : group) * keys : nullptr;
  }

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

// The forward pass. `peaks` takes each query's highest score.
void attend_all(const Attention& a, float* out, float* lse, float* peaks = nullptr);
// The same for up to kFewQueries rows a group, without lists, bias or dropout.
void attend_few(const Attention& a, float* out, float* lse);
// The same with lists and any bias, for queries that share no list, without rules or dropout.
void attend_few_listed(const Attention& a, float* out, float* lse);

// Up to kKeyBlock real keys: consecutive ones, or scattered ones that were copied together.
struct KeyBlock {
  Index begin, size;
  Index lowest, highest;         // bounds on their positions
  const Index* slots = nullptr;  // where scattered keys came from
  const float *k = nullptr, *v = nullptr;
  Index slot(Index j) const { return slots ? slots[begin + j] : begin + j; }
};

// One group with its padding left out.
struct Group {
  struct Tile {
    Index begin, size;         // in `rows`
    const std::int32_t* runs;  // its list of keys, if there is one
  };

  Group(const Attention& attention, Index index);
  Index tiles() const { return static_cast<Index>(spans.size()); }
  Index position(Index slot) const { return positions ? positions[slot] : slot; }

  const Index index;
  const float *k, *v, *bias;
  const std::int32_t* positions;
  std::vector<Index> rows;  // real queries, as rows of q seen as [batch * heads * queries, dim]
  std::vector<Tile> spans;
  std::vector<KeyBlock> blocks;  // all the keys, if there are no lists
};

// Up to kQueryTile queries of a group.
class QueryTile {
 public:
  // `scores` is [block.size, kQueryTile], with -infinity for hidden pairs. The visitor may overwrite it.
  using Visit = std::function<void(const KeyBlock& block, float* scores)>;

  QueryTile(const Attention& attention, const Group& group, Index tile);

  const Index* const rows;
  const Index size, width;  // width is size rounded up to whole vectors
  const Scratch scaled;     // [size, dim]: the queries times the softmax scale

  // Visits each block of keys that is in reach of some query.
  void for_each_block(const Visit& visit) const;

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
  bool in_reach(Index position) const {
    return position >= 0 && position >= lowest_ - attention_.behind && position <= highest_ + attention_.ahead;
  }
  void for_each_listed_block(const Visit& visit, float* scores) const;
  void score(KeyBlock block, const Visit& visit, float* scores) const;
  void apply_rules(const KeyBlock& block, float* scores) const;

  const Attention& attention_;
  const Group& group_;
  const std::int32_t* const runs_;
  const Scratch transposed_, ranges_;  // ranges_ is [rules, 2, kQueryTile]
  Index lowest_, highest_;
  float positions_[kQueryTile] = {}, first_[kQueryTile] = {}, second_[kQueryTile] = {}, offset_[kQueryTile] = {};
};

// Runs work(group, part) for `parts` parts of every group. Part p takes tiles p, p + parts and so on, which
// evens out the triangle of causal attention.
template <class Work>
void for_each_part(const Attention& attention, Index parts, Work work) {
  const Index cost = round_up(attention.rows_per_group() / parts, kLanes) * ceil_div(attention.keys, kLanes) + attention.keys;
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
