/** SADA's two kernels. src/layers/sada/adapters.ts describes the method. */

import { defineKernel } from '../kernel';
import * as tf from '../tf';

export type GatedScanInputs = {
  /** [batch, steps, width] */
  updates: tf.Tensor;
  /** [batch, steps, width] */
  logits: tf.Tensor;
  /** [batch, width]: the state before the first step */
  initial: tf.Tensor;
  /** int32 [batch]. From step counts[i] on, sequence i is padding, and its state stays as it is. */
  counts: tf.Tensor;
};

/** [batch, steps, width]: every state of M ← sigmoid(logits)^(1/tau) · M + updates. */
export const GatedScan = defineKernel<GatedScanInputs, { tau: number }>('GatedScan', {
  inputs: ['logits', 'initial', 'counts'],
  outputs: [true],
  compute(dOut, { logits, initial, counts }, attrs, [states]) {
    const [dUpdates, dLogits, dInitial] = GatedScanGrad.run({ logits, initial, counts, states, dOut }, attrs);
    return { updates: dUpdates, logits: dLogits, initial: dInitial };
  },
});

/** [dUpdates, dLogits, dInitial] */
export const GatedScanGrad = defineKernel<
  Omit<GatedScanInputs, 'updates'> & { states: tf.Tensor; dOut: tf.Tensor },
  { tau: number },
  tf.Tensor[]
>('GatedScanGrad');

type Factors = {
  /** [batch, length, width] */
  x: tf.Tensor;
  /** [batch, rank, width] */
  memory: tf.Tensor;
  /** [rank, outputs] */
  up: tf.Tensor;
};

export type LowRankUpdateInputs = Factors & {
  /** [batch, length, outputs] */
  base: tf.Tensor;
};

/** base + alpha · (x · memoryᵀ) · up, with a memory for each example. No example's weight matrix is built. */
export const LowRankUpdate = defineKernel<LowRankUpdateInputs, { alpha: number }>('LowRankUpdate', {
  inputs: ['x', 'memory', 'up'],
  compute(dOut, inputs, attrs) {
    const [x, memory, up] = LowRankUpdateGrad.run({ x: inputs.x, memory: inputs.memory, up: inputs.up, dOut }, attrs);
    return { x, memory, up, base: () => tf.clone(dOut) };
  },
});

/** [dx, dMemory, dUp] */
export const LowRankUpdateGrad = defineKernel<Factors & { dOut: tf.Tensor }, { alpha: number }, tf.Tensor[]>(
  'LowRankUpdateGrad',
);
