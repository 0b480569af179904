/** Ranking metrics for next-item prediction. Scores pass by a block of items at a time, and are never all held. */
import type { HeldOut } from '../data/interactions/split';
import { deriveSeed, Random } from '../data/random';
import { RunningTop, topIndices } from '../data/top';
import { gatherValues, ownRange, world } from './ranks/world';
import { type BlockReader, blockOf, inBatches, type Scorer, sweep } from './scorer';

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

export interface Ranks {
  /** [cases]: each target's place, counted from 1, or 0 if it could never be recommended. */
  ranks: Int32Array;
  /** [items]: 1 for an item that is in someone's top k. */
  recommended: Uint8Array;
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

/** Counts the target itself, and any NaN against it. */
function countAtLeast(scores: Float32Array, wanted: number): number {
  let count = 0;
  for (let i = 0; i < scores.length; i++) if (!(scores[i] < wanted)) count++;
  return count;
}

/** Follows one case through the blocks. */
interface Tally {
  add(scores: Float32Array, start: number): void;
  finish(): { rank: number; top: number[] };
}

function amongAll(wanted: number, k: number): Tally {
  const top = new RunningTop(k);
  let rank = 0;
  return {
    add(scores, start) {
      top.add(scores, start);
      rank += countAtLeast(scores, wanted);
    },
    finish: () => ({ rank, top: top.best().map(({ index }) => index) }),
  };
}

function amongSome(wanted: number, k: number, items: number[]): Tally {
  const picked = new Float32Array(items.length);
  return {
    add(scores, start) {
      for (const [i, item] of items.entries())
        if (item >= start && item < start + scores.length) picked[i] = scores[item - start];
    },
    finish: () => ({ rank: countAtLeast(picked, wanted), top: topIndices(picked, k).map((i) => items[i]) }),
  };
}

/** Each target's score is read from its block, so that it ties exactly with any item that scores the same. */
async function targetScores(read: BlockReader, cases: readonly HeldOut[]): Promise<number[]> {
  const scores: number[] = [];
  for (const [row, { target }] of cases.entries()) {
    const start = blockOf(target);
    scores.push(target < 0 ? -Infinity : (await read(start))[row][target - start]);
  }
  return scores;
}

/**
 * A target ranks below every item that it ties with, so a model that scores all items alike gets nothing. A target
 * that could never be recommended has no rank: one that is unknown to the model (-1), or seen and so removed.
 */
export async function rankTargets(
  scorer: Scorer,
  cases: readonly HeldOut[],
  { k, negatives, includeSeen, seed }: RankingProtocol,
): Promise<Ranks> {
  const { itemCount } = scorer;
  const result = { ranks: new Int32Array(cases.length), recommended: new Uint8Array(itemCount) };
  const tallyOf = ({ user, history, target }: HeldOut, wanted: number) => {
    if (negatives === undefined) return amongAll(wanted, k);
    const known = target < 0 ? [] : [target];
    const excluded = new Set([...(includeSeen ? [] : history), ...known]);
    const random = new Random(deriveSeed(seed, 'negatives', user));
    return amongSome(wanted, k, [...sampleItems(negatives, itemCount, excluded, random), ...known]);
  };
  // In this order a batch finds its targets in few blocks.
  const order = [...cases.keys()].sort((a, b) => blockOf(cases[a].target) - blockOf(cases[b].target));
  const histories = order.map((i) => cases[i].history);
  await inBatches(scorer, histories, includeSeen, async (read, first, count) => {
    const batch = order.slice(first, first + count).map((i) => cases[i]);
    const wanted = await targetScores(read, batch);
    const tallies = batch.map((one, row) => tallyOf(one, wanted[row]));
    await sweep(read, itemCount, tallies);
    for (const [row, tally] of tallies.entries()) {
      const { rank, top } = tally.finish();
      result.ranks[order[first + row]] = wanted[row] > -Infinity ? rank : 0;
      for (const item of top) result.recommended[item] = 1;
    }
  });
  return result;
}

/** One case's share of NDCG@k. */
export const gainOf = (rank: number, k: number) => (rank > 0 && rank <= k ? 1 / Math.log2(rank + 1) : 0);

/** A target without a rank counts as a miss. */
export function metricsOf({ ranks, recommended }: Ranks, protocol: RankingProtocol, label: string): RankingMetrics {
  const { k, negatives, includeSeen } = protocol;
  const mean = (of: (rank: number) => number) => ranks.reduce((sum, rank) => sum + of(rank), 0) / ranks.length;
  const candidates = negatives === undefined ? 'full ranking' : `${negatives} sampled negatives`;
  return {
    protocol: `${label}, ${candidates}, seen items ${includeSeen ? 'kept' : 'removed'}`,
    [`hr@${k}`]: mean((rank) => Number(rank > 0 && rank <= k)),
    [`ndcg@${k}`]: mean((rank) => gainOf(rank, k)),
    mrr: mean((rank) => (rank > 0 ? 1 / rank : 0)),
    [`coverage@${k}`]: recommended.reduce((sum, one) => sum + one, 0) / recommended.length,
    users: ranks.length,
  } as RankingMetrics;
}

/** Under `mpirun` each process takes a part of the cases. */
export async function rankingMetrics(
  scorer: Scorer,
  cases: readonly HeldOut[],
  protocol: RankingProtocol,
  label: string,
): Promise<RankingMetrics> {
  const own = await rankTargets(scorer, cases.slice(...ownRange(cases.length)), protocol);
  const purpose = `evaluating on ${cases.length} users`;
  const ranks = Int32Array.from(gatherValues(purpose, [...own.ranks]).flat());
  const recommended = world()
    .gather(purpose, own.recommended)
    .reduce((some, more) => some.map((one, item) => one | more[item]));
  return metricsOf({ ranks, recommended }, protocol, label);
}
