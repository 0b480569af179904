/**
 * Decoding within one segment of `exactLength` tokens. The earlier segments' lists stay the same all through it, so the
 * keys that a query sees there depend on its hash alone. They are copied together once, in sorted order, beside a table
 * of the runs for every hash. A step looks up its runs and attends.
 */
import { inMainMemory } from '../../../kernels/kernel';
import * as tf from '../../../kernels/tf';
import { attendIndexed } from '../../../ops/indexed-attention';
import { gatherRows, writeSlots } from '../../../ops/rows';
import { takeAlong } from '../../../ops/selection';
import { share } from '../../by-sequence';
import type { Heads } from '../../pass';
import { type AngularHash, blockRuns, blocksByHash } from './hyper';
import { int, lookUp } from './indices';
import { earlierSegments, keysIn, type Segments } from './rectangles';

/** Beyond this many hashes, filling the table takes longer than it saves. */
export const mostTabledHashes = 4096;

type Held = {
  /** [1, keyHeads, slots, headDim]: room for the segment itself, and then each earlier segment's list */
  k: tf.Tensor;
  v: tf.Tensor;
  /** [1, keyHeads, slots] */
  bias: tf.Tensor;
  keyPositions: tf.Tensor;
  /** [keyHeads · hashes, runs · 2]: the start and length of each run */
  runs: tf.Tensor;
};

/** It belongs to one sequence. */
export class Shortlist {
  private readonly held: Held;

  /** @param start The position at which the segment starts. */
  private constructor(
    readonly start: number,
    private readonly mostKeys: number,
    { k, v, bias, keyPositions, runs }: Held,
  ) {
    this.held = { k: share(k), v: share(v), bias: share(bias), keyPositions: share(keyPositions), runs: share(runs) };
  }

  /**
   * For the segment that holds the scene's queries. The caller frees temporaries.
   * @param v The values, like `scene.k`
   * @param positions int32, one for each row of those
   */
  static of(scene: Segments, v: tf.Tensor, positions: tf.Tensor): Shortlist {
    const { keyHeads, end, hash, settings } = scene;
    const { exactLength } = settings;
    const start = scene.first - (scene.first % exactLength);
    const buckets = tf.tile(tf.tensor2d(hash.ranks, [1, hash.buckets]), [keyHeads, 1]);
    const byHash = (x: tf.Tensor) => tf.reshape(x, [buckets.size, -1, 1]);
    const ids = [keysIn(scene, [start], exactLength)];
    const biases = [tf.fill([keyHeads, exactLength], 0)];
    const runs: tf.Tensor[] = [tf.tile(tf.tensor3d([0, exactLength], [1, 1, 2]), [buckets.size, 1, 1])];
    let [slots, mostKeys] = [exactLength, exactLength];
    for (const { keys, list } of earlierSegments(scene)) {
      const spans = blockRuns(blocksByHash(buckets, list, settings), list, settings);
      runs.push(tf.concat([tf.add(spans.starts, slots), tf.sub(spans.ends, spans.starts)].map(byHash), 2));
      ids.push(takeAlong(keys, list.keys));
      biases.push(list.bias);
      slots += list.keys.size / keyHeads;
      mostKeys += spans.mostKeys;
    }
    const all = tf.concat(ids, 1);
    const copied = (table: tf.Tensor) => tf.reshape(gatherRows(table, tf.reshape(all, [-1])), [1, keyHeads, slots, -1]);
    // The slots to come have their positions already: the causal mask hides them until they are written.
    const coming = new Int32Array(slots).map((_, i) => (i >= end - start && i < exactLength ? start + i : -1));
    return new Shortlist(start, mostKeys, {
      k: copied(scene.k),
      v: copied(v),
      bias: tf.expandDims(tf.concat(biases, 1), 0),
      keyPositions: tf.maximum(lookUp(positions, all), tf.tensor3d(coming, [1, 1, slots], 'int32')),
      runs: tf.reshape(tf.concat(runs, 1), [buckets.size, -1]),
    });
  }

  get bytes(): number {
    return Object.values(this.held).reduce((sum, { size }) => sum + 4 * size, 0);
  }

  /** Takes in the tokens from position `first` on, [1, heads or keyHeads, count, headDim], and gives their outputs. */
  attend({ q, k, v }: Heads, first: number, hash: AngularHash, window?: number): tf.Tensor4D {
    const { held, start, mostKeys } = this;
    const [[, heads, count], [, keyHeads]] = [q.shape, k.shape];
    held.k = tf.keep(writeSlots(held.k, k, first - start));
    held.v = tf.keep(writeSlots(held.v, v, first - start));
    const perKeyHead = (heads / keyHeads) * count;
    const tableOf = (query: number) => Math.floor(query / perKeyHead) * hash.buckets;
    const rows = inMainMemory()
      ? hash.codesOnHost(q.dataSync<'float32'>()).map((code, i) => code + tableOf(i))
      : int(tf.add(hash.codes(q), tf.tensor1d(Float32Array.from({ length: heads * count }, (_, i) => tableOf(i)))));
    const runs = int(gatherRows(held.runs, rows));
    const positions = new Int32Array(count).map((_, i) => first + i);
    const own = { q, queryPositions: tf.tensor2d(positions, [1, count], 'int32') };
    return attendIndexed(
      { ...held, ...own, runs: tf.reshape(runs, [1, heads, count, -1, 2]) },
      { causal: true, window, groupSize: 1, mostKeys },
    ).out;
  }

  /** The copy shares memory with this until either writes. */
  fork(): Shortlist {
    return new Shortlist(this.start, this.mostKeys, this.held);
  }

  dispose(): void {
    tf.dispose(this.held);
  }
}
