#include "core/gemm.h"

#include "core/args.h"
#include "core/threads.h"
#include "core/vector_math.h"

namespace longspan {
namespace {

constexpr Index kDepth = 256;                  // a strip of a, this deep, stays in the first-level cache
constexpr Index kWidth = 8 * kTileColumns;     // a packed block of b, kDepth by this, stays in the second
constexpr Index kStrip = 6;                    // rows of one register tile
constexpr Index kPackedRows = 8 * kStrip;
constexpr Index kFewRows = 12;                 // up to here, packing b costs more than it saves
constexpr Index kSeveralRows = 24;             // the same for a b that is contiguous along a k of at least kDepth

// Copies b [k, n] into panels of kTileColumns columns, each contiguous.
void pack(Index k, Index n, Matrix b, float* panels) {
  for (Index j = 0; j < n; j += kTileColumns) {
    const Index columns = std::min<Index>(kTileColumns, n - j);
    if (b.column != 1) transpose(columns, k, {b.at(0, j), b.column}, panels + j * k, kTileColumns);
    else for (Index p = 0; p < k; p++) copy(panels + j * k + p * kTileColumns, b.at(p, j), columns);
  }
}

// One thread's share: c [m, n] with n <= kWidth.
void block(Index m, Index n, Index k, Matrix a, Matrix b, const float* bias, float* c, Index c_stride) {
  const Scratch panels(kDepth * kWidth), packed(kDepth * kPackedRows);
  const Index step = ceil_div(k, ceil_div(k, kDepth));
  for (Index p = 0; p < k; p += step) {
    const Index depth = std::min(step, k - p);
    pack(depth, n, b.from(p, 0), panels);
    for (Index top = 0; top < m; top += kPackedRows) {
      const Index rows = std::min(kPackedRows, m - top);
      Matrix part = a.from(top, p);
      if (a.column != 1) {  // a long stride between steps of k would keep evicting itself from the cache
        for (Index q = 0; q < depth; q++) copy(packed + q * kPackedRows, part.at(0, q), rows);
        part = {packed, 1, kPackedRows};
      }
      for (Index i = 0; i < rows; i += kStrip) {
        for (Index j = 0; j < n; j += kTileColumns) {
          float* to = c + (top + i) * c_stride + j;
          const Rows addend = p > 0 ? Rows{to, c_stride} : Rows{bias ? bias + j : nullptr, 0};
          multiply(std::min(kStrip, rows - i), std::min<Index>(kTileColumns, n - j), depth, part.from(i, 0),
                   {panels + j * depth, kTileColumns}, to, c_stride, addend);
        }
      }
    }
  }
}

// What to fetch of each column of b while a product runs: from `offset` floats on, and `pace` more at each step.
struct Ahead {
  Index offset, pace;
};

// R rows of a against C columns of b, `gap` apart, all contiguous along k. Decoding lives here, bound by the speed of
// memory, which is best when it serves a few long streams.
template <int R, int C>
void dots(Index k, Matrix a, Matrix b, Index gap, const float* bias, float* c, Index c_stride, Ahead ahead) {
  Vec total[R][C];
  LONGSPAN_UNROLL(6)
  for (int r = 0; r < R; r++) {
    LONGSPAN_UNROLL(4)
    for (int j = 0; j < C; j++) total[r][j] = splat(0);
  }
  along(k, [&](Index p, int lanes) {
    Vec weights[C];
    LONGSPAN_UNROLL(4)
    for (int j = 0; j < C; j++) {
      const float* column = b.data + j * gap * b.column;
      prefetch(column, ahead.offset);
      weights[j] = load(column + p, lanes);
    }
    ahead.offset += ahead.pace;
    LONGSPAN_UNROLL(6)
    for (int r = 0; r < R; r++) {
      const Vec inputs = load(a.data + r * a.row + p, lanes);
      LONGSPAN_UNROLL(4)
      for (int j = 0; j < C; j++) total[r][j] = fma(inputs, weights[j], total[r][j]);
    }
  });
  LONGSPAN_UNROLL(6)
  for (int r = 0; r < R; r++) {
    LONGSPAN_UNROLL(4)
    for (int j = 0; j < C; j++) c[r * c_stride + j * gap] = sum(total[r][j]) + (bias ? bias[j * gap] : 0);
  }
}

template <int C>
void dot_columns(Index m, Index k, Matrix a, Matrix b, Index gap, const float* bias, float* c, Index c_stride) {
  constexpr decltype(&dots<1, C>) by_rows[kStrip] = {dots<1, C>, dots<2, C>, dots<3, C>, dots<4, C>, dots<5, C>, dots<6, C>};
  // Later passes find these columns in the cache. Lest memory stand idle, each pass fetches a share of the next ones.
  const Index passes = ceil_div(m, kStrip);
  const Index lead = 256 + (passes > 1 ? b.column : 0);
  for (Index pass = 0, i = 0; pass < passes; pass++) {
    const Index rows = (m - i) / (passes - pass);
    const Ahead ahead{lead + k * pass / passes, ceil_div(kLanes, passes)};
    by_rows[rows - 1](k, a.from(i, 0), b, gap, bias, c + i * c_stride, c_stride, ahead);
    i += rows;
  }
}

// Reads b once, in the order it is stored.
void few_rows(Index m, Index n, Index k, Matrix a, Matrix b, const float* bias, float* c) {
  const Index vectors = ceil_div(n, kLanes), pieces = std::min<Index>(thread_count(), piece_count(vectors, kLanes * k));
  parallel_for(pieces, [&](Index piece) {
    const Index begin = vectors * piece / pieces * kLanes, end = std::min(n, vectors * (piece + 1) / pieces * kLanes);
    const auto bias_from = [&](Index column) { return bias ? bias + column : nullptr; };
    if (b.column == 1) {
      for (Index p = 0; p < k; p += 16) {
        multiply(m, end - begin, std::min<Index>(16, k - p), a.from(0, p), {b.at(p, begin), b.row}, c + begin, n,
                 p > 0 ? Rows{c + begin, n} : Rows{bias_from(begin), 0});
      }
      return;
    }
    constexpr int C = kTileVectors;
    const Index gap = (end - begin) / C;
    for (Index j = begin; j < begin + gap; j++) dot_columns<C>(m, k, a, b.from(0, j), gap, bias_from(j), c + j, n);
    for (Index j = begin + C * gap; j < end; j++) dot_columns<1>(m, k, a, b.from(0, j), 0, bias_from(j), c + j, n);
  });
  if (b.column != 1 && pieces > 1) expect_next(b.data, n * k, pieces * kTileVectors);
}

}  // namespace

void gemm(Index m, Index n, Index k, Matrix a, Matrix b, const float* bias, float* c) {
  if (m == 0 || n == 0) return;
  if (k == 0) {
    for (Index i = 0; i < m; i++) bias ? copy(c + i * n, bias, n) : fill(c + i * n, n);
    return;
  }
  const Index most_rows = b.column != 1 && k >= kDepth ? kSeveralRows : kFewRows;
  if (m <= most_rows && a.column == 1) return few_rows(m, n, k, a, b, bias, c);

  const Index pieces = piece_count(m * n, ceil_div(k, kLanes));
  if (pieces > 1 && n <= kWidth && k >= 4 * std::max(m, n) && k >= pieces * kDepth / 4) {
    // A weight gradient: a small result summed over many rows. Each piece sums its own rows.
    const Scratch partial(pieces * m * n);
    parallel_for(pieces, [&](Index piece) {
      const Index begin = k * piece / pieces, end = k * (piece + 1) / pieces;
      block(m, n, end - begin, a.from(0, begin), b.from(begin, 0), piece ? nullptr : bias, partial + piece * m * n, n);
    });
    return sum_rows(pieces, m * n, partial, c);
  }

  // Each cut across the rows packs b again, so columns are cut first and rows no finer than pays.
  const Index least = std::min<Index>(pieces, thread_count());
  const Index most_down = std::max<Index>(1, m / 256);
  const Index width = round_up(ceil_div(n, std::max(ceil_div(n, kWidth), ceil_div(least, most_down))), kTileColumns);
  const Index across = ceil_div(n, width);
  const Index down = std::max(ceil_div(least, across), std::min(most_down, ceil_div(pieces, across)));
  const Index height = round_up(ceil_div(m, down), kStrip);
  parallel_for(ceil_div(m, height) * across, [&](Index task) {
    const Index i = task / across * height, j = task % across * width;
    block(std::min(height, m - i), std::min(width, n - j), k, a.from(i, 0), b.from(0, j), bias ? bias + j : nullptr,
          c + i * n + j, n);
  });
}

void sum_rows(Index rows, Index n, const float* x, float* total) {
  const Index pieces = piece_count(rows / 64, 64 * n);
  if (pieces > 1) {
    const Index stride = round_up(n, 16);  // threads must not share a cache line
    const Scratch partial(pieces * stride);
    parallel_for(pieces, [&](Index piece) {
      fill(partial + piece * stride, n);
      for (Index i = rows * piece / pieces; i < rows * (piece + 1) / pieces; i++) add_scaled(partial + piece * stride, x + i * n, 1, n);
    });
    fill(total, n);
    for (Index piece = 0; piece < pieces; piece++) add_scaled(total, partial + piece * stride, 1, n);
    return;
  }
  parallel_ranges(n, rows, [&](Index begin, Index end) {
    fill(total + begin, end - begin);
    for (Index i = 0; i < rows; i++) add_scaled(total + begin, x + i * n + begin, 1, end - begin);
  });
}

// out [batch, m, n] = a b + bias. A factor with a batch of 1 is shared.
LONGSPAN_KERNEL(matMul) {
  const Index m = args.size("m"), n = args.size("n"), k = args.size("k");
  const Index a_batch = args.size("aBatch"), b_batch = args.size("bBatch"), batch = a_batch == 1 ? b_batch : a_batch;
  require(b_batch == batch || b_batch == 1, "the batch sizes differ");
  const float *a = args.floats("a", {a_batch, m, k}), *b = args.floats("b", {b_batch, k, n});
  const float* bias = args.optional_floats("bias", {n});
  float* out = args.floats("out", {batch, m, n});
  const bool transpose_a = args.flag("transposeA"), transpose_b = args.flag("transposeB");
  const auto one = [&](Index i) {
    const float *left = a + (a_batch > 1 ? i * m * k : 0), *right = b + (b_batch > 1 ? i * k * n : 0);
    gemm(m, n, k, transpose_a ? Matrix{left, 1, m} : Matrix{left, k}, transpose_b ? Matrix{right, 1, k} : Matrix{right, n},
         bias, out + i * m * n);
  };
  if (batch >= thread_count()) parallel_rows(batch, m * n * ceil_div(k, kLanes), one);
  else for (Index i = 0; i < batch; i++) one(i);
}

}  // namespace longspan
