/** The ops that treat each token alone. All take tokens as rows, [rows, dim]. */

import type { Random } from '../data/random';
import { Dropout } from '../kernels/definitions/dropout';
import { Activation, type ActivationName, Linear } from '../kernels/definitions/linear';
import { Norm, type NormAttrs } from '../kernels/definitions/norm';
import { isRecording } from '../kernels/kernel';
import * as tf from '../kernels/tf';
import { Shapes } from './check';

export type { ActivationName };

/** x · weightᵀ + bias, with weight [out, in]. */
export function linear(x: tf.Tensor, weight: tf.Tensor, bias?: tf.Tensor): tf.Tensor2D {
  new Shapes('linear')
    .check('x', x, ['rows', 'in'])
    .check('weight', weight, ['out', 'in'])
    .optional('bias', bias, ['out']);
  const frozenWeight = weight instanceof tf.Variable && !weight.trainable;
  return Linear.run({ x, weight, bias }, { frozenWeight }) as tf.Tensor2D;
}

/** activation(x), times `gate` if there is one. */
export function activate(x: tf.Tensor, activation: ActivationName, gate?: tf.Tensor): tf.Tensor2D {
  new Shapes(activation).check('x', x, ['rows', 'dim']).optional('gate', gate, ['rows', 'dim']);
  return Activation.run({ x, gate }, { activation }) as tf.Tensor2D;
}

export function normalise(x: tf.Tensor, gain: tf.Tensor, bias: tf.Tensor | undefined, attrs: NormAttrs): tf.Tensor2D {
  new Shapes('norm').check('x', x, ['rows', 'dim']).check('gain', gain, ['dim']).optional('bias', bias, ['dim']);
  return Norm.run({ x, gain, bias }, attrs) as tf.Tensor2D;
}

/** a + b, of one shape. `tf.add` would keep both for the backward pass, only to know their shapes. */
export function addAlike(a: tf.Tensor, b: tf.Tensor): tf.Tensor2D {
  if (!isRecording()) return tf.add(a, b);
  const sum = tf.customGrad(() => ({ value: tf.add(a, b), gradFunc: (dy: tf.Tensor) => [tf.clone(dy), tf.clone(dy)] }));
  return sum(a, b) as tf.Tensor2D;
}

/** dropout(x) + residual. Without a random stream, as at inference, nothing is dropped. */
export function dropout(x: tf.Tensor, rate: number, random: Random | undefined, residual?: tf.Tensor): tf.Tensor2D {
  new Shapes('dropout').check('x', x, ['rows', 'dim']).optional('residual', residual, ['rows', 'dim']);
  if (random && rate > 0) return Dropout.run({ x, residual }, { rate, seed: random.bits() }) as tf.Tensor2D;
  return (residual ? addAlike(x, residual) : tf.clone(x)) as tf.Tensor2D;
}
