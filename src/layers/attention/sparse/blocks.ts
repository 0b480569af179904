/** What selectors do with blocks of aligned tokens. Masks are float32, with 1 for a block that is kept. */

import { product } from '../../../kernels/composite/product';
import { hidden } from '../../../kernels/definitions/group-scores';
import * as tf from '../../../kernels/tf';
import { runsAbove } from '../../../ops/group-scores';
import { isPositive } from './aligned';

export { hidden };

/** 0 where the mask is 1, and `hidden` where it is 0. */
export const hiding = (mask: tf.Tensor): tf.Tensor => tf.mul(tf.sub(1, mask), hidden);

export const atLeast = (a: tf.Tensor, b: tf.Tensor): tf.Tensor => tf.cast(tf.greaterEqual(a, b), 'float32');

/** [batch, 1, blocks, 1]: the real tokens in each block. */
export function blockCounts(real: tf.Tensor, size: number): tf.Tensor {
  return tf.reshape(tf.sum(tf.reshape(real, [-1, size]), 1), [real.shape[0], 1, -1, 1]);
}

/** From x [batch, heads, length, dim], zero where not real, to the means of real tokens [batch, heads, blocks, dim]. */
export function poolBlocks(x: tf.Tensor, real: tf.Tensor, size: number): tf.Tensor {
  const [batch, heads, , dim] = x.shape;
  const sums = tf.reshape(tf.sum(tf.reshape(x, [-1, size, dim]), 1), [batch, heads, -1, dim]);
  return tf.div(sums, tf.maximum(blockCounts(real, size), 1));
}

/** x [batch, heads, rows, columns] moved down by `rows`, under zeros: each row gets what an earlier one computed. */
export function lagged(x: tf.Tensor, rows = 1): tf.Tensor {
  const [batch, heads, count, columns] = x.shape;
  const zeros = tf.fill([batch, heads, Math.min(rows, count), columns], 0);
  return rows >= count
    ? zeros
    : tf.concat([zeros, tf.slice(x, [0, 0, 0, 0], [batch, heads, count - rows, columns])], 2);
}

/** [batch, heads, m, n]: the dot products of q [batch, heads, m, dim] with k [batch, keyHeads, n, dim]. */
export function headScores(q: tf.Tensor, k: tf.Tensor): tf.Tensor {
  const [[batch, heads, m, dim], [, keyHeads, n]] = [q.shape, k.shape];
  const [left, right] = [q, k].map((x) => tf.reshape(x, [batch * keyHeads, -1, dim]));
  return tf.reshape(product(left, right, false, true), [batch, heads, m, n]);
}

/** Repeats x [batch, keyHeads, rows, columns] for the query heads that share each key head. */
export function perQueryHead(x: tf.Tensor, heads: number): tf.Tensor {
  const [batch, keyHeads, rows, columns] = x.shape;
  if (keyHeads === heads) return x;
  const repeated = tf.tile(tf.reshape(x, [batch * keyHeads, 1, -1]), [1, heads / keyHeads, 1]);
  return tf.reshape(repeated, [batch, heads, rows, columns]);
}

/** [blocks, blocks]: how many blocks the key block (column) lies before the query block (row). */
export function blockDistances(blocks: number): tf.Tensor {
  const index = tf.range(0, blocks);
  return tf.sub(tf.expandDims(index, 1), index);
}

/** [batch, 1, blocks, blocks]: the key blocks that hold a real token and, if causal, come no later than the row. */
export function visibleBlocks(real: tf.Tensor, size: number, causal: boolean): tf.Tensor {
  const filled = tf.reshape(isPositive(blockCounts(real, size)), [real.shape[0], 1, 1, -1]);
  const blocks = filled.size / real.shape[0];
  return tf.mul(filled, causal ? isPositive(tf.add(blockDistances(blocks), 1)) : tf.fill([blocks, blocks], 1));
}

export interface ForcedBlocks {
  /** The first blocks, which every query sees. */
  sinkBlocks: number;
  /** The nearest blocks, which a query always sees, its own included. */
  localBlocks: number;
}

/** [blocks, blocks]: the sinks, and the window on both sides of the diagonal. */
export function forcedBlocks(blocks: number, { sinkBlocks, localBlocks }: ForcedBlocks): tf.Tensor {
  const window = tf.sub(localBlocks, tf.abs(blockDistances(blocks)));
  return isPositive(tf.maximum(window, tf.sub(sinkBlocks, tf.range(0, blocks))));
}

/** int32 [..., runs, 2] from float32 starts and lengths, which broadcast to [..., runs]. */
export function runsOf(starts: tf.Tensor, lengths: tf.Tensor): tf.Tensor {
  const shape = tf.broadcast_util.assertAndGetBroadcastShape(starts.shape, lengths.shape);
  const columns = [starts, lengths].map((x) => tf.reshape(tf.broadcastTo(x, shape), [-1, 1]));
  return tf.reshape(tf.cast(tf.concat(columns, 1), 'int32'), [...shape, 2]);
}

/** The runs of a mask [batch, 1 or heads, groups, blocks], in ascending order. A block not kept has length 0. */
export function runsOfBlocks(kept: tf.Tensor, size: number): tf.Tensor {
  return runsAbove(kept, 0.5, size);
}

/** [batch, 1, groups, 1]: the groups of `size` queries that reach past their sequence's first `from` [batch] tokens. */
export function groupsAfter(from: tf.Tensor, groups: number, size: number): tf.Tensor {
  const ends = tf.expandDims(tf.range(size, (groups + 1) * size, size), 1);
  return isPositive(tf.sub(ends, tf.reshape(from, [-1, 1, 1, 1])));
}
