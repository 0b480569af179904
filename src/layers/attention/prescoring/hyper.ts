/**
 * HyperAttention (Han et al., 2023) over pre-scored keys, for many rectangles of the attention matrix at once.
 * Nothing here attends: it only works out which keys each query is to see.
 */

import { Random } from '../../../data/random';
import * as tf from '../../../kernels/tf';
import { argsort, countBelow, counting, quotient, takeAlong } from '../../../ops/selection';
import type { Points } from './clustering';
import { below, type Draw, either, float, int, lookUp, present, takeColumns } from './indices';
import type { Settings } from './options';
import type { Plan } from './plan';
import { keepBest, scoreKeys } from './scores';

/** The place of a sign pattern in Gray-code order, where neighbours differ in one sign. */
export function grayRank(code: number): number {
  let rank = 0;
  for (let rest = code; rest > 0; rest >>= 1) rank ^= rest;
  return rank;
}

/** Angular hashing by the signs of random projections. */
export class AngularHash {
  readonly buckets: number;
  private readonly directions: Float32Array;
  /** The bucket of each code. */
  readonly ranks: Float32Array;

  constructor(
    private readonly dim: number,
    private readonly bits: number,
    seed: number,
  ) {
    const random = new Random(seed);
    this.buckets = 2 ** bits;
    this.directions = Float32Array.from({ length: dim * bits }, () => random.normal());
    this.ranks = Float32Array.from({ length: this.buckets }, (_, code) => grayRank(code));
  }

  /** float32 [vectors]: the signs of each vector of x [..., dim], as the bits of a number. */
  codes(x: tf.Tensor): tf.Tensor {
    const { dim, bits } = this;
    return tf.tidy(() => {
      const signs = below(0, tf.matMul(tf.reshape(x, [-1, dim]), tf.tensor2d(this.directions, [dim, bits])));
      const powers = Float32Array.from({ length: bits }, (_, i) => 2 ** i);
      return tf.reshape(tf.matMul(signs, tf.tensor2d(powers, [bits, 1])), [-1]);
    });
  }

  /** `codes` of a few vectors, without a kernel call. */
  codesOnHost(x: Float32Array): Int32Array {
    const { dim, bits, directions } = this;
    const codes = new Int32Array(x.length / dim);
    for (let row = 0; row < codes.length; row++) {
      for (let bit = 0; bit < bits; bit++) {
        let product = 0;
        for (let i = 0; i < dim; i++) product += x[row * dim + i] * directions[i * bits + bit];
        if (product > 0) codes[row] |= 1 << bit;
      }
    }
    return codes;
  }

  /** From x [..., dim] to buckets [...]. */
  of(x: tf.Tensor): tf.Tensor {
    return tf.tidy(() => tf.reshape(lookUp(tf.tensor1d(this.ranks), int(this.codes(x))), x.shape.slice(0, -1)));
  }
}

/** The keys of each rectangle, scored and sorted. It owes nothing to the queries. */
export type KeyList = {
  /** int32 [rows, capacity + samples]: the sorted keys and then the sampled ones, with -1 for a hidden key */
  keys: tf.Tensor;
  /** Shaped like `keys`: log(kept / samples) for a sampled key, otherwise 0 */
  bias: tf.Tensor;
  /** [rows, capacity], ascending */
  buckets: tf.Tensor;
  /** [rows, 1]: how much of the capacity is in use */
  count: tf.Tensor;
  /** [rows, samples], ascending: where the sampled keys are in the sorted list. Absent if there are none. */
  sampled?: tf.Tensor;
};

/** Lines 1 to 4 of Algorithm 2: 1 for each key that goes on to HyperAttention. */
function keptKeys(points: Points, settings: Settings, draw: Draw): tf.Tensor {
  const { topKeys, fallback } = settings;
  const { real } = points;
  const [, n] = real.shape;
  if (topKeys >= n) return real;
  const best = keepBest(scoreKeys(points, settings, draw), real, topKeys, draw);
  if (topKeys >= fallback * n) return best;
  return tf.maximum(best, tf.mul(real, below(Math.floor(topKeys / fallback), tf.sum(real, 1, true))));
}

export function listKeys(points: Points, hash: AngularHash, settings: Settings, draw: Draw): KeyList {
  const { topKeys, fallback, coupling, blockSize } = settings;
  const [rows, n] = points.real.shape;
  const capacity = coupling === 'mask' || topKeys < fallback * n ? n : Math.min(topKeys, n);
  const samples = capacity > blockSize ? settings.samples : 0;
  const kept = tf.tidy(() => keptKeys(points, settings, draw));
  const listed = coupling === 'mask' ? points.real : kept;
  // Within a single block, order makes no difference.
  const unsorted = capacity > blockSize ? either(listed, hash.of(points.x), hash.buckets) : tf.sub(1, listed);
  const order = tf.slice(argsort(unsorted), [0, 0], [rows, capacity]);
  const visible = takeAlong(kept, order);
  const list = {
    keys: int(either(visible, float(order), -1)),
    bias: tf.fill([rows, capacity], 0),
    buckets: takeAlong(unsorted, order),
    count: tf.sum(listed, 1, true),
  };
  if (samples === 0) return list;

  // Uniform over the kept keys, with replacement. Sorted, the samples that fall in any one block are neighbours.
  const total = tf.sum(kept, 1, true);
  const uniform = draw('samples', samples, (random) => (random.below(2 ** 22) + 0.5) / 2 ** 22);
  const picks = tf.mul(takeAlong(uniform, argsort(uniform)), total);
  const sampled = countBelow(tf.cumsum(visible, 1), picks);
  const logWeight = tf.log(tf.div(tf.maximum(total, 1), samples));
  return {
    ...list,
    keys: tf.concat([list.keys, takeAlong(list.keys, int(sampled))], 1),
    bias: tf.concat([list.bias, tf.tile(logWeight, [1, samples])], 1),
    sampled,
  };
}

export interface Queries {
  /** int32 [rows, heads · n], with -1 for padding */
  ids: tf.Tensor;
  /** Shaped like `ids` */
  buckets: tf.Tensor;
  /** The query heads that share these keys. */
  heads: number;
}

/** The place in the list of the middle of each query's bucket. No other query has a say in it. */
function placeByHash(buckets: tf.Tensor, list: KeyList, { hashBits }: Settings): tf.Tensor {
  const search = (x: tf.Tensor) =>
    quotient(tf.add(countBelow(list.buckets, x), countBelow(list.buckets, tf.add(x, 1))), 2);
  const [rows, n] = buckets.shape;
  return n <= 2 ** hashBits ? search(buckets) : takeAlong(search(counting(rows, 2 ** hashBits)), int(buckets));
}

/** The paper's rule: a query goes as far down the sorted keys as it is down its head's sorted queries. */
function placeByRank({ ids, buckets, heads }: Queries, list: KeyList): tf.Tensor {
  const real = present(ids);
  const byHead = tf.reshape(either(real, buckets, 2 ** 24), [ids.shape[0] * heads, -1]);
  const ranks = tf.reshape(float(argsort(argsort(byHead))), ids.shape);
  return quotient(tf.mul(tf.mul(ranks, list.count), heads), tf.maximum(tf.sum(real, 1, true), 1));
}

/**
 * Sorts queries into groups that each share one block. Blocks draw unequal numbers of queries, so each block's last
 * group may be part empty, and there are enough groups for the worst case.
 */
function groupByBlock(ids: tf.Tensor, blockOfQuery: tf.Tensor, blocks: number, groupSize: number) {
  const [rows, n] = ids.shape;
  const groups = Math.min(n, Math.ceil(n / groupSize) + blocks - 1);
  const labels = either(present(ids), blockOfQuery, blocks);
  const order = argsort(labels);
  const sorted = takeAlong(labels, order);
  const each = counting(rows, blocks);
  const [starts, ends] = [countBelow(sorted, each), countBelow(sorted, tf.add(each, 1))];
  const needed = quotient(tf.add(tf.sub(ends, starts), groupSize - 1), groupSize);
  const through = tf.cumsum(needed, 1);

  const group = counting(rows, groups);
  const block = tf.minimum(countBelow(through, tf.add(group, 1)), blocks - 1);
  const ofBlock = (x: tf.Tensor) => takeAlong(x, int(block));
  const first = tf.add(ofBlock(starts), tf.mul(tf.sub(group, ofBlock(tf.sub(through, needed))), groupSize));
  const places = tf.add(tf.reshape(first, [-1, 1]), counting(1, groupSize));
  const filled = int(either(below(places, tf.reshape(ofBlock(ends), [-1, 1])), places, -1));
  return { queries: takeAlong(takeAlong(ids, order), tf.reshape(filled, [rows, -1])), block };
}

/** With one block there is nothing to sort. */
function groupInOrder(ids: tf.Tensor, groupSize: number) {
  const [rows, n] = ids.shape;
  const groups = Math.ceil(n / groupSize);
  const columns = new Int32Array(groups * groupSize).map((_, i) => (i < n ? i : -1));
  return { queries: takeColumns(ids, columns), block: tf.fill([rows, groups], 0) };
}

const blockSizeOf = (list: KeyList, { blockSize }: Settings) => Math.min(blockSize, list.buckets.shape[1] ?? 0);

const blocksAt = (places: tf.Tensor, list: KeyList, settings: Settings) =>
  quotient(tf.minimum(places, tf.maximum(tf.sub(list.count, 1), 0)), blockSizeOf(list, settings));

/** The block of the list for each of buckets [rows, n]. */
export const blocksByHash = (buckets: tf.Tensor, list: KeyList, settings: Settings): tf.Tensor =>
  blocksAt(placeByHash(buckets, list, settings), list, settings);

/** For each of blocks [rows, n], three runs of the list: the block, and the samples from before and after it. */
export function blockRuns(blocks: tf.Tensor, list: KeyList, settings: Settings) {
  const { keys, sampled } = list;
  const [[rows, capacity], [, width]] = [list.buckets.shape, keys.shape];
  const blockSize = blockSizeOf(list, settings);
  const start = tf.mul(blocks, blockSize);
  const end = tf.minimum(tf.add(start, blockSize), capacity);
  const firstSample = tf.fill(start.shape, capacity);
  const sampleAt = (place: tf.Tensor) => (sampled ? tf.add(countBelow(sampled, place), capacity) : firstSample);
  const runs = (bounds: tf.Tensor[]) =>
    tf.reshape(
      tf.concat(
        bounds.map((x) => tf.reshape(x, [-1, 1])),
        1,
      ),
      [rows, -1],
    );
  return {
    starts: runs([start, firstSample, sampleAt(end)]),
    ends: runs([end, sampleAt(start), tf.fill(start.shape, width)]),
    mostKeys: blockSize + width - capacity,
  };
}

/** Each query sees the runs of one block of the list. */
export function matchBlocks(queries: Queries, list: KeyList, settings: Settings, groupSize: number): Plan {
  const blocks = Math.ceil((list.buckets.shape[1] ?? 0) / settings.blockSize);
  const ofQueries = () =>
    settings.matching === 'hash'
      ? blocksByHash(queries.buckets, list, settings)
      : blocksAt(placeByRank(queries, list), list, settings);
  const grouped =
    blocks > 1 ? groupByBlock(queries.ids, ofQueries(), blocks, groupSize) : groupInOrder(queries.ids, groupSize);
  return { queries: grouped.queries, keys: list.keys, bias: list.bias, ...blockRuns(grouped.block, list, settings) };
}
