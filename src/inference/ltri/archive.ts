/** One layer's context memory: blocks on the host, their index, and the few of them that are on the backend. */

import { product } from '../../kernels/composite/product';
import * as tf from '../../kernels/tf';
import { readAndDispose } from '../../ops/read';
import { writeSlots } from '../../ops/rows';

/** Unrotated keys and values, each [keyHeads · blockSize · headDim] */
export type ArchivedBlock = readonly [Float32Array, Float32Array];

function matrixOf(rows: readonly Float32Array[]): tf.Tensor2D {
  const values = new Float32Array(rows.length * rows[0].length);
  for (const [i, row] of rows.entries()) values.set(row, i * row.length);
  return tf.tensor2d(values, [rows.length, rows[0].length]);
}

/** A vector for each span of each archived block. */
export class SpanIndex {
  private blocks = 0;
  /** [1, 1, capacity · spans, width] */
  private store?: tf.Tensor4D;

  constructor(private readonly spans: number) {}

  get bytes(): number {
    return 4 * (this.store?.size ?? 0);
  }

  add(block: readonly Float32Array[]): void {
    const { spans } = this;
    const at = spans * this.blocks++;
    tf.tidy(() => {
      // A block with fewer spans repeats some, which leaves its best score as it is.
      const rows = Array.from({ length: spans }, (_, i) => block[i % block.length]);
      const added = tf.reshape<tf.Rank.R4>(matrixOf(rows), [1, 1, spans, -1]);
      const old = this.store;
      if (old && old.shape[2] === at) {
        this.store = tf.concat([old, tf.fill<tf.Rank.R4>(old.shape, 0)], 2);
        old.dispose();
      }
      this.store = tf.keep(this.store ? writeSlots(this.store, added, at) : added);
    });
  }

  /** Takes on the blocks of `other`, in a store of its own, since stores are written in place. */
  copy({ store, blocks }: SpanIndex): void {
    this.blocks = blocks;
    this.store = store && tf.tidy(() => writeSlots(tf.fill(store.shape, 0), store, 0));
  }

  /** [blocks]: each block's best pair of one of its spans and one of the query's (Eq. 8 and 9). */
  async scores(query: readonly Float32Array[]): Promise<Float32Array> {
    const { store, spans, blocks } = this;
    if (!store) return new Float32Array();
    const best = tf.tidy(() => {
      const pairs = product(tf.reshape(store, [store.shape[2], -1]), matrixOf(query), false, true);
      return tf.max(tf.reshape(pairs, [-1, spans * query.length]), 1);
    });
    return (await readAndDispose(best)).subarray(0, blocks);
  }

  dispose(): void {
    this.store?.dispose();
  }
}

/** InfLLM's cache of archived blocks. The one that has lately had the least attention makes way for a new one. */
export class HotCache {
  /** What each place holds. */
  readonly places: { block: number; score: number }[] = [];
  /** Keys and values, [1, keyHeads, capacity · blockSize, headDim] */
  stores: tf.Tensor4D[] = [];

  /** @param shape Of a block's keys. */
  constructor(
    readonly capacity: number,
    private readonly shape: [1, number, number, number],
  ) {}

  get bytes(): number {
    return this.stores.reduce((sum, { size }) => sum + 4 * size, 0);
  }

  /** Brings in those of the wanted blocks that are not here. */
  load(wanted: readonly number[], archive: readonly ArchivedBlock[]): void {
    const { places, capacity, shape } = this;
    const [, heads, size, dim] = shape;
    for (const block of wanted) {
      if (places.some((place) => place.block === block)) continue;
      let at = places.length;
      if (at === capacity) {
        const scores = places.map((place) => (wanted.includes(place.block) ? Infinity : place.score));
        at = scores.reduce((lowest, score, i) => (score < scores[lowest] ? i : lowest), 0);
      }
      places[at] = { block, score: 0 };
      this.stores = tf.tidy(() =>
        archive[block].map((values, i) => {
          const store = this.stores[i] ?? tf.fill([1, heads, capacity * size, dim], 0);
          return writeSlots(store, tf.tensor4d(values, shape), at * size);
        }),
      );
    }
  }

  /** @param attention [capacity]: what each place got in the latest pass. */
  credit(attention: Float32Array, decay: number): void {
    for (const [i, place] of this.places.entries()) place.score = decay * place.score + attention[i];
  }

  dispose(): void {
    tf.dispose(this.stores);
  }
}
