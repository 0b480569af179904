/** Intervals over users, and the rule that chooses a method. */
import { gainOf } from '../../training/ranking';
import type { Estimate, Quality } from './result';

/**
 * Each user's rank of the target, or 0 if it is below the cut-off. A basket has its hit rate and NDCG instead.
 * All methods list the users in one order.
 */
export type Ranks = readonly (number | [hit: number, gain: number])[];

const z95 = 1.96;
/** How many times as fast a method must train to displace the leader. A smaller gap could be timing noise. */
const worthwhileSpeedup = 1.25;

function estimate(values: readonly number[], floor: number): Estimate {
  const n = values.length;
  const mean = values.reduce((sum, value) => sum + value, 0) / n;
  const squares = values.reduce((sum, value) => sum + (value - mean) ** 2, 0);
  const margin = n > 1 ? z95 * Math.sqrt(squares / (n - 1) / n) : Infinity;
  return { mean, low: Math.max(floor, mean - margin), high: Math.min(1, mean + margin) };
}

const hit = (rank: Ranks[number]) => (typeof rank === 'number' ? Math.sign(rank) : rank[0]);
const gain = (rank: Ranks[number]) => (typeof rank === 'number' ? gainOf(rank, Infinity) : rank[1]);

export function qualityOf(ranks: Ranks, reference: Ranks): Quality {
  const differences = ranks.map((rank, user) => gain(rank) - gain(reference[user]));
  return {
    ndcg: estimate(ranks.map(gain), 0),
    hr: estimate(ranks.map(hit), 0),
    difference: estimate(differences, -1),
  };
}

export interface Candidate {
  name: string;
  /** With the difference from the leader. */
  validation: Quality;
  /** Absent for a baseline. */
  training?: { seconds: number };
}

const listed = (candidates: Candidate[]) => new Intl.ListFormat('en-GB').format(candidates.map(({ name }) => name));

/**
 * The leader, unless validation cannot tell it from a method that is clearly cheaper to train.
 * @param candidates From the best validation NDCG down.
 */
export function choose([leader, ...others]: readonly Candidate[], k: number): { name: string; reason: string } {
  const secondsOf = ({ training }: Candidate) => training?.seconds ?? 0;
  const tied = others.filter(({ validation }) => validation.difference.high >= 0);
  const [cheapest] = tied
    .filter((candidate) => secondsOf(candidate) * worthwhileSpeedup < secondsOf(leader))
    .sort((a, b) => secondsOf(a) - secondsOf(b));
  const score = ({ validation }: Candidate) => validation.ndcg.mean.toFixed(4);

  const sentences = [`${leader.name} has the best validation NDCG@${k}, ${score(leader)}.`];
  if (cheapest) {
    const saving = cheapest.training
      ? `trains ${(secondsOf(leader) / secondsOf(cheapest)).toFixed(1)} times as fast`
      : 'needs no training';
    sentences.push(`But ${cheapest.name}, at ${score(cheapest)}, is within the margin of error, and ${saving}.`);
  } else if (tied.length > 0) {
    const cost = leader.training ? 'nothing that close is clearly faster to train' : 'it needs no training';
    sentences.push(`Its lead over ${listed(tied)} is within the margin of error, but ${cost}.`);
  } else sentences.push('Its lead over every other method is beyond the margin of error.');
  const bestTrained = !leader.training && others.find(({ training }) => training);
  if (bestTrained) sentences.push(`The best attention type is ${bestTrained.name}, at ${score(bestTrained)}.`);
  return { name: (cheapest ?? leader).name, reason: sentences.join(' ') };
}
