/** Attention over gathered keys in stock ops, a tile of queries at a time. Mean tokens are stored after the keys. */

import { GatherRows, ScatterRows } from '../../definitions/rows';
import { FlatIndices } from '../../definitions/selection';
import {
  CauchyAttention,
  CauchyAttentionGrad,
  type CauchyAttrs,
  type CauchyInputs,
  cauchySizes,
  inverseEpsilon,
  RunningMean,
} from '../../definitions/zeta/cauchy';
import * as tf from '../../tf';
import { dropoutFactors } from '../dropout';
import { composite, overTiles, tileRows } from '../register';

/** Each has a row for every query of the tile, in every head. */
interface Tile {
  /** int32 [rows · slots]: into all keys laid end to end, or -1 */
  ids: tf.Tensor;
  /** [rows, 1, dim] */
  q: tf.Tensor;
  /** [rows, slots, dim] */
  k: tf.Tensor;
  /** [rows, slots, valueDim] */
  v: tf.Tensor;
  /** [rows, slots, 1], before and after dropout */
  weights: tf.Tensor;
  kept: tf.Tensor;
  /** The derivative of each log weight by the squared distance, or by the dot product. */
  slopes: tf.Tensor | number;
  /** This tile's part of [batch, heads, queries, n], as [rows, 1, n]. */
  take(x: tf.Tensor): tf.Tensor;
  /** From [rows, n] to [batch, heads, size, n]. */
  give(x: tf.Tensor): tf.Tensor;
}

/** [batch, heads, size, slots]: the key in each slot of these queries, or -1. */
function slotsOf(inputs: CauchyInputs, { first, chunkSize, causal }: CauchyAttrs, start: number, size: number) {
  const { batch, heads, keys, means } = cauchySizes(inputs);
  const column = (value: (position: number) => number) =>
    tf.tensor(
      Float32Array.from({ length: size }, (_, i) => value(first + start + i)),
      [size, 1],
    );
  const where = (seen: tf.Tensor, ids: tf.Tensor) => tf.sub(tf.mul(tf.cast(seen, 'float32'), tf.add(ids, 1)), 1);
  const length = tf.reshape(tf.cast(inputs.lengths, 'float32'), [batch, 1, 1, 1]);
  const position = column((at) => at);
  const from = column((at) => (chunkSize ? at - (at % chunkSize) : 0));
  const to = tf.minimum(causal && chunkSize ? tf.add(position, 1) : tf.add(from, chunkSize), length);

  const parts = [column((at) => (means ? keys + Math.min(at - first, means - 1) : -1))];
  if (inputs.indices) {
    const ids = tf.cast(tf.slice(inputs.indices, [0, 0, start], [-1, -1, size]), 'float32');
    parts.push(where(tf.logicalOr(tf.less(ids, from), tf.greaterEqual(ids, to)), ids));
  }
  if (chunkSize) {
    const ids = tf.add(from, tf.range(0, Math.min(chunkSize, keys)));
    parts.push(where(tf.less(ids, to), ids));
  }
  const zeros = tf.zeros([batch, heads, 1, 1]);
  const slots = tf.concat(
    parts.map((part) => tf.add(part, zeros)),
    3,
  );
  return where(tf.less(position, length), slots);
}

function weigh(q: tf.Tensor, k: tf.Tensor, seen: tf.Tensor, gammaSquared: tf.Tensor, { score }: CauchyAttrs) {
  const measure = tf.sum(score === 'dot' ? tf.mul(q, k) : tf.squaredDifference(q, k), 2, true);
  const normalise = (all: tf.Tensor) => {
    const weights = tf.where(seen, all, tf.zerosLike(all));
    return tf.div(weights, tf.maximum(tf.sum(weights, 1, true), 1e-37));
  };
  if (score === 'cauchy') {
    const weights = tf.reciprocal(tf.add(measure, gammaSquared));
    return { weights: normalise(weights), slopes: tf.neg(weights) };
  }
  if (score === 'inverse-euclidean') {
    const distance = tf.sqrt(tf.add(measure, inverseEpsilon ** 4));
    const weights = tf.reciprocal(tf.add(distance, inverseEpsilon));
    return { weights: normalise(weights), slopes: tf.div(weights, tf.mul(distance, -2)) };
  }
  const slopes = score === 'dot' ? 1 : -1;
  const logits = tf.where(seen, tf.mul(measure, slopes), tf.fill(measure.shape, -1e38));
  return { weights: normalise(tf.exp(tf.sub(logits, tf.max(logits, 1, true)))), slopes };
}

function overQueries(
  inputs: CauchyInputs,
  attrs: CauchyAttrs,
  compute: (tile: Tile) => { joined: tf.Tensor[]; summed: tf.Tensor[] },
) {
  const { batch, heads, queries, dim, keyHeads, keys, valueDim, means, neighbours } = cauchySizes(inputs);
  const slots = 1 + neighbours + Math.min(attrs.chunkSize, keys);
  const stored = batch * keyHeads * (keys + means);
  const tableOf = (x: tf.Tensor, mean?: tf.Tensor) => tf.reshape(mean ? tf.concat([x, mean], 2) : x, [stored, -1]);
  const tables = [tableOf(inputs.k, inputs.meanK), tableOf(inputs.v, inputs.meanV)];
  const step = tileRows(batch * heads * slots * (dim + valueDim));

  return overTiles({ rows: queries, step, axis: 2 }, (start, size) => {
    const rows = batch * heads * size;
    const take = (x: tf.Tensor) => tf.reshape(tf.slice(x, [0, 0, start], [-1, -1, size]), [rows, 1, -1]);
    const local = tf.reshape(slotsOf(inputs, attrs, start, size), [batch * keyHeads, -1]);
    const ids = tf.reshape(FlatIndices.run({ ids: tf.cast(local, 'int32') }, { n: keys + means }), [-1]);
    const [k, v] = tables.map((table) =>
      tf.reshape(GatherRows.run({ table, ids }, { size: stored }), [rows, slots, -1]),
    );
    const q = take(inputs.q);
    const seen = tf.reshape(tf.greaterEqual(local, 0), [rows, slots, 1]);
    const { weights, slopes } = weigh(q, k, seen, inputs.gammaSquared, attrs);
    const rowId = (row: number) => Math.floor(row / size) * queries + start + (row % size);
    const kept = attrs.rate ? tf.mul(weights, tf.expandDims(dropoutFactors(rows, slots, attrs, rowId), 2)) : weights;
    return compute({ ids, q, k, v, weights, kept, slopes, take, give: (x) => tf.reshape(x, [batch, heads, size, -1]) });
  });
}

composite(CauchyAttention, (inputs, attrs) => {
  const mixed = overQueries(inputs, attrs, ({ v, kept, give }) => ({
    joined: [give(tf.sum(tf.mul(kept, v), 1))],
    summed: [],
  }));
  return mixed.joined[0];
});

composite(CauchyAttentionGrad, (inputs, attrs) => {
  const { batch, keyHeads, keys, means } = cauchySizes(inputs);
  const size = batch * keyHeads * (keys + means);
  const { joined, summed } = overQueries(inputs, attrs, ({ ids, q, k, v, weights, kept, slopes, take, give }) => {
    const scatter = (x: tf.Tensor) => ScatterRows.run({ x: tf.reshape(x, [ids.size, -1]), ids }, { size });
    const dOut = take(inputs.dOut);
    const shares = tf.mul(kept, tf.sum(tf.mul(dOut, v), 2, true));
    // For the Cauchy score this is −c of the paper's appendix E.
    const dMeasure = tf.mul(tf.sub(shares, tf.mul(weights, tf.sum(shares, 1, true))), slopes);
    const dk = tf.mul(dMeasure, attrs.score === 'dot' ? q : tf.mul(tf.sub(k, q), 2));
    const dq = tf.sum(attrs.score === 'dot' ? tf.mul(dMeasure, k) : tf.neg(dk), 1);
    const dGammaSquared = attrs.score === 'cauchy' ? tf.reshape(tf.sum(dMeasure), [1]) : tf.zeros([1]);
    return { joined: [give(dq)], summed: [scatter(dk), scatter(tf.mul(kept, dOut)), dGammaSquared] };
  });
  const [dKeys, dValues] = summed
    .slice(0, 2)
    .map((table) => tf.split(tf.reshape(table, [batch, keyHeads, keys + means, -1]), means ? [keys, means] : 1, 2));
  return [joined[0], dKeys[0], dValues[0], summed[2], ...dKeys.slice(1), ...dValues.slice(1)];
});

composite(RunningMean, ({ x }, { transposed }) => {
  const [, , length] = x.shape;
  const counts = tf.reshape(tf.range(1, length + 1), [length, 1]);
  return transposed ? tf.cumsum(tf.div(x, counts), 2, false, true) : tf.div(tf.cumsum(x, 2), counts);
});
