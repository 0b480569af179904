// Sending tokens down decision trees, and the dense gradient of their decisions.
#include "core/threads.h"
#include "core/tile.h"
#include "treeformer/tree.h"
#include "core/vector_math.h"

namespace longspan {
namespace {

// One token's decisions each wait for the last, so this many descend side by side.
constexpr Index kTogether = 32;

void descend(const Tree& tree, const float* x, Index tokens, Index dim, const float* weight, const float* bias,
             const std::int32_t* positions, std::int32_t* at) {
  for (Index i = 0; i < tokens; i++) at[i] = positions[i] < 0 ? -1 : 0;
  for (const Tree::Level& level : tree.levels) {
    for (Index i = 0; i < tokens; i++) {
      if (at[i] < 0) continue;
      const Index split = level.first_split + at[i] * level.per_node;
      const auto value = [&](Index c) { return dot(x + i * dim, weight + (split + c) * dim, dim) + bias[split + c]; };
      float best = value(0);
      Index child = level.branches == 2 && best >= 0;
      for (Index c = 1; c < level.per_node; c++) {
        const float next = value(c);
        child = next > best ? c : child, best = std::max(best, next);
      }
      at[i] = static_cast<std::int32_t>(at[i] * level.branches + child);
    }
  }
}

// Floats laid out [n, kLanes], with a token in each lane.
struct Lanes {
  explicit Lanes(Index n) : data(n * kLanes) {}
  Vec operator[](Index i) const { return load(data + i * kLanes); }
  void set(Index i, Vec value) const { store(data + i * kLanes, value); }
  const Scratch data;
};

// Calls visit(node, its first split, its first child) for the nodes of one level.
template <class Visit>
void for_each_node(const Tree::Level& level, Visit visit) {
  for (Index j = 0; j < level.width; j++) {
    visit(level.first_node + j, level.first_split + j * level.per_node, level.first_child() + j * level.branches);
  }
}

Vec top_score(const Lanes& f, Index split, Index branches) {
  Vec top = f[split];
  for (Index c = 1; c < branches; c++) top = max(top, f[split + c]);
  return top;
}

// The softmax over leaves is a product along each path, so `reach` becomes the total of the leaves under each node.
void spread(const Tree& tree, const Lanes& f, const Lanes& reach) {
  reach.set(0, splat(1));
  for (const Tree::Level& level : tree.levels) {
    const float odds = std::exp(2.0f), total = odds + static_cast<float>(level.branches - 1);
    const Vec taken = splat(odds / total), passed = splat(1 / total);
    for_each_node(level, [&](Index node, Index split, Index child) {
      if (level.branches == 2) {
        const Mask left = f[split] < splat(0);
        reach.set(child, reach[node] * select(left, taken, passed));
        reach.set(child + 1, reach[node] * select(left, passed, taken));
        return;
      }
      Vec top = top_score(f, split, level.branches);
      for (Index c = 0; c < level.branches; c++) {
        const Mask best = f[split + c] == top;
        reach.set(child + c, reach[node] * select(best, taken, passed));
        top = select(best, splat(kInfinity), top);  // only the first of equal scores is taken
      }
    });
  }
}

// Replaces the splits' values by their gradients. `pull` holds the gradient of each leaf's score, and gathers upwards.
void gather_pulls(const Tree& tree, const Lanes& f, const Lanes& pull) {
  for (Index l = tree.height() - 1; l >= 0; l--) {
    const Index branches = tree.levels[l].branches;
    for_each_node(tree.levels[l], [&](Index node, Index split, Index child) {
      Vec under = splat(0);
      for (Index c = 0; c < branches; c++) under = under + pull[child + c];
      pull.set(node, under);
      if (branches == 2) {
        f.set(split, select(splat(1) < abs(f[split]), splat(0), pull[child + 1] - pull[child]));
        return;
      }
      const Vec top = top_score(f, split, branches);
      Vec total = splat(0), mean = splat(0);
      for (Index c = 0; c < branches; c++) {
        f.set(split + c, exp(f[split + c] - top));
        total = total + f[split + c], mean = fma(f[split + c], pull[child + c], mean);
      }
      const Vec share = splat(1) / total;
      for (Index c = 0; c < branches; c++) f.set(split + c, splat(2) * share * f[split + c] * (pull[child + c] - mean * share));
    });
  }
}

}  // namespace

LONGSPAN_KERNEL(treeRoute) {
  const Tree tree(args);
  const Index batch = args.size("batch"), inputs = args.size("inputHeads"), trees = args.size("trees");
  const Index length = args.size("length"), dim = args.size("dim"), position_heads = args.size("positionHeads");
  const Index heads = std::max(inputs, trees);
  require(inputs > 0 && trees > 0 && heads % inputs == 0 && heads % trees == 0, "the heads and the trees must share evenly");
  require(position_heads == 1 || position_heads == heads, "positions must be shared or given per head");
  const float* x = args.floats("x", {batch, inputs, length, dim});
  const float *weight = args.floats("weight", {trees, tree.splits, dim}), *bias = args.floats("bias", {trees, tree.splits});
  const std::int32_t* positions = args.ints("positions", {batch, position_heads, length});
  std::int32_t* leaves = args.ints("leaves", {batch, heads, length});

  const Index blocks = ceil_div(length, kTogether);
  parallel_rows(batch * heads * blocks, kTogether * dim * tree.height(), [&](Index task) {
    const Index row = task / blocks, example = row / heads, head = row % heads, start = task % blocks * kTogether;
    const Index first_split = head * trees / heads * tree.splits;
    descend(tree, x + ((example * inputs + head * inputs / heads) * length + start) * dim, std::min(kTogether, length - start),
            dim, weight + first_split * dim, bias + first_split,
            positions + (position_heads == 1 ? example : row) * length + start, leaves + row * length + start);
  });
}

LONGSPAN_KERNEL(treeSplitGrad) {
  const Tree tree(args);
  const Index rows = args.size("rows"), splits = tree.splits, leaves = tree.leaves, first_leaf = tree.first_leaf();
  const float *values = args.floats("f", {rows, splits}), *d_member = args.floats("dMember", {rows, leaves});
  const std::int32_t* routed = args.indices("leaves", {rows}, leaves);
  float* df = args.floats("df", {rows, splits});
  parallel_ranges(ceil_div(rows, kLanes), 4 * kLanes * tree.nodes, [&](Index begin, Index end) {
    const Lanes f(splits), reach(tree.nodes), pull(tree.nodes);
    for (Index row = begin * kLanes; row < std::min(rows, end * kLanes); row += kLanes) {
      const Index size = std::min<Index>(kLanes, rows - row);
      if (size < kLanes) fill(f.data, splits * kLanes), fill(pull.data, tree.nodes * kLanes);
      transpose(size, splits, {values + row * splits, splits}, f.data, kLanes);
      transpose(size, leaves, {d_member + row * leaves, leaves}, pull.data + first_leaf * kLanes, kLanes);
      spread(tree, f, reach);
      Vec mean = splat(0);
      for (Index leaf = first_leaf; leaf < tree.nodes; leaf++) mean = fma(reach[leaf], pull[leaf], mean);
      for (Index leaf = first_leaf; leaf < tree.nodes; leaf++) pull.set(leaf, reach[leaf] * (pull[leaf] - mean));
      gather_pulls(tree, f, pull);
      transpose(splits, size, {f.data, kLanes}, df + row * splits, splits);
      for (Index i = row; i < row + size; i++) {
        if (routed[i] < 0) fill(df + i * splits, splits);
      }
    }
  });
}

}  // namespace longspan
