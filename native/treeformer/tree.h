// The shape of a decision tree. src/kernels/definitions/treeformer.ts says how its splits and nodes are numbered.
#pragma once

#include <vector>

#include "core/args.h"

namespace longspan {

struct Tree {
  struct Level {
    Index branches;     // children of each node
    Index per_node;     // splits of each node
    Index width;        // nodes
    Index first_split;
    Index first_node;
    Index first_child() const { return first_node + width; }
  };

  explicit Tree(const Args& args) {
    for (const Index branches : args.sizes("branching")) {
      require(branches >= 2, "a node must have at least two branches");
      levels.push_back({branches, branches == 2 ? 1 : branches, leaves, splits, nodes - leaves});
      splits += count({leaves, levels.back().per_node});
      leaves = count({leaves, branches});
      nodes += leaves;
    }
  }

  Index height() const { return static_cast<Index>(levels.size()); }
  Index first_leaf() const { return nodes - leaves; }

  // Calls visit(level, node) for a leaf and each of its ancestors.
  template <class Visit>
  void climb(std::int32_t leaf, Visit visit) const {
    visit(height(), first_leaf() + leaf);
    for (Index l = height() - 1; l >= 0; l--) {
      leaf /= static_cast<std::int32_t>(levels[l].branches);
      visit(l, levels[l].first_node + leaf);
    }
  }

  std::vector<Level> levels;
  Index splits = 0, leaves = 1, nodes = 1;
};

}  // namespace longspan
