// HSTU's pointwise attention. The biases of a tile of queries are looked up once, and serve all heads.
#include "core/args.h"
#include "core/gemm.h"
#include "core/threads.h"
#include "core/vector_math.h"

namespace longspan {
namespace {

constexpr Index kRows = 24;
constexpr Index kGapClasses = 64;
constexpr float kHidden = -1e30f;

// As in src/data/gaps.ts.
inline Index gap_class(std::int32_t query, std::int32_t key) {
  if (query < 0 || key < 0) return 0;
  const std::int32_t gap = std::max(0, query - key);
  if (gap < 2) return gap + 1;
  const int octave = 31 - __builtin_clz(static_cast<unsigned>(gap));
  return 2 * octave + ((gap >> (octave - 1)) & 1) + 1;
}

struct Pointwise {
  explicit Pointwise(const Args& args)
      : batch(args.size("batch")),
        heads(args.size("heads")),
        queries(args.size("queries")),
        keys(args.size("keys")),
        dim(args.size("dim")),
        distances(args.size("distances")),
        window(args.size("window")),
        q(args.floats("q", {batch, heads, queries, dim})),
        k(args.floats("k", {batch, heads, keys, dim})),
        v(args.floats("v", {batch, heads, keys, dim})),
        bias(args.floats("bias", {distances + kGapClasses})),
        query_positions(args.ints("queryPositions", {batch, queries})),
        key_positions(args.ints("keyPositions", {batch, keys})),
        query_times(args.ints("queryTimes", {batch, queries})),
        key_times(args.ints("keyTimes", {batch, keys})) {
    require(distances > 0 && heads > 0 && dim > 0, "distances, heads and dim must be above 0");
  }

  Index query_at(Index sequence, Index head, Index row) const { return ((sequence * heads + head) * queries + row) * dim; }
  Index key_at(Index sequence, Index head) const { return (sequence * heads + head) * keys * dim; }

  // How many keys there are up to the last that one of these queries can see.
  Index reach(Index sequence, Index start, Index rows) const {
    const std::int32_t* own = query_positions + sequence * queries + start;
    const std::int32_t latest = *std::max_element(own, own + rows);
    const std::int32_t* positions = key_positions + sequence * keys;
    Index n = keys;
    while (n > 0 && (positions[n - 1] < 0 || positions[n - 1] > latest)) n--;
    return n;
  }

  // Calls pair(place in a tile of [rows, n], index of the distance's bias, index of the gap's) for each pair that is seen.
  template <class Pair>
  void each_pair(Index sequence, Index start, Index rows, Index n, Pair pair) const {
    const std::int32_t* positions = key_positions + sequence * keys;
    const std::int32_t* times = key_times + sequence * keys;
    for (Index i = 0; i < rows; i++) {
      const Index position = query_positions[sequence * queries + start + i];
      const std::int32_t time = query_times[sequence * queries + start + i];
      for (Index j = 0; j < n; j++) {
        const Index distance = position - positions[j];
        if (positions[j] < 0 || distance < 0 || distance >= window) continue;
        pair(i * n + j, std::min(distance, distances - 1), distances + gap_class(time, times[j]));
      }
    }
  }

  void look_up(Index sequence, Index start, Index rows, Index n, float* biases) const {
    fill(biases, rows * n, kHidden);
    each_pair(sequence, start, rows, n, [&](Index at, Index a, Index b) { biases[at] = bias[a] + bias[b]; });
  }

  // to [heads, dim, keys] = each head of one sequence of x, transposed.
  void turn(const float* x, Index sequence, float* to) const {
    const Index n = queries > 0 ? reach(sequence, 0, queries) : 0;
    for (Index head = 0; head < heads; head++) transpose(n, dim, {x + key_at(sequence, head), dim}, to + head * dim * keys, keys);
  }

  const Index batch, heads, queries, keys, dim, distances, window;
  const float *q, *k, *v, *bias;
  const std::int32_t *query_positions, *key_positions, *query_times, *key_times;
};

inline Mask is_hidden(Vec score) { return score < splat(kHidden / 2); }

}  // namespace

LONGSPAN_KERNEL(pointwiseAttention) {
  const Pointwise p(args);
  float* out = args.floats("out", {p.batch, p.heads, p.queries, p.dim});
  const Index dim = p.dim;
  // A small batch deals each sequence's tiles to several tasks.
  const Index parts = p.batch < thread_count() && p.queries > 4 * kRows ? thread_count() : 1;
  parallel_for(p.batch * parts, [&](Index task) {
    const Index sequence = task / parts;
    const Scratch turned(p.heads * dim * p.keys), biases(kRows * p.keys), scores(kRows * p.keys);
    p.turn(p.k, sequence, turned);
    for (Index start = task % parts * kRows; start < p.queries; start += parts * kRows) {
      const Index rows = std::min(kRows, p.queries - start);
      const Index n = p.reach(sequence, start, rows);
      p.look_up(sequence, start, rows, n, biases);
      for (Index head = 0; head < p.heads; head++) {
        const Index at = p.query_at(sequence, head, start);
        if (n == 0) {
          fill(out + at, rows * dim);
          continue;
        }
        multiply(rows, n, dim, {p.q + at, dim}, {turned + head * dim * p.keys, p.keys}, scores, n, {biases, n});
        along(rows * n, [&](Index j, int lanes) {
          const Vec score = load(scores + j, lanes);
          store(scores + j, select(is_hidden(score), splat(0), score * sigmoid(score)), lanes);
        });
        multiply(rows, dim, n, {scores, n}, {p.v + p.key_at(sequence, head), dim}, out + at, dim);
      }
    }
  });
}

// With s the scores and g = sigmoid(s):  ds = (dOut v^T) g (1 + s (1 - g)),  dq = ds k,  dk = ds^T q,  dv = (s g)^T dOut.
LONGSPAN_KERNEL(pointwiseAttentionGrad) {
  const Pointwise p(args);
  const Index dim = p.dim, width = p.distances + kGapClasses;
  const float* d_out = args.floats("dOut", {p.batch, p.heads, p.queries, dim});
  float* dq = args.floats("dq", {p.batch, p.heads, p.queries, dim});
  float* dk = args.floats("dk", {p.batch, p.heads, p.keys, dim});
  float* dv = args.floats("dv", {p.batch, p.heads, p.keys, dim});
  float* d_bias = args.floats("dBias", {width});
  const Scratch partial(count({p.batch, width}));
  parallel_for(p.batch, [&](Index sequence) {
    const Index all = p.heads * dim * p.keys, tile = kRows * p.keys;
    const Scratch turned_k(all), turned_v(all), biases(tile), d_biases(tile), weights(tile), d_scores(tile);
    float* own = partial + sequence * width;
    fill(own, width);
    fill(dk + sequence * all, all);
    fill(dv + sequence * all, all);
    p.turn(p.k, sequence, turned_k);
    p.turn(p.v, sequence, turned_v);
    for (Index start = 0; start < p.queries; start += kRows) {
      const Index rows = std::min(kRows, p.queries - start);
      const Index n = p.reach(sequence, start, rows);
      p.look_up(sequence, start, rows, n, biases);
      fill(d_biases, rows * n);
      for (Index head = 0; head < p.heads; head++) {
        const Index at = p.query_at(sequence, head, start), key = p.key_at(sequence, head), turned = head * dim * p.keys;
        if (n == 0) {
          fill(dq + at, rows * dim);
          continue;
        }
        multiply(rows, n, dim, {p.q + at, dim}, {turned_k + turned, p.keys}, weights, n, {biases, n});
        multiply(rows, n, dim, {d_out + at, dim}, {turned_v + turned, p.keys}, d_scores, n);
        along(rows * n, [&](Index j, int lanes) {
          const Vec given = load(weights + j, lanes);
          const Vec score = select(is_hidden(given), splat(0), given);
          const Vec gate = select(is_hidden(given), splat(0), sigmoid(score));
          const Vec d_score = load(d_scores + j, lanes) * gate * fma(score, splat(1) - gate, splat(1));
          store(weights + j, score * gate, lanes);
          store(d_scores + j, d_score, lanes);
          store(d_biases + j, load(d_biases + j, lanes) + d_score, lanes);
        });
        multiply(rows, dim, n, {d_scores, n}, {p.k + key, dim}, dq + at, dim);
        multiply_add(n, dim, rows, Matrix{d_scores, n}.transposed(), {p.q + at, dim}, dk + key, dim);
        multiply_add(n, dim, rows, Matrix{weights, n}.transposed(), {d_out + at, dim}, dv + key, dim);
      }
      p.each_pair(sequence, start, rows, n, [&](Index at, Index a, Index b) {
        own[a] += d_biases[at];
        own[b] += d_biases[at];
      });
    }
  });
  sum_rows(p.batch, width, partial, d_bias);
}

}  // namespace longspan
