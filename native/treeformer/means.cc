// Each query's mix of the mean values of the nodes on its path. One sweep over a head's tokens keeps a table with a
// row for each node: the sum of the values under it, and then their count.
#include "core/threads.h"
#include "treeformer/tree.h"
#include "core/vector_math.h"

namespace longspan {
namespace {

struct Means {
  explicit Means(const Args& args)
      : tree(args),
        heads(args.size("heads")),
        groups(count({args.size("batch"), heads})),
        length(args.size("length")),
        dim(args.size("dim")),
        stride(dim + 1),
        table_size(count({tree.nodes, stride})),
        depth(tree.height() + 1),
        causal(args.flag("causal")),
        v(args.floats("v", {groups, length, dim})),
        alpha(args.floats("alpha", {heads, depth})),
        past(args.optional_floats("past", {groups, table_size})),
        query_leaves(args.indices("queryLeaves", {groups, length}, tree.leaves)),
        key_leaves(args.indices("keyLeaves", {groups, length}, tree.leaves)) {}

  // Calls query(row) for each token of a group, with the keys that it sees in `table`.
  template <class Query>
  void sweep(Index group, float* table, Query query) const {
    past ? copy(table, past + group * table_size, table_size) : fill(table, table_size);
    const auto add_key = [&](Index row) {
      if (key_leaves[row] < 0) return;
      tree.climb(key_leaves[row], [&](Index, Index node) {
        add_scaled(table + node * stride, v + row * dim, 1, dim);
        table[node * stride + dim]++;
      });
    };
    for (Index i = 0; !causal && i < length; i++) add_key(group * length + i);
    for (Index row = group * length; row < (group + 1) * length; row++) {
      if (causal) add_key(row);
      query(row);
    }
  }

  // 1 / count, or 0 for an empty node.
  float share(const float* entry) const { return entry[dim] > 0 ? 1 / entry[dim] : 0; }

  // For each leaf, the total of value(level, node) along its path. `nodes` is scratch.
  template <class Value>
  void sum_paths(float* nodes, float* leaves, Value value) const {
    nodes[0] = value(0, 0);
    for (Index l = 0; l < tree.height(); l++) {
      const Tree::Level& level = tree.levels[l];
      for (Index j = 0, child = level.first_child(); j < level.width; j++) {
        for (Index c = 0; c < level.branches; c++, child++) nodes[child] = nodes[level.first_node + j] + value(l + 1, child);
      }
    }
    copy(leaves, nodes + tree.first_leaf(), tree.leaves);
  }

  const Tree tree;
  const Index heads, groups, length, dim, stride, table_size, depth;
  const bool causal;
  const float *v, *alpha, *past;
  const std::int32_t *query_leaves, *key_leaves;
};

}  // namespace

LONGSPAN_KERNEL(treeMeans) {
  const Means m(args);
  float *out = args.floats("out", {m.groups, m.length, m.dim}), *totals = args.floats("totals", {m.groups, m.table_size});
  parallel_rows(m.groups, m.length * m.depth * m.dim, [&](Index group) {
    float* table = totals + group * m.table_size;
    const float* alpha = m.alpha + group % m.heads * m.depth;
    m.sweep(group, table, [&](Index row) {
      fill(out + row * m.dim, m.dim);
      if (m.query_leaves[row] < 0) return;
      m.tree.climb(m.query_leaves[row], [&](Index level, Index node) {
        const float* entry = table + node * m.stride;
        add_scaled(out + row * m.dim, entry, alpha[level] * m.share(entry), m.dim);
      });
    });
  });
}

// A second sweep runs backwards with each node's sums over its queries of w dO and of w dO . mean, where
// w = alpha / count. A key's gradient for joining a node is the first times its value, less the second.
LONGSPAN_KERNEL(treeMeansGrad) {
  const Means m(args);
  const Index dim = m.dim, leaves = m.tree.leaves;
  const float* d_out = args.floats("dOut", {m.groups, m.length, dim});
  float *dv = args.floats("dv", {m.groups, m.length, dim}), *d_alphas = args.floats("dAlpha", {m.groups, m.depth});
  float* d_query = args.optional_floats("dQueryMember", {m.groups, m.length, leaves});
  float* d_key = args.optional_floats("dKeyMember", {m.groups, m.length, leaves});
  parallel_rows(m.groups, m.length * m.depth * dim, [&](Index group) {
    const Index first = group * m.length;
    const Scratch table(m.table_size), nodes(m.tree.nodes), weights(m.length * m.depth), aligned(m.length * m.depth);
    const float* alpha = m.alpha + group % m.heads * m.depth;
    float* d_alpha = d_alphas + group * m.depth;
    fill(d_alpha, m.depth);
    m.sweep(group, table, [&](Index row) {
      if (m.query_leaves[row] < 0) {
        if (d_query) fill(d_query + row * leaves, leaves);
        return;
      }
      const auto along_mean = [&](Index node) {
        return dot(d_out + row * dim, table + node * m.stride, dim) * m.share(table + node * m.stride);
      };
      m.tree.climb(m.query_leaves[row], [&](Index level, Index node) {
        const Index at = (row - first) * m.depth + level;
        weights[at] = alpha[level] * m.share(table + node * m.stride);
        aligned[at] = along_mean(node);
        d_alpha[level] += aligned[at];
      });
      if (d_query) m.sum_paths(nodes, d_query + row * leaves, [&](Index level, Index node) { return alpha[level] * along_mean(node); });
    });

    fill(table, m.table_size);
    const auto add_query = [&](Index row) {
      if (m.query_leaves[row] < 0) return;
      m.tree.climb(m.query_leaves[row], [&](Index level, Index node) {
        const Index at = (row - first) * m.depth + level;
        add_scaled(table + node * m.stride, d_out + row * dim, weights[at], dim);
        table[node * m.stride + dim] += weights[at] * aligned[at];
      });
    };
    for (Index i = 0; !m.causal && i < m.length; i++) add_query(first + i);
    for (Index row = first + m.length - 1; row >= first; row--) {
      if (m.causal) add_query(row);
      fill(dv + row * dim, dim);
      if (m.key_leaves[row] < 0) {
        if (d_key) fill(d_key + row * leaves, leaves);
        continue;
      }
      m.tree.climb(m.key_leaves[row], [&](Index, Index node) { add_scaled(dv + row * dim, table + node * m.stride, 1, dim); });
      if (!d_key) continue;
      m.sum_paths(nodes, d_key + row * leaves, [&](Index, Index node) {
        return dot(table + node * m.stride, m.v + row * dim, dim) - table[node * m.stride + dim];
      });
    }
  });
}

}  // namespace longspan
