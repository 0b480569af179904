/** Decoding from a cache whose slots stay sorted by bucket. It finds the keys that `attendGathered` finds. */
import * as tf from '../../../kernels/tf';
import type { Keys, Pass } from '../../pass';
import { attendSlots, type SortedList, type SortedSlots } from '../sorted-slots';
import type { ReformerSettings } from './options';

/** Eqs. 4 and 5: the slots in a token's chunk and the one before. */
function spanOf(list: SortedList, bucket: number, slot: number, { layout, chunkSize }: ReformerSettings): Int32Array {
  const rank = list.rankOf(bucket, slot);
  const start = layout === 'unmasked' ? 0 : list.rankOf(bucket);
  const chunk = rank - ((layout === 'bucket' ? rank - start : rank) % chunkSize);
  const end = layout === 'unmasked' ? Math.min(list.size, chunk + chunkSize) : rank;
  return list.slots.subarray(Math.max(start, chunk - chunkSize), end);
}

/**
 * @param keys The cache, this pass's tokens included. Each value is followed by its token's bucket in each round.
 * @param ids Those buckets for this pass's tokens, [batch · heads · length · rounds]
 */
export function decode(
  q: tf.Tensor4D,
  keys: Keys,
  ids: ArrayLike<number>,
  sorted: SortedSlots,
  settings: ReformerSettings,
  pass: Pass,
): tf.Tensor4D {
  const [, , length, headDim] = q.shape;
  const { window = Infinity } = pass;
  const first = (keys.used ?? length) - length;
  const rows = sorted.update(keys, first, (from, count) =>
    from === first ? ids : tf.slice(keys.v, [0, 0, from, headDim], [-1, -1, count, -1]).dataSync(),
  );
  const slots = rows.flatMap(({ positions, lists }, row) =>
    Array.from({ length }, (_, i) => {
      const own = first + i;
      if (positions[own] < 0) return [];
      const found = new Set<number>();
      for (const [round, list] of lists.entries()) {
        for (const slot of spanOf(list, ids[(row * length + i) * lists.length + round], own, settings)) {
          const distance = positions[own] - positions[slot];
          if (distance > 0 && distance < window) found.add(slot);
        }
      }
      return found.size > 0 ? [...found] : [own];
    }),
  );
  return tf.slice(attendSlots(q, keys, slots, pass, { scale: settings.scale }), 0, [-1, -1, -1, headDim]);
}
