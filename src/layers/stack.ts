import type * as tf from '../kernels/tf';
import type { Block } from './block';
import { finishedStep, fusedSteps } from './fused-block';
import type { Pass } from './pass';
import { recomputedStep } from './recomputed';

/** A way to run a model's blocks: [rows, dim] in and out. It may dispose x, and the caller frees its temporaries. */
export type Stack = (blocks: readonly Block[], x: tf.Tensor2D, pass: Pass) => tf.Tensor2D;

/** One block after another, each input freed as soon as it is read. */
export const plainStack: Stack = (blocks, x, pass) => {
  let input = x;
  for (let i = 0; i < blocks.length; ) {
    const fused = fusedSteps(blocks, i, input, pass);
    const block = blocks[i];
    const output =
      fused?.output ??
      finishedStep(block, input, pass) ??
      recomputedStep(block, input, pass) ??
      block.forward(input, pass);
    input.dispose();
    input = output;
    i += fused?.count ?? 1;
  }
  return input;
};
