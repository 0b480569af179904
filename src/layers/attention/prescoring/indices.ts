/** Arithmetic on indices. It is done in float32, which every backend has and which is exact below 2^24. */

import { deriveSeed, Random } from '../../../data/random';
import { FlatIndices } from '../../../kernels/definitions/selection';
import * as tf from '../../../kernels/tf';
import { scatterRows } from '../../../ops/rows';
import { takeAlong } from '../../../ops/selection';

/** Stands in for infinity, which shaders may not keep. */
export const huge = 1e30;

export const float = (x: tf.Tensor) => tf.cast(x, 'float32');
export const int = (x: tf.Tensor) => tf.cast(x, 'int32');

/** 1 where a < b, otherwise 0. */
export const below = (a: tf.Tensor | number, b: tf.Tensor | number) => float(tf.less(a, b));

/** 1 where an int32 id is not -1, otherwise 0. */
export const present = (ids: tf.Tensor) => below(-1, float(ids));

/** x where `flag` is 1, and `otherwise` where it is 0. */
export const either = (flag: tf.Tensor, x: tf.Tensor, otherwise: number) =>
  tf.add(tf.mul(x, flag), tf.mul(tf.sub(1, flag), otherwise));

/** Each row of table [rows, n] at the same ids. */
export const takeColumns = (table: tf.Tensor, ids: Int32Array) =>
  takeAlong(table, tf.tile(tf.tensor2d(ids, [1, ids.length], 'int32'), [table.shape[0], 1]));

/** A flat table at ids of any shape. */
export const lookUp = (table: tf.Tensor, ids: tf.Tensor) =>
  tf.reshape(takeAlong(tf.reshape(table, [1, -1]), tf.reshape(ids, [1, -1])), ids.shape);

/** [rows, size, width]: x [rows, n, width] or [rows, n], summed within each row by ids [rows, n]. */
export function sumBy(x: tf.Tensor, ids: tf.Tensor, size: number): tf.Tensor {
  const [rows] = ids.shape;
  const flat = tf.reshape(FlatIndices.run({ ids }, { n: size }), [-1]);
  return tf.reshape(scatterRows(tf.reshape(x, [ids.size, -1]), flat, rows * size), [rows, size, ...x.shape.slice(2)]);
}

/** [batch · heads · segments, count]: random numbers for a named purpose, by default uniform in [0, 1). */
export type Draw = (purpose: string, count: number, next?: (random: Random) => number) => tf.Tensor;

/** A row's numbers depend on its head and on its segment's name, never on the batch or on how many are drawn. */
export function drawing(seed: number, batch: number, heads: number, segments: readonly string[]): Draw {
  return (purpose, count, next = (random) => random.uniform()) => {
    const rows = heads * segments.length;
    const values = new Float32Array(rows * count);
    for (let row = 0; row < rows; row++) {
      const head = Math.floor(row / segments.length);
      const random = new Random(deriveSeed(seed, purpose, head, segments[row % segments.length]));
      for (let i = 0; i < count; i++) values[row * count + i] = next(random);
    }
    return tf.tile(tf.tensor2d(values, [rows, count]), [batch, 1]);
  };
}
