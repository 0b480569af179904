// A linear layer and softmax cross-entropy in one pass, for a few tiles of rows at a time.
//
// The loss is one number, so its gradients are known up to a factor as soon as the softmax is: computing them here
// saves building the logits a second time. Logits are held transposed, [classes, rows], for the reasons in attention.h.
#include "core/args.h"
#include "core/threads.h"
#include "core/tile.h"
#include "core/vector_math.h"

namespace longspan {
namespace {

constexpr Index kRows = 64, kClasses = 96;

struct Problem {
  explicit Problem(const Args& args)
      : rows(args.size("rows")),
        dim(args.size("dim")),
        classes(args.size("classes")),
        x(args.floats("x", {rows, dim})),
        weight(args.floats("weight", {classes, dim})),
        bias(args.optional_floats("bias", {classes})),
        own(args.optional_floats("own", {rows})),
        targets(args.indices("targets", {rows}, classes)),
        losses(args.floats("losses", {rows})),
        dx(args.optional_floats("dx", {rows, dim})),
        d_weight(args.optional_floats("dWeight", {classes, dim})),
        d_bias(args.optional_floats("dBias", {classes})),
        d_own(args.optional_floats("dOwn", {rows})) {
    require(classes > 0, "there must be at least one class");
  }

  const Index rows, dim, classes;
  const float *x, *weight, *bias, *own;
  const std::int32_t* targets;
  float *losses, *dx, *d_weight, *d_bias, *d_own;
};

// What a tile leaves for the weight gradient: dLogits[c][i] = weights[c][i] * factors[i], and x[i] * factors[i].
struct Tile {
  float *weights, *scaled_x, *factors;
  Index top, size;
};

// Fills the tile with logits, sets each row's largest and its target's.
void score(const Problem& p, const Tile& tile, float* peak, float* wanted) {
  const Index width = round_up(tile.size, kLanes);
  const Scratch transposed(p.dim * kRows);
  if (tile.size < width) fill(transposed, p.dim * kRows);
  transpose(tile.size, p.dim, {p.x + tile.top * p.dim, p.dim}, transposed, kRows);
  fill(peak, kRows, -kInfinity);
  for (Index c = 0; c < p.classes; c += kClasses) {
    const Index count = std::min(kClasses, p.classes - c);
    float* logits = tile.weights + c * kRows;
    multiply(count, width, p.dim, {p.weight + c * p.dim, p.dim}, {transposed, kRows}, logits, kRows);
    for (Index j = 0; p.bias && j < count; j++) {
      for (Index i = 0; i < width; i += kLanes) store(logits + j * kRows + i, load(logits + j * kRows + i) + splat(p.bias[c + j]));
    }
    for (Index i = 0; p.own && i < tile.size; i++) {
      const Index target = p.targets[tile.top + i];
      if (target >= c && target < c + count) tile.weights[target * kRows + i] = -kInfinity;
    }
    for (Index i = 0; i < width; i += kLanes) {
      Vec even = load(peak + i), odd = load(logits + (count - 1) * kRows + i);
      for (Index j = 0; j + 1 < count; j += 2) {
        even = max(even, load(logits + j * kRows + i)), odd = max(odd, load(logits + (j + 1) * kRows + i));
      }
      store(peak + i, max(even, odd));
    }
  }
  for (Index i = 0; i < tile.size; i++) {
    const Index target = p.targets[tile.top + i];
    wanted[i] = p.own ? p.own[tile.top + i] : target < 0 ? peak[i] : tile.weights[target * kRows + i];
    peak[i] = std::max(peak[i], wanted[i]);
  }
}

void run_rows(const Problem& p, const Tile& tile) {
  const Index width = round_up(tile.size, kLanes);
  float peak[kRows], wanted[kRows], total[kRows] = {};
  score(p, tile, peak, wanted);

  const Scratch mixed(p.dim * kRows);  // the sum of class vectors by softmax weight, transposed
  for (Index c = 0; c < p.classes; c += kClasses) {
    const Index count = std::min(kClasses, p.classes - c);
    float* weights = tile.weights + c * kRows;
    for (Index i = 0; i < width; i += kLanes) {
      const Vec top = load(peak + i);
      Vec added = splat(0);
      for (Index j = 0; j < count; j++) {
        const Vec weight = exp(load(weights + j * kRows + i) - top);
        store(weights + j * kRows + i, weight);
        added = added + weight;
      }
      store(total + i, load(total + i) + added);
    }
    if (!p.dx) continue;
    multiply(p.dim, width, count, {p.weight + c * p.dim, 1, p.dim}, {weights, kRows}, mixed, kRows, c ? Rows{mixed, kRows} : Rows{});
  }

  if (p.dx) transpose(p.dim, tile.size, {mixed, kRows}, p.dx + tile.top * p.dim, p.dim);
  for (Index i = 0; i < tile.size; i++) {
    const Index row = tile.top + i, target = p.targets[row];
    const bool counted = p.own || target >= 0;
    const float own_weight = p.own ? std::exp(wanted[i] - peak[i]) : 0;
    total[i] += own_weight;
    p.losses[row] = counted ? peak[i] - wanted[i] + std::log(total[i]) : 0;
    const float factor = tile.factors[i] = counted ? 1 / total[i] : 0;
    if (p.d_own) p.d_own[row] = own_weight * factor - 1;
    if (p.dx) set_scaled(p.dx + row * p.dim, p.dx + row * p.dim, factor, p.dim);
    set_scaled(tile.scaled_x + i * p.dim, p.x + row * p.dim, factor, p.dim);
    if (p.own || target < 0) continue;
    if (p.dx) add_scaled(p.dx + row * p.dim, p.weight + target * p.dim, -1, p.dim);
    tile.weights[target * kRows + i] -= total[i];
  }
}

void add_class_gradients(const Problem& p, const std::vector<Tile>& tiles, Index c) {
  const Index count = std::min(kClasses, p.classes - c);
  for (const Tile& tile : tiles) {
    const float* weights = tile.weights + c * kRows;
    if (p.d_weight) multiply_add(count, p.dim, tile.size, {weights, kRows}, {tile.scaled_x, p.dim}, p.d_weight + c * p.dim, p.dim);
    for (Index j = 0; p.d_bias && j < count; j++) p.d_bias[c + j] += dot(weights + j * kRows, tile.factors, tile.size);
  }
}

}  // namespace

// losses [rows], and the gradients of their sum where asked for. src/kernels/definitions/cross-entropy.ts has the rules.
LONGSPAN_KERNEL(linearCrossEntropy) {
  const Problem p(args);
  if (p.d_weight) fill(p.d_weight, p.classes * p.dim);
  if (p.d_bias) fill(p.d_bias, p.classes);
  const Index tile_floats = (p.classes + p.dim + 1) * kRows, threads = thread_count();
  const Index per_thread = std::clamp<Index>((Index{1} << 20) / tile_floats, 1, 4);
  const Index at_once = std::min(threads * per_thread, ceil_div(p.rows, kRows));
  const Scratch memory(at_once * tile_floats);
  for (Index top = 0; top < p.rows;) {
    std::vector<Tile> tiles;
    for (Index t = 0; t < at_once && top < p.rows; t++, top += kRows) {
      float* start = memory + t * tile_floats;
      tiles.push_back({start, start + p.classes * kRows, start + (p.classes + p.dim) * kRows, top, std::min(kRows, p.rows - top)});
    }
    parallel_for(static_cast<Index>(tiles.size()), [&](Index t) { run_rows(p, tiles[t]); });
    if (!p.d_weight && !p.d_bias) continue;
    parallel_rows(ceil_div(p.classes, kClasses), kClasses * kRows * p.dim,
                  [&](Index block) { add_class_gradients(p, tiles, block * kClasses); });
  }
}

}  // namespace longspan
