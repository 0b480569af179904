import { withoutGradient } from '../kernels/autodiff';
import { type CrossEntropyInputs, LinearCrossEntropy } from '../kernels/definitions/cross-entropy';
import { isRecording } from '../kernels/kernel';
import * as tf from '../kernels/tf';
import { Shapes } from './check';

/** Softmax cross-entropy of x · weightᵀ + bias: its differentiable `sum`, and `losses` by row, which are not. */
export function linearCrossEntropy(inputs: CrossEntropyInputs): { sum: tf.Scalar; losses: tf.Tensor1D } {
  new Shapes('linearCrossEntropy')
    .check('x', inputs.x, ['rows', 'dim'])
    .check('weight', inputs.weight, ['classes', 'dim'])
    .optional('bias', inputs.bias, ['classes'])
    .check('targets', inputs.targets, ['rows'], 'int32')
    .optional('own', inputs.own, ['rows'])
    .nonEmpty();
  return tf.tidy(() => {
    const frozenWeight = inputs.weight instanceof tf.Variable && !inputs.weight.trainable;
    const attrs = { gradients: isRecording(), hasBias: Boolean(inputs.bias), frozenWeight };
    const [sum, losses] = LinearCrossEntropy.run(inputs, attrs);
    return { sum: sum as tf.Scalar, losses: withoutGradient(() => tf.clone(losses as tf.Tensor1D)) };
  });
}
