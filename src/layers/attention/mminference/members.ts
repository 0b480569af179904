/** Which tokens make up a region of the attention map. Modalities are known on the host, so this is worked out there. */
import * as tf from '../../../kernels/tf';
import { takeAlong } from '../../../ops/selection';

/** The modality of its queries and of its keys. Where one is left out, all tokens count. */
export interface Region {
  queries?: number;
  keys?: number;
}

/** One sequence's part in a region. Each list is by rank, which keeps the tokens' order. */
export interface Members {
  /** The queries' positions */
  queries: Int32Array;
  /** For each query, the rank of the last key that is not after it. A causal query before all keys has -1. */
  places: Int32Array;
  /** The keys' positions */
  keys: Int32Array;
}

export function membersOf(modalities: ArrayLike<number>, region: Region, causal: boolean): Members {
  const [queries, places, keys] = [0, 1, 2].map(() => new Int32Array(modalities.length));
  let [queryCount, keyCount] = [0, 0];
  for (let i = 0; i < modalities.length; i++) {
    if ((region.keys ?? modalities[i]) === modalities[i]) keys[keyCount++] = i;
    if ((region.queries ?? modalities[i]) !== modalities[i]) continue;
    queries[queryCount] = i;
    places[queryCount++] = Math.max(keyCount - 1, causal ? -1 : 0);
  }
  return {
    queries: queries.subarray(0, queryCount),
    places: places.subarray(0, queryCount),
    keys: keys.subarray(0, keyCount),
  };
}

export const longestOf = (lists: readonly ArrayLike<number>[]): number =>
  lists.reduce((most, { length }) => Math.max(most, length), 0);

/** [sequences · heads, width]: each sequence's list for each of its heads, filled up with -1. */
export function listed(
  lists: readonly ArrayLike<number>[],
  heads: number,
  dtype: 'float32' | 'int32' = 'float32',
  width = Math.max(1, longestOf(lists)),
): tf.Tensor {
  const values = new (dtype === 'int32' ? Int32Array : Float32Array)(lists.length * heads * width).fill(-1);
  for (let row = 0; row < lists.length * heads; row++) values.set(lists[Math.floor(row / heads)], row * width);
  return tf.tensor2d(values, [lists.length * heads, width], dtype);
}

/** Whether `listed` would name every one of `width` rows where it is. What -1 stands for is left open. */
export function inPlace(lists: readonly Int32Array[], width: number): boolean {
  for (const list of lists) for (let i = 0; i < list.length; i++) if (list[i] !== i && list[i] >= 0) return false;
  return longestOf(lists) === width;
}

/** The listed rows of x [sequences · heads, n, dim]. Where a list has none, the row holds anything. Differentiable. */
export function picked(x: tf.Tensor, lists: readonly Int32Array[]): tf.Tensor {
  const [batch, n] = x.shape;
  return inPlace(lists, n) ? x : takeAlong(x, listed(lists, batch / lists.length, 'int32'));
}

const blockOf = (place: number, blockSize: number) => Math.floor(Math.max(place, 0) / blockSize);

/** The seat of each query, where a new block of places starts a new group. */
function seatsOf(places: Int32Array, blockSize: number, groupSize: number): Int32Array {
  const seats = new Int32Array(places.length);
  for (let i = 0, seat = 0, end = 0; i < places.length; i++) {
    if (i === 0 || places[i] >= end) {
      seat = Math.ceil(seat / groupSize) * groupSize;
      end = (blockOf(places[i], blockSize) + 1) * blockSize;
    }
    seats[i] = seat++;
  }
  return seats;
}

/** One sequence's queries in their seats, with -1 in an empty one. */
export interface Seated {
  /** By rank from the first that is seated */
  seats: Int32Array;
  ranks: Int32Array;
  positions: Int32Array;
  places: Int32Array;
  /** By group: the first key of its block */
  starts: Int32Array;
}

/** Seats the queries of ranks [from, to) so that each group's places lie in one block of keys. */
export function seatByBlock(all: readonly Members[], from: number, to: number, blockSize: number) {
  const groupSize = Math.min(blockSize, to - from);
  const lists = all.map(({ places }) => seatsOf(places.subarray(from, to), blockSize, groupSize));
  const groups = lists.reduce((most, seats) => Math.max(most, Math.floor((seats.at(-1) ?? 0) / groupSize) + 1), 1);
  const sequences = lists.map((seats, sequence): Seated => {
    const members = all[sequence];
    const [ranks, positions, places] = [0, 1, 2].map(() => new Int32Array(groups * groupSize).fill(-1));
    for (let i = 0; i < seats.length; i++) {
      ranks[seats[i]] = from + i;
      positions[seats[i]] = members.queries[from + i];
      places[seats[i]] = members.places[from + i];
    }
    const starts = Int32Array.from({ length: groups }, (_, i) => blockSize * blockOf(places[i * groupSize], blockSize));
    return { seats, ranks, positions, places, starts };
  });
  return { groupSize, sequences };
}
