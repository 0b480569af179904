import { defineKernel } from '../kernel';
import * as tf from '../tf';

export type CrossEntropyInputs = {
  /** [rows, dim] */
  x: tf.Tensor;
  /** [classes, dim] */
  weight: tf.Tensor;
  /** [classes] */
  bias?: tf.Tensor;
  /** int32 [rows]. A row whose target is -1 adds nothing, unless `own` is given. */
  targets: tf.Tensor;
  /**
   * [rows]: each row's target logit, for sampled softmax. The classes are then negatives, and `targets` names the one
   * among them that happens to be the target (it is left out), or is -1.
   */
  own?: tf.Tensor;
};

/** The inputs that have gradients, in the order the kernel returns those that are present. */
export const differentiable = ['x', 'weight', 'bias', 'own'] as const;

/**
 * Softmax cross-entropy of a linear layer, never holding all the logits: [sum, losses by row, ...gradients].
 * Only the sum is differentiable. Its gradients are known up to a factor as soon as the softmax is, so with
 * `gradients` the forward pass returns them, and the backward pass only scales them. `frozenWeight` leaves out the
 * weight's, which is a third of the work.
 */
export const LinearCrossEntropy = defineKernel<
  CrossEntropyInputs,
  { gradients: boolean; hasBias: boolean; frozenWeight?: boolean },
  tf.Tensor[]
>('LinearCrossEntropy', {
  inputs: [],
  outputs: [false, false, true, true, true, true],
  compute([dSum], _, { hasBias, frozenWeight }, saved) {
    const names = differentiable.filter((name) => (hasBias || name !== 'bias') && !(frozenWeight && name === 'weight'));
    return Object.fromEntries(saved.map((gradient, i) => [names[i], () => tf.mul(gradient, dSum)]));
  },
});
