#include "attention/attention.h"

namespace longspan {
namespace {

constexpr Index kPositionLimit = Index{1} << 24;  // positions are compared as floats
constexpr Index kStretch = 16;

// A list made from a mask is mostly empty runs, which are passed over `kStretch` at a time.
bool all_empty(const std::int32_t* runs) {
  std::int32_t any = 0;
  for (Index i = 0; i < 2 * kStretch; i++) any |= runs[i] & -static_cast<std::int32_t>(i & 1);
  return any == 0;
}

}  // namespace

Attention::Attention(const Args& args, Use use)
    : batch(args.size("batch")),
      heads(args.size("heads")),
      key_heads(args.size("keyHeads")),
      queries(args.size("queries")),
      keys(args.size("keys")),
      dim(args.size("dim")),
      value_dim(args.size("valueDim")),
      q(use != kDecoding ? args.floats("q", {batch, heads, queries, dim}) : nullptr),
      bias(args.optional_floats("bias", {batch, key_heads, keys})),
      scale(args.real("scale")),
      dropout(args),
      position_heads_(args.size("positionHeads")) {
  if (use != kAny && args.holds("k", napi_uint16_array)) {
    half_k = args.halves("k", {batch, key_heads, keys, dim});
    half_v = args.halves("v", {batch, key_heads, keys, value_dim});
  } else {
    k = args.floats("k", {batch, key_heads, keys, dim});
    v = args.optional_floats("v", {batch, key_heads, keys, value_dim});
  }
  require(key_heads > 0 && heads % key_heads == 0, "the query heads must be a multiple of the key heads");
  require(position_heads_ == 1 || position_heads_ == key_heads, "key positions must be shared or given per key head");
  require(queries < kPositionLimit && keys < kPositionLimit, "sequences must be shorter than 2^24");
  query_positions_ = args.optional_indices("queryPositions", {batch, queries}, kPositionLimit);
  key_positions_ = args.optional_indices("keyPositions", {batch, position_heads_, keys}, kPositionLimit);
  const Index window = args.size("window");
  behind = window > 0 ? std::min(window - 1, kPositionLimit) : kPositionLimit;
  ahead = args.flag("causal") ? 0 : behind;
  if (!args.has("runs")) return;

  Listing& l = listing;
  l.heads = args.size("runHeads"), l.group_size = args.size("groupSize"), l.runs_each = args.size("runsEach");
  l.most_keys = args.size("mostKeys"), l.rules = args.size("rules"), l.required = args.size("required");
  require(l.group_size > 0, "a group must have at least one query");
  require(l.heads == 1 || l.heads == heads, "runs must be shared or given per query head");
  l.runs = args.ints("runs", {batch, l.heads, ceil_div(queries, l.group_size), l.runs_each, 2});
  if (l.rules == 0) return;
  l.key_marks = args.indices("keyMarks", {batch, key_heads, l.rules, keys}, kPositionLimit);
  l.query_ranges = args.indices("queryRanges", {batch, heads, l.rules, queries, 2}, kPositionLimit + 1);
}

Group::Group(const Attention& a, Index group)
    : index(group),
      k(a.k + group * a.keys * a.dim),
      v(a.v ? a.v + group * a.keys * a.value_dim : nullptr),
      bias(a.bias ? a.bias + group * a.keys : nullptr),
      positions(a.key_positions(group)) {
  const Listing& l = a.listing;
  const Index sharing = a.heads / a.key_heads, first_head = group * sharing;
  rows.reserve(static_cast<std::size_t>(a.rows_per_group()));
  // Tiles hold queries that have the same keys. Heads vary fastest, so that a tile covers as few positions as it can.
  const auto add_tiles = [&](Index head, Index heads, Index from, Index to, const std::int32_t* runs) {
    Index begin = static_cast<Index>(rows.size());
    for (Index i = from; i < to; i++) {
      if (a.query_position(group, i) < 0) continue;
      for (Index h = head; h < head + heads; h++) rows.push_back(h * a.queries + i);
    }
    for (const Index end = static_cast<Index>(rows.size()); begin < end; begin += kQueryTile) {
      spans.push_back({begin, std::min(kQueryTile, end - begin), runs});
    }
  };
  if (l.runs) {
    const Index lists = ceil_div(a.queries, l.group_size), together = l.heads == 1 ? sharing : 1;
    for (Index head = first_head; head < first_head + sharing; head += together) {
      for (Index i = 0; i < lists; i++) {
        const Index list = (l.heads == 1 ? head / a.heads : head) * lists + i;
        add_tiles(head, together, i * l.group_size, std::min(a.queries, (i + 1) * l.group_size),
                  l.runs + list * l.runs_each * 2);
      }
    }
    return;
  }

  add_tiles(first_head, sharing, 0, a.queries, nullptr);
  for (Index j = 0; j < a.keys; j++) {
    const Index at = position(j);
    if (at < 0) continue;
    if (blocks.empty() || blocks.back().begin + blocks.back().size != j || blocks.back().size == kKeyBlock) {
      blocks.push_back({j, 0, at, at});
    }
    KeyBlock& block = blocks.back();
    block = {block.begin, block.size + 1, std::min(block.lowest, at), std::max(block.highest, at)};
  }
}

QueryTile::QueryTile(const Attention& a, const Group& group, Index tile)
    : rows(group.rows.data() + group.spans[tile].begin),
      size(group.spans[tile].size),
      width(round_up(size, kLanes)),
      scaled(kQueryTile * a.dim),
      attention_(a),
      group_(group),
      runs_(group.spans[tile].runs),
      transposed_(a.dim * kQueryTile),
      ranges_(a.listing.rules * 2 * kQueryTile),
      lowest_(kPositionLimit),
      highest_(0) {
  gather(a.q, a.dim, a.scale, scaled, transposed_);
  const Index rules = a.listing.rules;
  fill(ranges_, rules * 2 * kQueryTile);
  for (Index i = 0; i < size; i++) {
    const Index head = rows[i] / a.queries, query = rows[i] % a.queries, position = a.query_position(group.index, query);
    lowest_ = std::min(lowest_, position), highest_ = std::max(highest_, position);
    positions_[i] = static_cast<float>(position);
    for (Index bound = 0; bound < 2 * rules; bound++) {
      const Index at = ((head * rules + bound / 2) * a.queries + query) * 2 + bound % 2;
      ranges_[bound * kQueryTile + i] = static_cast<float>(a.listing.query_ranges[at]);
    }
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

void QueryTile::for_each_block(const Visit& visit) const {
  const Scratch scores(kKeyBlock * kQueryTile);
  if (runs_) return for_each_listed_block(visit, scores);
  for (const KeyBlock& block : group_.blocks) score(block, visit, scores);
}

// Long runs are read in place. The keys of short ones are copied together, since a product needs many rows to be fast.
void QueryTile::for_each_listed_block(const Visit& visit, float* scores) const {
  constexpr Index kShortestInPlace = 24;
  const Attention& a = attention_;
  const Scratch k(kKeyBlock * a.dim), v(kKeyBlock * a.value_dim);
  Index slots[kKeyBlock];
  const KeyBlock empty{0, 0, kPositionLimit, 0, slots, k, v};
  KeyBlock scattered = empty;

  const auto read = [&](Index begin, Index end) {
    const Index step = ceil_div(end - begin, std::max<Index>(1, ceil_div(end - begin, kKeyBlock)));
    for (; begin < end; begin += step) {
      KeyBlock block{begin, std::min(step, end - begin), kPositionLimit, 0};
      for (Index j = begin; j < begin + block.size; j++) {
        block.lowest = std::min(block.lowest, group_.position(j)), block.highest = std::max(block.highest, group_.position(j));
      }
      if (block.size >= kShortestInPlace && block.lowest >= 0) {
        score(block, visit, scores);
        continue;
      }
      for (Index j = begin; j < begin + block.size; j++) {
        const Index position = group_.position(j), row = scattered.size;
        if (!in_reach(position)) continue;
        slots[row] = j;
        copy(k + row * a.dim, group_.k + j * a.dim, a.dim), copy(v + row * a.value_dim, group_.v + j * a.value_dim, a.value_dim);
        scattered.lowest = std::min(scattered.lowest, position), scattered.highest = std::max(scattered.highest, position);
        if (++scattered.size == kKeyBlock) score(scattered, visit, scores), scattered = empty;
      }
    }
  };

  Index begin = 0, end = 0, left = a.listing.most_keys;  // runs that touch are joined
  for (Index r = 0; r < a.listing.runs_each && left > 0; r++) {
    if (r % kStretch == 0 && r + kStretch <= a.listing.runs_each && all_empty(runs_ + 2 * r)) {
      r += kStretch - 1;
      continue;
    }
    const Index start = runs_[2 * r], length = std::min({Index{runs_[2 * r + 1]}, a.keys - start, left});
    if (start < 0 || length <= 0) continue;
    if (start != end) read(begin, end), begin = start;
    end = start + length, left -= length;
  }
  read(begin, end);
  if (scattered.size > 0) score(scattered, visit, scores);
}

// Trims the block to the keys in reach, scores them and visits them, if any are left.
void QueryTile::score(KeyBlock block, const Visit& visit, float* scores) const {
  const Attention& a = attention_;
  if (block.highest < lowest_ - a.behind || block.lowest > highest_ + a.ahead) return;
  const bool all_visible = block.lowest >= highest_ - a.behind && block.highest <= lowest_ + a.ahead;
  if (!all_visible) {
    while (block.size > 0 && !in_reach(group_.position(block.slot(0)))) block.begin++, block.size--;
    while (block.size > 0 && !in_reach(group_.position(block.slot(block.size - 1)))) block.size--;
    if (block.size == 0) return;
  }
  if (!block.slots) block.k = group_.k, block.v = group_.v;
  block.k += block.begin * a.dim;
  if (block.v) block.v += block.begin * a.value_dim;
  multiply(block.size, width, a.dim, {block.k, a.dim}, {transposed_, kQueryTile}, scores, kQueryTile);

  const Vec ahead = splat(static_cast<float>(-a.ahead)), behind = splat(static_cast<float>(a.behind));
  for (Index j = 0; (!all_visible || group_.bias) && j < block.size; j++) {
    const Vec position = splat(static_cast<float>(group_.position(block.slot(j))));
    const Vec bias = splat(group_.bias ? group_.bias[block.slot(j)] : 0), hidden = splat(-kInfinity);
    for (Index i = 0; i < width; i += kLanes) {
      const Vec distance = load(positions_ + i) - position, score = load(scores + j * kQueryTile + i) + bias;
      store(scores + j * kQueryTile + i, select(distance < ahead, hidden, select(behind < distance, hidden, score)));
    }
  }
  apply_rules(block, scores);
  visit(block, scores);
}

void QueryTile::apply_rules(const KeyBlock& block, float* scores) const {
  const Listing& l = attention_.listing;
  for (Index rule = 0; rule < l.rules; rule++) {
    const std::int32_t* marks = l.key_marks + (group_.index * l.rules + rule) * attention_.keys;
    const bool required = rule < l.required;
    for (Index i = 0; i < width; i += kLanes) {
      const Vec from = load(ranges_ + 2 * rule * kQueryTile + i), to = load(ranges_ + (2 * rule + 1) * kQueryTile + i);
      for (Index j = 0; j < block.size; j++) {
        const Vec mark = splat(static_cast<float>(marks[block.slot(j)])), score = load(scores + j * kQueryTile + i);
        const Vec inside = required ? score : splat(-kInfinity), outside = required ? splat(-kInfinity) : score;
        store(scores + j * kQueryTile + i, select(mark < from, outside, select(mark < to, inside, outside)));
      }
    }
  }
}

}  // namespace longspan
