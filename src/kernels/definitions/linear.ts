import { product } from '../composite/product';
import { defineKernel, defineShortcut, type NoAttrs } from '../kernel';
import * as tf from '../tf';

/** x [rows, in] · weight [out, in]ᵀ + bias [out]. One output's weights lie together, which is what decoding wants. */
export const Linear = defineKernel<{ x: tf.Tensor; weight: tf.Tensor; bias?: tf.Tensor }, { frozenWeight?: boolean }>(
  'Linear',
  {
    inputs: ['x', 'weight'],
    compute(dy, { x, weight }, { frozenWeight }) {
      const [dWeight, dBias] = !frozenWeight && LinearWeightGrad.available() ? LinearWeightGrad.run({ x, dy }, {}) : [];
      return {
        x: () => product(dy, weight),
        weight: dWeight ?? (() => product(dy, x, true)),
        bias: dBias ?? (() => tf.sum(dy, 0)),
      };
    },
  },
);

/** [dWeight, dBias] at once. */
export const LinearWeightGrad = defineShortcut<{ x: tf.Tensor; dy: tf.Tensor }, NoAttrs, tf.Tensor[]>(
  'LinearWeightGrad',
);

export const activationNames = ['relu', 'gelu', 'gelu-tanh', 'silu'] as const;
export type ActivationName = (typeof activationNames)[number];
type ActivationInputs = { x: tf.Tensor; gate?: tf.Tensor };

/** activation(x) · gate */
export const Activation = defineKernel<ActivationInputs, { activation: ActivationName }>('Activation', {
  inputs: ['x', 'gate'],
  compute(dOut, inputs, attrs) {
    const [x, gate] = ActivationGrad.run({ ...inputs, dOut }, attrs);
    return { x, gate };
  },
});

/** [dx], and dGate if there is a gate. */
export const ActivationGrad = defineKernel<
  ActivationInputs & { dOut: tf.Tensor },
  { activation: ActivationName },
  tf.Tensor[]
>('ActivationGrad');
