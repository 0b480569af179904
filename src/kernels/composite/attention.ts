/** Exact attention over all keys. A group is one example's key head, and its rows are the heads that share it. */

import {
  type AttentionAttrs,
  AttentionColumns,
  FusedAttention,
  FusedAttentionGrad,
  type ScoreInputs,
} from '../definitions/attention';
import * as tf from '../tf';
import { dropoutFactors } from './dropout';
import { product } from './product';
import { composite, overTiles, tileRows } from './register';
import {
  attendByTiles,
  differentiateByTiles,
  hiding,
  inReach,
  positionsOf,
  type Tiling,
  weightsOf,
} from './softmax-tiles';

export function allKeys(inputs: ScoreInputs, attrs: AttentionAttrs): Tiling {
  const { q, k, bias } = inputs;
  const [batch, heads, queries] = q.shape;
  const [, keyHeads, keys] = k.shape;
  const [queryAt, keyAt] = positionsOf(inputs);
  const takeKeys = (x: tf.Tensor) => tf.reshape(x, [batch * keyHeads, keys, -1]);

  return (compute) =>
    overTiles({ rows: queries, step: tileRows(batch * heads * keys), axis: 2 }, (start, size) => {
      const rows = (heads / keyHeads) * size;
      const take = (x: tf.Tensor) =>
        tf.reshape(tf.slice(x, [0, 0, start], [-1, -1, size]), [batch * keyHeads, rows, -1]);

      const at = tf.reshape(tf.slice(queryAt, [0, start], [-1, size]), [-1, 1, size, 1]);
      let offset = hiding(inReach(at, tf.expandDims(keyAt, 2), attrs));
      if (bias) offset = tf.add(offset, tf.expandDims(bias, 2));
      const dots = product(tf.mul(take(q), attrs.scale), takeKeys(k), false, true);
      const byHead = tf.add(
        tf.reshape(dots, [batch, keyHeads, rows, keys]),
        tf.tile(offset, [1, 1, heads / keyHeads, 1]),
      );

      const rowId = (i: number) => Math.floor(i / size) * queries + start + (i % size);
      const factors =
        attrs.rate > 0 && tf.reshape(dropoutFactors(batch * heads * size, keys, attrs, rowId), dots.shape);
      return compute({
        scores: tf.reshape(byHead, dots.shape),
        take,
        give: (x) => tf.reshape(x, [batch, heads, size, -1]),
        takeKeys,
        giveKeys: (x) => x,
        drop: (x) => (factors ? tf.mul(x, factors) : x),
      });
    });
}

composite(FusedAttention, (inputs, attrs) => attendByTiles(allKeys(inputs, attrs), inputs));
composite(FusedAttentionGrad, (inputs, attrs) => differentiateByTiles(allKeys(inputs, attrs), inputs, attrs.scale));

composite(AttentionColumns, (inputs, attrs) => {
  const shape = inputs.k.shape.slice(0, 3);
  const { joined, summed } = allKeys(
    inputs,
    attrs,
  )((tile) => {
    const weights = weightsOf(tile, inputs.lse);
    return { joined: [tf.expandDims(tf.max(weights, 1), 2)], summed: [tf.sum(weights, 1)] };
  });
  return [tf.reshape(summed[0], shape), tf.reshape(tf.max(joined[0], 2), shape)];
});
