// Attention over listed keys for the few queries of a decoding step. Each query has a list of its own, so a tile of queries
// would have one lane at work. Here the keys are read where they lie, and asked for ahead, since they are scattered.
#include "attention/attention.h"

namespace longspan {
namespace {

constexpr Index kAhead = 8;

// The slots that a row of q, seen as [batch * heads * queries, dim], may see.
std::vector<std::int32_t> slots_of(const Attention& a, Index row) {
  const Listing& l = a.listing;
  const Index head = row / a.queries, query = row % a.queries, group = row / a.rows_per_group();
  const Index position = a.query_position(group, query);
  const Index list = (l.heads == 1 ? head / a.heads : head) * ceil_div(a.queries, l.group_size) + query / l.group_size;
  const std::int32_t *runs = l.runs + list * l.runs_each * 2, *positions = a.key_positions(group);
  const Index from = std::max<Index>(0, position - a.behind), to = position + a.ahead;
  std::vector<std::int32_t> slots;
  slots.reserve(static_cast<std::size_t>(std::min(l.most_keys, a.keys)));
  for (Index r = 0, left = position < 0 ? 0 : l.most_keys; r < l.runs_each && left > 0; r++) {
    const Index start = runs[2 * r], length = std::min({Index{runs[2 * r + 1]}, a.keys - start, left});
    if (start < 0 || length <= 0) continue;
    left -= length;
    for (Index slot = start; slot < start + length; slot++) {
      const Index at = positions ? positions[slot] : slot;
      if (at >= from && at <= to) slots.push_back(static_cast<std::int32_t>(slot));
    }
  }
  return slots;
}

// Calls use(j, row) for each slot's row of a table that starts at row `first` of the floats, or else of the halves.
template <class Use>
void for_each_row(const std::vector<std::int32_t>& slots, const float* floats, const Half* halves, Index first, Index dim, Use use) {
  const Index size = static_cast<Index>(slots.size()), narrowing = floats ? 0 : 1;
  const float* start = floats ? floats : reinterpret_cast<const float*>(halves);
  const Scratch widened(dim);
  for (Index j = 0; j < size; j++) {
    for (Index d = 0; j + kAhead < size && d < dim; d += 16) prefetch(start, ((first + slots[j + kAhead]) * dim + d) >> narrowing);
    const Index at = (first + slots[j]) * dim;
    if (!floats) widen(halves + at, dim, widened);
    use(j, floats ? floats + at : +widened);
  }
}

void attend_row(const Attention& a, Index row, float* out, float* lse) {
  const std::vector<std::int32_t> slots = slots_of(a, row);
  const Index size = static_cast<Index>(slots.size()), padded = round_up(size, kLanes);
  const Index first = row / a.rows_per_group() * a.keys;
  const Scratch scores(padded);
  // Finite, so that hidden scores minus it are not NaN.
  float peak = std::numeric_limits<float>::lowest();
  for_each_row(slots, a.k, a.half_k, first, a.dim, [&](Index j, const float* key) {
    scores[j] = a.scale * dot(a.q + row * a.dim, key, a.dim) + (a.bias ? a.bias[first + slots[j]] : 0);
    peak = std::max(peak, scores[j]);
  });
  fill(scores + size, padded - size, -kInfinity);
  Vec totals = splat(0);
  for (Index j = 0; j < padded; j += kLanes) {
    const Vec weights = exp(load(scores + j) - splat(peak));
    store(scores + j, weights);
    totals = totals + weights;
  }
  const float total = sum(totals);
  fill(out, a.value_dim);
  *lse = total == 0 ? -kInfinity : peak + std::log(total);
  if (total == 0) return;
  for_each_row(slots, a.v, a.half_v, first, a.value_dim,
               [&](Index j, const float* value) { add_scaled(out, value, scores[j], a.value_dim); });
  set_scaled(out, out, 1 / total, a.value_dim);
}

}  // namespace

void attend_few_listed(const Attention& a, float* out, float* lse) {
  const Index cost = std::min(a.listing.most_keys, a.keys) * (a.dim + a.value_dim);
  parallel_rows(a.groups() * a.rows_per_group(), cost, [&](Index row) { attend_row(a, row, out + row * a.value_dim, lse + row); });
}

}  // namespace longspan
