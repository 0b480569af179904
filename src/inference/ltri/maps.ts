/** The pieces of an attention map that spans are found in. */

import { product } from '../../kernels/composite/product';
import * as tf from '../../kernels/tf';

/** [heads, queries, keys]: the scaled scores of one sequence's rotated q and k, with no mask. */
export function scoresOf(q: tf.Tensor4D, k: tf.Tensor4D): tf.Tensor {
  const [, heads, queries, dim] = q.shape;
  const [, keyHeads, keys] = k.shape;
  return tf.tidy(() => {
    const scaled = tf.reshape(tf.mul(q, dim ** -0.5), [keyHeads, -1, dim]);
    return tf.reshape(product(scaled, tf.reshape(k, [keyHeads, keys, dim]), false, true), [heads, queries, keys]);
  });
}

/** [queries, keys]: attention summed over heads, given its `lse`. Pairs that were masked hold nonsense. */
export function summedMap(q: tf.Tensor4D, k: tf.Tensor4D, lse: tf.Tensor): tf.Tensor {
  return tf.tidy(() => tf.sum(tf.exp(tf.sub(scoresOf(q, k), tf.reshape(lse, [q.shape[1], -1, 1]))), 0));
}

/** `count` tokens of [1, heads, length, dim] */
export const tokensOf = (x: tf.Tensor4D, start: number, count: number): tf.Tensor4D =>
  tf.slice(x, [0, 0, start, 0], [1, -1, count, -1]);
