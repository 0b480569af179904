/** HSTU's kernel. src/layers/attention/hstu.ts describes the method. */
import { defineKernel } from '../kernel';
import type * as tf from '../tf';

export type PointwiseInputs = {
  /** [batch, heads, queries, dim] */
  q: tf.Tensor;
  /** Each [batch, heads, keys, dim] */
  k: tf.Tensor;
  v: tf.Tensor;
  /** [distances + 64]: a bias for each distance, the last for all longer ones, and then one for each class of gap. */
  bias: tf.Tensor;
  /** int32 [batch, queries] and [batch, keys]. -1 is padding. */
  queryPositions: tf.Tensor;
  keyPositions: tf.Tensor;
  /** The same shapes, in seconds. -1 is unknown. */
  queryTimes: tf.Tensor;
  keyTimes: tf.Tensor;
};

/** A query sees the keys from its own position back to fewer than `window` before it. */
export type PointwiseAttrs = { window: number };

/** [batch, heads, queries, dim]: Σ silu(q · k + the pair's two biases) · v, with no softmax. */
export const PointwiseAttention = defineKernel<PointwiseInputs, PointwiseAttrs>('PointwiseAttention', {
  inputs: ['q', 'k', 'v', 'bias', 'queryPositions', 'keyPositions', 'queryTimes', 'keyTimes'],
  compute(dOut, inputs, attrs) {
    const [q, k, v, bias] = PointwiseAttentionGrad.run({ ...inputs, dOut }, attrs);
    return { q, k, v, bias };
  },
});

/** [dq, dk, dv, dBias] */
export const PointwiseAttentionGrad = defineKernel<PointwiseInputs & { dOut: tf.Tensor }, PointwiseAttrs, tf.Tensor[]>(
  'PointwiseAttentionGrad',
);
