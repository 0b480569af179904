/** Ranking metrics for next-item prediction. */
import type { HeldOut } from '../data/interactions/split';
import { deriveSeed, Random } from '../data/random';

/** Anything that can say how likely each item is to come next. */
export interface Scorer {
  readonly itemCount: number;
  /** [histories · itemCount]. The caller may change it. */
  scores(histories: readonly Int32Array[]): Promise<Float32Array>;
}

export interface RankingProtocol {
  k: number;
  /** Ranks the target among this many sampled items, rather than among all. */
  negatives?: number;
  includeSeen: boolean;
  /** Fixes the sampled items, which are then the same for every model. */
  seed: number;
}

/** `protocol` in words, the number of `users`, `mrr`, and `hr@K`, `ndcg@K` and `coverage@K` for the cut-off K. */
export type RankingMetrics = { protocol: string; users: number; mrr: number } & {
  [name: `${'hr' | 'ndcg' | 'coverage'}@${number}`]: number;
};

/** Calls `use` with each history's scores, computed in batches that keep memory bounded. */
export async function forEachScores(
  scorer: Scorer,
  histories: readonly Int32Array[],
  use: (scores: Float32Array, index: number) => void,
): Promise<void> {
  const size = scorer.itemCount;
  const batch = Math.max(1, Math.min(128, Math.floor(2 ** 24 / size)));
  for (let start = 0; start < histories.length; start += batch) {
    const some = histories.slice(start, start + batch);
    const scores = await scorer.scores(some);
    for (let i = 0; i < some.length; i++) use(scores.subarray(i * size, (i + 1) * size), start + i);
  }
}

/** The indices of the k highest scores, best first and on a tie lowest first. -Infinity and NaN are never chosen. */
export function topIndices(scores: Float32Array, k: number): number[] {
  const better = (a: number, b: number) => scores[b] - scores[a] || a - b;
  const kept: number[] = [];
  let floor = -Infinity;
  for (let i = 0; i < scores.length; i++) {
    if (!(scores[i] > floor)) continue;
    if (kept.push(i) < 2 * k) continue;
    kept.sort(better).length = k;
    floor = scores[kept[k - 1]];
  }
  return kept.sort(better).slice(0, k);
}

/** `count` different items that are not excluded, or all of them if there are fewer. */
function sampleItems(count: number, size: number, excluded: Set<number>, random: Random): number[] {
  if (size - excluded.size <= 2 * count)
    return [...random.permutation(size)].filter((item) => !excluded.has(item)).slice(0, count);
  const chosen = new Set<number>();
  while (chosen.size < count) {
    const item = random.below(size);
    if (!excluded.has(item)) chosen.add(item);
  }
  return [...chosen];
}

/**
 * A target ranks below every item that it ties with, so a model that scores all items alike gets nothing. A target
 * that could never be recommended counts as a miss: one that is unknown to the model (-1), or seen and so removed.
 */
export async function rankingMetrics(
  scorer: Scorer,
  cases: readonly HeldOut[],
  protocol: RankingProtocol,
  label: string,
): Promise<RankingMetrics> {
  const { k, negatives, includeSeen, seed } = protocol;
  const recommended = new Set<number>();
  let [hits, gain, reciprocal] = [0, 0, 0];
  await forEachScores(
    scorer,
    cases.map(({ history }) => history),
    (all, index) => {
      const { user, history, target } = cases[index];
      if (!includeSeen) for (const item of history) all[item] = -Infinity;
      const wanted = target < 0 ? -Infinity : all[target];
      let [items, scores]: [number[] | undefined, Float32Array] = [undefined, all];
      if (negatives !== undefined) {
        const known = target < 0 ? [] : [target];
        const excluded = new Set([...(includeSeen ? [] : history), ...known]);
        items = [
          ...sampleItems(negatives, all.length, excluded, new Random(deriveSeed(seed, 'negatives', user))),
          ...known,
        ];
        scores = Float32Array.from(items, (item) => all[item]);
      }
      for (const top of topIndices(scores, k)) recommended.add(items?.[top] ?? top);
      if (!(wanted > -Infinity)) return;
      let rank = 0; // counts the target itself, and any NaN against it
      for (let i = 0; i < scores.length; i++) if (!(scores[i] < wanted)) rank++;
      reciprocal += 1 / rank;
      if (rank > k) return;
      hits++;
      gain += 1 / Math.log2(rank + 1);
    },
  );
  const candidates = negatives === undefined ? 'full ranking' : `${negatives} sampled negatives`;
  return {
    protocol: `${label}, ${candidates}, seen items ${includeSeen ? 'kept' : 'removed'}`,
    [`hr@${k}`]: hits / cases.length,
    [`ndcg@${k}`]: gain / cases.length,
    mrr: reciprocal / cases.length,
    [`coverage@${k}`]: recommended.size / scorer.itemCount,
    users: cases.length,
  } as RankingMetrics;
}
