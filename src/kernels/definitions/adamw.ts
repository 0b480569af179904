import { defineKernel } from '../kernel';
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
