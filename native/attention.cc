#include "attention.h"

namespace longspan {
namespace {

constexpr Index kPositionLimit = Index{1} << 24;  // positions are compared as floats

}  // namespace

Attention::Attention(const Args& args)
    : batch(args.size("batch")),
      heads(args.size("heads")),
      key_heads(args.size("keyHeads")),
      queries(args.size("queries")),
      keys(args.size("keys")),
      dim(args.size("dim")),
      value_dim(args.size("valueDim")),
      q(args.floats("q", {batch, heads, queries, dim})),
      k(args.floats("k", {batch, key_heads, keys, dim})),
      v(args.optional_floats("v", {batch, key_heads, keys, value_dim})),
      bias(args.optional_floats("bias", {batch, key_heads, keys})),
      scale(args.real("scale")),
      dropout(args),
      position_heads_(args.size("positionHeads")) {
  require(key_heads > 0 && heads % key_heads == 0, "the query heads must be a multiple of the key heads");
  require(position_heads_ == 1 || position_heads_ == key_heads, "key positions must be shared or given per key head");
  require(queries < kPositionLimit && keys < kPositionLimit, "sequences must be shorter than 2^24");
  query_positions_ = args.optional_indices("queryPositions", {batch, queries}, kPositionLimit);
  key_positions_ = args.optional_indices("keyPositions", {batch, position_heads_, keys}, kPositionLimit);
  const Index window = args.size("window");
  behind = window > 0 ? std::min(window - 1, kPositionLimit) : kPositionLimit;
  ahead = args.flag("causal") ? 0 : behind;
}

Index Attention::query_position(Index group, Index i) const {
  return query_positions_ ? query_positions_[group / key_heads * queries + i] : i + std::max<Index>(0, keys - queries);
}

Index Attention::key_position(Index group, Index j) const {
  return key_positions_ ? key_positions_[(position_heads_ == 1 ? group / key_heads : group) * keys + j] : j;
}

Group::Group(const Attention& a, Index group)
    : index(group),
      k(a.k + group * a.keys * a.dim),
      v(a.v ? a.v + group * a.keys * a.value_dim : nullptr),
      bias(a.bias ? a.bias + group * a.keys : nullptr) {
  // Heads vary fastest, so that a tile covers as few positions as it can.
  const Index sharing = a.heads / a.key_heads;
  rows.reserve(static_cast<std::size_t>(a.rows_per_group()));
  for (Index i = 0; i < a.queries; i++) {
    if (a.query_position(group, i) < 0) continue;
    for (Index h = 0; h < sharing; h++) rows.push_back((group * sharing + h) * a.queries + i);
  }
  for (Index j = 0; j < a.keys; j++) {
    const Index position = a.key_position(group, j);
    if (position < 0) continue;
    if (blocks.empty() || blocks.back().begin + blocks.back().size != j || blocks.back().size == kKeyBlock) {
      blocks.push_back({j, 0, position, position});
    }
    KeyBlock& block = blocks.back();
    block = {block.begin, block.size + 1, std::min(block.lowest, position), std::max(block.highest, position)};
  }
}

QueryTile::QueryTile(const Attention& a, const Group& group, Index tile)
    : rows(group.rows.data() + tile * kQueryTile),
      size(std::min(kQueryTile, static_cast<Index>(group.rows.size()) - tile * kQueryTile)),
      width(round_up(size, kLanes)),
      scaled(kQueryTile * a.dim),
      attention_(a),
      group_(group),
      transposed_(a.dim * kQueryTile),
      lowest_(kPositionLimit),
      highest_(0) {
  gather(a.q, a.dim, a.scale, scaled, transposed_);
  for (Index i = 0; i < size; i++) {
    const Index position = a.query_position(group.index, rows[i] % a.queries);
    lowest_ = std::min(lowest_, position), highest_ = std::max(highest_, position);
    positions_[i] = static_cast<float>(position);
    if (!a.dropout.active()) continue;
    const Dropout::Key key = a.dropout.row(rows[i]);
    first_[i] = key.first, second_[i] = key.second, offset_[i] = key.offset;
  }
}

void QueryTile::gather(const float* from, Index n, float scale, float* plain, float* transposed) const {
  for (Index i = 0; i < size; i++) set_scaled(plain + i * n, from + rows[i] * n, scale, n);
  fill(plain + size * n, (width - size) * n);
  transpose(width, n, {plain, n}, transposed, kQueryTile);
}

void QueryTile::gather_lse(const float* lse, float* to) const {
  for (Index i = 0; i < kQueryTile; i++) to[i] = i < size && lse[rows[i]] != -kInfinity ? lse[rows[i]] : kInfinity;
}

void QueryTile::scatter(const float* transposed, Index n, const float* factors, float* to) const {
  const Scratch plain(kQueryTile * n);
  transpose(n, width, {transposed, kQueryTile}, plain, n);
  for (Index i = 0; i < size; i++) set_scaled(to + rows[i] * n, plain + i * n, factors[i], n);
}

// Trims the block to the keys in reach and scores them. Returns false if none is.
bool QueryTile::score(KeyBlock& block, float* scores) const {
  const Attention& a = attention_;
  const Index earliest = lowest_ - a.behind, latest = highest_ + a.ahead;
  if (block.highest < earliest || block.lowest > latest) return false;
  const bool all_visible = block.lowest >= highest_ - a.behind && block.highest <= lowest_ + a.ahead;
  if (!all_visible) {
    const auto hidden = [&](Index j) {
      const Index position = a.key_position(group_.index, j);
      return position < earliest || position > latest;
    };
    while (block.size > 0 && hidden(block.begin)) block.begin++, block.size--;
    while (block.size > 0 && hidden(block.begin + block.size - 1)) block.size--;
    if (block.size == 0) return false;
  }
  multiply(block.size, width, a.dim, {group_.k + block.begin * a.dim, a.dim}, {transposed_, kQueryTile}, scores, kQueryTile);
  if (all_visible && !group_.bias) return true;

  const Vec ahead = splat(static_cast<float>(-a.ahead)), behind = splat(static_cast<float>(a.behind));
  for (Index j = 0; j < block.size; j++) {
    const Vec position = splat(static_cast<float>(a.key_position(group_.index, block.begin + j)));
    const Vec bias = splat(group_.bias ? group_.bias[block.begin + j] : 0), hidden = splat(-kInfinity);
    for (Index i = 0; i < width; i += kLanes) {
      const Vec distance = load(positions_ + i) - position, score = load(scores + j * kQueryTile + i) + bias;
      store(scores + j * kQueryTile + i, select(distance < ahead, hidden, select(behind < distance, hidden, score)));
    }
  }
  return true;
}

}  // namespace longspan
