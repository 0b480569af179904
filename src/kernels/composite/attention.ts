/** Exact attention in stock ops, a tile of queries at a time. A "group" is one example's key head. */
import * as tf from '@tensorflow/tfjs';
import {
  type AttentionAttrs,
  AttentionColumns,
  FusedAttention,
  FusedAttentionGrad,
  type ScoreInputs,
} from '../definitions/attention';
import { dropoutFactors } from './dropout';
import { product } from './product';
import { composite, overTiles, tileRows } from './register';

/** Stands in for the largest score of a query that sees nothing, so that subtracting it gives no NaN. */
const lowest = -1e30;

interface Tile {
  /** [groups, rows, keys], with -Infinity for hidden pairs. The rows are this tile's queries in each sharing head. */
  scores: tf.Tensor;
  /** This tile's part of a [batch, heads, queries, n] tensor, as [groups, rows, n]. */
  take(x: tf.Tensor): tf.Tensor;
  /** The inverse of `take`, to [batch, heads, size, n]. */
  give(x: tf.Tensor): tf.Tensor;
  /** Applies this tile's dropout mask to [groups, rows, keys]. */
  drop(x: tf.Tensor): tf.Tensor;
}

const byGroup = (x: tf.Tensor) => tf.reshape(x, [x.shape[0] * (x.shape[1] ?? 1), ...x.shape.slice(2)]);

function overQueries(
  { q, k, bias, queryPositions, keyPositions }: ScoreInputs,
  attrs: AttentionAttrs,
  compute: (tile: Tile) => { joined: tf.Tensor[]; summed: tf.Tensor[] },
) {
  const [batch, heads, queries] = q.shape;
  const [, keyHeads, keys] = k.shape;
  const first = Math.max(0, keys - queries);
  const queryAt = tf.reshape(tf.cast(queryPositions ?? tf.range(first, first + queries), 'float32'), [
    -1,
    1,
    queries,
    1,
  ]);
  const keyAt = tf.reshape(tf.cast(keyPositions ?? tf.range(0, keys), 'float32'), [
    ...(keyPositions?.shape.slice(0, 2) ?? [1, 1]),
    1,
    keys,
  ]);

  return overTiles({ rows: queries, step: tileRows(batch * heads * keys), axis: 2 }, (start, size) => {
    const rows = (heads / keyHeads) * size;
    const take = (x: tf.Tensor) => tf.reshape(tf.slice(x, [0, 0, start], [-1, -1, size]), [batch * keyHeads, rows, -1]);

    const at = tf.slice(queryAt, [0, 0, start], [-1, -1, size]);
    const distance = tf.sub(at, keyAt);
    let visible = tf.greaterEqual(tf.minimum(at, keyAt), 0);
    if (attrs.causal) visible = tf.logicalAnd(visible, tf.greaterEqual(distance, 0));
    if (attrs.window > 0) visible = tf.logicalAnd(visible, tf.less(tf.abs(distance), attrs.window));
    let offset: tf.Tensor = tf.where(visible, tf.zerosLike(distance), tf.fill(distance.shape, -Infinity));
    if (bias) offset = tf.add(offset, tf.expandDims(bias, 2));
    const dots = tf.reshape(product(tf.mul(take(q), attrs.scale), byGroup(k), false, true), [
      batch,
      keyHeads,
      rows,
      keys,
    ]);
    const scores = byGroup(tf.add(dots, tf.tile(offset, [1, 1, heads / keyHeads, 1])));

    const rowId = (i: number) => Math.floor(i / size) * queries + start + (i % size);
    const factors =
      attrs.rate > 0 && tf.reshape(dropoutFactors(batch * heads * size, keys, attrs, rowId), scores.shape);
    return compute({
      scores,
      take,
      give: (x) => tf.reshape(x, [batch, heads, size, -1]),
      drop: (x) => (factors ? tf.mul(x, factors) : x),
    });
  });
}

const weightsOf = (tile: Tile, lse: tf.Tensor) => tf.exp(tf.sub(tile.scores, tf.maximum(tile.take(lse), lowest)));

composite(FusedAttention, (inputs, attrs) => {
  const [out, lse] = overQueries(inputs, attrs, ({ scores, give, drop }) => {
    const peak = tf.maximum(tf.max(scores, 2, true), lowest);
    const weights = tf.exp(tf.sub(scores, peak));
    const total = tf.sum(weights, 2, true); // at least 1, or 0 for a query that sees nothing
    const mixed = tf.div(product(drop(weights), byGroup(inputs.v)), tf.maximum(total, 1));
    return { joined: [give(mixed), give(tf.add(peak, tf.log(total)))], summed: [] };
  }).joined;
  return [out, tf.squeeze(lse, [3])];
});

// P = exp(S − lse),  dV = Pᵀ dO,  dS = P ∘ (dO Vᵀ − rowsum(dO ∘ O) + dLse),  dQ = dS K,  dK = dSᵀ Q.
composite(FusedAttentionGrad, (inputs, attrs) => {
  const { q, k, v, bias, out, lse, dOut, dLse } = inputs;
  const mean = tf.sub(tf.sum(tf.mul(dOut, out), 3), dLse);
  const { joined, summed } = overQueries(inputs, attrs, (tile) => {
    const weights = weightsOf(tile, lse);
    const dMixed = tile.take(dOut);
    const dScores = tf.mul(weights, tf.sub(tile.drop(product(dMixed, byGroup(v), false, true)), tile.take(mean)));
    return {
      joined: [tile.give(product(dScores, byGroup(k)))],
      summed: [product(dScores, tile.take(q), true), product(tile.drop(weights), dMixed, true), tf.sum(dScores, 1)],
    };
  });
  const [dk, dv, dBias] = summed;
  const gradients = [
    tf.mul(joined[0], attrs.scale),
    tf.reshape(tf.mul(dk, attrs.scale), k.shape),
    tf.reshape(dv, v.shape),
  ];
  return bias ? [...gradients, tf.reshape(dBias, bias.shape)] : gradients;
});

composite(AttentionColumns, (inputs, attrs) => {
  const shape = inputs.k.shape.slice(0, 3);
  const { joined, summed } = overQueries(inputs, attrs, (tile) => {
    const weights = weightsOf(tile, inputs.lse);
    return { joined: [tf.expandDims(tf.max(weights, 1), 2)], summed: [tf.sum(weights, 1)] };
  });
  return [tf.reshape(summed[0], shape), tf.reshape(tf.max(joined[0], 2), shape)];
});
