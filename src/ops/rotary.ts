/** Rotary positions (Su et al., 2021), pairing channel i with channel i + headDim/2 as Hugging Face checkpoints do. */

import { withoutGradient } from '../kernels/autodiff';
import { Rotary } from '../kernels/definitions/rotary';
import * as tf from '../kernels/tf';
import { Shapes } from './check';

export type Angles = { cos: tf.Tensor; sin: tf.Tensor };

/** The angles of `positions` [1 or batch, length], for one frequency per pair of channels. Any position will do. */
export function anglesOf(positions: tf.Tensor, frequencies: Float32Array): Angles {
  return withoutGradient(() =>
    tf.tidy(() => {
      const angles = tf.mul(tf.expandDims(tf.cast(positions, 'float32'), 2), tf.tensor1d(frequencies));
      return { cos: tf.cos(angles), sin: tf.sin(angles) };
    }),
  );
}

/** The same for positions that the host has. For the few of a decoding step, this is faster than any kernel call. */
export function anglesOnHost(positions: Int32Array, length: number, frequencies: Float32Array): Angles {
  const shape = [positions.length / length, length, frequencies.length];
  const [cos, sin] = [0, 1].map(() => new Float32Array(positions.length * frequencies.length));
  for (let i = 0; i < cos.length; i++) {
    const angle = Math.fround(positions[Math.floor(i / frequencies.length)] * frequencies[i % frequencies.length]);
    cos[i] = Math.cos(angle);
    sin[i] = Math.sin(angle);
  }
  return { cos: tf.tensor(cos, shape), sin: tf.tensor(sin, shape) };
}

/** Turns x [batch, heads, length, headDim]. Turns add up, so this also moves a key that is already turned. */
export function rotate(x: tf.Tensor, { cos, sin }: Angles): tf.Tensor4D {
  const shapes = new Shapes('rotate').check('x', x, ['batch', 'heads', 'length', 'headDim']);
  const axes = [cos.shape[0] === 1 ? 1 : 'batch', 'length', shapes.sizes.headDim / 2];
  shapes.check('cos', cos, axes).check('sin', sin, cos.shape);
  return Rotary.run({ x, cos, sin }, { inverse: false }) as tf.Tensor4D;
}
