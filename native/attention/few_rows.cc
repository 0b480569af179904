// Attention for the few queries of a decoding step, which is bound by the speed of memory. The heads that share keys
// read them once. The slots are cut into chunks, each with a softmax of its own, so that threads can share a head.
// Chunks start at fixed slots: a query's result has the same bits whatever the other queries and the threads are.
#include "attention/attention.h"

namespace longspan {
namespace {

constexpr Index kChunk = 128, kPiece = 16;

// Consecutive slots of a group. Bit j of live[i] says that some query may see slot first + i * kPiece + j.
struct Chunk {
  Index group, first;
  std::uint16_t live[kChunk / kPiece];
};

std::vector<Chunk> live_chunks(const Attention& a) {
  std::vector<Chunk> chunks;
  for (Index group = 0; group < a.groups(); group++) {
    Index lowest = std::numeric_limits<std::int32_t>::max(), highest = -1;
    for (Index i = 0; i < a.queries; i++) {
      const Index position = a.query_position(group, i);
      if (position >= 0) lowest = std::min(lowest, position), highest = std::max(highest, position);
    }
    if (highest < 0) continue;
    const auto from = static_cast<std::int32_t>(std::max<Index>(0, lowest - a.behind));
    const auto to = static_cast<std::int32_t>(highest + a.ahead);
    const std::int32_t* positions = a.key_positions(group);
    for (Index first = 0; first < a.keys; first += kChunk) {
      const auto size = static_cast<std::int32_t>(std::min(kChunk, a.keys - first));
      const auto seen = [&](std::int32_t j) {
        const std::int32_t position = positions ? positions[first + j] : static_cast<std::int32_t>(first + j);
        return (position >= from) & (position <= to);
      };
      std::int32_t count = 0;
      for (std::int32_t j = 0; j < size; j++) count += seen(j);
      if (count == 0) continue;
      Chunk chunk{group, first, {}};
      if (count == kChunk) std::fill_n(chunk.live, kChunk / kPiece, 0xffff);
      else for (std::int32_t j = 0; j < size; j++) chunk.live[j / kPiece] |= seen(j) << j % kPiece;
      chunks.push_back(chunk);
    }
  }
  return chunks;
}

// The keys or the values, a piece at a time.
struct Store {
  const float* floats;
  const Half* halves;
  Index dim;

  // [kPiece, dim], with zeros for the slots that are not live. It may lie in `spare`.
  const float* piece(Index slot, unsigned live, float* spare) const {
    if (live == 0xffff && floats) return floats + slot * dim;
    if (live == 0xffff) return widen(halves + slot * dim, kPiece * dim, spare), spare;
    for (Index j = 0; j < kPiece; j++) {
      if (!(live >> j & 1)) fill(spare + j * dim, dim);
      else if (floats) copy(spare + j * dim, floats + (slot + j) * dim, dim);
      else widen(halves + (slot + j) * dim, dim, spare + j * dim);
    }
    return spare;
  }

  void fetch(Index slot, Index count) const {
    const float* start = floats ? floats : reinterpret_cast<const float*>(halves);
    const Index narrowing = floats ? 0 : 1;
    for (Index at = slot * dim >> narrowing; at < (slot + count) * dim >> narrowing; at += 16) prefetch(start, at);
  }
};

// One query against kLanes keys.
Vec scores_of(const float* q, const float* keys, Index dim) {
  Vec totals[kLanes];
  std::fill_n(totals, kLanes, splat(0));
  along(dim, [&](Index d, int lanes) {
    const Vec part = load(q + d, lanes);
    LONGSPAN_UNROLL(16)
    for (int j = 0; j < kLanes; j++) totals[j] = fma(part, load(keys + j * dim + d, lanes), totals[j]);
  });
  transpose(totals);
  LONGSPAN_UNROLL(16)
  for (int j = 1; j < kLanes; j++) totals[0] = totals[0] + totals[j];
  return totals[0];
}

// Turns one query's scores into weights. Writes their peak and their total to `summary`.
void weigh(const Attention& a, const Chunk& chunk, Index query, const float* positions, float* scores, float* summary) {
  const Index position = a.query_position(chunk.group, query);
  const Vec from = splat(static_cast<float>(std::max<Index>(0, position - a.behind))), hidden = splat(-kInfinity);
  const Vec to = splat(position < 0 ? -1 : static_cast<float>(position + a.ahead));
  Vec peak = splat(std::numeric_limits<float>::lowest()), total = splat(0);
  for (Index j = 0; j < kChunk; j += kLanes) {
    const Vec at = load(positions + j);
    const Vec score = select(at < from, hidden, select(to < at, hidden, load(scores + j) * splat(a.scale)));
    store(scores + j, score);
    peak = max(peak, score);
  }
  summary[0] = largest(peak);
  for (Index j = 0; j < kChunk; j += kLanes) {
    const Vec weight = exp(load(scores + j) - splat(summary[0]));
    store(scores + j, weight);
    total = total + weight;
  }
  summary[1] = sum(total);
}

// partial [rows, 2 + value_dim]: each query's peak, total and weighted sum of values.
void attend_chunk(const Attention& a, const Chunk& chunk, const Chunk& next, float* partial, float* spare) {
  const Store keys{a.k, a.half_k, a.dim}, values{a.v, a.half_v, a.value_dim};
  const Index rows = a.rows_per_group(), width = 2 + a.value_dim, slot = chunk.group * a.keys + chunk.first;
  float scores[kFewQueries * kChunk], positions[kChunk];
  const std::int32_t* given = a.key_positions(chunk.group);
  const Index size = std::min(kChunk, a.keys - chunk.first);
  for (Index j = 0; j < size; j++) positions[j] = static_cast<float>(given ? given[chunk.first + j] : chunk.first + j);
  fill(positions + size, kChunk - size, -1);
  fill(scores, rows * kChunk), fill(partial, rows * width);

  for (Index at = 0; at < kChunk; at += kPiece) {
    if (!chunk.live[at / kPiece]) continue;
    const float* piece = keys.piece(slot + at, chunk.live[at / kPiece], spare);
    for (Index j = 0; j < kPiece; j += kLanes) {
      values.fetch(slot + at + j, kLanes);
      for (Index row = 0; row < rows; row++) {
        store(scores + row * kChunk + at + j, scores_of(a.q + (chunk.group * rows + row) * a.dim, piece + j * a.dim, a.dim));
      }
    }
  }
  for (Index row = 0; row < rows; row++) weigh(a, chunk, row % a.queries, positions, scores + row * kChunk, partial + row * width);
  for (Index at = 0; at < kChunk; at += kPiece) {
    if (next.live[at / kPiece]) keys.fetch(next.group * a.keys + next.first + at, kPiece);
    if (!chunk.live[at / kPiece]) continue;
    const float* piece = values.piece(slot + at, chunk.live[at / kPiece], spare);
    multiply_add(rows, a.value_dim, kPiece, {scores + at, kChunk}, {piece, a.value_dim}, partial + 2, width);
  }
}

}  // namespace

void attend_few(const Attention& a, float* out, float* lse) {
  const std::vector<Chunk> chunks = live_chunks(a);
  const Index rows = a.rows_per_group(), width = 2 + a.value_dim, live = static_cast<Index>(chunks.size());
  const Scratch partial(count({live, rows, width}));
  parallel_ranges(live, kChunk * (a.dim + a.value_dim), [&](Index begin, Index end) {
    const Scratch spare(kPiece * std::max(a.dim, a.value_dim));
    for (Index i = begin; i < end; i++) {
      attend_chunk(a, chunks[i], i + 1 < end ? chunks[i + 1] : Chunk{}, partial + i * rows * width, spare);
    }
  });

  for (Index group = 0, begin = 0, end = 0; group < a.groups(); group++, begin = end) {
    while (end < live && chunks[end].group == group) end++;
    for (Index row = 0; row < rows; row++) {
      float* result = out + (group * rows + row) * a.value_dim;
      float peak = std::numeric_limits<float>::lowest(), total = 0;
      for (Index i = begin; i < end; i++) peak = std::max(peak, partial[(i * rows + row) * width]);
      fill(result, a.value_dim);
      for (Index i = begin; i < end; i++) {
        const float* part = partial + (i * rows + row) * width;
        const float share = std::exp(part[0] - peak);
        total += share * part[1];
        add_scaled(result, part + 2, share, a.value_dim);
      }
      lse[group * rows + row] = total == 0 ? -kInfinity : peak + std::log(total);
      total == 0 ? fill(result, a.value_dim) : set_scaled(result, result, 1 / total, a.value_dim);
    }
  }
}

}  // namespace longspan
