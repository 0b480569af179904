// LISA's histogram attention. Histograms and weights exist for one run of tokens at a time, and only in cache.
#include "core/args.h"
#include "core/threads.h"
#include "core/tile.h"
#include "core/vector_math.h"

namespace longspan {
namespace {

constexpr Index kRun = 48;          // tokens whose weights meet the values in one product
constexpr Index kSpan = 10 * kRun;  // slots in one task of the forward pass
constexpr float kFaded = 1e-20f;    // a smaller count is dropped, before it turns into a slow subnormal number
constexpr float kUnsafeTotal = 1e-15f;

// Consecutive real slots.
struct Run {
  Index slot, size;
};

// A query's unnormalised factor for each codeword, and one over its sum under the histogram.
struct Factors {
  const float* row;
  float inverse;
};

struct Histograms {
  explicit Histograms(const Args& args)
      : batch(args.size("batch")),
        length(args.size("length")),
        size(args.size("size")),
        books(args.size("bookCount")),
        words(args.size("codewords")),
        dim(args.size("dim")),
        width(count({books, words})),
        ids(args.indices("ids", {batch, length}, size)),
        codes(args.indices("codes", {size, books}, words)),
        shares(args.flag("soft") ? args.floats("shares", {size, width}) : nullptr),
        scores(args.floats("scores", {width, words})),
        values(args.floats("values", {width, dim})),
        initial(args.optional_floats("initial", {batch, width})),
        causal(args.flag("causal")),
        keep(static_cast<float>(std::exp(-args.number("decay")))),
        table(width * words),
        numbers(words) {
    require(books > 0 && words > 0 && words <= 65536, "there must be a book, of 1 to 65536 codewords");
    std::int32_t signs = 0;
    for (Index i = 0; i < size * books; i++) signs |= codes[i];
    require(signs >= 0, "a code is negative");
    for (Index w = 0; w < words; w++) numbers[w] = static_cast<float>(w);
    parallel_rows(width, 2 * words, [&](Index i) { exponentiate(scores + i * words, nullptr, table + i * words); });
  }

  // e = exp(score - the largest score), among the codewords that `counts` holds if it is given.
  void exponentiate(const float* score, const float* counts, float* e) const {
    Vec top = splat(-kInfinity);
    along(words, [&](Index w, int lanes) {
      top = max(top, select(counts ? splat(0) < load(counts + w, lanes) : first(lanes), load(score + w, lanes), top));
    });
    const Vec peak = splat(largest(top));
    along(words, [&](Index w, int lanes) { store(e + w, exp(min(splat(80), load(score + w, lanes) - peak)), lanes); });
  }

  // The table serves unless the query's best codewords are absent and the rest underflow. Then `spare` gets a new row.
  Factors factors(Index b, Index code, const float* counts, float* spare) const {
    const Index at = (b * words + code) * words;
    const float total = dot(counts, table + at, words);
    if (total > kUnsafeTotal) return {table + at, 1 / total};
    exponentiate(scores + at, counts, spare);
    const float exact = dot(counts, spare, words);
    return {spare, exact == 0 ? 0 : 1 / exact};
  }

  void weigh(const float* counts, Factors f, float* weights) const {
    along(words, [&](Index w, int lanes) {
      store(weights + w, load(counts + w, lanes) * load(f.row + w, lanes) * splat(f.inverse), lanes);
    });
  }

  Index code(Index slot, Index b) const { return codes[ids[slot] * books + b]; }

  // One book's histogram after a real slot, from the one before it.
  void advance(Index slot, Index b, const float* from, float* to) const {
    const Vec chosen = splat(static_cast<float>(code(slot, b))), kept = splat(keep);
    const float* share = shares ? shares + ids[slot] * width + b * words : nullptr;
    along(words, [&](Index w, int lanes) {
      const Vec added = share ? load(share + w, lanes) : select(load(numbers + w, lanes) == chosen, splat(1), splat(0));
      const Vec counts = fma(load(from + w, lanes), kept, added);
      store(to + w, select(counts < splat(kFaded), splat(0), counts), lanes);
    });
  }

  void start(Index sequence, Index offset, Index n, float* counts) const {
    initial ? copy(counts, initial + sequence * width + offset, n) : fill(counts, n);
  }

  std::vector<Run> runs(Index begin, Index end) const {
    std::vector<Run> found;
    for (Index slot = begin; slot < end; slot++) {
      if (ids[slot] < 0) continue;
      if (slot > begin && ids[slot - 1] >= 0 && found.back().size < kRun) found.back().size++;
      else found.push_back({slot, 1});
    }
    return found;
  }

  const Index batch, length, size, books, words, dim, width;
  const std::int32_t *ids, *codes;
  const float *shares, *scores, *values, *initial;
  const bool causal;
  const float keep;
  const Scratch table, numbers;
};

// `counts` is the histogram before `begin` if causal, and else that of the whole sequence.
void attend_by_token(const Histograms& h, Index begin, Index end, float* counts, float* out) {
  const Index stride = h.width + 16;  // rows a power of two apart would share cache sets
  const Scratch weights(kRun * stride), spare(h.words);
  for (const Run run : h.runs(begin, end)) {
    for (Index i = 0; i < run.size; i++) {
      for (Index b = 0; b < h.books; b++) {
        float* book = counts + b * h.words;
        if (h.causal) h.advance(run.slot + i, b, book, book);
        h.weigh(book, h.factors(b, h.code(run.slot + i, b), book, spare), weights + i * stride + b * h.words);
      }
    }
    for (Index k = 0; k < h.width; k += 128) {
      float* to = out + run.slot * h.dim;
      multiply(run.size, h.dim, std::min<Index>(128, h.width - k), {weights + k, stride}, {h.values + k * h.dim, h.dim}, to,
               h.dim, k > 0 ? Rows{to, h.dim} : Rows{});
    }
  }
}

// Under one histogram, tokens with the same codeword get the same answer from a book, so each is worked out once.
void attend_by_codeword(const Histograms& h, Index begin, Index end, const float* counts, float* out) {
  const Scratch answers(h.width * h.dim), weights(h.words * h.words), spare(h.words);
  for (Index b = 0; b < h.books; b++) {
    const float* book = counts + b * h.words;
    for (Index w = 0; w < h.words; w++) h.weigh(book, h.factors(b, w, book, spare), weights + w * h.words);
    const Index at = b * h.words * h.dim;
    multiply(h.words, h.dim, h.words, {weights, h.words}, {h.values + at, h.dim}, answers + at, h.dim);
  }
  for (Index slot = begin; slot < end; slot++) {
    if (h.ids[slot] < 0) continue;
    const std::int32_t* codes = h.codes + h.ids[slot] * h.books;
    along(h.dim, [&](Index d, int lanes) {
      Vec total = splat(0);
      for (Index b = 0; b < h.books; b++) total = total + load(answers + (b * h.words + codes[b]) * h.dim + d, lanes);
      store(out + slot * h.dim + d, total, lanes);
    });
  }
}

// The backward pass of one book. Books share no gradient, so they need no locks and sum in a fixed order.
class BookGradient {
 public:
  BookGradient(const Histograms& h, Index b, const float* d_out, float ceiling, float* d_shares, float* d_scores, float* d_values)
      : h_(h), b_(b), words_(h.words), ceiling_(ceiling), d_out_(d_out), d_shares_(d_shares),
        d_scores_(d_scores + b * words_ * words_), d_values_(d_values + b * words_ * h.dim),
        value_columns_(h.dim * words_), counts_(kRun * words_), weights_(kRun * words_), d_weights_(kRun * words_),
        d_counts_(words_), spare_(words_) {
    fill(d_scores_, words_ * words_), fill(d_values_, words_ * h.dim);
    transpose(words_, h.dim, {h.values + b * words_ * h.dim, h.dim}, value_columns_, words_);
  }

  void add_sequence(Index sequence) {
    const std::vector<Run> runs = h_.runs(sequence * h_.length, (sequence + 1) * h_.length);
    const Index n = static_cast<Index>(runs.size());
    const Scratch starts((n + 1) * words_);
    float* whole = starts + n * words_;
    h_.start(sequence, b_ * words_, words_, whole);
    for (Index r = 0; r < n; r++) {
      copy(starts + r * words_, whole, words_);
      if (h_.causal && r == n - 1) break;
      for (Index i = 0; i < runs[r].size; i++) h_.advance(runs[r].slot + i, b_, whole, whole);
    }
    fill(d_counts_, words_);
    for (Index r = n - 1; r >= 0; r--) add_run(runs[r], h_.causal ? starts + r * words_ : whole);
    if (h_.causal) return;
    for (const Run run : runs) {
      for (Index i = 0; i < run.size; i++) add_share(run.slot + i);
    }
  }

 private:
  void add_share(Index slot) {
    if (d_shares_) add_scaled(d_shares_ + h_.ids[slot] * h_.width + b_ * words_, d_counts_, 1, words_);
  }

  void add_run(Run run, const float* start) {
    const Index dim = h_.dim, words = words_;
    const float* d_out = d_out_ + run.slot * dim;
    for (Index i = 0; h_.causal && i < run.size; i++) {
      if (d_shares_) for (Index w = 0; w < words; w += 16) prefetch(d_shares_, h_.ids[run.slot + i] * h_.width + b_ * words + w);
      h_.advance(run.slot + i, b_, i > 0 ? counts_ + (i - 1) * words : start, counts_ + i * words);
    }
    multiply(run.size, words, dim, {d_out, dim}, {value_columns_, words}, d_weights_, words);
    for (Index i = run.size - 1; i >= 0; i--) {
      const Index code = h_.code(run.slot + i, b_);
      const float *counts = h_.causal ? counts_ + i * words : start, *d_weights = d_weights_ + i * words;
      float *weights = weights_ + i * words, *d_scores = d_scores_ + code * words, *d_counts = d_counts_;
      const Factors f = h_.factors(b_, code, counts, spare_);
      h_.weigh(counts, f, weights);
      const Vec mean = splat(dot(weights, d_weights, words)), kept = splat(h_.keep), ceiling = splat(ceiling_);
      along(words, [&](Index w, int lanes) {
        const Vec excess = load(d_weights + w, lanes) - mean, ratio = min(ceiling, load(f.row + w, lanes) * splat(f.inverse));
        store(d_scores + w, fma(load(weights + w, lanes), excess, load(d_scores + w, lanes)), lanes);
        store(d_counts + w, fma(load(d_counts + w, lanes), kept, ratio * excess), lanes);
      });
      if (h_.causal) add_share(run.slot + i);
    }
    multiply_add(words, dim, run.size, {weights_, 1, words}, {d_out, dim}, d_values_, dim);
  }

  const Histograms& h_;
  const Index b_, words_;
  const float ceiling_;
  const float* d_out_;
  float *d_shares_, *d_scores_, *d_values_;
  const Scratch value_columns_, counts_, weights_, d_weights_, d_counts_, spare_;
};

}  // namespace

LONGSPAN_KERNEL(lisaAttention) {
  const Histograms h(args);
  float *out = args.floats("out", {h.batch, h.length, h.dim}), *last = args.floats("last", {h.batch, h.width});
  const Index span = h.causal ? kSpan : std::max(kSpan, 16 * h.words), spans = ceil_div(h.length, span);

  // Counting is cheap beside the product, so it runs ahead to give each span its starting histogram.
  const Scratch starts(count({h.batch, spans, h.width}));
  parallel_rows(h.batch, h.length * h.width / kLanes, [&](Index sequence) {
    float* counts = last + sequence * h.width;
    h.start(sequence, 0, h.width, counts);
    for (Index i = 0, slot = sequence * h.length; i < h.length; i++, slot++) {
      if (i % span == 0) copy(starts + (sequence * spans + i / span) * h.width, counts, h.width);
      if (h.ids[slot] < 0) continue;
      for (Index b = 0; b < h.books; b++) {
        float* book = counts + b * h.words;
        if (h.keep == 1 && !h.shares) book[h.code(slot, b)]++;
        else h.advance(slot, b, book, book);
      }
    }
  });

  parallel_rows(h.batch * spans, std::min(span, h.length) * h.width * ceil_div(h.dim, kLanes), [&](Index task) {
    const Index sequence = task / spans, begin = sequence * h.length + task % spans * span;
    const Index end = std::min(begin + span, (sequence + 1) * h.length);
    for (Index slot = begin; slot < end; slot++) {
      if (h.ids[slot] < 0) fill(out + slot * h.dim, h.dim);
    }
    float* counts = h.causal ? starts + task * h.width : last + sequence * h.width;
    if (!h.causal && end - begin > h.words) attend_by_codeword(h, begin, end, counts, out);
    else attend_by_token(h, begin, end, counts, out);
  });
}

LONGSPAN_KERNEL(lisaAttentionGrad) {
  const Histograms h(args);
  const float* d_out = args.floats("dOut", {h.batch, h.length, h.dim});
  float* d_shares = args.optional_floats("dShares", {h.size, h.width});
  float *d_scores = args.floats("dScores", {h.width, h.words}), *d_values = args.floats("dValues", {h.width, h.dim});
  const float ceiling = args.real("ceiling");
  if (d_shares) parallel_rows(h.size, h.width, [&](Index i) { fill(d_shares + i * h.width, h.width); });
  parallel_rows(h.books, h.batch * h.length * h.words * ceil_div(h.dim, kLanes), [&](Index b) {
    BookGradient book(h, b, d_out, ceiling, d_shares, d_scores, d_values);
    for (Index sequence = 0; sequence < h.batch; sequence++) book.add_sequence(sequence);
  });
}

}  // namespace longspan
