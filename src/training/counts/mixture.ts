/** Chooses the weights of a sum of scorers on held-out cases. */
import type { HeldOut } from '../../data/interactions/split';
import { Random } from '../../data/random';
import { topIndices } from '../../data/top';
import { pace } from '../pace';
import { gainOf, type RankingProtocol, targetsOf } from '../ranking';
import { blocking, type Scorer, strike } from '../scorer';

/** Weights are judged among each case's best items under the starting ones. */
const candidates = 150;
/** Twice the usual cut-off, which makes the figure less jagged. */
const cutOff = 20;
/** A smaller share is taken for noise. */
const leastGain = 0.001;
const steps = [1, 0.5, 0.25, 0.1, 0.05];

/** One case whose candidates hold a target. */
interface Shortlist {
  /** [candidates · parts] */
  values: Float32Array;
  /** Places among the candidates. */
  targets: number[];
  ideal: number;
}

type Protocol = Pick<RankingProtocol, 'includeSeen' | 'detailsOf'>;

/** At most `count` cases, always the same ones. */
export const someOf = <Case>(cases: readonly Case[], count: number): readonly Case[] =>
  cases.length <= count ? cases : Array.from(new Random(0).distinct(count, cases.length).sort(), (i) => cases[i]);

async function shortlists(parts: readonly Scorer[], weights: readonly number[], batch: HeldOut[], protocol: Protocol) {
  const [histories, { detailsOf }] = [batch.map(({ history }) => history), protocol];
  const opened = [];
  const found = batch.map(() => [] as { item: number; score: number; values: number[] }[]);
  try {
    for (const part of parts)
      opened.push(await part.open(histories, detailsOf && batch.map(({ user }) => detailsOf(user))));
    for (let start = 0; start < parts[0].itemCount; start += blocking.items) {
      const count = Math.min(blocking.items, parts[0].itemCount - start);
      const blocks: Float32Array[] = [];
      for (const scores of opened) blocks.push(await scores.block(start, count));
      for (const [row, history] of histories.entries()) {
        const [sum, first] = [new Float32Array(count), row * count];
        for (const [part, block] of blocks.entries()) {
          const weight = weights[part];
          if (weight !== 0) for (let i = 0; i < count; i++) sum[i] += weight * block[first + i];
        }
        if (!protocol.includeSeen) strike(sum, start, history);
        for (const i of topIndices(sum, candidates))
          found[row].push({ item: start + i, score: sum[i], values: blocks.map((block) => block[first + i]) });
        await pace();
      }
    }
  } finally {
    for (const scores of opened) scores.dispose?.();
  }
  return batch.flatMap((one, row): Shortlist[] => {
    const [best, wanted] = [found[row].sort((a, b) => b.score - a.score).slice(0, candidates), targetsOf(one)];
    const targets = best.flatMap(({ item }, place) => (wanted.includes(item) ? place : []));
    const ideal = wanted.reduce((sum, _, i) => sum + gainOf(i + 1, cutOff), 0);
    return targets.length > 0
      ? [{ values: Float32Array.from(best.flatMap(({ values }) => values)), targets, ideal }]
      : [];
  });
}

function totalGain(lists: readonly Shortlist[], weights: readonly number[]): number {
  const [scores, parts] = [new Float64Array(candidates), weights.length];
  let total = 0;
  for (const { values, targets, ideal } of lists) {
    const count = values.length / parts;
    for (let i = 0; i < count; i++) {
      let sum = 0;
      for (let part = 0; part < parts; part++) sum += weights[part] * values[i * parts + part];
      scores[i] = sum;
    }
    for (const target of targets) {
      let rank = 0;
      for (let i = 0; i < count; i++) if (scores[i] >= scores[target]) rank++;
      total += gainOf(rank, cutOff) / ideal;
    }
  }
  return total;
}

/** Climbs in NDCG, one weight at a time. The first weight sets the scale, and stays. */
export async function tuneMixture(
  parts: readonly Scorer[],
  start: readonly number[],
  cases: readonly HeldOut[],
  protocol: Protocol,
): Promise<readonly number[]> {
  const lists: Shortlist[] = [];
  for (let first = 0; first < cases.length; first += blocking.histories)
    lists.push(...(await shortlists(parts, start, cases.slice(first, first + blocking.histories), protocol)));
  let best = { weights: start, gain: totalGain(lists, start) };
  for (const step of steps) {
    for (let improved = true, round = 0; improved && round < 6; round++) {
      improved = false;
      for (let part = 1; part < start.length; part++) {
        for (const sign of [1, -1]) {
          const weight = best.weights[part];
          const weights = best.weights.with(part, weight + sign * step * Math.max(0.5, Math.abs(weight)));
          const gain = totalGain(lists, weights);
          if (gain > (1 + leastGain) * best.gain) [best, improved] = [{ weights, gain }, true];
        }
        await pace();
      }
    }
  }
  return best.weights;
}
