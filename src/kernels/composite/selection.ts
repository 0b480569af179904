import { FlatIndices, LowerBound, SortIndices, TakeIndices } from '../definitions/selection';
import * as tf from '../tf';
import { composite } from './register';

const int = (value: number) => tf.scalar(value, 'int32');
const rowStarts = (rows: number, n: number) =>
  tf.tensor2d(
    Int32Array.from({ length: rows }, (_, row) => row * n),
    [rows, 1],
    'int32',
  );

/** x [rows, n] at ids [rows, m], none of them negative. */
export function takeAlongRows(x: tf.Tensor, ids: tf.Tensor): tf.Tensor {
  const [rows, n] = x.shape;
  return tf.reshape(tf.gather(tf.reshape(x, [-1]), tf.reshape(tf.add(ids, rowStarts(rows, n)), [-1])), ids.shape);
}

const keepGaps = (ids: tf.Tensor, values: tf.Tensor) => tf.where(tf.less(ids, int(0)), ids, values);

composite(
  SortIndices,
  ({ x }, { count, descending }) => tf.topk(descending ? x : tf.sub(tf.zerosLike(x), x), count).indices,
);

// A binary search of all values at once: each round decides one bit of the answer.
composite(LowerBound, ({ sorted, values }) => {
  const [, n] = sorted.shape;
  let smaller: tf.Tensor = tf.zeros(values.shape, 'int32');
  for (let bit = 2 ** Math.floor(Math.log2(n)); bit >= 1; bit /= 2) {
    const guess = tf.minimum(tf.add(smaller, int(bit)), int(n));
    smaller = tf.where(tf.less(takeAlongRows(sorted, tf.sub(guess, int(1))), values), guess, smaller);
  }
  return smaller;
});

composite(TakeIndices, ({ x, ids }) => keepGaps(ids, takeAlongRows(x, tf.maximum(ids, int(0)))));
composite(FlatIndices, ({ ids }, { n }) => keepGaps(ids, tf.add(ids, rowStarts(ids.shape[0], n))));
