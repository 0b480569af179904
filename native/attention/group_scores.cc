// How strongly each group of queries wants each key. src/kernels/definitions/group-scores.ts has the meanings.
//
// A tile of keys lies along the vector lanes, so that joining a group's scores needs no sums across lanes.
#include "core/args.h"
#include "core/threads.h"
#include "core/tile.h"
#include "core/vector_math.h"

namespace longspan {
namespace {

constexpr Index kKeyTile = 64, kQueryBlock = 96, kQueriesPerTask = 1024;
constexpr float kHidden = -1e30f;

// The running maximum of a group's scores for a tile of keys, and the sum of their exponentials below it.
struct Joined {
  float peak[kKeyTile], total[kKeyTile];

  Joined() { clear(); }
  void clear() { fill(peak, kKeyTile, kHidden), fill(total, kKeyTile); }

  // `scores` is [rows, kKeyTile], before the bias.
  void add(const float* scores, const float* bias, Index rows, Index width, bool soft) {
    for (Index j = 0; j < width; j += kLanes) {
      const auto score = [&](Index i) { return load(scores + i * kKeyTile + j) + splat(bias[i]); };
      Vec top = load(peak + j);
      for (Index i = 0; i < rows; i++) top = max(top, score(i));
      if (soft) {
        Vec added = load(total + j) * exp(load(peak + j) - top);
        for (Index i = 0; i < rows; i++) added = added + exp(score(i) - top);
        store(total + j, added);
      }
      store(peak + j, top);
    }
  }
};

}  // namespace

LONGSPAN_KERNEL(groupScores) {
  const Index batch = args.size("batch"), heads = args.size("heads"), key_heads = args.size("keyHeads");
  const Index groups = args.size("groups"), size = args.size("size"), keys = args.size("keys"), dim = args.size("dim");
  const Index reach = std::min(keys, args.size("reach")), advance = std::min(keys, args.size("advance"));
  require(key_heads > 0 && heads % key_heads == 0, "the query heads must be a multiple of the key heads");
  require(size > 0 && dim > 0, "a group must have a query, and a query a channel");
  const float *q = args.floats("q", {batch, heads, groups, size, dim}), *k = args.floats("k", {batch, key_heads, keys, dim});
  const float* bias = args.floats("bias", {batch, heads, groups, size});
  float* out = args.floats("out", {batch, heads, groups, keys});
  const float scale = args.real("scale");
  const bool soft = args.flag("soft");

  const Index tiles = ceil_div(keys, kKeyTile), span = ceil_div(kQueriesPerTask, size), parts = ceil_div(groups, span);
  const auto task = [&](Index index) {
    const Index first_key = index % tiles * kKeyTile, part = index / tiles % parts, head = index / tiles / parts;
    const Index count = std::min(kKeyTile, keys - first_key), width = round_up(count, kLanes);
    const Index end = std::min(groups, (part + 1) * span);
    const auto row = [&](Index group) { return out + (head * groups + group) * keys + first_key; };
    const auto in_reach = [&](Index group) { return std::min(count, reach + group * advance - first_key); };
    Index group = part * span;
    for (; group < end && in_reach(group) <= 0; group++) fill(row(group), count, kHidden);
    if (group == end) return;

    const Scratch scaled(kKeyTile * dim), transposed(dim * kKeyTile), scores(kQueryBlock * kKeyTile);
    set_scaled(scaled, k + (head / (heads / key_heads) * keys + first_key) * dim, scale, count * dim);
    fill(scaled + count * dim, (width - count) * dim);
    transpose(width, dim, {scaled, dim}, transposed, kKeyTile);
    const float *queries = q + head * groups * size * dim, *biases = bias + head * groups * size;
    Joined joined;
    for (Index begin = group * size; begin < end * size; begin += kQueryBlock) {
      const Index stop = std::min(begin + kQueryBlock, end * size);
      multiply(stop - begin, width, dim, {queries + begin * dim, dim}, {transposed, kKeyTile}, scores, kKeyTile);
      for (Index at = begin; at < stop;) {
        const Index next = std::min(stop, (group + 1) * size);
        joined.add(scores + (at - begin) * kKeyTile, biases + at, next - at, width, soft);
        at = next;
        if (at < (group + 1) * size) break;
        const Index seen = in_reach(group);
        float* to = row(group++);
        copy(to, joined.peak, seen), fill(to + seen, count - seen, kHidden);
        for (Index j = 0; soft && j < seen; j++) to[j] += std::log(std::max(1.0f, joined.total[j]));
        joined.clear();
      }
    }
  };
  // Tasks are dealt out in turn, which evens out the triangle of causal scores.
  const Index tasks = batch * heads * parts * tiles;
  const Index pieces = piece_count(tasks, std::min(groups, span) * size * dim * (kKeyTile / kLanes));
  parallel_for(pieces, [&](Index piece) {
    for (Index index = piece; index < tasks; index += pieces) task(index);
  });
}

LONGSPAN_KERNEL(runsAbove) {
  const Index rows = args.size("rows"), n = args.size("n"), size = args.size("size");
  count({n, size});
  const float *x = args.floats("x", {rows, n}), least = args.real("least");
  std::int32_t* out = args.ints("out", {rows, n, 2});
  parallel_rows(rows, n, [=](Index row) {
    for (Index j = 0, at = row * n; j < n; j++, at++) {
      out[2 * at] = static_cast<std::int32_t>(j * size);
      out[2 * at + 1] = static_cast<std::int32_t>(size) * (x[at] >= least);
    }
  });
}

}  // namespace longspan
