import { defineKernel } from '../kernel';
import type * as tf from '../tf';
import type { DropoutAttrs } from './dropout';

/**
 * Which keys a query sees is decided by positions alone, never by where a key is stored. Position -1 is padding.
 * Without positions, keys count from 0 and the queries are the last of them.
 */
export type ScoreInputs = {
  /** [batch, heads, queries, dim] */
  q: tf.Tensor;
  /** [batch, keyHeads, keys, dim]. Consecutive query heads share a key head. */
  k: tf.Tensor;
  /** [batch, keyHeads, keys], added to the scores */
  bias?: tf.Tensor;
  /** int32 [batch, queries] */
  queryPositions?: tf.Tensor;
  /** int32 [batch, 1 or keyHeads, keys] */
  keyPositions?: tf.Tensor;
};

export type AttentionInputs = ScoreInputs & {
  /** [batch, keyHeads, keys, valueDim] */
  v: tf.Tensor;
};

export interface AttentionAttrs extends DropoutAttrs {
  scale: number;
  causal: boolean;
  /** Keys this many positions away or more are hidden. 0 means no limit. */
  window: number;
}

/**
 * Exact softmax attention: [out, lse], shaped [batch, heads, queries, valueDim] and [batch, heads, queries].
 * A query that sees no key gives 0 and -Infinity, or -1e30 on `webgpu`, whose shaders may assume that all is finite.
 */
export const FusedAttention = defineKernel<AttentionInputs, AttentionAttrs, tf.Tensor[]>('FusedAttention', {
  inputs: ['q', 'k', 'v', 'bias', 'queryPositions', 'keyPositions'],
  outputs: [true, true],
  compute([dOut, dLse], inputs, attrs, [out, lse]) {
    const [q, k, v, bias] = FusedAttentionGrad.run({ ...inputs, out, lse, dOut, dLse }, attrs);
    return { q, k, v, bias };
  },
});

/** [dq, dk, dv], and dBias if there is a bias. */
export const FusedAttentionGrad = defineKernel<
  AttentionInputs & { out: tf.Tensor; lse: tf.Tensor; dOut: tf.Tensor; dLse: tf.Tensor },
  AttentionAttrs,
  tf.Tensor[]
>('FusedAttentionGrad');

/** [sums, peaks], each [batch, keyHeads, keys]: the total and the largest weight that a key gets from its queries. */
export const AttentionColumns = defineKernel<ScoreInputs & { lse: tf.Tensor }, AttentionAttrs, tf.Tensor[]>(
  'AttentionColumns',
);
