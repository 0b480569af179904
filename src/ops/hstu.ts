import { gapClasses } from '../data/gaps';
import { PointwiseAttention, type PointwiseInputs } from '../kernels/definitions/hstu';
import type * as tf from '../kernels/tf';
import { Shapes } from './check';

/** [batch, heads, queries, dim]: causal attention whose weights are silu(q · k + biases), with no softmax. */
export function attendPointwise(inputs: PointwiseInputs, window = Infinity): tf.Tensor4D {
  const shapes = new Shapes('attendPointwise')
    .check('q', inputs.q, ['batch', 'heads', 'queries', 'dim'])
    .check('k', inputs.k, ['batch', 'heads', 'keys', 'dim'])
    .check('v', inputs.v, ['batch', 'heads', 'keys', 'dim'])
    .check('bias', inputs.bias, ['biases'])
    .check('queryPositions', inputs.queryPositions, ['batch', 'queries'], 'int32')
    .check('queryTimes', inputs.queryTimes, ['batch', 'queries'], 'int32')
    .check('keyPositions', inputs.keyPositions, ['batch', 'keys'], 'int32')
    .check('keyTimes', inputs.keyTimes, ['batch', 'keys'], 'int32')
    .nonEmpty();
  if (inputs.bias.size <= gapClasses)
    shapes.fail(`bias needs more than ${gapClasses} values, but has ${inputs.bias.size}`);
  return PointwiseAttention.run(inputs, { window: Math.min(window, 2 ** 30) }) as tf.Tensor4D;
}
