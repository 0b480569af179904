/** Attention over listed keys: each group of queries gathers its own `mostKeys` keys, and multiplies only by those. */

import {
  IndexedAttention,
  IndexedAttentionGrad,
  type IndexedAttrs,
  type IndexedInputs,
} from '../definitions/indexed-attention';
import { GatherRows, ScatterRows } from '../definitions/rows';
import * as tf from '../tf';
import { columnKeys, factorsOfKeys, rowKeys } from './dropout';
import { product } from './product';
import { composite, overTiles, tiling } from './register';
import { attendByTiles, differentiateByTiles, hiding, inReach, positionsOf, type Tiling } from './softmax-tiles';

const pick = (table: tf.Tensor, ids: tf.Tensor) => GatherRows.run({ table, ids }, { size: table.shape[0] });

/**
 * From runs [groups, runs, 2] to float32 slots [groups, mostKeys], with -1 after the last. Slots go up by one except
 * where a run begins, so they are the running sum of those jumps.
 */
function slotsOf(runs: tf.Tensor, keys: number, mostKeys: number): tf.Tensor {
  const [groups, count] = runs.shape;
  const [given, wanted] = tf.unstack(tf.cast(runs, 'float32'), 2);
  const start = tf.clipByValue(given, 0, keys);
  const length = tf.mul(
    tf.relu(tf.minimum(wanted, tf.sub(keys, start))),
    tf.cast(tf.greaterEqual(given, 0), 'float32'),
  );
  const begin = tf.minimum(tf.cumsum(length, 1, true), mostKeys);
  const offset = tf.sub(start, begin);
  const jump = tf.sub(
    offset,
    tf.slice(
      tf.pad(offset, [
        [0, 0],
        [1, 0],
      ]),
      [0, 0],
      [-1, count],
    ),
  );
  const rowStart = tf.expandDims(tf.range(0, groups * (mostKeys + 1), mostKeys + 1, 'int32'), 1);
  const ids = tf.reshape(tf.add(tf.cast(begin, 'int32'), rowStart), [-1]);
  const jumps = ScatterRows.run({ x: tf.reshape(jump, [-1, 1]), ids }, { size: groups * (mostKeys + 1) });
  const index = tf.range(0, mostKeys);
  const slots = tf.add(tf.cumsum(tf.slice(tf.reshape(jumps, [groups, -1]), [0, 0], [-1, mostKeys]), 1), index);
  return tf.where(tf.less(index, tf.sum(length, 1, true)), slots, tf.fill(slots.shape, -1));
}

function listedKeys(inputs: IndexedInputs, attrs: IndexedAttrs): Tiling {
  const { q, k, bias, runs, keyMarks, queryRanges } = inputs;
  const [batch, heads, queries, dim] = q.shape;
  const [, keyHeads, keys] = k.shape;
  const { mostKeys } = attrs;
  const rows = Math.min(attrs.groupSize, queries);
  const [queryAt, keyAt] = positionsOf(inputs);
  // Gathering gives 0 for a spare row or slot, so positions are gathered one too high, which makes those -1.
  const queryPlace = tf.broadcastTo(tf.expandDims(tf.add(queryAt, 1), 1), [batch, heads, queries]);
  const keyPlace = tf.broadcastTo(tf.add(keyAt, 1), [batch, keyHeads, keys]);
  const byRule = (x?: tf.Tensor) => (x ? tf.unstack(tf.cast(x, 'float32'), 2) : []);
  const [marks, ranges] = [byRule(keyMarks), byRule(queryRanges)];
  const columns = attrs.rate > 0 && columnKeys(keys, attrs.seed);
  const step = rows * Math.max(1, Math.floor(tiling.elements / (batch * heads * mostKeys * Math.max(rows, dim))));

  return (compute) =>
    overTiles({ rows: queries, step, axis: 2 }, (start, size) => {
      const lists = Math.ceil(size / rows);
      const groups = batch * heads * lists;
      const rowIds = Int32Array.from({ length: groups * rows }, (_, i) => {
        const [head, query] = [Math.floor(i / (lists * rows)), i % (lists * rows)];
        return query < size ? head * queries + start + query : -1;
      });
      const queryIds = tf.tensor1d(rowIds, 'int32');
      const take = (x: tf.Tensor) =>
        tf.reshape(pick(tf.reshape(x, [batch * heads * queries, -1]), queryIds), [groups, rows, -1]);

      const own = tf.slice(tf.reshape(runs, [...runs.shape.slice(0, 3), -1]), [0, 0, start / rows], [-1, -1, lists]);
      const slots = slotsOf(
        tf.reshape(tf.tile(own, [1, heads / (runs.shape[1] ?? 1), 1, 1]), [groups, -1, 2]),
        keys,
        mostKeys,
      );
      const firstSlots = Int32Array.from(
        { length: groups },
        (_, group) => Math.floor(group / lists / (heads / keyHeads)) * keys,
      );
      const local = tf.cast(slots, 'int32');
      const keyIds = tf.reshape(
        tf.where(tf.less(slots, 0), local, tf.add(local, tf.tensor2d(firstSlots, [groups, 1], 'int32'))),
        [-1],
      );
      const takeKeys = (x: tf.Tensor) =>
        tf.reshape(pick(tf.reshape(x, [batch * keyHeads * keys, -1]), keyIds), [groups, mostKeys, -1]);
      const acrossKeys = (x: tf.Tensor) => tf.reshape(takeKeys(x), [groups, 1, mostKeys]);

      let visible = inReach(tf.sub(take(queryPlace), 1), tf.sub(acrossKeys(keyPlace), 1), attrs);
      for (const [rule, range] of ranges.entries()) {
        const [[from, to], mark] = [tf.split(take(range), 2, 2), acrossKeys(marks[rule])];
        const met = tf.logicalAnd(tf.greaterEqual(mark, from), tf.less(mark, to));
        visible = tf.logicalAnd(visible, rule < attrs.required ? met : tf.logicalNot(met));
      }
      const scores = tf.add(product(tf.mul(take(q), attrs.scale), takeKeys(k), false, true), hiding(visible));
      const factors =
        columns &&
        factorsOfKeys(
          tf.reshape(
            rowKeys(rowIds.length, attrs.seed, (i) => rowIds[i]),
            [groups, rows, -1],
          ),
          tf.reshape(pick(columns, tf.reshape(local, [-1])), [groups, mostKeys, -1]),
          attrs.rate,
        );
      return compute({
        scores: bias ? tf.add(scores, acrossKeys(bias)) : scores,
        take,
        give: (x) => tf.slice(tf.reshape(x, [batch, heads, lists * rows, -1]), [0, 0, 0], [-1, -1, size]),
        takeKeys,
        giveKeys: (x) =>
          ScatterRows.run(
            { x: tf.reshape(x, [groups * mostKeys, -1]), ids: keyIds },
            { size: batch * keyHeads * keys },
          ),
        drop: (x) => (factors ? tf.mul(x, factors) : x),
      });
    });
}

composite(IndexedAttention, (inputs, attrs) => attendByTiles(listedKeys(inputs, attrs), inputs));
composite(IndexedAttentionGrad, (inputs, attrs) =>
  differentiateByTiles(listedKeys(inputs, attrs), inputs, attrs.scale),
);
