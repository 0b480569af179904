/** Angular locality-sensitive hashing (Andoni et al., 2015): vectors that point the same way tend to share a bucket. */

import { deriveSeed, Random } from '../../data/random';
import { withoutGradient } from '../../kernels/autodiff';
import * as tf from '../../kernels/tf';
import { linear } from '../feed-forward';

/** A hash costs one product for each bucket, so beyond this many, two smaller hashes are combined. */
export const mostDirectBuckets = 128;

/** The columns of one random matrix R, [count, dim], which give 2 · count buckets. */
export type Directions = Float32Array;

/** The sizes of the hashes that together give `buckets`: all even, and as alike as they can be. */
export function factorsOf(buckets: number): number[] {
  if (buckets <= mostDirectBuckets) return buckets === 1 ? [] : [buckets];
  let factor = 2 * Math.floor(Math.sqrt(buckets) / 2);
  while (factor > 2 && buckets % (2 * factor) !== 0) factor -= 2;
  return [factor, buckets / factor];
}

/** One hash for each round. A round's hash does not depend on how many rounds follow it. */
export function drawHashes(seed: number, rounds: number, buckets: number, dim: number): Directions[][] {
  return Array.from({ length: rounds }, (_, round) => {
    const random = new Random(deriveSeed(seed, 'hash', round));
    return factorsOf(buckets).map((size) => Float32Array.from({ length: (size / 2) * dim }, () => random.normal()));
  });
}

/** int32 [...]: the bucket of each vector of x [..., dim]. Each factor gives one digit, argmax [xR; −xR]. */
export function hash(x: tf.Tensor, factors: readonly Directions[]): tf.Tensor {
  const dim = x.shape[x.rank - 1];
  const compute = () => {
    const rows = tf.reshape(x, [-1, dim]);
    let buckets: tf.Tensor | undefined;
    for (const directions of factors) {
      const size = (2 * directions.length) / dim;
      const signed = new Float32Array(size * dim);
      signed.set(
        directions.map((value) => -value),
        directions.length,
      );
      signed.set(directions);
      const digit = tf.argMax(linear(rows, tf.tensor2d(signed, [size, dim])), 1);
      buckets = buckets ? tf.add(tf.mul(buckets, tf.scalar(size, 'int32')), digit) : digit;
    }
    return tf.reshape(buckets ?? tf.zeros([rows.shape[0]], 'int32'), x.shape.slice(0, -1));
  };
  return withoutGradient(() => tf.tidy(compute));
}
