/** ZETA's attention over gathered keys of low dimension, and the running mean behind its mean token. */

import { defineKernel, type Kernel } from '../../kernel';
import type * as tf from '../../tf';
import type { DropoutAttrs } from '../dropout';
import type { ChunkAttrs } from './z-order';

export type CauchyInputs = {
  /** [batch, heads, queries, dim] */
  q: tf.Tensor;
  /** [batch, keyHeads, keys, dim] */
  k: tf.Tensor;
  /** [batch, keyHeads, keys, valueDim] */
  v: tf.Tensor;
  /** [batch, keyHeads, queries or 1, dim] */
  meanK?: tf.Tensor;
  /** [batch, keyHeads, queries or 1, valueDim] */
  meanV?: tf.Tensor;
  /** [1] */
  gammaSquared: tf.Tensor;
  /** int32 [batch, heads, queries, neighbours], with -1 for none */
  indices?: tf.Tensor;
  /** int32 [batch]: the real tokens of each sequence. A query past them gives zeros. */
  lengths: tf.Tensor;
};

/** With d = ‖q − k‖, a key's weight is proportional to 1/(d² + γ²), exp(−d²), 1/(d + ε) or exp(q·k). */
export type Score = 'cauchy' | 'negative-euclidean' | 'inverse-euclidean' | 'dot';

/** The ε of the inverse score. There d is √(‖q − k‖² + ε⁴), which has a gradient where q meets k. */
export const inverseEpsilon = 1e-3;

export interface CauchyAttrs extends ChunkAttrs, DropoutAttrs {
  score: Score;
}

/**
 * [batch, heads, queries, valueDim]. A query's slots, which are also the columns of its dropout mask, hold the mean
 * token, its `indices`, and the keys of its own chunk (up to itself if causal; none if `chunkSize` is 0). An index that
 * points among those keys is skipped, so that no key counts twice.
 */
export const CauchyAttention = defineKernel<CauchyInputs, CauchyAttrs>('CauchyAttention', {
  inputs: ['q', 'k', 'v', 'meanK', 'meanV', 'gammaSquared', 'indices', 'lengths'],
  compute(dOut, inputs, attrs) {
    const [q, k, v, gammaSquared, meanK, meanV] = CauchyAttentionGrad.run({ ...inputs, dOut }, attrs);
    return { q, k, v, gammaSquared, meanK, meanV };
  },
});

/** [dq, dk, dv, dGammaSquared], and [dMeanK, dMeanV] if there is a mean token. */
export const CauchyAttentionGrad = defineKernel<CauchyInputs & { dOut: tf.Tensor }, CauchyAttrs, tf.Tensor[]>(
  'CauchyAttentionGrad',
);

export function cauchySizes({ q, v, meanK, indices }: CauchyInputs) {
  const [batch, heads, queries, dim] = q.shape;
  const [, keyHeads, keys, valueDim] = v.shape;
  const [means, neighbours] = [meanK?.shape[2] ?? 0, indices?.shape[3] ?? 0];
  return { batch, heads, queries, dim, keyHeads, keys, valueDim, means, neighbours };
}

/**
 * Along axis 2 of x [batch, heads, length, dim], the mean of the entries up to each. The transposed map, which is its
 * gradient, sums x[j] / (j + 1) from each entry on.
 */
export const RunningMean: Kernel<{ x: tf.Tensor }, { transposed: boolean }, tf.Tensor> = defineKernel('RunningMean', {
  inputs: [],
  compute: (dy, _, { transposed }) => ({ x: () => RunningMean.run({ x: dy }, { transposed: !transposed }) }),
});
