/** Cuts the attention matrix into rectangles: one if bidirectional, and if causal, those of the recursive halving. */
import * as tf from '../../../kernels/tf';
import { gatherRows } from '../../../ops/rows';
import { takeAlong } from '../../../ops/selection';
import { type AngularHash, type KeyList, listKeys, matchBlocks } from './hyper';
import { drawing, lookUp, present, takeColumns } from './indices';
import type { Settings } from './options';
import { type Plan, runsPerGroup } from './plan';

/** The keys up to the last of some queries at consecutive positions. Ids are rows of the flat q and k. */
export interface Segments {
  batch: number;
  keyHeads: number;
  /** The queries' positions run from `first` up to `end`. */
  first: number;
  end: number;
  /** int32 [batch · keyHeads, end]: the key at each position, or -1 */
  keyIds: tf.Tensor;
  k: tf.Tensor;
  hash: AngularHash;
  settings: Settings;
  seed: number;
  /** Lends the list of the segments of one size from `from` up to `to`, which it makes only if it must. */
  lists?: { get(size: number, from: number, to: number, make: () => KeyList): KeyList };
}

/** Those keys, and the queries. */
export interface Scene extends Segments {
  /** The query heads that share a key head. */
  sharing: number;
  /** int32 [batch · keyHeads, sharing · (end − first)]: the query at each position, or -1 */
  queryIds: tf.Tensor;
  /** The bucket of each row of q. */
  queryBuckets: tf.Tensor;
  groupSize: number;
}

/** The starts of the segments of this size that hold a query. */
function segmentsOf({ first, end }: Segments, size: number): number[] {
  const from = Math.floor(first / size);
  return Array.from({ length: Math.ceil(end / size) - from }, (_, i) => (from + i) * size);
}

/** [batch · keyHeads · segments, sharing · width]: each segment's queries, with width a multiple of `step`. */
function queriesIn({ queryIds, sharing, first, end }: Scene, starts: number[], size: number, step = 1): tf.Tensor {
  const spans = starts.map((start) => [Math.max(start, first), Math.min(start + size, end)]);
  const width = step * Math.ceil(spans.reduce((most, [from, to]) => Math.max(most, to - from), 0) / step);
  const columns = new Int32Array(starts.length * sharing * width).fill(-1);
  for (let row = 0; row < starts.length * sharing; row++) {
    const [from, to] = spans[Math.floor(row / sharing)];
    const offset = (row % sharing) * (end - first) + from - first;
    for (let i = 0; i < to - from; i++) columns[row * width + i] = offset + i;
  }
  return tf.reshape(takeColumns(queryIds, columns), [-1, sharing * width]);
}

/** [batch · keyHeads · segments, size]: each segment's keys. */
export function keysIn({ keyIds, end }: Segments, starts: number[], size: number): tf.Tensor {
  const columns = new Int32Array(starts.length * size).fill(-1);
  for (const [row, start] of starts.entries())
    for (let i = 0; i < Math.min(size, end - start); i++) columns[row * size + i] = start + i;
  return tf.reshape(takeColumns(keyIds, columns), [-1, size]);
}

/** @param names What seeds the random choices of each segment. */
function listOf({ k, hash, settings, seed, batch, keyHeads }: Segments, keys: tf.Tensor, names: string[]): KeyList {
  return tf.tidy(() => {
    const x = tf.reshape(gatherRows(k, tf.reshape(keys, [-1])), [...keys.shape, -1]);
    return listKeys({ x, real: present(keys) }, hash, settings, drawing(seed, batch, keyHeads, names));
  });
}

function approximate(scene: Scene, ids: tf.Tensor, keys: tf.Tensor, list: KeyList): Plan {
  const queries = { ids, buckets: lookUp(scene.queryBuckets, ids), heads: scene.sharing };
  const plan = matchBlocks(queries, list, scene.settings, scene.groupSize);
  return { ...plan, keys: takeAlong(keys, plan.keys) };
}

/** Each query sees its own segment, as far as the causal mask lets it. */
function diagonal(scene: Scene): Plan {
  const { settings, groupSize, end } = scene;
  const size = Math.min(settings.exactLength, end);
  const starts = segmentsOf(scene, size);
  const [queries, keys] = [queriesIn(scene, starts, size, groupSize), keysIn(scene, starts, size)];
  const [rows, places] = queries.shape;
  const runs = (places / groupSize) * runsPerGroup;
  const ends = Float32Array.from({ length: rows * runs }, (_, i) => (i % runsPerGroup === 0 ? size : 0));
  return {
    queries,
    keys,
    bias: tf.fill(keys.shape, 0),
    starts: tf.fill([rows, runs], 0),
    ends: tf.tensor2d(ends, [rows, runs]),
    mostKeys: size,
  };
}

export function planBidirectional(scene: Scene): Plan[] {
  const { queryIds, keyIds } = scene;
  return [tf.tidy(() => approximate(scene, queryIds, keyIds, listOf(scene, keyIds, ['all'])))];
}

/**
 * At each size of segment, the queries of every second segment see the keys of the one before it. That covers each
 * earlier key once, and those keys are all known before the first such query, so they can be scored together.
 */
export function* earlierSegments(scene: Segments) {
  for (let size = scene.settings.exactLength; size < scene.end; size *= 2) {
    const starts = segmentsOf(scene, size).filter((start) => (start / size) % 2 === 1);
    if (starts.length === 0) continue;
    const earlier = starts.map((start) => start - size);
    const keys = keysIn(scene, earlier, size);
    const names = earlier.map((start) => `${start}+${size}`);
    const make = () => listOf(scene, keys, names);
    yield { size, starts, keys, list: scene.lists?.get(size, earlier[0], starts[starts.length - 1], make) ?? make() };
  }
}

export function planCausal(scene: Scene): Plan[] {
  const plans = [tf.tidy(() => diagonal(scene))];
  for (const { size, starts, keys, list } of earlierSegments(scene))
    plans.push(tf.tidy(() => approximate(scene, queriesIn(scene, starts, size), keys, list)));
  return plans;
}
