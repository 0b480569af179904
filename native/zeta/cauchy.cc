// Attention over a few gathered keys of low dimension, one query at a time.
// A query's keys sit in slots: the mean token, then its neighbours, then its own chunk.
#include <vector>

#include "core/args.h"
#include "step/dropout.h"
#include "core/threads.h"
#include "core/vector_math.h"

namespace longspan {
namespace {

enum class Score { kCauchy, kNegativeEuclidean, kInverseEuclidean, kDot };

Score score_named(const std::string& name) {
  if (name == "cauchy") return Score::kCauchy;
  if (name == "negative-euclidean") return Score::kNegativeEuclidean;
  if (name == "inverse-euclidean") return Score::kInverseEuclidean;
  require(name == "dot", "the score is unknown");
  return Score::kDot;
}

struct Problem {
  explicit Problem(const Args& args)
      : batch(args.size("batch")),
        heads(args.size("heads")),
        key_heads(args.size("keyHeads")),
        queries(args.size("queries")),
        keys(args.size("keys")),
        dim(args.size("dim")),
        value_dim(args.size("valueDim")),
        neighbours(args.size("neighbours")),
        means(args.size("means")),
        first(args.size("first")),
        chunk(args.size("chunkSize")),
        slots(round_up(1 + neighbours + std::min(chunk, keys), kLanes)),
        causal(args.flag("causal")),
        score(score_named(args.text("score"))),
        gamma_squared(*args.floats("gammaSquared", {1})),
        epsilon(args.real("epsilon")),
        q(args.floats("q", {batch, heads, queries, dim})),
        k(args.floats("k", {batch, key_heads, keys, dim})),
        v(args.floats("v", {batch, key_heads, keys, value_dim})),
        mean_k(means ? args.floats("meanK", {batch, key_heads, means, dim}) : nullptr),
        mean_v(means ? args.floats("meanV", {batch, key_heads, means, value_dim}) : nullptr),
        indices(neighbours ? args.indices("indices", {batch, heads, queries, neighbours}, keys) : nullptr),
        lengths(args.indices("lengths", {batch}, keys + 1)),
        dropout(args),
        columns(dropout.active() ? 3 * slots : 0) {
    require(batch > 0 && key_heads > 0 && heads > 0 && heads % key_heads == 0,
            "there must be an example, and the heads must be a multiple of the key heads");
    require(means <= 1 || means == queries, "there must be one mean token, or one for each query");
    count({queries > 0, dim, slots});  // one query's keys
    for (Index j = 0; dropout.active() && j < slots; j++) {
      const Dropout::Key key = dropout.column(j);
      columns[j] = key.first, columns[slots + j] = key.second, columns[2 * slots + j] = key.offset;
    }
  }

  Index groups() const { return batch * key_heads; }
  Index sharing() const { return heads / key_heads; }
  Index cost() const { return slots * (value_dim / 8 + dim); }

  const Index batch, heads, key_heads, queries, keys, dim, value_dim, neighbours, means, first, chunk, slots;
  const bool causal;
  const Score score;
  const float gamma_squared, epsilon;
  const float *q, *k, *v, *mean_k, *mean_v;
  const std::int32_t *indices, *lengths;
  const Dropout dropout;
  std::vector<float> columns;
};

// The weights of one query after another, in one head.
class Query {
 public:
  Query(const Problem& p, Index head)
      : points(p.dim * p.slots), weights(p.slots), kept(p.slots), slopes(p.slots), ids(p.slots), values(p.slots),
        p_(p), head_(head), group_(head / p.sharing()), seen_(p.slots), zeros_(p.value_dim) {
    fill(points, p.dim * p.slots), fill(zeros_, p.value_dim);
    ids[0] = -1, values[0] = zeros_;
  }

  // Fills the slots of query i. Returns false if it is padding.
  bool gather(Index i) {
    const Problem& p = p_;
    const Index position = p.first + i, length = p.lengths[head_ / p.heads], base = 1 + p.neighbours;
    if (position >= length) return false;
    const Index from = p.chunk ? position / p.chunk * p.chunk : 0;
    const Index to = !p.chunk ? 0 : p.causal ? position + 1 : std::min(from + p.chunk, length);
    const float *k = p.k + group_ * p.keys * p.dim, *v = p.v + group_ * p.keys * p.value_dim;
    const auto put = [&](Index slot, const float* key, const float* value) {
      for (Index c = 0; c < p.dim; c++) points[c * p.slots + slot] = key[c];
      values[slot] = value, seen_[slot] = 1;
    };
    seen_[0] = 0;
    mean = p.means > 1 ? i : 0;
    if (p.means) put(0, p.mean_k + (group_ * p.means + mean) * p.dim, p.mean_v + (group_ * p.means + mean) * p.value_dim);
    for (Index j = 0; j < p.neighbours; j++) {
      const Index id = p.indices[(head_ * p.queries + i) * p.neighbours + j];
      if (id < 0 || (id >= from && id < to)) {
        ids[1 + j] = -1, values[1 + j] = zeros_, seen_[1 + j] = 0;
      } else {
        ids[1 + j] = id, put(1 + j, k + id * p.dim, v + id * p.value_dim);
        for (Index c = 0; c < p.value_dim; c += 16) prefetch(values[1 + j], c);
      }
    }
    // The slots of the chunk stay as the previous query left them.
    if (from != from_) from_ = to_ = from, fill(seen_ + base, p.slots - base);
    for (; to_ < to; to_++) ids[base + to_ - from] = to_, put(base + to_ - from, k + to_ * p.dim, v + to_ * p.value_dim);
    used = base + to - from;
    return true;
  }

  // Sets `weights`, `kept` and `slopes` for the query just gathered.
  void weigh(Index i) {
    const Problem& p = p_;
    const float* q = p.q + (head_ * p.queries + i) * p.dim;
    const Vec zero = splat(0), one = splat(1);
    const bool exponential = p.score == Score::kDot || p.score == Score::kNegativeEuclidean;
    Vec peak = splat(-1e38f), total = zero;
    for (Index j = 0; j < used; j += kLanes) {
      Vec measure = zero, weight, slope;
      for (Index c = 0; c < p.dim; c++) {
        const Vec key = load(points + c * p.slots + j), gap = splat(q[c]) - key;
        measure = p.score == Score::kDot ? fma(splat(q[c]), key, measure) : fma(gap, gap, measure);
      }
      if (exponential) {
        slope = splat(p.score == Score::kDot ? 1.0f : -1.0f), weight = slope * measure;
      } else if (p.score == Score::kCauchy) {
        weight = one / (measure + splat(p.gamma_squared)), slope = zero - weight;
      } else {
        const Vec distance = sqrt(measure + splat(p.epsilon * p.epsilon * p.epsilon * p.epsilon));
        weight = one / (distance + splat(p.epsilon)), slope = splat(-0.5f) * weight / distance;
      }
      const Mask seen = zero < load(seen_ + j);
      weight = select(seen, weight, splat(exponential ? -kInfinity : 0));
      store(weights + j, weight), store(slopes + j, select(seen, slope, zero));
      peak = max(weight, peak), total = total + weight;
    }
    if (exponential) {
      peak = splat(largest(peak)), total = zero;
      for (Index j = 0; j < used; j += kLanes) {
        const Vec weight = exp(load(weights + j) - peak);
        store(weights + j, weight), total = total + weight;
      }
    }
    const float z = sum(total);
    const Vec scale = splat(z == 0 ? 0 : 1 / z);
    const float* column = p.columns.data();
    const Dropout::Key row = p.dropout.active() ? p.dropout.row(head_ * p.queries + i) : Dropout::Key{};
    for (Index j = 0; j < used; j += kLanes) {
      Vec weight = load(weights + j) * scale;
      store(weights + j, weight);
      if (p.dropout.active()) {
        weight = weight * p.dropout.factor(row, load(column + j), load(column + p.slots + j), load(column + 2 * p.slots + j));
      }
      store(kept + j, weight);
    }
  }

  // out = the weighted sum of the values. The chunk goes first, while the neighbours' rows are on their way.
  void mix(float* out) const {
    Index c = 0;
    for (; c + 4 * kLanes <= p_.value_dim; c += 4 * kLanes) mix_columns<4>(c, out);
    for (; c + 2 * kLanes <= p_.value_dim; c += 2 * kLanes) mix_columns<2>(c, out);
    along(p_.value_dim - c, [&](Index offset, int lanes) {
      Vec total = splat(0);
      for (Index j = used; j-- > 0;) total = fma(splat(kept[j]), load(values[j] + c + offset, lanes), total);
      store(out + c + offset, total, lanes);
    });
  }

  const Scratch points;  // [dim, slots]: the keys
  const Scratch weights, kept;  // before and after dropout
  const Scratch slopes;  // the derivative of each log weight by the squared distance, or by the dot product
  std::vector<Index> ids;  // -1 for the mean token and for an empty slot
  std::vector<const float*> values;
  Index used = 0, mean = 0;

 private:
  template <int kVectors>
  void mix_columns(Index c, float* out) const {
    Vec totals[kVectors];
    for (Vec& total : totals) total = splat(0);
    for (Index j = used; j-- > 0;) {
      for (int n = 0; n < kVectors; n++) totals[n] = fma(splat(kept[j]), load(values[j] + c + n * kLanes), totals[n]);
    }
    for (int n = 0; n < kVectors; n++) store(out + c + n * kLanes, totals[n]);
  }

  const Problem& p_;
  const Index head_, group_;
  const Scratch seen_, zeros_;
  Index from_ = -1, to_ = -1;
};

// A gradient [groups, size] that `pieces` tasks of each group add to. All but the first have a copy of their own.
class Sums {
 public:
  Sums(float* target, Index groups, Index size, Index pieces)
      : target_(target), groups_(groups), size_(size), pieces_(pieces), copies_((pieces - 1) * groups * size + 1) {}

  float* zeroed(Index group, Index piece) const {
    float* part = (piece == 0 ? target_ : copies_ + (piece - 1) * groups_ * size_) + group * size_;
    fill(part, size_);
    return part;
  }

  void finish() const {
    const Index all = groups_ * size_;
    if (pieces_ == 1 || all == 0) return;
    parallel_ranges(all, pieces_, [&](Index begin, Index end) {
      for (Index piece = 1; piece < pieces_; piece++) add_scaled(target_ + begin, copies_ + (piece - 1) * all + begin, 1, end - begin);
    });
  }

 private:
  float* target_;
  const Index groups_, size_, pieces_;
  const Scratch copies_;
};

}  // namespace

LONGSPAN_KERNEL(cauchyAttention) {
  const Problem p(args);
  float* out = args.floats("out", {p.batch, p.heads, p.queries, p.value_dim});
  const Index heads = p.batch * p.heads, pieces = ceil_div(piece_count(heads * p.queries, p.cost()), heads);
  parallel_for(heads * pieces, [&](Index task) {
    const Index head = task / pieces, piece = task % pieces;
    Query query(p, head);
    for (Index i = p.queries * piece / pieces; i < p.queries * (piece + 1) / pieces; i++) {
      float* row = out + (head * p.queries + i) * p.value_dim;
      if (query.gather(i)) query.weigh(i), query.mix(row);
      else fill(row, p.value_dim);
    }
  });
}

// With w the weights and g = w * slope * dOut.(v - out), which for Cauchy is minus the c of the paper's appendix E:
//   dq = 2 sum g (q - k),  dk = -2 g (q - k),  dGammaSquared = sum g,  dv = w dOut.
LONGSPAN_KERNEL(cauchyAttentionGrad) {
  const Problem p(args);
  const Index groups = p.groups(), dim = p.dim, width = p.value_dim;
  constexpr Index kMostCopies = 8;
  const Index worth = piece_count(p.batch * p.heads * p.queries, p.cost());
  const Index pieces = std::min(kMostCopies, ceil_div(std::min<Index>(worth, thread_count()), groups));
  const float* d_out = args.floats("dOut", {p.batch, p.heads, p.queries, width});
  float* dq = args.floats("dq", {p.batch, p.heads, p.queries, dim});
  float* d_gamma = args.floats("dGammaSquared", {1});
  const auto sums = [&](const char* name, Index rows, Index size) {
    return Sums(rows ? args.floats(name, {groups, rows, size}) : nullptr, groups, rows * size, pieces);
  };
  const Sums dks = sums("dk", p.keys, dim), dvs = sums("dv", p.keys, width);
  const Sums d_mean_ks = sums("dMeanK", p.means, dim), d_mean_vs = sums("dMeanV", p.means, width);
  std::vector<double> gammas(groups * pieces);

  parallel_for(groups * pieces, [&](Index task) {
    const Index group = task / pieces, piece = task % pieces;
    float *dk = dks.zeroed(group, piece), *dv = dvs.zeroed(group, piece);
    float *d_mean_k = d_mean_ks.zeroed(group, piece), *d_mean_v = d_mean_vs.zeroed(group, piece);
    const Scratch g(p.slots), d_points(dim * p.slots);
    double gamma = 0;
    for (Index head = group * p.sharing(); head < (group + 1) * p.sharing(); head++) {
      Query query(p, head);
      for (Index i = p.queries * piece / pieces; i < p.queries * (piece + 1) / pieces; i++) {
        const Index row = head * p.queries + i;
        if (!query.gather(i)) {
          fill(dq + row * dim, dim);
          continue;
        }
        query.weigh(i);
        const Index padded = round_up(query.used, kLanes);
        const float* dy = d_out + row * width;
        fill(g, padded);
        for (Index j = query.used; j-- > 0;) {
          if (j == 0 ? !p.means : query.ids[j] < 0) continue;
          float* d_value = j == 0 ? d_mean_v + query.mean * width : dv + query.ids[j] * width;
          const float* value = query.values[j];
          const Vec weight = splat(query.kept[j]);
          Vec product = splat(0);
          along(width, [&](Index c, int lanes) {
            const Vec upstream = load(dy + c, lanes);
            product = fma(upstream, load(value + c, lanes), product);
            store(d_value + c, fma(weight, upstream, load(d_value + c, lanes)), lanes);
          });
          g[j] = sum(product);
        }
        const Vec centre = splat(dot(g, query.kept, padded));
        Vec total = splat(0);
        for (Index j = 0; j < padded; j += kLanes) {
          const Vec d_log = load(query.kept + j) * load(g + j) - load(query.weights + j) * centre;
          const Vec d_measure = d_log * load(query.slopes + j);
          store(g + j, d_measure), total = total + d_measure;
        }
        gamma += sum(total);
        for (Index c = 0; c < dim; c++) {
          const Vec q = splat(p.q[row * dim + c]);
          Vec d_query = splat(0);
          for (Index j = 0; j < padded; j += kLanes) {
            const Vec key = load(query.points + c * p.slots + j), d_measure = load(g + j);
            const Vec d_key = d_measure * (p.score == Score::kDot ? q : splat(2) * (key - q));
            d_query = p.score == Score::kDot ? fma(d_measure, key, d_query) : d_query - d_key;
            store(d_points + c * p.slots + j, d_key);
          }
          dq[row * dim + c] = sum(d_query);
        }
        for (Index c = 0; p.means && c < dim; c++) d_mean_k[query.mean * dim + c] += d_points[c * p.slots];
        for (Index j = 1; j < query.used; j++) {
          for (Index c = 0; query.ids[j] >= 0 && c < dim; c++) dk[query.ids[j] * dim + c] += d_points[c * p.slots + j];
        }
      }
    }
    gammas[task] = gamma;
  });

  for (const Sums* part : {&dks, &dvs, &d_mean_ks, &d_mean_vs}) part->finish();
  double gamma = 0;
  for (const double part : gammas) gamma += part;
  *d_gamma = p.score == Score::kCauchy ? static_cast<float>(gamma) : 0;
}

}  // namespace longspan
