import { withoutGradient } from '../kernels/autodiff';
import { IndexedAttention, type IndexedInputs } from '../kernels/definitions/indexed-attention';
import * as tf from '../kernels/tf';
import { type Attended, type AttendSettings, attrsOf, checkInputs } from './attention';

export type { IndexedInputs };

export interface IndexedSettings extends AttendSettings {
  /** Queries in a group. The native kernel is fastest on multiples of 64. */
  groupSize: number;
  /** A bound on the keys in one group's runs, which sets the cost of the composite form. Default: all the keys. */
  mostKeys?: number;
  /** How many of the rules, from the first, a pair must meet. It must meet none of the others. Default: all. */
  required?: number;
}

/**
 * Exact attention over listed runs of keys, with its log-sum-exp. To group queries or keys that are not neighbours,
 * reorder them and their positions with `takeAlong` first, with heads folded into the batch.
 */
export function attendIndexed(inputs: IndexedInputs, settings: IndexedSettings): Attended {
  const { runs, keyMarks, queryRanges } = inputs;
  const { groupSize } = settings;
  const shapes = checkInputs(inputs);
  if (!(Number.isInteger(groupSize) && groupSize >= 1))
    shapes.fail(`groupSize must be a whole number above 0, but got ${groupSize}`);
  if (!keyMarks !== !queryRanges) shapes.fail('rules need both keyMarks and queryRanges');
  shapes
    .check(
      'runs',
      runs,
      ['batch', runs?.shape[1] === 1 ? 1 : 'heads', Math.ceil(shapes.sizes.queries / groupSize), 'runs', 2],
      'int32',
    )
    .optional('keyMarks', keyMarks, ['batch', 'keyHeads', 'rules', 'keys'], 'int32')
    .optional('queryRanges', queryRanges, ['batch', 'heads', 'rules', 'queries', 2], 'int32')
    .nonEmpty();
  const { keys, rules = 0 } = shapes.sizes;
  const mostKeys = Math.max(1, Math.min(keys, settings.mostKeys ?? keys));
  const [out, lse] = IndexedAttention.run(inputs, {
    ...attrsOf(shapes.sizes.headDim, settings),
    groupSize,
    mostKeys,
    required: settings.required ?? rules,
  });
  return { out: out as tf.Tensor4D, lse: lse as tf.Tensor3D };
}

/** Joins attention over separate sets of keys into attention over all of them. Differentiable. */
export function mergeAttended(parts: readonly Attended[]): Attended {
  const merged = tf.tidy(() => {
    // A finite floor keeps empty parts, whose log-sum-exp may be -Infinity, from making NaN.
    const floored = parts.map(({ lse }) => tf.maximum(lse, -1e30));
    const peak = withoutGradient(() =>
      tf.maximum(
        floored.reduce((a, b) => tf.maximum(a, b)),
        -1e29,
      ),
    );
    const weights = floored.map((lse) => tf.exp(tf.sub(lse, peak)));
    const empty = withoutGradient(() => tf.lessEqual(peak, -1e29));
    const total = tf.add(tf.addN(weights), tf.cast(empty, 'float32'));
    const shares = parts.map(({ out }, i) => tf.mul(out, tf.expandDims(tf.div(weights[i], total), 3)));
    return [
      shares.reduce((a, b) => tf.add(a, b)),
      tf.where(empty, tf.fill(peak.shape, -1e30), tf.add(peak, tf.log(total))),
    ];
  });
  return { out: merged[0] as tf.Tensor4D, lse: merged[1] as tf.Tensor3D };
}
