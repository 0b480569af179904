import type { Random } from '../data/random';
import { topIndices } from '../training/ranking';

export interface Sampling {
  /** 0 always takes the likeliest token. */
  temperature: number;
  topK?: number;
  topP: number;
}

/** The tokens that may be drawn and their probabilities, after temperature, then top-k, then top-p. */
export function distribution(
  logits: Float32Array,
  { temperature, topK, topP }: Sampling,
): { tokens: number[]; probabilities: number[] } {
  const [best] = topIndices(logits, 1);
  if (!Number.isFinite(logits[best]))
    throw new Error('The model gave logits that are not finite. Its weights may have diverged in training.');
  if (temperature === 0) return { tokens: [best], probabilities: [1] };

  const tokens = topK !== undefined || topP < 1 ? topIndices(logits, topK ?? logits.length) : [...logits.keys()];
  const weights = tokens.map((token) => Math.exp((logits[token] - logits[best]) / temperature) || 0);
  const wanted = topP * weights.reduce((a, b) => a + b);
  let [kept, total] = [0, 0];
  while (kept < tokens.length && total < wanted) total += weights[kept++];
  return { tokens: tokens.slice(0, kept), probabilities: weights.slice(0, kept).map((weight) => weight / total) };
}

export function sample(logits: Float32Array, sampling: Sampling, random: Random): number {
  const { tokens, probabilities } = distribution(logits, sampling);
  let left = random.uniform();
  let index = 0;
  for (; index < tokens.length - 1 && left >= probabilities[index]; index++) left -= probabilities[index];
  return tokens[index];
}
