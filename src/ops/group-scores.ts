import { withoutGradient } from '../kernels/autodiff';
import {
  GroupScores,
  type GroupScoresAttrs,
  type GroupScoresInputs,
  RunsAbove,
} from '../kernels/definitions/group-scores';
import * as tf from '../kernels/tf';
import { Shapes } from './check';

/**
 * [batch, heads, groups, keys]: the largest scaled score of each key among a group of consecutive queries, or their
 * log-sum-exp, without building the scores of single queries. By default every group scores every key.
 */
export function groupScores(
  inputs: GroupScoresInputs,
  settings: Pick<GroupScoresAttrs, 'size' | 'soft'> & Partial<Pick<GroupScoresAttrs, 'reach' | 'advance'>>,
): tf.Tensor {
  const shapes = new Shapes('groupScores')
    .check('q', inputs.q, ['batch', 'heads', 'queries', 'dim'])
    .check('k', inputs.k, ['batch', 'keyHeads', 'keys', 'dim'])
    .check('bias', inputs.bias, ['batch', 'heads', 'queries'])
    .nonEmpty();
  const { heads, keyHeads, queries, keys, dim } = shapes.sizes;
  const { size, soft, reach = keys, advance = 0 } = settings;
  if (heads % keyHeads !== 0) shapes.fail(`the ${heads} query heads must be a multiple of the ${keyHeads} key heads`);
  if (queries % size !== 0) shapes.fail(`the ${queries} queries do not make whole groups of ${size}`);
  return withoutGradient(() => GroupScores.run(inputs, { size, soft, reach, advance, scale: dim ** -0.5 }));
}

/** Runs for `attendIndexed`, [batch, heads, groups, n, 2], of the blocks of `size` keys whose x is at least `least`. */
export function runsAbove(x: tf.Tensor, least: number, size: number): tf.Tensor {
  const { n } = new Shapes('runsAbove').check('x', x, ['batch', 'heads', 'groups', 'n']).nonEmpty().sizes;
  const runs = () => RunsAbove.run({ x: tf.reshape(x, [-1, n]) }, { least, size });
  return withoutGradient(() => tf.tidy(() => tf.reshape(runs(), [...x.shape, 2])));
}
