#include "core/tile.h"

#include <array>
#include <utility>

#include "core/vector_math.h"

namespace longspan {
namespace {

// As many rows as leave registers for one row of b and one element of a.
constexpr int kMostRows = 8;
constexpr int tile_rows(int vectors) { return vectors == kTileVectors ? 6 : kMostRows; }

// R rows by V vectors of the product, held in registers over the whole of k. With Ragged the last vector is partial.
template <int R, int V, bool Ragged>
void tile(Index k, const Matrix& a, const Rows& b, float* c, Index c_stride, const Rows& addend, int last_lanes) {
  Vec total[R][V];
  LONGSPAN_UNROLL(8)
  for (int r = 0; r < R; r++) {
    LONGSPAN_UNROLL(4)
    for (int v = 0; v < V; v++) total[r][v] = splat(0), prefetch(c, r * c_stride + v * kLanes);
  }
  const auto read = [&](const float* p, int v) {
    return Ragged && v == V - 1 ? load(p + v * kLanes, last_lanes) : load(p + v * kLanes);
  };
  const Index a_row = a.row, a_column = a.column, b_stride = b.stride;
  const float *a_at = a.data, *b_at = b.data;
  LONGSPAN_UNROLL(2)
  for (Index p = 0; p < k; p++, a_at += a_column, b_at += b_stride) {
    Vec row[V];
    LONGSPAN_UNROLL(4)
    for (int v = 0; v < V; v++) row[v] = read(b_at, v);
    LONGSPAN_UNROLL(8)
    for (int r = 0; r < R; r++) {
      const Vec factor = splat(a_at[r * a_row]);
      LONGSPAN_UNROLL(4)
      for (int v = 0; v < V; v++) total[r][v] = fma(factor, row[v], total[r][v]);
    }
  }
  const Rows extra = addend;
  LONGSPAN_UNROLL(8)
  for (int r = 0; r < R; r++) {
    LONGSPAN_UNROLL(4)
    for (int v = 0; v < V; v++) {
      const Vec value = extra.data ? total[r][v] + read(extra.data + r * extra.stride, v) : total[r][v];
      float* to = c + r * c_stride + v * kLanes;
      Ragged && v == V - 1 ? store(to, value, last_lanes) : store(to, value);
    }
  }
}

using Tile = void (*)(Index, const Matrix&, const Rows&, float*, Index, const Rows&, int);

// Indexed by [vectors - 1][ragged][rows - 1], flattened.
template <std::size_t... I>
constexpr std::array<Tile, sizeof...(I)> tiles(std::index_sequence<I...>) {
  return {tile<std::min<int>(I % kMostRows + 1, tile_rows(I / (2 * kMostRows) + 1)), I / (2 * kMostRows) + 1,
               I / kMostRows % 2 == 1>...};
}
constexpr auto kTiles = tiles(std::make_index_sequence<kTileVectors * 2 * kMostRows>());

}  // namespace

void multiply(Index m, Index n, Index k, Matrix a, Rows b, float* c, Index c_stride, Rows addend) {
  for (Index j = 0; j < n; j += kTileColumns) {
    const int columns = static_cast<int>(std::min<Index>(kTileColumns, n - j));
    const int vectors = (columns + kLanes - 1) / kLanes, last_lanes = columns - (vectors - 1) * kLanes;
    const Tile* by_rows = &kTiles[((vectors - 1) * 2 + (last_lanes < kLanes)) * kMostRows];
    const Index step = tile_rows(vectors);
    for (Index i = 0; i < m; i += step) {
      const Rows extra{addend.data ? addend.data + i * addend.stride + j : nullptr, addend.stride};
      by_rows[std::min(step, m - i) - 1](k, a.from(i, 0), {b.data + j, b.stride}, c + i * c_stride + j, c_stride, extra,
                                         last_lanes);
    }
  }
}

void transpose(Index rows, Index columns, Rows from, float* to, Index to_stride) {
  along(rows, [&](Index i, int height) {
    along(columns, [&](Index j, int width) {
      Vec block[kLanes];
      LONGSPAN_UNROLL(16)
      for (int r = 0; r < kLanes; r++) block[r] = r < height ? load(from.data + (i + r) * from.stride + j, width) : splat(0);
      transpose(block);
      LONGSPAN_UNROLL(16)
      for (int r = 0; r < kLanes; r++) {
        if (r < width) store(to + (j + r) * to_stride + i, block[r], height);
      }
    });
  });
}

}  // namespace longspan
