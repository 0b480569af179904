import type { Random } from '../data/random';
import { topIndices } from '../data/top';

export interface Sampling {
  /** 0 always takes the likeliest token. */
  temperature: number;
  topK?: number;
  topP: number;
}

/** The tokens that may be drawn, and their probabilities. */
export interface Distribution {
  tokens: number[];
  probabilities: number[];
}

export const certain = (token: number): Distribution => ({ tokens: [token], probabilities: [1] });

/** Applies temperature, then top-k, then top-p. */
export function distribution(logits: Float32Array, { temperature, topK, topP }: Sampling): Distribution {
  const [best] = topIndices(logits, 1);
  if (!Number.isFinite(logits[best]))
    throw new Error('The model gave logits that are not finite. Its weights may have diverged in training.');
  if (temperature === 0) return certain(best);

  const tokens = topK !== undefined || topP < 1 ? topIndices(logits, topK ?? logits.length) : [...logits.keys()];
  const weights = tokens.map((token) => Math.exp((logits[token] - logits[best]) / temperature) || 0);
  const wanted = topP * weights.reduce((a, b) => a + b);
  let [kept, total] = [0, 0];
  while (kept < tokens.length && total < wanted) total += weights[kept++];
  return { tokens: tokens.slice(0, kept), probabilities: weights.slice(0, kept).map((weight) => weight / total) };
}

export const draw = ({ tokens, probabilities }: Distribution, random: Random) => tokens[random.choose(probabilities)];

export const sample = (logits: Float32Array, sampling: Sampling, random: Random) =>
  draw(distribution(logits, sampling), random);
