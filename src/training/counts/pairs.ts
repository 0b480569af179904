/** How often each item followed each other one, as a sparse matrix by rows. */
import type { HostTensors } from '../../data/storage/safetensors';
import { countEnds } from './trend';

export interface Pairs {
  /** Item b's followers are from offsets[b] up to offsets[b + 1], in rising order. */
  offsets: Int32Array;
  followers: Int32Array;
  /** Weighted by gap. */
  counts: Float32Array;
  /** [items]: how often each occurred. */
  totals: Float32Array;
  /** [items]: the same near the ends of sequences. A checkpoint whose settings have no `trend` may lack it. */
  ends?: Float32Array;
}

/** Rows share this many entries equally, and a fuller one keeps its largest counts. */
const mostPairs = 2 ** 24;
const leastFollowers = 64;

/** The sequences end to end with -1 after each, and for each item the places where it occurs there. */
function indexed(itemCount: number, sequences: readonly Int32Array[]) {
  const joined = new Int32Array(sequences.reduce((sum, { length }) => sum + length + 1, 0)).fill(-1);
  const starts = new Int32Array(itemCount + 1);
  let at = 0;
  for (const sequence of sequences) {
    joined.set(sequence, at);
    at += sequence.length + 1;
    for (const item of sequence) starts[item + 1]++;
  }
  for (let item = 0; item < itemCount; item++) starts[item + 1] += starts[item];
  const [places, next] = [new Int32Array(starts[itemCount]), starts.slice()];
  for (let place = 0; place < joined.length; place++) if (joined[place] >= 0) places[next[joined[place]]++] = place;
  return { joined, starts, places };
}

/** @param weights What a pair counts for at a gap of 1, 2 and so on. Each is above 0. */
export function countPairs(itemCount: number, sequences: readonly Int32Array[], weights: readonly number[]): Pairs {
  const { joined, starts, places } = indexed(itemCount, sequences);
  const limit = Math.max(leastFollowers, Math.floor(mostPairs / itemCount));
  const [sums, touched] = [new Float64Array(itemCount), new Int32Array(itemCount)];
  const totals = Float32Array.from(sums, (_, item) => starts[item + 1] - starts[item]);
  const room = totals.reduce((sum, total) => sum + Math.min(limit, itemCount, total * weights.length), 0);
  const [offsets, followers, counts] = [new Int32Array(itemCount + 1), new Int32Array(room), new Float32Array(room)];
  for (let item = 0, size = 0; item < itemCount; item++) {
    let found = 0;
    for (let i = starts[item]; i < starts[item + 1]; i++) {
      for (let gap = 0, place = places[i] + 1; gap < weights.length && joined[place] >= 0; gap++, place++) {
        if (sums[joined[place]] === 0) touched[found++] = joined[place];
        sums[joined[place]] += weights[gap];
      }
    }
    const all = touched.subarray(0, found);
    if (found > limit) all.sort((a, b) => sums[b] - sums[a] || a - b);
    for (const follower of all.subarray(0, limit).sort()) {
      followers[size] = follower;
      counts[size++] = sums[follower];
    }
    for (const follower of all) sums[follower] = 0;
    offsets[item + 1] = size;
  }
  const size = offsets[itemCount];
  return {
    offsets,
    followers: followers.slice(0, size),
    counts: counts.slice(0, size),
    totals,
    ends: countEnds(itemCount, sequences),
  };
}

/** Float32 holds an item's index exactly but not an offset, so rows are saved by their lengths. */
export function pairTables({ offsets, followers, counts, totals, ends }: Pairs): HostTensors {
  const lengths = totals.map((_, item) => offsets[item + 1] - offsets[item]);
  const tables = Object.entries({
    lengths,
    followers: Float32Array.from(followers),
    counts,
    totals,
    ...(ends && { ends }),
  });
  return new Map(tables.map(([name, values]) => [`pairs.${name}`, { shape: [values.length], values }]));
}

/** Undefined if they are damaged. They may be of a catalogue that has since grown to `itemCount`. */
export function readPairs(tables: HostTensors | undefined, itemCount: number): Pairs | undefined {
  const [lengths, listed, counts, totals, ends] = ['lengths', 'followers', 'counts', 'totals', 'ends'].map(
    (name) => tables?.get(`pairs.${name}`)?.values,
  );
  if (!lengths || !listed || !counts || totals?.length !== lengths.length || totals.length > itemCount)
    return undefined;
  const isCount = (value: number) => value >= 0 && value < Infinity;
  const offsets = new Int32Array(lengths.length + 1);
  for (const [item, length] of lengths.entries()) offsets[item + 1] = offsets[item] + length;
  const isSound =
    lengths.every((length) => Number.isInteger(length) && length >= 0 && length <= lengths.length) &&
    [listed, counts].every(({ length }) => length === offsets[lengths.length]) &&
    listed.every((item) => Number.isInteger(item) && item >= 0 && item < lengths.length) &&
    (!ends || ends.length === totals.length) &&
    [counts, totals, ends ?? []].every((values) => values.every(isCount));
  return isSound ? { offsets, followers: Int32Array.from(listed), counts, totals, ends } : undefined;
}
