/** Ranking a batch in one kernel, where the backend has it and the scores can be described as sums of simple terms. */
import type { Scored } from '../data/top';
import { type Lists, RankItems } from '../kernels/definitions/ranking';
import * as tf from '../kernels/tf';
import { pace } from './pace';

type Entries = Iterable<readonly [index: number, value: number]>;

/** A batch's scores: the products of states and vectors, plus the rest. */
export interface Factored {
  states: tf.Tensor;
  vectors: tf.Tensor;
  /** Each adds the same to every history's scores of the whole catalogue. */
  shared: readonly ((scores: Float32Array) => void)[];
  /** Each gives items, and what to add to them for one history. */
  own: readonly ((history: Int32Array) => Entries)[];
  /** Sparse rows over the items, and a history's weighted choice of them. */
  mix?: { pairs: Lists; rowsOf(history: Int32Array): Entries };
}

export interface Ranked {
  /** The best target's score, and how many items are not below it. */
  wanted: number;
  rank: number;
  top: Scored[];
}

/** The kernel's lists of the best are merged here, which is slow for long ones. */
const largestK = 1024;
/** The multiply-adds of one call: a few milliseconds. Tests shrink it. */
export const betweenPauses = { work: 2 ** 28 };

export const canFuse = (k: number) => k <= largestK && RankItems.available();

function listsOf(all: readonly Entries[]): Lists {
  const [offsets, indices, values]: number[][] = [[0], [], []];
  for (const entries of all) {
    for (const [index, value] of entries) {
      indices.push(index);
      values.push(value);
    }
    offsets.push(indices.length);
  }
  return { offsets: new Int32Array(offsets), indices: new Int32Array(indices), values: new Float32Array(values) };
}

export async function rankFused(
  { states, vectors, shared, own, mix }: Factored,
  histories: readonly Int32Array[],
  request: { items: number; k: number; targets?: readonly number[][]; signal?: AbortSignal },
): Promise<Ranked[]> {
  const { items, k, targets, signal } = request;
  const bias = shared.length > 0 ? new Float32Array(items) : undefined;
  if (bias) for (const add of shared) add(bias);
  const terms = {
    items,
    k,
    bias,
    pairs: mix?.pairs ?? listsOf([]),
    mix: listsOf(histories.map((history) => mix?.rowsOf(history) ?? [])),
    own: listsOf(histories.map((history) => own.flatMap((of) => [...of(history)]).sort(([a], [b]) => a - b))),
    targets: listsOf(histories.map((_, i) => targets?.[i].map((item) => [item, 0] as const) ?? [])),
  };
  const results = histories.map((): Ranked => ({ wanted: -Infinity, rank: 0, top: [] }));
  // A sparse term costs about as much as a few steps of the product, and memory bounds a single history.
  const work = Math.max(histories.length, 8) * (states.shape[1] ?? 1) + 4 * terms.mix.indices.length;
  const step = Math.ceil(betweenPauses.work / work);
  for (let start = 0; start < items; start += step) {
    await pace();
    signal?.throwIfAborted();
    const outputs = RankItems.run({ states, vectors }, { ...terms, start, count: Math.min(step, items - start) });
    const [wanted, atLeast, scores, indices] = outputs.map((output) => output.dataSync());
    tf.dispose(outputs);
    for (const [i, result] of results.entries()) {
      const { top } = result;
      const floor = top[k - 1]?.score ?? -Infinity;
      for (let at = i * k; at < (i + 1) * k && scores[at] > floor; at++)
        top.push({ index: indices[at], score: scores[at] });
      if (start > 0) top.sort((a, b) => b.score - a.score || a.index - b.index).splice(k);
      result.wanted = wanted[i];
      result.rank += atLeast[i];
    }
  }
  return results;
}
