/** The adaptive Cauchy softmax over gathered keys (ZETA, sections 3.3 and 3.4). */

import { mix32 } from '../../data/random';
import {
  CauchyAttention,
  type CauchyAttrs,
  type CauchyInputs,
  RunningMean,
} from '../../kernels/definitions/zeta/cauchy';
import type * as tf from '../../kernels/tf';
import { Shapes } from '../check';

/** [batch, heads, queries, valueDim], as `CauchyAttention` defines it. Differentiable in every float input. */
export function cauchyAttention(inputs: CauchyInputs, attrs: CauchyAttrs): tf.Tensor4D {
  const { q, k, v, meanK, meanV, gammaSquared, indices, lengths } = inputs;
  const means = meanK?.shape[2] === 1 ? 1 : 'queries';
  const shapes = new Shapes('cauchyAttention')
    .check('q', q, ['batch', 'heads', 'queries', 'keyDim'])
    .check('k', k, ['batch', 'keyHeads', 'keys', 'keyDim'])
    .check('v', v, ['batch', 'keyHeads', 'keys', 'valueDim'])
    .optional('meanK', meanK, ['batch', 'keyHeads', means, 'keyDim'])
    .optional('meanV', meanV, ['batch', 'keyHeads', means, 'valueDim'])
    .check('gammaSquared', gammaSquared, [1])
    .optional('indices', indices, ['batch', 'heads', 'queries', 'neighbours'], 'int32')
    .check('lengths', lengths, ['batch'], 'int32')
    .nonEmpty();
  const { heads, keyHeads } = shapes.sizes;
  if (heads % keyHeads !== 0) shapes.fail(`the ${heads} query heads must be a multiple of the ${keyHeads} key heads`);
  if (!meanK !== !meanV) shapes.fail('the mean token needs both meanK and meanV');
  return CauchyAttention.run(inputs, { ...attrs, seed: mix32(attrs.seed) }) as tf.Tensor4D;
}

/** For each token of x [batch, heads, length, dim], the mean of those up to it. */
export function runningMean(x: tf.Tensor): tf.Tensor4D {
  new Shapes('runningMean').check('x', x, ['batch', 'heads', 'length', 'dim']).nonEmpty();
  return RunningMean.run({ x }, { transposed: false }) as tf.Tensor4D;
}
