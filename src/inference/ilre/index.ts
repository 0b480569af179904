/**
 * ILRe ("ILRe: Intermediate Layer Retrieval for Context Compression in Causal Language Models").
 *
 * The context streams through the first few layers in chunks that see only some sinks and a window, and the retrieval
 * layer computes nothing but keys. The query's attention to those keys, pooled at many sizes, chooses the tokens that
 * the whole model then reads as a new prompt. Time and memory grow linearly with the context.
 *
 * Layers count from 0, so the paper's l_R is `layer` + 1. Shares are rounded so that they add up to the budget. The
 * default sizes shrink for models trained on short sequences, and Dual Chunk Attention is on past the trained length.
 */

import { flag, integer, oneOf, type Parsed } from '../../data/options';
import * as v from '../../data/valibot';
import type { TokenNetwork } from '../../models/language';
import { checkLayer, defineRetrieval, type ScoredSpan, shareOfLength, tokenLimit } from '../retrieval';
import { allocate, poolings, poolsFor } from './allocation';
import { Scan } from './scan';

export interface ILReOptions {
  type: 'ilre';
  /** The tokens of the context to keep, besides the sinks. Default 4096, or half of `maxLength` if that is less. */
  budget?: number;
  /** The retrieval layer, from 0, which `calibrateILRe` finds. Default 2, or the last if there are fewer. */
  layer?: number;
  /** The first tokens, which every chunk sees and which are always kept. Default 4. */
  sinks?: number;
  /** The tokens before a chunk that it sees. Infinity is the paper's FullKV. Default: half a chunk. */
  window?: number;
  /** The tokens read at a time. Default 1024, or a quarter of `maxLength` if that is less. */
  chunkSize?: number;
  /** Dual Chunk Attention, which keeps distances within two chunks. Default: on for a prompt past `maxLength`. */
  dualChunk?: boolean;
  /** One of the paper's sets of pooling sizes. Default: 'all', with fewer averages for a budget below 384. */
  pooling?: 'all' | 'one-max' | 'nine-averages' | 'one-pair';
  /** The max-pooling sizes, in place of those of `pooling`. */
  maxPools?: readonly number[];
  /** The average-pooling sizes, likewise. */
  averagePools?: readonly number[];
}

const sizes = () => v.optional(v.pipe(v.array(integer(), 'an array of sizes'), v.nonEmpty('one or more sizes')));

const entries = {
  budget: v.optional(tokenLimit()),
  layer: v.optional(integer(0)),
  sinks: v.optional(integer(0), 4),
  window: v.optional(tokenLimit(0)),
  chunkSize: v.optional(integer()),
  dualChunk: v.optional(flag()),
  pooling: v.optional(oneOf(['all', 'one-max', 'nine-averages', 'one-pair'])),
  maxPools: sizes(),
  averagePools: sizes(),
};

function resolve(network: TokenNetwork, options: Parsed<typeof entries>) {
  const {
    budget = Math.min(4096, shareOfLength(network, 1 / 2)),
    layer = Math.min(2, network.body.config.layers - 1),
    chunkSize = Math.min(1024, shareOfLength(network, 1 / 4)),
    window = Math.floor(chunkSize / 2),
  } = options;
  const preset = options.pooling ? poolings[options.pooling] : poolsFor(budget);
  const { maxPools = preset.maxPools, averagePools = preset.averagePools } = options;
  return { ...options, budget, layer, chunkSize, window, maxPools, averagePools };
}

/** The runs of neighbours among ascending indices, each with its best score. */
function runsOf(indices: readonly number[], scores: Float32Array): ScoredSpan[] {
  const runs: ScoredSpan[] = [];
  for (const i of indices) {
    const last = runs.at(-1);
    if (last?.to === i) Object.assign(last, { to: i + 1, score: Math.max(last.score, scores[i]) });
    else runs.push({ from: i, to: i + 1, score: scores[i] });
  }
  return runs;
}

export const ilre = defineRetrieval({
  name: 'ilre',
  options: entries,
  open(network, options) {
    const settings = resolve(network, options);
    const { budget, sinks, layer } = settings;
    const { positions, maxLength } = network.body.config;
    checkLayer('ilre', network, layer);
    if (options.dualChunk && positions !== 'rotary')
      throw new Error('ilre: "dualChunk" moves keys by rotation, but the model has learned positions. Leave it out.');
    return {
      keepsAll: ({ length }) => length <= sinks + budget,
      async select(context, queries) {
        const longest = queries.reduce((most, { length }) => Math.max(most, context.length + length), 0);
        if (positions !== 'rotary' && longest > maxLength) {
          throw new Error(
            `ilre: the model has learned ${maxLength} positions, too few to read ${longest} tokens. Use youra, which reads a text in pieces.`,
          );
        }
        const scan = new Scan(network, context, { ...settings, dualChunk: options.dualChunk ?? longest > maxLength });
        try {
          await scan.read();
          const kept: ScoredSpan[][] = [];
          for (const query of queries) {
            const scores = await scan.scores(query);
            kept.push(runsOf(allocate(scores, budget, sinks, settings), scores));
          }
          return kept;
        } finally {
          scan.dispose();
        }
      },
    };
  },
});
