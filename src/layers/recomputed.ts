/**
 * Recomputation of activations (Chen et al., "Training Deep Nets with Sublinear Memory Cost", 2016). Only a block's input
 * is kept, and the backward pass runs the block again with the same random draws, so the gradients do not change.
 */

import type { Random } from '../data/random';
import { recordStep, rehearse, wantsRecomputation } from '../kernels/recompute';
import type * as tf from '../kernels/tf';
import type { Block } from './block';
import { Layout, type Packing } from './layout';
import type { Pass } from './pass';

export const sourceStates = ({ source }: Pass) => (source && 'states' in source ? source : undefined);

/** The forward pass's layout again. Its own tensors are freed before the backward pass. */
export function layoutOf({ offsets, rowPositions }: Packing): Layout {
  const lengths = Array.from(offsets.subarray(1), (end, i) => end - offsets[i]);
  return Layout.packed(lengths, (sequence, index) => rowPositions[offsets[sequence] + index]);
}

/** What `block.forward` gives, or undefined, with nothing changed, if this pass is not to be repeated or cannot be. */
export function recomputedStep(block: Block, x: tf.Tensor2D, pass: Pass): tf.Tensor2D | undefined {
  const { packing } = pass.layout;
  // Hooks and caches act outside the block, and a token table is gone by the backward pass.
  const tied = pass.hooks || pass.cache || pass.keyBias || (pass.tokens && block.attention.tokenTable);
  if (!packing || tied || !wantsRecomputation()) return undefined;

  const run = (input: tf.Tensor2D, given: Pass, random?: Random) => {
    const penalties = given.penalties && [];
    const y = block.forward(input, { ...given, random, penalties });
    return [y, ...(penalties ?? [])];
  };
  const draws = pass.random?.copy();
  const source = sourceStates(pass);
  const { results, variables } = rehearse(() => run(x, pass, pass.random));
  recordStep({
    name: 'RecomputedBlock',
    x,
    variables,
    shared: source && [source.states],
    outputs: results,
    saved: [x],
    gradient(dys, [input], sums, shared) {
      const states = shared[0] as tf.Tensor2D;
      const again = { ...pass, layout: layoutOf(packing), source: source && { ...source, states } };
      const compute = (rows: tf.Tensor2D) => run(rows, again, draws?.copy());
      return sums.pullBack(compute, input as tf.Tensor2D, dys, [...variables, ...shared]).dx;
    },
  });
  pass.penalties?.push(...(results.slice(1) as tf.Scalar[]));
  return results[0] as tf.Tensor2D;
}
