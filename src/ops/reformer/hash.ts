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

/** The hashes of one or more rounds: for each factor, every round's [R; −R] in turn. */
export interface Projections {
  rounds: number;
  factors: Float32Array[];
}

export function projectionsOf(hashes: readonly (readonly Directions[])[]): Projections {
  const factors = hashes[0].map(({ length }, factor) => {
    const signed = new Float32Array(2 * length * hashes.length);
    for (const [round, directions] of hashes.entries()) {
      const negated = directions[factor].map((value) => -value);
      signed.set(directions[factor], 2 * round * length);
      signed.set(negated, (2 * round + 1) * length);
    }
    return signed;
  });
  return { rounds: hashes.length, factors };
}

/** int32 [..., rounds]: the buckets of each vector of x [..., dim]. Each factor gives one digit, argmax [xR; −xR]. */
export function hashRounds(x: tf.Tensor, { rounds, factors }: Projections): tf.Tensor {
  const dim = x.shape[x.rank - 1];
  const shape = [...x.shape.slice(0, -1), rounds];
  const compute = () => {
    const rows = tf.reshape(x, [-1, dim]);
    let buckets: tf.Tensor | undefined;
    for (const signed of factors) {
      const size = signed.length / (rounds * dim);
      const digit = tf.argMax(tf.reshape(linear(rows, tf.tensor2d(signed, [rounds * size, dim])), [-1, size]), 1);
      buckets = buckets ? tf.add(tf.mul(buckets, tf.scalar(size, 'int32')), digit) : digit;
    }
    return buckets ? tf.reshape(buckets, shape) : tf.zeros(shape, 'int32');
  };
  return withoutGradient(() => tf.tidy(compute));
}

/** int32 [...]: `hashRounds` for one round. */
export function hash(x: tf.Tensor, factors: readonly Directions[]): tf.Tensor {
  return withoutGradient(() =>
    tf.tidy(() => tf.reshape(hashRounds(x, projectionsOf([factors])), x.shape.slice(0, -1))),
  );
}
