/** Nearest keys along a Z-order curve (ZETA, section 3.2.2). Nothing here has a gradient. */

import { withoutGradient } from '../../kernels/autodiff';
import { type WindowAttrs, ZOrderCodes, ZOrderWindows } from '../../kernels/definitions/zeta/z-order';
import * as tf from '../../kernels/tf';
import { Shapes } from '../check';
import { argsort, lowerBound, takeAlong } from '../selection';

/** Codes stay below 2^30, so that int32 holds them. */
export const codeBits = 30;

/** Keys in the order of their codes, with ties in the order of their positions. Both are int32 [batch, keyHeads, keys]. */
export type SortedKeys = { codes: tf.Tensor; order: tf.Tensor };

const unrecorded = <T extends tf.TensorContainer>(compute: () => T) => withoutGradient(() => tf.tidy(compute));

/** int32 [batch, heads, length]: the code (Eq. 4) of the first `dims` channels of x [batch, heads, length, width]. */
export function zOrderCodes(x: tf.Tensor, dims: number, bits = Math.min(10, Math.floor(codeBits / dims))): tf.Tensor {
  const shapes = new Shapes('zOrderCodes').check('x', x, ['batch', 'heads', 'length', 'width']).nonEmpty();
  const { batch, heads, length, width } = shapes.sizes;
  const most = Math.min(width, codeBits);
  if (!(dims >= 1 && dims <= most)) shapes.fail(`a code takes from 1 to ${most} channels here, but got ${dims}`);
  return unrecorded(() =>
    tf.reshape(ZOrderCodes.run({ x: tf.reshape(x, [-1, width]) }, { dims, bits }), [batch, heads, length]),
  );
}

/** Sorts keys by their codes, and merges them into the list of those that came before them, if there is one. */
export function sortKeys(codes: tf.Tensor, earlier?: SortedKeys): SortedKeys {
  const shapes = new Shapes('sortKeys').check('codes', codes, ['batch', 'keyHeads', 'keys'], 'int32');
  const { batch, keyHeads, keys, listed } = shapes.optional(
    'earlier',
    earlier?.codes,
    ['batch', 'keyHeads', 'listed'],
    'int32',
  ).sizes;
  return unrecorded(() => {
    const all = earlier ? tf.concat([earlier.codes, codes], 2) : codes;
    const moves = argsort(all);
    if (!earlier) return { codes: takeAlong(all, moves), order: moves };
    const added = Int32Array.from({ length: codes.size }, (_, i) => listed + (i % keys));
    const order = tf.concat([earlier.order, tf.tensor(added, [batch, keyHeads, keys], 'int32')], 2);
    return { codes: takeAlong(all, moves), order: takeAlong(order, moves) };
  });
}

/**
 * int32 [batch, heads, queries, neighbours]: the positions of the keys around each query's code, as `ZOrderWindows`
 * defines them.
 * @param codes int32 [batch, heads, queries]
 * @param lengths int32 [batch]
 */
export function nearestKeys(list: SortedKeys, codes: tf.Tensor, lengths: tf.Tensor, attrs: WindowAttrs): tf.Tensor {
  const shapes = new Shapes('nearestKeys')
    .check('codes', codes, ['batch', 'heads', 'queries'], 'int32')
    .check('order', list.order, ['batch', 'keyHeads', 'keys'], 'int32')
    .check('lengths', lengths, ['batch'], 'int32')
    .nonEmpty();
  const { batch, heads, keyHeads } = shapes.sizes;
  if (heads % keyHeads !== 0) shapes.fail(`the ${heads} query heads must be a multiple of the ${keyHeads} key heads`);
  return unrecorded(() => {
    const places = tf.reshape(lowerBound(list.codes, tf.reshape(codes, [batch, keyHeads, -1])), codes.shape);
    return ZOrderWindows.run({ order: list.order, places, lengths }, attrs);
  });
}
