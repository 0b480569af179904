/** Attention in stock ops, forward and backward, for any way of cutting the queries into tiles and giving them keys. */

import type { AttentionAttrs, AttentionInputs, ScoreInputs } from '../definitions/attention';
import * as tf from '../tf';
import { product } from './product';

/** Stands in for the largest score of a query that sees nothing, so that subtracting it gives no NaN. */
const lowest = -1e30;

/** Some queries, arranged as groups of rows in which all rows draw on the same keys. */
export interface Tile {
  /** [groups, rows, keys], with -Infinity for hidden pairs */
  scores: tf.Tensor;
  /** This tile's part of a [batch, heads, queries, n] tensor, as [groups, rows, n]. */
  take(x: tf.Tensor): tf.Tensor;
  /** The inverse of `take`, to [batch, heads, size, n]. */
  give(x: tf.Tensor): tf.Tensor;
  /** This tile's keys from a [batch, keyHeads, slots, n] tensor, as [groups, keys, n]. */
  takeKeys(x: tf.Tensor): tf.Tensor;
  /** Adds [groups, keys, n] up by slot, into [batch · keyHeads · slots, n] in any shape. */
  giveKeys(x: tf.Tensor): tf.Tensor;
  /** Applies this tile's dropout mask to [groups, rows, keys]. */
  drop(x: tf.Tensor): tf.Tensor;
}

export type TileResults = { joined: tf.Tensor[]; summed: tf.Tensor[] };
/** Runs `compute` on each tile, as `overTiles` does. */
export type Tiling = (compute: (tile: Tile) => TileResults) => TileResults;

/** float32 positions, [1 or batch, queries] and [1 or batch, 1 or keyHeads, keys], with their defaults. */
export function positionsOf({ q, k, queryPositions, keyPositions }: ScoreInputs): [tf.Tensor, tf.Tensor] {
  const [, , queries] = q.shape;
  const [, , keys] = k.shape;
  const first = Math.max(0, keys - queries);
  return [
    tf.cast(queryPositions ?? tf.reshape(tf.range(first, first + queries), [1, queries]), 'float32'),
    tf.cast(keyPositions ?? tf.reshape(tf.range(0, keys), [1, 1, keys]), 'float32'),
  ];
}

/** Which pairs the positions allow. The two broadcast against each other. */
export function inReach(queryAt: tf.Tensor, keyAt: tf.Tensor, { causal, window }: AttentionAttrs): tf.Tensor {
  const distance = tf.sub(queryAt, keyAt);
  let visible = tf.greaterEqual(tf.minimum(queryAt, keyAt), 0);
  if (causal) visible = tf.logicalAnd(visible, tf.greaterEqual(distance, 0));
  return window > 0 ? tf.logicalAnd(visible, tf.less(tf.abs(distance), window)) : visible;
}

/** 0 where visible and -Infinity elsewhere. */
export const hiding = (visible: tf.Tensor) => tf.sub(1, tf.div(1, tf.cast(visible, 'float32')));

export const weightsOf = (tile: Tile, lse: tf.Tensor) =>
  tf.exp(tf.sub(tile.scores, tile.take(tf.maximum(lse, lowest))));

export function attendByTiles(tiling: Tiling, { v }: AttentionInputs): tf.Tensor[] {
  const [out, lse] = tiling(({ scores, give, takeKeys, drop }) => {
    const peak = tf.maximum(tf.max(scores, 2, true), lowest);
    const weights = tf.exp(tf.sub(scores, peak));
    const total = tf.sum(weights, 2, true); // at least 1, or 0 for a query that sees nothing
    const mixed = tf.div(product(drop(weights), takeKeys(v)), tf.maximum(total, 1));
    return { joined: [give(mixed), give(tf.add(peak, tf.log(total)))], summed: [] };
  }).joined;
  return [out, tf.squeeze(lse, [3])];
}

// P = exp(S − lse),  dV = Pᵀ dO,  dS = P ∘ (dO Vᵀ − rowsum(dO ∘ O) + dLse),  dQ = dS K,  dK = dSᵀ Q.
export function differentiateByTiles(
  tiling: Tiling,
  { q, k, v, bias, out, lse, dOut, dLse }: AttentionInputs & Record<'out' | 'lse' | 'dOut' | 'dLse', tf.Tensor>,
  scale: number,
): tf.Tensor[] {
  const mean = tf.sub(tf.sum(tf.mul(dOut, out), 3), dLse);
  const { joined, summed } = tiling((tile) => {
    const weights = weightsOf(tile, lse);
    const dMixed = tile.take(dOut);
    const dScores = tf.mul(weights, tf.sub(tile.drop(product(dMixed, tile.takeKeys(v), false, true)), tile.take(mean)));
    const byKey = [
      product(dScores, tile.take(q), true),
      product(tile.drop(weights), dMixed, true),
      ...(bias ? [tf.sum(dScores, 1)] : []),
    ];
    return { joined: [tile.give(product(dScores, tile.takeKeys(k)))], summed: byKey.map(tile.giveKeys) };
  });
  const [dk, dv, dBias] = summed;
  const gradients = [tf.mul(joined[0], scale), tf.reshape(tf.mul(dk, scale), k.shape), tf.reshape(dv, v.shape)];
  return bias ? [...gradients, tf.reshape(dBias, bias.shape)] : gradients;
}
