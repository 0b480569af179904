/** Stem's metric and schedule on their own, for any other top-k selector over tokens or blocks (the paper's Table 3). */

import { between, integer, parseOptions } from '../../../data/options';
import * as v from '../../../data/valibot';
import { withoutGradient } from '../../../kernels/autodiff';
import * as tf from '../../../kernels/tf';
import { Shapes } from '../../../ops/check';
import { resized } from '../sparse/aligned';
import { budgets, clippedTerm, outputAware } from './index';
import { type StemSchedule, stemEntries } from './options';

/**
 * A selector's scores plus Stem's value term, to rank by in their place. It carries no gradient.
 * @param scores [batch, heads, rows, columns], on the scale of attention logits. A column is `blockSize` keys (default 1).
 * @param values [batch, keyHeads, keys, valueDim], with zeros for padding
 */
export function stemMetric(
  scores: tf.Tensor,
  values: tf.Tensor,
  options: { blockSize?: number; valueWeight?: number } = {},
): tf.Tensor4D {
  const entries = { blockSize: v.optional(integer(), 1), valueWeight: stemEntries.valueWeight };
  const { blockSize, valueWeight } = parseOptions('stemMetric', entries, options);
  const shapes = new Shapes('stemMetric')
    .check('scores', scores, ['batch', 'heads', 'rows', 'columns'])
    .check('values', values, ['batch', 'keyHeads', 'keys', 'valueDim'])
    .nonEmpty();
  const { heads, keyHeads, columns, keys } = shapes.sizes;
  if (heads % keyHeads !== 0) shapes.fail(`the ${heads} query heads must be a multiple of the ${keyHeads} key heads`);
  if (Math.ceil(keys / blockSize) !== columns)
    shapes.fail(`${keys} keys in blocks of ${blockSize} do not make the ${columns} columns of the scores`);
  const term = () => clippedTerm(resized(values, columns * blockSize), blockSize);
  return withoutGradient(() => tf.tidy(() => outputAware(scores, term(), valueWeight) as tf.Tensor4D));
}

/** int32 [rows]: how many keys or blocks each row of queries keeps, falling from `first` to `lastShare` (0.7) times that. */
export function stemBudgets(options: {
  rows: number;
  first: number;
  lastShare?: number;
  schedule?: StemSchedule;
}): tf.Tensor1D {
  const entries = {
    rows: integer(),
    first: between(0),
    lastShare: stemEntries.lastShare,
    schedule: stemEntries.schedule,
  };
  const { rows, first, ...plan } = parseOptions('stemBudgets', entries, options);
  return tf.tidy(() => {
    const counts = budgets(rows, { first: tf.scalar(first), count: tf.scalar(rows) }, plan);
    return tf.cast(tf.reshape<tf.Rank.R1>(counts, [rows]), 'int32');
  });
}
