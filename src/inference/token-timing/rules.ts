/** How the target judges one guess. As in the paper, p is the draft's probability and q the target's. */
import type { Random } from '../../data/random';
import type { Pace } from '../pace';
import { type Distribution, distribution, draw, type Sampling, sample } from '../sampler';
import type { RuleName } from './options';

export interface Guess {
  id: number;
  /** The draft's probability of it. If the draft took its likeliest token, this is at a temperature of 1. */
  p: number;
  /** What it was drawn from. */
  from: Distribution;
}

/** One sequence's guessing. It yields the draft's tokens to add to the context, and is given the logits after them. */
export type Attempt = Generator<readonly number[], Guess[], Float32Array>;

/** What guesses for a batch: a draft model, or copying. */
export interface Guesser {
  /** Its work on a token, as a share of the target's. */
  readonly size: number;
  /** Adds the target's tokens to each sequence, the prompts first. */
  commit(ids: readonly (readonly number[])[]): void;
  /** Is called once, before the first token is given out. Throws if it will not be able to guess. */
  check?(): Promise<void>;
  /** For each sequence, at most rooms[i] guesses in the target's tokens. */
  propose(rooms: readonly number[], pace: Pace): Promise<Guess[][]>;
  dispose?(): void;
}

/** The token to write at a guess's place. Later guesses are judged only if this one was accepted. */
type Rule = (
  guess: Guess,
  logits: Float32Array,
  sampling: Sampling,
  random: Random,
) => { id: number; accepted: boolean };

const chanceOf = (id: number, { tokens, probabilities }: Distribution) => probabilities[tokens.indexOf(id)] ?? 0;

function accepts(ratio: number, random: Random): boolean {
  const chance = Math.min(1, ratio);
  return random.choose([chance, 1 - chance]) === 0;
}

/** max(q − p, 0), normalised. */
function residual(q: Distribution, p: Distribution): Distribution {
  const drafted: number[] = [];
  for (const [i, id] of p.tokens.entries()) drafted[id] = p.probabilities[i];
  const excess = q.tokens.map((id, i) => Math.max(0, q.probabilities[i] - (drafted[id] ?? 0)));
  const total = excess.reduce((a, b) => a + b);
  // Only rounding can reject a guess when the two are equal.
  return total > 0 ? { tokens: q.tokens, probabilities: excess.map((mass) => mass / total) } : q;
}

/**
 * The official code accepts a guess t with the chance q(t), and otherwise draws from q without t. Drawing from q and
 * comparing is the same thing, and uses the random numbers that plain decoding would.
 */
const exact: Rule = (guess, logits, sampling, random) => {
  const id = sample(logits, sampling, random);
  return { id, accepted: id === guess.id };
};

/** Algorithm 2. It is biased twice: p is not the chance of proposing the guess, and a rejection draws from all of q. */
const paper: Rule = ({ id, p }, logits, sampling, random) => {
  const q = distribution(logits, sampling);
  const accepted = accepts(chanceOf(id, q) / p, random);
  return { id: accepted ? id : draw(q, random), accepted };
};

/** Algorithm 4 (Leviathan et al., 2023). */
const standard: Rule = ({ id, from }, logits, sampling, random) => {
  const q = distribution(logits, sampling);
  const accepted = accepts(chanceOf(id, q) / chanceOf(id, from), random);
  return { id: accepted ? id : draw(residual(q, from), random), accepted };
};

export const rules: Record<RuleName, Rule> = { exact, paper, standard, tli: standard };
