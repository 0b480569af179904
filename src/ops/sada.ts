import { GatedScan, type GatedScanInputs, LowRankUpdate, type LowRankUpdateInputs } from '../kernels/definitions/sada';
import type * as tf from '../kernels/tf';
import { Shapes } from './check';

/** [batch, steps, width]: every state of M ← sigmoid(logits)^(1/tau) · M + updates. */
export function gatedScan(inputs: GatedScanInputs, tau: number): tf.Tensor3D {
  const shapes = new Shapes('gatedScan')
    .check('updates', inputs.updates, ['batch', 'steps', 'width'])
    .check('logits', inputs.logits, ['batch', 'steps', 'width'])
    .check('initial', inputs.initial, ['batch', 'width'])
    .check('counts', inputs.counts, ['batch'], 'int32')
    .nonEmpty();
  if (!(tau > 0)) shapes.fail(`tau must be above 0, but got ${tau}`);
  return GatedScan.run(inputs, { tau }) as tf.Tensor3D;
}

/** [batch, length, outputs]: base + alpha · (x · memoryᵀ) · up, with a memory for each example. */
export function lowRankUpdate(inputs: LowRankUpdateInputs, alpha: number): tf.Tensor3D {
  new Shapes('lowRankUpdate')
    .check('x', inputs.x, ['batch', 'length', 'width'])
    .check('memory', inputs.memory, ['batch', 'rank', 'width'])
    .check('up', inputs.up, ['rank', 'outputs'])
    .check('base', inputs.base, ['batch', 'length', 'outputs'])
    .nonEmpty();
  return LowRankUpdate.run(inputs, { alpha }) as tf.Tensor3D;
}
