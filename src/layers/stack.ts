import type * as tf from '../kernels/tf';
import type { Block } from './block';
import { fusedStep } from './fused-block';
import type { Pass } from './pass';
import { recomputedStep } from './recomputed';

/** A way to run a model's blocks: [rows, dim] in and out. It may dispose x, and the caller frees its temporaries. */
export type Stack = (blocks: readonly Block[], x: tf.Tensor2D, pass: Pass) => tf.Tensor2D;

/** One block after another, each input freed as soon as it is read. */
export const plainStack: Stack = (blocks, x, pass) =>
  blocks.reduce((input, block) => {
    const output = fusedStep(block, input, pass) ?? recomputedStep(block, input, pass) ?? block.forward(input, pass);
    input.dispose();
    return output;
  }, x);
