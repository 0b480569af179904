// Exact attention with a running softmax, so that no more than one tile of scores exists at a time.
#include "attention/attention.h"

namespace longspan {
namespace {

void attend(const Attention& a, const QueryTile& tile, float* out, float* lse, float* peaks) {
  const Scratch mixed(a.value_dim * kQueryTile);  // the output so far, transposed and not yet normalised
  float peak[kQueryTile], total[kQueryTile];
  fill(mixed, a.value_dim * kQueryTile);
  fill(peak, kQueryTile, std::numeric_limits<float>::lowest());  // finite, so that hidden scores minus it are not NaN
  fill(total, kQueryTile);

  tile.for_each_block([&](const KeyBlock& block, float* scores) {
    const Index count = block.size;
    for (Index i = 0; i < tile.width; i += kLanes) {
      float* column = scores + i;
      Vec even = load(peak + i), odd = load(column + (count - 1) * kQueryTile);
      for (Index j = 0; j + 1 < count; j += 2) {
        even = max(even, load(column + j * kQueryTile)), odd = max(odd, load(column + (j + 1) * kQueryTile));
      }
      const Vec top = max(even, odd), shrink = exp(load(peak + i) - top);
      Vec added = splat(0);
      for (Index j = 0; j < count; j++) {
        const Vec weight = exp(load(column + j * kQueryTile) - top);
        store(column + j * kQueryTile, weight);
        added = added + weight;
      }
      store(peak + i, top);
      store(total + i, fma(load(total + i), shrink, added));
      for (Index d = 0; d < a.value_dim; d++) store(mixed + d * kQueryTile + i, load(mixed + d * kQueryTile + i) * shrink);
    }
    for (Index j = 0; a.dropout.active() && j < count; j++) {
      const Dropout::Key key = a.dropout.column(block.slot(j));
      float* row = scores + j * kQueryTile;
      for (Index i = 0; i < tile.width; i += kLanes) store(row + i, load(row + i) * tile.dropout_factor(key, i));
    }
    multiply_add(a.value_dim, tile.width, count, {block.v, 1, a.value_dim}, {scores, kQueryTile}, mixed,
                 kQueryTile);
  });

  for (Index i = 0; i < tile.size; i++) {
    lse[tile.rows[i]] = total[i] == 0 ? -kInfinity : peak[i] + std::log(total[i]);
    if (peaks) peaks[tile.rows[i]] = total[i] == 0 ? -kInfinity : peak[i];
    total[i] = total[i] == 0 ? 0 : 1 / total[i];
  }
  tile.scatter(mixed, a.value_dim, total, out);
}

void attend_widened(Attention a, float* out, float* lse, float* peaks) {
  const Index slots = a.groups() * a.keys;
  const Scratch k(slots * a.dim), v(slots * a.value_dim);
  parallel_ranges(slots, a.dim + a.value_dim, [&](Index begin, Index end) {
    widen(a.half_k + begin * a.dim, (end - begin) * a.dim, k + begin * a.dim);
    widen(a.half_v + begin * a.value_dim, (end - begin) * a.value_dim, v + begin * a.value_dim);
  });
  a.k = k, a.v = v, a.half_k = a.half_v = nullptr;
  attend_all(a, out, lse, peaks);
}

}  // namespace

void attend_all(const Attention& a, float* out, float* lse, float* peaks) {
  const Listing& l = a.listing;
  const bool is_step = a.rows_per_group() <= kFewQueries && a.queries < a.keys && !a.dropout.active() && !peaks;
  if (is_step && !l.runs && !a.bias) return attend_few(a, out, lse);
  if (is_step && l.runs && l.rules == 0 && std::min(a.queries, l.group_size) == 1) return attend_few_listed(a, out, lse);
  if (a.half_k) return attend_widened(a, out, lse, peaks);
  if (peaks) fill(peaks, a.batch * a.heads * a.queries, -kInfinity);
  const Index parts = part_count(a, 4);
  for_each_part(a, parts, [&](const Group& group, Index part) {
    if (part == 0) {
      a.for_each_padded_row(group.index, [&](Index row) { fill(out + row * a.value_dim, a.value_dim), lse[row] = -kInfinity; });
    }
    for (Index tile = part; tile < group.tiles(); tile += parts) attend(a, QueryTile(a, group, tile), out, lse, peaks);
  });
}

LONGSPAN_KERNEL(attention) {
  const Attention a(args, Attention::kForward);
  require(a.has_values(), "the values are missing");
  float* out = args.floats("out", {a.batch, a.heads, a.queries, a.value_dim});
  float* lse = args.floats("lse", {a.batch, a.heads, a.queries});
  float* peaks = args.optional_floats("peaks", {a.batch, a.heads, a.queries});
  attend_all(a, out, lse, peaks);
}

// For each key of each key head: the sum and the largest of the attention weights it receives.
LONGSPAN_KERNEL(attentionColumns) {
  const Attention a(args);
  require(!a.listing.runs, "runs of keys are not supported");
  const float* lse = args.floats("lse", {a.batch, a.heads, a.queries});
  float* sums = args.floats("sums", {a.batch, a.key_heads, a.keys});
  float* peaks = args.floats("peaks", {a.batch, a.key_heads, a.keys});
  for_each_part(a, 1, [&](const Group& group, Index) {
    float *group_sums = sums + group.index * a.keys, *group_peaks = peaks + group.index * a.keys;
    fill(group_sums, a.keys), fill(group_peaks, a.keys);
    for (Index t = 0; t < group.tiles(); t++) {
      const QueryTile tile(a, group, t);
      float shift[kQueryTile];
      tile.gather_lse(lse, shift);
      tile.for_each_block([&](const KeyBlock& block, const float* scores) {
        for (Index j = 0; j < block.size; j++) {
          Vec total = splat(0), top = splat(0);
          for (Index i = 0; i < tile.width; i += kLanes) {
            const Vec weight = exp(load(scores + j * kQueryTile + i) - load(shift + i));
            total = total + weight, top = max(top, weight);
          }
          group_sums[block.slot(j)] += sum(total);
          group_peaks[block.slot(j)] = std::max(group_peaks[block.slot(j)], largest(top));
        }
      });
    }
  });
}

}  // namespace longspan
