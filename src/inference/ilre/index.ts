/**
 * ILRe ("ILRe: Intermediate Layer Retrieval for Context Compression in Causal Language Models").
 *
 * The context streams through the first few layers in chunks that see only some sinks and a window, and the retrieval
 * layer computes nothing but keys. The query's attention to those keys, pooled at many sizes, chooses the tokens that
 * the whole model then reads as a new prompt. Time and memory grow linearly with the context.
 *
 * Layers count from 0, so the paper's l_R is `layer` + 1. Shares are rounded so that they add up to the budget. The
 * default layer is found by a probe, the default sizes follow the trained length, and Dual Chunk Attention is on past the trained length.
 */

import { flag, integer, oneOf, type Parsed } from '../../data/options';
import * as v from '../../data/valibot';
import type { TokenNetwork } from '../../models/language';
import { Pace } from '../pace';
import { easyLength } from '../requirements';
import { defineRetrieval, layerFinder, type ScoredSpan, shareOfLength, tokenLimit } from '../retrieval';
import { chunksOf, groupedBy, readShared, type SharedReading } from '../sharing';
import { allocate, poolings, poolsFor } from './allocation';
import { Scan } from './scan';

export interface ILReOptions {
  type: 'ilre';
  /** The tokens of the context to keep, besides the sinks. Default: an eighth of `maxLength`, from 512 to 4096. */
  budget?: number;
  /** The retrieval layer, from 0. Default: that of the head that copies best. `calibrateILRe` may find an earlier one. */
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
    budget = easyLength(network.body.config),
    chunkSize = Math.min(1024, shareOfLength(network, 1 / 4)),
    window = Math.floor(chunkSize / 2),
  } = options;
  const preset = options.pooling ? poolings[options.pooling] : poolsFor(budget);
  const { maxPools = preset.maxPools, averagePools = preset.averagePools } = options;
  return { ...options, budget, chunkSize, window, maxPools, averagePools };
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
    const { budget, sinks, chunkSize } = settings;
    const { positions, maxLength, layers } = network.body.config;
    const findLayer = layerFinder('ilre', network, options.layer, Math.min(2, layers - 1));
    if (options.dualChunk && positions !== 'rotary')
      throw new Error('ilre: "dualChunk" moves keys by rotation, but the model has learned positions. Leave it out.');
    return {
      keepsAll: ({ length }) => length <= sinks + budget,
      async select(asked, pace = new Pace()) {
        const lengths = asked.map(({ context, query }) => context.length + query.length);
        const long = lengths.find((length) => length > maxLength);
        if (positions !== 'rotary' && long) {
          throw new Error(
            `ilre: the model has learned ${maxLength} positions, too few to read ${long} tokens. Use youra, which reads a text in pieces.`,
          );
        }
        const layer = await findLayer(pace);
        const chunks = asked.map(({ context }) => chunksOf(context, chunkSize, sinks));
        const isDual = (i: number) => options.dualChunk ?? lengths[i] > maxLength;
        const kept: ScoredSpan[][] = [];
        const count = (some: readonly number[]) => some.reduce((sum, i) => sum + asked[i].context.length, 0);
        let done = 0;
        // Where Dual Chunk Attention puts a key depends on how many chunks follow it.
        for (const group of groupedBy(asked.keys(), (i) => (isDual(i) ? [chunks[i].length] : []))) {
          const longest = Math.max(...group.map((i) => asked[i].context.length));
          const reading: SharedReading<Scan> = {
            chunks: group.map((i) => chunks[i]),
            read: (scan, chunk, own) => scan.read(chunk, own),
            async finish(scan, member) {
              const scores = await scan.scores(asked[group[member]].query, pace.silent());
              kept[group[member]] = runsOf(allocate(scores, budget, sinks, settings), scores);
            },
          };
          const scan = new Scan(network, longest, { ...settings, layer, dualChunk: isDual(group[0]) });
          await readShared(scan, reading, pace.part(done, done + count(group), count([...asked.keys()])));
          done += count(group);
        }
        return kept;
      },
    };
  },
});
