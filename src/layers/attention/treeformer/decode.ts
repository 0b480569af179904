/** Fine attention from a cache whose slots stay sorted by leaf, so that a key descends the tree once. */
import * as tf from '../../../kernels/tf';
import { route } from '../../../ops/treeformer';
import type { Keys, Pass } from '../../pass';
import { attendSlots, type SortedSlots } from '../sorted-slots';
import type { Router } from './router';

/** @param keys The cache, this pass's tokens included. */
export function decode(q: tf.Tensor4D, keys: Keys, sorted: SortedSlots, router: Router, pass: Pass): tf.Tensor4D {
  const [[batch, heads, length], [, keyHeads]] = [q.shape, keys.k.shape];
  const trees = router.trees();
  // Padding is routed like any token. The lists leave it out, and so does attention.
  const leavesOf = (x: tf.Tensor4D) => route(x, tf.zeros([batch, 1, x.shape[2]], 'int32'), trees).leaves.dataSync();
  const rows = sorted.update(keys, (keys.used ?? length) - length, (from, count) =>
    leavesOf(tf.slice(keys.k, [0, 0, from], [-1, -1, count])),
  );
  const slots = Array.from(leavesOf(q), (leaf, query) => {
    const [list] = rows[Math.floor(query / (length * (heads / keyHeads)))].lists;
    return list.slots.subarray(list.rankOf(leaf), list.rankOf(leaf + 1));
  });
  return attendSlots(q, keys, slots, pass, { window: pass.window });
}
