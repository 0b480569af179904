/** YOURA's reaction vector (Eq. 1 to 5): how the attention that each token gets changes when the query is appended. */
import * as tf from '../../kernels/tf';
import type { Hooks } from '../../layers/pass';
import type { TokenNetwork } from '../../models/language';
import { readAndDispose } from '../../ops/read';
import { DecodingCache } from '../cache';
import { Decoder } from '../decoder';
import { Pace } from '../pace';
import type { Ids } from '../retrieval';

export interface ReactionSettings {
  layer: number;
  reaction: 'ratio' | 'difference';
  baselineWeight: number;
  baseline: 'context' | 'template';
  /** Default: the context's last token. */
  template?: Ids;
  nan: 'error' | 'truncate' | 'skip' | 'zero';
}

/** Attention can underflow to 0, which neither a ratio nor a logarithm can take. */
const floor = 1e-30;

/** Feeds `tokens`, and gives the attention on each of the first `count` slots, averaged over heads and rows. */
export async function meanAttention(
  decoder: Decoder,
  tokens: Ids,
  count: number,
  { layer, nan }: Pick<ReactionSettings, 'layer' | 'nan'>,
  pace = new Pace(),
): Promise<Float64Array> {
  const { heads, keyHeads } = decoder.network.body.config;
  // A long read comes in several chunks, between which the cache may grow.
  const kept: tf.Tensor[] = [];
  const hooks: Hooks = {
    columns: (at, compute) => void (at === layer && kept.push(tf.keep(compute().sums))),
  };
  const sums = new Float64Array(keyHeads * count);
  try {
    (await decoder.read([tokens], { layers: layer + 1, hooks }, pace)).dispose();
    for (const part of await Promise.all(kept.map(readAndDispose))) {
      const slots = part.length / keyHeads;
      for (let head = 0; head < keyHeads; head++)
        for (let slot = 0; slot < Math.min(count, slots); slot++)
          sums[head * count + slot] += part[head * slots + slot];
    }
  } finally {
    tf.dispose(kept);
  }
  const weights = (heads / keyHeads) * tokens.length;
  return new Float64Array(count).map((_, slot) => {
    let [total, counted] = [0, 0];
    for (let head = 0; head < keyHeads; head++) {
      const sum = sums[head * count + slot];
      if (Number.isNaN(sum) && nan === 'skip') continue;
      total += Number.isNaN(sum) && nan === 'zero' ? 0 : sum;
      counted++;
    }
    return total / (Math.max(1, counted) * weights);
  });
}

/**
 * For each query, the reaction of every token in one piece of the context. The piece is read once (section 3.3).
 * @param templates One for each query, in place of that of the settings.
 */
export async function reactionsOf(
  network: TokenNetwork,
  piece: Ids,
  queries: readonly Ids[],
  settings: ReactionSettings,
  pace = new Pace(),
  templates?: readonly Ids[],
): Promise<Float64Array[]> {
  const { layer, reaction, baselineWeight, baseline, template = piece.slice(-1) } = settings;
  const longest = queries.reduce((most, { length }) => Math.max(most, length), template.length);
  const decoder = new Decoder(network, [0], new DecodingCache(piece.length + longest));
  const appending = (tokens: Ids, own = pace.silent()) => {
    decoder.truncate([piece.length]);
    return meanAttention(decoder, tokens, piece.length, settings, own);
  };
  try {
    if (baseline === 'template') (await decoder.read([piece], { layers: layer + 1 }, pace)).dispose();
    const baselines = new Map<string, Float64Array>();
    const reactions: Float64Array[] = [];
    for (const [i, query] of queries.entries()) {
      const own = templates?.[i] ?? template;
      const before =
        baselines.get(`${own}`) ?? (await (baseline === 'template' ? appending(own) : appending(piece, pace)));
      baselines.set(`${own}`, before);
      const react = (after: number, j: number) =>
        reaction === 'ratio' ? after / Math.max(before[j], floor) : Math.abs(after - baselineWeight * before[j]);
      reactions.push((await appending(query)).map(react));
    }
    return reactions;
  } finally {
    decoder.dispose();
  }
}

/** From the reactions of a sentence's tokens to its score. The geometric mean is Eq. 6. */
export const aggregates = {
  'geometric-mean': (values: Float64Array) =>
    Math.exp(values.reduce((sum, value) => sum + Math.log(Math.max(value, floor)), 0) / values.length),
  mean: (values: Float64Array) => values.reduce((sum, value) => sum + value) / values.length,
  max: (values: Float64Array) => values.reduce((a, b) => Math.max(a, b)),
  min: (values: Float64Array) => values.reduce((a, b) => Math.min(a, b)),
};
