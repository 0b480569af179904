import { defineKernel, type Kernel } from '../kernel';
import type * as tf from '../tf';

/**
 * Turns each pair (x[i], x[i + dim/2]) of x [batch, heads, length, dim] by an angle, whose cosine and sine are
 * [1 or batch, length, dim/2].
 */
export const Rotary: Kernel<{ x: tf.Tensor; cos: tf.Tensor; sin: tf.Tensor }, { inverse: boolean }, tf.Tensor> =
  defineKernel('Rotary', {
    inputs: ['cos', 'sin'],
    compute: (dy, { cos, sin }, { inverse }) => ({ x: () => Rotary.run({ x: dy, cos, sin }, { inverse: !inverse }) }),
  });
