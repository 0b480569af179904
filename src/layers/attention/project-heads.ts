/** From tokens to heads. In a decoding step, where the number of kernel calls sets the time, this is one call. */
import { ProjectHeads } from '../../kernels/definitions/fused-block';
import * as tf from '../../kernels/tf';
import { rotate } from '../../ops/rotary';
import type { Linear } from '../parts';
import { isPlainStep, type Pass } from '../pass';

export interface HeadProjection {
  linear: Linear;
  heads: number;
  /** Turns the heads by their positions. */
  frequencies?: Float32Array;
}

/** x [rows, dim] gives [batch, heads, length, headDim] for each part. */
export function projectHeads(x: tf.Tensor2D, pass: Pass, parts: readonly HeadProjection[]): tf.Tensor4D[] {
  const { layout } = pass;
  // Made outside the scopes below, the angles serve every part and the later layers.
  const angles = parts.map(({ frequencies }) => frequencies && layout.angles(frequencies));
  if (isPlainStep(pass) && ProjectHeads.available() && !parts.some(({ linear }) => linear.lora)) {
    const plain = parts.map(({ linear: { weight, bias }, heads }, i) => ({ weight, bias, heads, angles: angles[i] }));
    return ProjectHeads.run({ x }, { batch: layout.batch, parts: plain });
  }
  return parts.map(({ linear, heads }, i) =>
    tf.tidy(() => {
      const split = layout.split(linear.forward(x, pass), heads);
      return angles[i] ? rotate(split, angles[i]) : split;
    }),
  );
}
