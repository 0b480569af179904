import { defineKernel } from '../kernel';
import type * as tf from '../tf';

export interface NormAttrs {
  epsilon: number;
  /** True removes the mean (LayerNorm); false does not (RMSNorm). */
  center: boolean;
}

/** Normalises each row of x [rows, dim], then applies gain and bias [dim]. */
export const Norm = defineKernel<{ x: tf.Tensor; gain: tf.Tensor; bias?: tf.Tensor }, NormAttrs>('Norm', {
  inputs: ['x', 'gain'],
  compute(dOut, inputs, attrs) {
    const [x, gain, bias] = NormGrad.run({ x: inputs.x, gain: inputs.gain, dOut }, attrs);
    return { x, gain, bias };
  },
});

/** [dx, dGain, dBias] */
export const NormGrad = defineKernel<{ x: tf.Tensor; gain: tf.Tensor; dOut: tf.Tensor }, NormAttrs, tf.Tensor[]>(
  'NormGrad',
);
