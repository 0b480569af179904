/** Tokens stored at their positions, so that a block is a range of slots. */

import { withoutGradient } from '../../../kernels/autodiff';
import { FlatIndices } from '../../../kernels/definitions/selection';
import * as tf from '../../../kernels/tf';
import { scatterRows } from '../../../ops/rows';
import { takeAlong } from '../../../ops/selection';
import type { Layout } from '../../layout';
import type { Heads } from '../../pass';

/** Slot i holds a sequence's i-th real token. Zeros follow, up to a whole number of groups. */
export interface Aligned extends Heads {
  /** float32 [batch]: the real tokens of each sequence */
  lengths: tf.Tensor;
  /** float32 [batch, length]: 1 for a real token, and 0 after the last */
  real: tf.Tensor;
  /** int32 [batch, length]: the slot's index, or -1 after the last real token */
  positions: tf.Tensor;
}

/** 1 where a whole number is above 0, else 0. */
export const isPositive = (x: tf.Tensor): tf.Tensor => tf.minimum(tf.relu(x), 1);

/** Describes heads that are aligned already. */
export function alignedOf(heads: Heads, lengths: tf.Tensor): Aligned {
  return withoutGradient(() => {
    const slots = tf.range(0, heads.q.shape[2]);
    const real = isPositive(tf.sub(tf.expandDims(lengths, 1), slots));
    return { ...heads, lengths, real, positions: tf.cast(tf.sub(tf.mul(tf.add(slots, 1), real), 1), 'int32') };
  });
}

/** The first `count` slots of x [batch, heads, length, dim], with zeros added if it has fewer. Differentiable. */
export function resized(x: tf.Tensor, count: number): tf.Tensor4D {
  const [batch, heads, length, dim] = x.shape;
  if (count === length) return x as tf.Tensor4D;
  if (count < length) return tf.slice(x, [0, 0, 0, 0], [batch, heads, count, dim]) as tf.Tensor4D;
  return tf.concat([x, tf.fill([batch, heads, count - length, dim], 0)], 2) as tf.Tensor4D;
}

/** `restore` takes outputs back to the layout's slots. Both directions are differentiable. */
export function align(
  { q, k, v }: Heads,
  { batch, length, positions, packing }: Layout,
  groupSize: number,
): { tokens: Aligned; restore(out: tf.Tensor): tf.Tensor4D } {
  const size = Math.ceil(length / groupSize) * groupSize;
  if (packing) {
    const lengths = Float32Array.from({ length: batch }, (_, i) => packing.offsets[i + 1] - packing.offsets[i]);
    const heads = { q: resized(q, size), k: resized(k, size), v: resized(v, size) };
    return { tokens: alignedOf(heads, tf.tensor1d(lengths)), restore: (out) => resized(out, length) };
  }
  const [slots, lengths] = withoutGradient(() => {
    const targets = tf.reshape(FlatIndices.run({ ids: positions }, { n: size }), [-1]);
    // Slots are scattered one too high, which leaves -1 where none arrives.
    const raised = scatterRows(tf.tile(tf.expandDims(tf.range(1, length + 1), 1), [batch, 1]), targets, batch * size);
    return [tf.cast(tf.sub(raised, 1), 'int32'), tf.add(tf.max(tf.cast(positions, 'float32'), 1), 1)];
  });
  const take = (x: tf.Tensor, ids: tf.Tensor) => {
    const byHead = withoutGradient(() => tf.tile(tf.reshape(ids, [batch, 1, -1]), [1, x.shape[1] ?? 1, 1]));
    return takeAlong(x, byHead) as tf.Tensor4D;
  };
  const heads = { q: take(q, slots), k: take(k, slots), v: take(v, slots) };
  return { tokens: alignedOf(heads, lengths), restore: (out) => take(out, positions) };
}
