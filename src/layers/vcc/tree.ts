/** VCC's data structure (section 3.4): the ordinary tokens as segment means and differences from them. */
import * as tf from '../../kernels/tf';
import { gatherRows, scatterRows } from '../../ops/rows';
import { takeAlong } from '../../ops/selection';
import type { Level, Link } from './levels';

/** For each level, [nodes, dim]: means at the top, and below it each parent's mean minus its child's (equation 15). */
export type Store = tf.Tensor2D[];

/** The nodes of one level that a layer visits, a row for each of the level's slots. */
export type Visit = {
  /** int32 [slots], with -1 for an empty slot */
  nodes: tf.Tensor;
  /** [slots, dim]: their means */
  states: tf.Tensor;
  /** [slots, 1]: zeros, through which the scores that led here get a gradient */
  gates: tf.Tensor;
  /** int32 [slots]: each node's parent among the ranked slots above. The top level has none. */
  parentSlots?: tf.Tensor;
};

/** The store of tokens [nodes of the last level, dim], by equation 14. */
export function storeOf(levels: readonly Level[], tokens: tf.Tensor2D): Store {
  return tf.tidy(() => {
    const store: Store = [];
    let means = tokens;
    for (let depth = levels.length - 1; depth >= 0; depth--) {
      const { link } = levels[depth];
      const above = link && scatterRows(tf.mul(means, link.shares), link.parents, levels[depth - 1].nodes);
      store[depth] = above ? tf.sub(gatherRows(above, link.parents), means) : means;
      means = above ?? means;
    }
    return store;
  });
}

/** The tokens again, by equation 16. */
export function tokensOf(levels: readonly Level[], store: Store): tf.Tensor2D {
  return tf.tidy(() =>
    levels.reduce<tf.Tensor2D>(
      (means, { link }, depth) => (link ? tf.sub(gatherRows(means, link.parents), store[depth]) : means),
      store[0],
    ),
  );
}

/** The visit with each sequence's slots in this order, int32 [batch, width]. */
export function reordered({ nodes, states, gates, parentSlots }: Visit, order: tf.Tensor): Visit {
  const take = (x: tf.Tensor) =>
    tf.reshape(takeAlong(tf.reshape(x, [...order.shape, ...x.shape.slice(1)]), order), x.shape);
  return {
    nodes: take(nodes),
    states: take(states),
    gates: take(gates),
    parentSlots: parentSlots && take(parentSlots),
  };
}

/** The children of the nodes at the front of a ranked visit to the level `above`. */
export function childrenOf(visit: Visit, above: Level, { children, parentSlots }: Link, deltas: tf.Tensor): Visit {
  const split = tf.slice(tf.reshape(visit.nodes, [-1, above.width]), [0, 0], [-1, above.expanded]);
  const nodes = tf.cast(tf.sub(tf.reshape(gatherRows(children, tf.reshape(split, [-1])), [-1]), 1), 'int32');
  return {
    nodes,
    states: tf.sub(gatherRows(visit.states, parentSlots), gatherRows(deltas, nodes)),
    gates: gatherRows(visit.gates, parentSlots),
    parentSlots,
  };
}

/**
 * Algorithm 2, on increments: a split node moves by the mean of its children's, and only visited nodes change.
 * @param increments For each level, [slots, dim]: what the block added to each node, and zeros for a split one.
 */
export function updated(
  levels: readonly Level[],
  store: Store,
  visits: readonly Visit[],
  increments: readonly tf.Tensor[],
): Store {
  const next: Store = [];
  let moved = increments[levels.length - 1];
  for (let depth = levels.length - 1; depth >= 0; depth--) {
    const [{ link, nodes: size }, { nodes, parentSlots }] = [levels[depth], visits[depth]];
    let change = moved;
    if (link && parentSlots) {
      const parents = scatterRows(
        tf.mul(moved, gatherRows(link.shares, nodes)),
        parentSlots,
        visits[depth - 1].nodes.size,
      );
      change = tf.sub(gatherRows(parents, parentSlots), moved);
      moved = tf.add(increments[depth - 1], parents);
    }
    next[depth] = tf.add(store[depth], scatterRows(change, nodes, size));
  }
  return next;
}
