import { defineKernel, type NoAttrs } from '../kernel';
import type * as tf from '../tf';

/**
 * One AdamW update (Loshchilov and Hutter, 2019): [value, mean, square] after it. With g = scale · gradient,
 *
 *   mean ← β₁ mean + (1 − β₁) g,   square ← β₂ square + (1 − β₂) g²,
 *   value ← kept · value − stepSize · mean / (√square + ε).
 *
 * The caller folds bias correction into `stepSize` and `epsilon`. `scale` is a scalar tensor, so that clipping needs no
 * read from the device. Unless it is above 0 nothing changes, which is how a non-finite step is dropped.
 */
export const AdamW = defineKernel<
  { value: tf.Tensor; gradient: tf.Tensor; mean: tf.Tensor; square: tf.Tensor; scale: tf.Tensor },
  { beta1: number; beta2: number; epsilon: number; stepSize: number; kept: number },
  tf.Tensor[]
>('AdamW');

/** The sum of the squares of all values, as a scalar. */
export const SumOfSquares = defineKernel<{ x: tf.Tensor }, NoAttrs, tf.Scalar>('SumOfSquares');

/** Float tensors of any shapes end to end, as one vector. The inputs are named by their places. */
export const JoinFlat = defineKernel<Record<number, tf.Tensor>, NoAttrs>('JoinFlat');

/** The inverse of `JoinFlat`. */
export const SplitFlat = defineKernel<{ flat: tf.Tensor }, { shapes: number[][] }, tf.Tensor[]>('SplitFlat');
