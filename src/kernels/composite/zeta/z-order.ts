/**
 * A sorted list for each prefix would take memory that grows with length squared. A wavelet matrix (Claude and Navarro,
 * 2012) holds them all in length · log(length): each level parts the keys, stably, by one bit of their places in the
 * full list, and a range of positions stays a range on the next level. Float32 holds all its counts exactly.
 */

import { FlatIndices, SortIndices, TakeIndices } from '../../definitions/selection';
import { seesWholeList, ZOrderCodes, ZOrderWindows } from '../../definitions/zeta/z-order';
import * as tf from '../../tf';
import { composite } from '../register';
import { takeAlongRows } from '../selection';

const float = (x: tf.Tensor) => tf.cast(x, 'float32');
const int = (x: tf.Tensor) => tf.cast(x, 'int32');

composite(ZOrderCodes, ({ x }, { dims, bits }) => {
  const cells = 2 ** bits;
  const scaled = tf.mul(tf.sigmoid(tf.mul(tf.slice(x, [0, 0], [-1, dims]), 2)), cells);
  const cell = tf.where(tf.greater(scaled, 0), tf.minimum(scaled, cells - 1), tf.zerosLike(scaled));
  const spread = new Int32Array(cells);
  for (let i = 1; i < cells; i++) spread[i] = (spread[i >> 1] << dims) | (i & 1);
  const columns = tf.split(int(tf.floor(cell)), dims, 1);
  const table = tf.tensor1d(spread, 'int32');
  return columns
    .map((column) => tf.gather(table, tf.reshape(column, [-1])))
    .reduce((code, next) => tf.add(tf.add(code, code), next));
});

interface Level {
  bit: number;
  /** [groups, keys + 1]: how many entries before each have this bit clear */
  clearBefore: tf.Tensor;
}

function waveletMatrix(order: tf.Tensor): Level[] {
  const [groups, keys] = order.shape;
  const levels: Level[] = [];
  let places = float(SortIndices.run({ x: order }, { count: keys, descending: false }));
  for (let bit = 2 ** Math.floor(Math.log2(keys)); bit >= 1; bit /= 2) {
    const [clearBefore, parted] = tf.tidy(() => {
      const set = tf.greaterEqual(places, bit);
      const counts = tf.pad(tf.cumsum(tf.sub(1, float(set)), 1), [
        [0, 0],
        [1, 0],
      ]);
      const [before, all] = tf.split(counts, [keys, 1], 1);
      const to = tf.where(set, tf.add(all, tf.sub(tf.range(0, keys), before)), before);
      const flat = tf.reshape(FlatIndices.run({ ids: int(to) }, { n: keys }), [-1, 1]);
      const rest = tf.reshape(tf.sub(places, tf.mul(float(set), bit)), [-1]);
      return [counts, tf.reshape(tf.scatterND(flat, rest, [groups * keys]), [groups, keys])];
    });
    levels.push({ bit, clearBefore });
    places = parted;
  }
  return levels;
}

/**
 * Among the first `visible` keys, turns a place in the full list into the number of keys before it, or with `inverse`
 * such a number into the place of the next key. All are [groups, n].
 */
function descend(levels: Level[], visible: tf.Tensor, value: tf.Tensor, inverse: boolean): tf.Tensor {
  let state = [tf.zerosLike(value), tf.clone(visible), tf.clone(value), tf.zerosLike(value)];
  for (const { bit, clearBefore } of levels) {
    const [from, to, left, result] = state;
    state = tf.tidy(() => {
      const [, ends] = clearBefore.shape;
      const all = tf.slice(clearBefore, [0, ends - 1]);
      const counts = [from, to].map((end) => takeAlongRows(clearBefore, int(end)));
      const clear = tf.sub(counts[1], counts[0]);
      const [spent, gained] = inverse ? [clear, bit] : [bit, clear];
      const set = tf.greaterEqual(left, spent);
      const range = [from, to].map((end, i) => tf.where(set, tf.add(all, tf.sub(end, counts[i])), counts[i]));
      return [...range, tf.where(set, tf.sub(left, spent), left), tf.where(set, tf.add(result, gained), result)];
    });
    tf.dispose([from, to, left, result]);
  }
  return state[3];
}

composite(ZOrderWindows, ({ order, places, lengths }, attrs) => {
  const { first, chunkSize, causal, neighbours } = attrs;
  const [batch, heads, queries] = places.shape;
  const [, keyHeads, keys] = order.shape;
  const byGroup = (x: tf.Tensor) => tf.reshape(x, [batch * keyHeads, -1]);
  const length = tf.reshape(float(lengths), [batch, 1, 1]);
  const positions = Float32Array.from({ length: queries }, (_, i) => first + i);
  const limits = causal ? tf.tensor1d(positions.map((at) => at - (at % chunkSize))) : length;
  const real = float(tf.less(tf.tensor1d(positions), length));
  const visible = byGroup(tf.tile(tf.mul(tf.minimum(limits, keys), real), [1, heads, 1]));

  const levels = seesWholeList(attrs, keys) ? undefined : waveletMatrix(byGroup(order));
  const place = byGroup(float(places));
  const centre = levels ? descend(levels, visible, place, false) : place;
  const start = tf.maximum(tf.minimum(tf.sub(centre, Math.floor(neighbours / 2)), tf.sub(visible, neighbours)), 0);
  const picks = byGroup(tf.add(tf.expandDims(start, 2), tf.range(0, neighbours)));
  const sizes = byGroup(tf.tile(tf.expandDims(visible, 2), [1, 1, neighbours]));
  const found = levels ? descend(levels, sizes, picks, true) : picks;
  const ids = int(tf.where(tf.less(picks, sizes), found, tf.fill(found.shape, -1)));
  return tf.reshape(TakeIndices.run({ x: byGroup(order), ids }, {}), [batch, heads, queries, neighbours]);
});
