/** Scoring a catalogue of any size in bounded memory: a batch of histories against a block of items at a time. */
import type { Details } from '../data/interactions/details';
import { canFuse, type Factored, type Ranked, rankFused } from './fused-ranking';
import { pace } from './pace';

/** Anything that can say how likely each item is to come next. */
export interface Scorer {
  readonly itemCount: number;
  /** Does the work that all items share, such as running the network. */
  open(histories: readonly Int32Array[], details?: readonly Details[]): Scores | Promise<Scores>;
}

export interface Scores {
  /** [histories · count], for the items from `start` on. The caller may change it. */
  block(start: number, count: number): Float32Array | Promise<Float32Array>;
  /** The same scores, if they can be described so. */
  factored?: Factored;
  dispose?(): void;
}

/** The scores of each history of a batch, for the block of items that begins at `start`. */
export type BlockReader = (start: number) => Promise<Float32Array[]>;

/** Ranks a whole batch at once, or gives undefined if that must be done by reading blocks. */
export type FusedRanker = (request: {
  k: number;
  targets?: readonly number[][];
  /** Adds to every history's scores of the whole catalogue. */
  change?: (scores: Float32Array) => void;
  signal?: AbortSignal;
}) => Promise<Ranked[]> | undefined;

/** Tests shrink these, so that small cases cover the joins. */
export const blocking = { histories: 128, items: 16384 };

/** Where the block that holds this item begins. */
export const blockOf = (item: number) => Math.max(0, item - (item % blocking.items));

const withoutSeen = (history: Int32Array) => Array.from(history, (item) => [item, -Infinity] as const);

/** Calls `use` for each batch of histories. Unless `includeSeen`, a history's own items score -Infinity. */
export async function inBatches(
  scorer: Scorer,
  histories: readonly Int32Array[],
  includeSeen: boolean,
  use: (read: BlockReader, first: number, count: number, fused: FusedRanker) => Promise<void>,
  detailsOf?: (history: number) => Details,
): Promise<void> {
  for (let first = 0; first < histories.length; first += blocking.histories) {
    const batch = histories.slice(first, first + blocking.histories);
    const scores = await scorer.open(batch, detailsOf && batch.map((_, i) => detailsOf(first + i)));
    let latest: { start: number; rows: Float32Array[] } | undefined;
    const read = async (start: number) => {
      if (latest?.start === start) return latest.rows;
      await pace();
      const count = Math.min(blocking.items, scorer.itemCount - start);
      const block = await scores.block(start, count);
      const rows = batch.map((history, i) => {
        const row = block.subarray(i * count, (i + 1) * count);
        if (!includeSeen) strike(row, start, history);
        return row;
      });
      latest = { start, rows };
      return rows;
    };
    const fused: FusedRanker = ({ change, ...request }) => {
      const { factored } = scores;
      if (!factored || !canFuse(request.k)) return undefined;
      const shared = change ? [...factored.shared, change] : factored.shared;
      const own = includeSeen ? factored.own : [...factored.own, withoutSeen];
      return rankFused({ ...factored, shared, own }, batch, { ...request, items: scorer.itemCount });
    };
    try {
      await use(read, first, batch.length, fused);
    } finally {
      scores.dispose?.();
    }
  }
}

/** Gives -Infinity to those of `items` that are in this block. */
export function strike(scores: Float32Array, start: number, items: Iterable<number>): void {
  for (const item of items) if (item >= start && item < start + scores.length) scores[item - start] = -Infinity;
}

/** Shows every block, in order, to the listener of each history. */
export async function sweep(
  read: BlockReader,
  itemCount: number,
  listeners: readonly { add(scores: Float32Array, start: number): void }[],
): Promise<void> {
  for (let start = 0; start < itemCount; start += blocking.items) {
    const rows = await read(start);
    for (const [i, listener] of listeners.entries()) listener.add(rows[i], start);
  }
}

/** Scores every item by its count, or all alike without counts. */
export function byCounts(itemCount: number, counts?: ArrayLike<number>): Scorer {
  return {
    itemCount,
    open: (histories) => ({
      block(start, count) {
        const scores = new Float32Array(histories.length * count);
        if (counts) for (let i = 0; i < count; i++) scores[i] = counts[start + i];
        for (let row = 1; row < histories.length; row++) scores.copyWithin(row * count, 0, count);
        return scores;
      },
    }),
  };
}

/** Scores each user's own items by how often they had them, above all others. `counts` settles the rest. */
export function byOwnCounts(itemCount: number, counts: Float32Array): Scorer {
  const most = counts.reduce((a, b) => Math.max(a, b), 0);
  const general = byCounts(
    itemCount,
    counts.map((count) => count / (most + 1)),
  );
  return adjusted(general, (scores, start, history) => {
    for (const item of history) if (item >= start && item < start + scores.length) scores[item - start]++;
  });
}

/**
 * `scorer`, with each history's part of each block changed in place.
 * @param describe Makes the same change to factored scores.
 */
export function adjusted(
  scorer: Scorer,
  change: (scores: Float32Array, start: number, history: Int32Array) => void,
  describe?: (factored: Factored) => Factored | undefined,
): Scorer {
  return {
    itemCount: scorer.itemCount,
    async open(histories, details) {
      const scores = await scorer.open(histories, details);
      return {
        async block(start, count) {
          const block = await scores.block(start, count);
          for (const [row, history] of histories.entries()) {
            change(block.subarray(row * count, (row + 1) * count), start, history);
            if (row % 16 === 15) await pace();
          }
          return block;
        },
        factored: scores.factored && describe?.(scores.factored),
        dispose: () => scores.dispose?.(),
      };
    },
  };
}

/** Lets `scorer` assume that no history is empty: an empty one gets the items' counts. */
export function withColdStart(scorer: Scorer, counts: () => ArrayLike<number> | undefined): Scorer {
  const { itemCount } = scorer;
  return {
    itemCount,
    async open(histories, details) {
      const filled = histories.map((history) => (history.length > 0 ? history : Int32Array.of(0)));
      const scores = await scorer.open(filled, details);
      const popular = await byCounts(itemCount, counts()).open([new Int32Array()]);
      return {
        async block(start, count) {
          const block = await scores.block(start, count);
          for (const [row, history] of histories.entries())
            if (history.length === 0) block.set(await popular.block(start, count), row * count);
          return block;
        },
        factored: histories.every(({ length }) => length > 0) ? scores.factored : undefined,
        dispose: () => scores.dispose?.(),
      };
    },
  };
}
