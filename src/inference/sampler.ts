import type { Random } from '../data/random';
import { topIndices } from '../data/top';
import { decay } from './decay';
import { Nucleus } from './nucleus';

export interface Sampling {
  /** 0 always takes the likeliest token. */
  temperature: number;
  topK?: number;
  topP: number;
  minP?: number;
}

/** The tokens that may be drawn, and their probabilities. */
export interface Distribution {
  tokens: number[];
  probabilities: number[];
}

export const certain = (token: number): Distribution => ({ tokens: [token], probabilities: [1] });

function likeliest(logits: Float32Array): number {
  let best = -1;
  for (let id = 0, peak = -Infinity; id < logits.length; id++) {
    if (!(logits[id] > peak)) continue;
    peak = logits[id];
    best = id;
  }
  if (!Number.isFinite(logits[best]))
    throw new Error('The model gave logits that are not finite. Its weights may have diverged in training.');
  return best;
}

const isNucleus = ({ temperature, topK, topP }: Sampling) => temperature > 0 && topK === undefined && topP < 1;

/** Applies temperature, then top-k, then top-p, then min-p. */
export function distribution(logits: Float32Array, sampling: Sampling): Distribution {
  const { temperature, topK, topP, minP = 0 } = sampling;
  const best = likeliest(logits);
  if (temperature === 0) return certain(best);
  if (isNucleus(sampling)) return new Nucleus(logits, logits[best], sampling).list();

  const candidates = topK === undefined ? undefined : topIndices(logits, topK);
  const weights = new Float64Array((candidates ?? logits).length);
  let all = 0;
  for (let i = 0; i < weights.length; i++) {
    weights[i] = Math.exp((logits[candidates ? candidates[i] : i] - logits[best]) / temperature) || 0;
    all += weights[i];
  }
  const tokens: number[] = [];
  const kept: number[] = [];
  let total = 0;
  for (let i = 0; i < weights.length && total < topP * all; i++) {
    if (weights[i] < minP) continue;
    tokens.push(candidates ? candidates[i] : i);
    kept.push(weights[i]);
    total += weights[i];
  }
  return { tokens, probabilities: kept.map((weight) => weight / total) };
}

export const draw = ({ tokens, probabilities }: Distribution, random: Random) => tokens[random.choose(probabilities)];

/** The token at which the running probability passes `share`, in the order of ids. */
function inOrderAt(logits: Float32Array, peak: number, { temperature, minP = 0 }: Sampling, share: number): number {
  let total = 0;
  for (let id = 0; id < logits.length; id++) {
    const weight = decay((peak - logits[id]) / temperature);
    if (weight >= minP) total += weight;
  }
  let left = share * total;
  let token = -1;
  for (let id = 0; id < logits.length && left >= 0; id++) {
    const weight = decay((peak - logits[id]) / temperature);
    if (weight === 0 || weight < minP) continue;
    left -= weight;
    token = id;
  }
  return token;
}

/** `draw` from the `distribution`, without listing a whole vocabulary. */
export function sample(logits: Float32Array, sampling: Sampling, random: Random): number {
  if (sampling.temperature === 0 || sampling.topK !== undefined) return draw(distribution(logits, sampling), random);
  const [peak, share] = [logits[likeliest(logits)], random.uniform()];
  return isNucleus(sampling) ? new Nucleus(logits, peak, sampling).at(share) : inOrderAt(logits, peak, sampling, share);
}

/** Makes each of these tokens less likely, in place (Keskar et al., 2019). Ids past the logits are passed over. */
export function penalise(logits: Float32Array, tokens: ReadonlySet<number>, penalty: number): void {
  for (const id of tokens) if (id < logits.length) logits[id] *= logits[id] > 0 ? 1 / penalty : penalty;
}
