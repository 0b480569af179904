import { defineKernel, type Kernel } from '../kernel';
import * as tf from '../tf';

export interface DropoutAttrs {
  rate: number;
  /** 32 bits. The mask depends only on this and on each element's row and column, so it is never stored. */
  seed: number;
}

/** dropout(x) + residual, on [rows, dim]. */
export const Dropout: Kernel<{ x: tf.Tensor; residual?: tf.Tensor }, DropoutAttrs, tf.Tensor> = defineKernel(
  'Dropout',
  {
    inputs: [],
    compute: (dy, _, attrs) => ({ x: () => Dropout.run({ x: dy }, attrs), residual: () => tf.clone(dy) }),
  },
);
