// LISA's residual quantiser. A block of rows goes through all the books while its residuals are in cache.
#include "core/args.h"
#include "core/gemm.h"
#include "core/threads.h"
#include "core/vector_math.h"

namespace longspan {
namespace {

constexpr Index kBlock = 48;      // whole vectors, and whole register tiles of either height
constexpr Index kGradBlock = 96;  // deeper, because each block adds to gradients as large as the books

void softmax(const float* logits, float* p, Index n) {
  Vec top = splat(-kInfinity), total = splat(0);
  along(n, [&](Index w, int lanes) { top = max(top, select(first(lanes), load(logits + w, lanes), top)); });
  const Vec peak = splat(largest(top));
  along(n, [&](Index w, int lanes) {
    // Shares too small to matter become 0, which keeps slow subnormal numbers out of the products.
    const Vec gap = load(logits + w, lanes) - peak;
    const Vec e = select(first(lanes), select(gap < splat(-40), splat(0), exp(gap)), splat(0));
    store(p + w, e, lanes), total = total + e;
  });
  set_scaled(p, p, 1 / sum(total), n);
}

struct Quantizer {
  explicit Quantizer(const Args& args)
      : rows(args.size("rows")),
        dim(args.size("dim")),
        books(args.size("bookCount")),
        words(args.size("codewords")),
        width(count({books, words})),
        x(args.floats("x", {rows, dim})),
        codewords(args.floats("books", {books, words, dim})),
        selectors(args.floats("selectors", {books, words, dim})),
        soft(args.flag("soft")),
        selector_columns(width * dim) {
    require(books > 0 && words > 0 && words <= 65536, "there must be a book, of 1 to 65536 codewords");
    flip(selectors, selector_columns);
  }

  // [books, words, dim] to [books, dim, words]
  void flip(const float* from, float* to) const {
    parallel_rows(books, words * dim, [&](Index b) { transpose(words, dim, {from + at(b), dim}, to + at(b), words); });
  }

  Index at(Index book, Index word = 0) const { return (book * words + word) * dim; }

  void score(Index n, Index b, const float* residual, float* logits) const {
    multiply(n, words, dim, {residual, dim}, {selector_columns + at(b), words}, logits, words);
  }

  // to [n, dim] += sign * what book b gave each row. `codes` and `shares` start at the first of these rows.
  void add_chosen(Index n, Index b, const std::int32_t* codes, const float* shares, float sign, float* to) const {
    if (!soft) {
      for (Index i = 0; i < n; i++) add_scaled(to + i * dim, codewords + at(b, codes[i * books + b]), sign, dim);
      return;
    }
    const Scratch mixed(n * dim);
    multiply(n, dim, words, {shares + b * words, width}, {codewords + at(b), dim}, mixed, dim);
    add_scaled(to, mixed, sign, n * dim);
  }

  const Index rows, dim, books, words, width;
  const float *x, *codewords, *selectors;
  const bool soft;
  const Scratch selector_columns;
};

// The first largest of each row. With the rows across the lanes, no step has to reduce a vector.
void choose(Index n, Index words, const float* logits, float* columns, std::int32_t* codes, Index stride) {
  transpose(n, words, {logits, words}, columns, kBlock);
  along(n, [&](Index i, int lanes) {
    Vec best = splat(-kInfinity), index = splat(0);
    for (Index w = 0; w < words; w++) {
      const Vec value = load(columns + w * kBlock + i, lanes);
      index = select(best < value, splat(static_cast<float>(w)), index);
      best = max(value, best);
    }
    float chosen[kLanes];
    store(chosen, index);
    for (int lane = 0; lane < lanes; lane++) codes[(i + lane) * stride] = static_cast<std::int32_t>(chosen[lane]);
  });
}

}  // namespace

LONGSPAN_KERNEL(lisaQuantize) {
  const Quantizer q(args);
  std::int32_t* all_codes = args.ints("codes", {q.rows, q.books});
  float* all_shares = args.optional_floats("shares", {q.rows, q.width});
  float* all_vectors = args.optional_floats("vectors", {q.rows, q.dim});
  require(all_shares || !q.soft, "soft codes need their shares");
  parallel_ranges(ceil_div(q.rows, kBlock), kBlock * q.width * ceil_div(q.dim, kLanes), [&](Index begin, Index end) {
    const Scratch residual(kBlock * q.dim), logits(kBlock * q.words), columns(kBlock * q.words);
    for (Index top = begin * kBlock; top < std::min(q.rows, end * kBlock); top += kBlock) {
      const Index n = std::min(kBlock, q.rows - top);
      std::int32_t* codes = all_codes + top * q.books;
      float* shares = all_shares ? all_shares + top * q.width : nullptr;
      float* vectors = all_vectors ? all_vectors + top * q.dim : nullptr;
      copy(residual, q.x + top * q.dim, n * q.dim);
      if (shares && !q.soft) fill(shares, n * q.width);
      if (vectors) fill(vectors, n * q.dim);
      for (Index b = 0; b < q.books; b++) {
        q.score(n, b, residual, logits);
        choose(n, q.words, logits, columns, codes + b, q.books);
        for (Index i = 0; shares && i < n; i++) {
          float* row = shares + i * q.width + b * q.words;
          if (q.soft) softmax(logits + i * q.words, row, q.words);
          else row[codes[i * q.books + b]] = 1;
        }
        if (b + 1 < q.books) q.add_chosen(n, b, codes, shares, -1, residual);
        if (vectors) q.add_chosen(n, b, codes, shares, 1, vectors);
      }
    }
  });
}

// Walks the books backwards, putting each one's part back into the residual. A chosen codeword joins the vector and
// leaves the residual, so its gradient is dVectors - dResidual.
LONGSPAN_KERNEL(lisaQuantizeGrad) {
  const Quantizer q(args);
  const Index dim = q.dim, words = q.words, size = q.width * dim;
  const std::int32_t* all_codes = args.indices("codes", {q.rows, q.books}, words);
  require(std::find(all_codes, all_codes + q.rows * q.books, -1) == all_codes + q.rows * q.books, "a code is negative");
  const float *all_shares = args.floats("shares", {q.rows, q.width}), *d_shares = args.floats("dShares", {q.rows, q.width});
  const float *vectors = args.floats("vectors", {q.rows, dim}), *d_vectors = args.floats("dVectors", {q.rows, dim});
  float* dx = args.floats("dx", {q.rows, dim});
  float *d_books = args.floats("dBooks", {q.width, dim}), *d_selectors = args.floats("dSelectors", {q.width, dim});

  const Index pieces = std::min<Index>(thread_count(), piece_count(ceil_div(q.rows, kGradBlock), size));
  const Scratch codeword_columns(size), book_parts(pieces * size), selector_parts(pieces * size);
  q.flip(q.codewords, codeword_columns);
  parallel_for(pieces, [&](Index piece) {
    const Scratch residual(kGradBlock * dim), d_chosen(kGradBlock * dim), p(kGradBlock * words), d_logits(kGradBlock * words);
    float *book_part = book_parts + piece * size, *selector_part = selector_parts + piece * size;
    fill(book_part, size), fill(selector_part, size);
    const Index end = q.rows * (piece + 1) / pieces;
    for (Index top = q.rows * piece / pieces; top < end; top += kGradBlock) {
      const Index n = std::min(kGradBlock, end - top);
      const std::int32_t* codes = all_codes + top * q.books;
      const float* shares = all_shares + top * q.width;
      float* d_residual = dx + top * dim;
      copy(residual, q.x + top * dim, n * dim), add_scaled(residual, vectors + top * dim, -1, n * dim);
      fill(d_residual, n * dim);
      for (Index b = q.books - 1; b >= 0; b--) {
        q.add_chosen(n, b, codes, shares, 1, residual);
        copy(d_chosen, d_vectors + top * dim, n * dim), add_scaled(d_chosen, d_residual, -1, n * dim);
        if (q.soft) multiply_add(words, dim, n, {shares + b * words, 1, q.width}, {d_chosen, dim}, book_part + q.at(b), dim);
        else for (Index i = 0; i < n; i++) add_scaled(book_part + q.at(b, codes[i * q.books + b]), d_chosen + i * dim, 1, dim);

        multiply(n, words, dim, {d_chosen, dim}, {codeword_columns + q.at(b), words}, d_logits, words,
                 {d_shares + top * q.width + b * words, q.width});
        if (!q.soft) q.score(n, b, residual, p);
        for (Index i = 0; i < n; i++) {
          if (!q.soft) softmax(p + i * words, p + i * words, words);
          const float* row = q.soft ? shares + i * q.width + b * words : p + i * words;
          float* d = d_logits + i * words;
          const Vec mean = splat(dot(row, d, words));
          along(words, [&](Index w, int lanes) { store(d + w, load(row + w, lanes) * (load(d + w, lanes) - mean), lanes); });
        }
        multiply_add(words, dim, n, {d_logits, 1, words}, {residual, dim}, selector_part + q.at(b), dim);
        multiply_add(n, dim, words, {d_logits, words}, {q.selectors + q.at(b), dim}, d_residual, dim);
      }
    }
  });
  sum_rows(pieces, size, book_parts, d_books);
  sum_rows(pieces, size, selector_parts, d_selectors);
}

}  // namespace longspan
