/** Ranking metrics for next-item prediction. Scores pass by a block of items at a time, and are never all held. */
import type { Details } from '../data/interactions/details';
import type { HeldOut } from '../data/interactions/split';
import { deriveSeed, Random } from '../data/random';
import { RunningTop, type Scored } from '../data/top';
import type { Ranked } from './fused-ranking';
import { gatherValues, ownRange, world } from './ranks/world';
import { type BlockReader, blockOf, type FusedRanker, inBatches, type Scorer, sweep } from './scorer';

export interface RankingProtocol {
  k: number;
  /** Ranks the target among this many sampled items, rather than among all. */
  negatives?: number;
  includeSeen: boolean;
  /** Fixes the sampled items, which are then the same for every model. */
  seed: number;
  signal?: AbortSignal;
  /** For a model that reads times or types of event. */
  detailsOf?(user: number): Details;
  /** What the protocol's words end with, such as that the target's time was given. */
  notes?: readonly string[];
}

/** `protocol` in words, the number of `users`, `mrr`, and `hr@K`, `ndcg@K` and `coverage@K` for the cut-off K. */
export type RankingMetrics = { protocol: string; users: number; mrr: number } & {
  [name: `${'hr' | 'ndcg' | 'coverage'}@${number}`]: number;
};

export interface Ranks {
  /** [cases]: each target's place, counted from 1, or 0 if it could never be recommended. A basket has its best. */
  ranks: Int32Array;
  /** [cases]: the share of each case's targets that are in the top k. */
  hits: Float64Array;
  /** [cases]: each case's NDCG@k. */
  gains: Float64Array;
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

/** Follows one case through the blocks. `top` has one item more than the cut-off, to show a tie across it. */
interface Tally {
  add(scores: Float32Array, start: number): void;
  finish(): { rank: number; top: Scored[] };
}

function amongAll(wanted: number, k: number): Tally {
  const top = new RunningTop(k + 1);
  let rank = 0;
  return {
    add(scores, start) {
      top.add(scores, start);
      rank += countAtLeast(scores, wanted);
    },
    finish: () => ({ rank, top: top.best() }),
  };
}

function amongSome(wanted: number, k: number, items: number[]): Tally {
  const picked = new Float32Array(items.length);
  return {
    add(scores, start) {
      for (const [i, item] of items.entries())
        if (item >= start && item < start + scores.length) picked[i] = scores[item - start];
    },
    finish() {
      const top = new RunningTop(k + 1);
      top.add(picked);
      const best = top.best().map(({ index, score }) => ({ index: items[index], score }));
      return { rank: countAtLeast(picked, wanted), top: best };
    },
  };
}

export const targetsOf = ({ target, basket }: HeldOut) => [...(basket ?? [target])];

/** Each case's best target score. It is read from its block, so that it ties exactly with any item that scores the same. */
async function targetScores(read: BlockReader, cases: readonly HeldOut[]): Promise<number[]> {
  const scores = cases.map(() => -Infinity);
  const targets = cases.flatMap((one, row) => targetsOf(one).flatMap((item) => (item < 0 ? [] : { row, item })));
  for (const { row, item } of targets.sort((a, b) => a.item - b.item)) {
    const start = blockOf(item);
    scores[row] = Math.max(scores[row], (await read(start))[row][item - start]);
  }
  return scores;
}

/** The hit rate and NDCG of one case. An ideal list has as many targets at its head as fit. */
function credit(targets: readonly number[], top: readonly Scored[], best: number, k: number) {
  const rankOf = (score: number) => top.findLastIndex((other) => other.score >= score) + 1;
  const ranks =
    targets.length === 1 ? [best] : top.flatMap(({ index, score }) => (targets.includes(index) ? rankOf(score) : []));
  const gain = (places: number[]) => places.reduce((sum, rank) => sum + gainOf(rank, k), 0);
  return {
    hit: ranks.filter((rank) => rank > 0 && rank <= k).length / targets.length,
    gain: gain(ranks) / gain(targets.map((_, i) => i + 1)),
  };
}

/**
 * A target ranks below every item that it ties with, so a model that scores all items alike gets nothing. A target
 * that could never be recommended has no rank: one that is unknown to the model (-1), or seen and so removed.
 */
export async function rankTargets(
  scorer: Scorer,
  cases: readonly HeldOut[],
  { k, negatives, includeSeen, seed, signal, detailsOf }: RankingProtocol,
): Promise<Ranks> {
  const { itemCount } = scorer;
  const result = {
    ranks: new Int32Array(cases.length),
    hits: new Float64Array(cases.length),
    gains: new Float64Array(cases.length),
    recommended: new Uint8Array(itemCount),
  };
  const tallyOf = (one: HeldOut, wanted: number) => {
    if (negatives === undefined) return amongAll(wanted, k);
    const { user, history } = one;
    const known = targetsOf(one).filter((item) => item >= 0);
    const excluded = new Set([...(includeSeen ? [] : history), ...known]);
    const random = new Random(deriveSeed(seed, 'negatives', user));
    return amongSome(wanted, k, [...sampleItems(negatives, itemCount, excluded, random), ...known]);
  };
  // In this order a batch finds its targets in few blocks.
  const order = [...cases.keys()].sort((a, b) => blockOf(cases[a].target) - blockOf(cases[b].target));
  const histories = order.map((i) => cases[i].history);
  const bySweep = async (read: BlockReader, batch: readonly HeldOut[]): Promise<Ranked[]> => {
    const wanted = await targetScores(read, batch);
    const tallies = batch.map((one, row) => tallyOf(one, wanted[row]));
    await sweep(read, itemCount, tallies);
    return tallies.map((tally, row) => ({ ...tally.finish(), wanted: wanted[row] }));
  };
  const rankBatch = async (read: BlockReader, first: number, count: number, fused: FusedRanker) => {
    signal?.throwIfAborted();
    const batch = order.slice(first, first + count).map((i) => cases[i]);
    const targets = batch.map((one) => targetsOf(one).filter((item) => item >= 0));
    const ranked = (negatives === undefined && fused({ k: k + 1, targets, signal })) || bySweep(read, batch);
    for (const [row, { wanted, rank, top }] of (await ranked).entries()) {
      const at = order[first + row];
      result.ranks[at] = wanted > -Infinity ? rank : 0;
      const { hit, gain } = credit(targetsOf(batch[row]), top, result.ranks[at], k);
      result.hits[at] = hit;
      result.gains[at] = gain;
      for (const { index } of top.slice(0, k)) result.recommended[index] = 1;
    }
  };
  await inBatches(scorer, histories, includeSeen, rankBatch, detailsOf && ((i) => detailsOf(cases[order[i]].user)));
  return result;
}

/** One case's share of NDCG@k. */
export const gainOf = (rank: number, k: number) => (rank > 0 && rank <= k ? 1 / Math.log2(rank + 1) : 0);

/** A target without a rank counts as a miss. */
export function metricsOf(
  { ranks, hits, gains, recommended }: Ranks,
  protocol: RankingProtocol,
  label: string,
): RankingMetrics {
  const { k, negatives, includeSeen, notes = [] } = protocol;
  const mean = (values: Float64Array) => values.reduce((sum, value) => sum + value, 0) / values.length;
  const candidates = negatives === undefined ? 'full ranking' : `${negatives} sampled negatives`;
  return {
    protocol: [label, candidates, `seen items ${includeSeen ? 'kept' : 'removed'}`, ...notes].join(', '),
    [`hr@${k}`]: mean(hits),
    [`ndcg@${k}`]: mean(gains),
    mrr: mean(Float64Array.from(ranks, (rank) => (rank > 0 ? 1 / rank : 0))),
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
  const [hits, gains] = [own.hits, own.gains].map((part) => Float64Array.from(gatherValues(purpose, [...part]).flat()));
  const recommended = world()
    .gather(purpose, own.recommended)
    .reduce((some, more) => some.map((one, item) => one | more[item]));
  return metricsOf({ ranks, hits, gains, recommended }, protocol, label);
}
