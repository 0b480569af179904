// Kernels that move rows about by index. An index of -1 stands for a row of zeros.
#include "core/args.h"
#include "core/threads.h"
#include "core/vector_math.h"

namespace longspan {
namespace {

// Clears table [size, dim] and calls add(row ids[i] of the table, i) for every i. Every thread owns a range of
// the table and walks all the ids, so sums have a fixed order and need no locks.
template <class Add>
void scatter(float* table, Index size, Index dim, const std::int32_t* ids, Index count, Add add) {
  const Index pieces = std::min<Index>(thread_count(), piece_count(count + size, dim));
  parallel_for(pieces, [&](Index piece) {
    const Index begin = size * piece / pieces, end = size * (piece + 1) / pieces;
    fill(table + begin * dim, (end - begin) * dim);
    for (Index i = 0; i < count; i++) {
      if (ids[i] >= begin && ids[i] < end) add(table + ids[i] * dim, i);
    }
  });
}

// Rows of tokens [rows, heads * dim] against padded heads [batch, heads, length, dim].
struct Heads {
  explicit Heads(const Args& args)
      : rows(args.size("rows")), batch(args.size("batch")), heads(args.size("heads")), length(args.size("length")),
        dim(args.size("dim")), tokens(args.floats("tokens", {rows, heads, dim})),
        split(args.floats("split", {batch, heads, length, dim})), slots(count({batch, length})) {}

  float* in_slot(Index slot, Index head) const { return split + ((slot / length * heads + head) * length + slot % length) * dim; }
  float* in_row(Index row, Index head) const { return tokens + (row * heads + head) * dim; }

  const Index rows, batch, heads, length, dim;
  float *tokens, *split;
  const Index slots;
};

}  // namespace

LONGSPAN_KERNEL(gatherRows) {
  const Index size = args.size("size"), dim = args.size("dim"), rows = args.length("ids");
  const float* table = args.floats("table", {size, dim});
  const std::int32_t* ids = args.indices("ids", {rows}, size);
  float* out = args.floats("out", {rows, dim});
  parallel_rows(rows, dim, [&](Index i) { ids[i] < 0 ? fill(out + i * dim, dim) : copy(out + i * dim, table + ids[i] * dim, dim); });
}

LONGSPAN_KERNEL(scatterRows) {
  const Index size = args.size("size"), dim = args.size("dim"), rows = args.length("ids");
  const float* x = args.floats("x", {rows, dim});
  scatter(args.floats("out", {size, dim}), size, dim, args.indices("ids", {rows}, size), rows,
          [&](float* to, Index i) { add_scaled(to, x + i * dim, 1, dim); });
}

// On one thread, so that a repeated id is no race.
LONGSPAN_KERNEL(writeRows) {
  const Index size = args.size("size"), dim = args.size("dim"), rows = args.length("ids");
  const float* x = args.floats("x", {rows, dim});
  const std::int32_t* ids = args.indices("ids", {rows}, size);
  float* out = args.floats("out", {size, dim});
  for (Index i = 0; i < rows; i++) {
    if (ids[i] >= 0) copy(out + ids[i] * dim, x + i * dim, dim);
  }
}

// out[i][j] = x[i] . table[ids[i][j]]
LONGSPAN_KERNEL(gatherDot) {
  const Index size = args.size("size"), dim = args.size("dim"), rows = args.size("rows"), picks = args.size("picks");
  const float *x = args.floats("x", {rows, dim}), *table = args.floats("table", {size, dim});
  const std::int32_t* ids = args.indices("ids", {rows, picks}, size);
  float* out = args.floats("out", {rows, picks});
  parallel_rows(rows, picks * dim, [&](Index i) {
    for (Index j = i * picks; j < (i + 1) * picks; j++) out[j] = ids[j] < 0 ? 0 : dot(x + i * dim, table + ids[j] * dim, dim);
  });
}

LONGSPAN_KERNEL(gatherDotGrad) {
  const Index size = args.size("size"), dim = args.size("dim"), rows = args.size("rows"), picks = args.size("picks");
  const float *x = args.floats("x", {rows, dim}), *table = args.floats("table", {size, dim});
  const float* d_out = args.floats("dOut", {rows, picks});
  const std::int32_t* ids = args.indices("ids", {rows, picks}, size);
  float *dx = args.floats("dx", {rows, dim}), *d_table = args.floats("dTable", {size, dim});
  parallel_rows(rows, picks * dim, [&](Index i) {
    fill(dx + i * dim, dim);
    for (Index j = i * picks; j < (i + 1) * picks; j++) {
      if (ids[j] >= 0) add_scaled(dx + i * dim, table + ids[j] * dim, d_out[j], dim);
    }
  });
  scatter(d_table, size, dim, ids, rows * picks, [&](float* to, Index j) { add_scaled(to, x + j / picks * dim, d_out[j], dim); });
}

LONGSPAN_KERNEL(splitHeads) {
  const Heads p(args);
  const std::int32_t* row_of_slot = args.optional_indices("rowOfSlot", {p.slots}, p.rows);
  require(row_of_slot || p.rows == p.slots, "without an index there must be one row for each slot");
  parallel_rows(p.slots, p.heads * p.dim, [&](Index slot) {
    const Index row = row_of_slot ? row_of_slot[slot] : slot;
    for (Index h = 0; h < p.heads; h++) row < 0 ? fill(p.in_slot(slot, h), p.dim) : copy(p.in_slot(slot, h), p.in_row(row, h), p.dim);
  });
}

LONGSPAN_KERNEL(mergeHeads) {
  const Heads p(args);
  const std::int32_t* slot_of_row = args.optional_indices("slotOfRow", {p.rows}, p.slots);
  require(slot_of_row || p.rows == p.slots, "without an index there must be one row for each slot");
  parallel_rows(p.rows, p.heads * p.dim, [&](Index row) {
    const Index slot = slot_of_row ? slot_of_row[row] : row;
    for (Index h = 0; h < p.heads; h++) slot < 0 ? fill(p.in_row(row, h), p.dim) : copy(p.in_row(row, h), p.in_slot(slot, h), p.dim);
  });
}

}  // namespace longspan
