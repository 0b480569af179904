/** Batch-Max's options, and the memory that they take. */

import { integer, oneOf, type Parsed, positive } from '../../data/options';
import * as v from '../../data/valibot';
import type { Transformer } from '../../models/transformer';
import { refusal, requireDense, requirePositions } from '../requirements';
import { slotBytes } from '../slots';

export interface BatchMaxContextOptions {
  type: 'batch-max';
  /** The cap: the tokens that each head keeps. Default: the most that fit `maxBytes`, or half of `maxLength` up to 1024. */
  budget?: number;
  /** The tokens evicted, and read, at a time. Default: a quarter of `budget`, at most 64. */
  chunkSize?: number;
  /** The bytes that the batch's cache and temporaries may take, weights aside. A batch that needs more is refused. */
  maxBytes?: number;
  /** Evicts by the average attention that a token got, which is the default, or by its total. */
  ranking?: 'average' | 'sum';
  /**
   * The baselines: 'full' keeps everything, 'chunked' does too but reads in chunks, and 'decode-only' keeps just the
   * newest token after the prompt and whenever it holds `budget` (default 2), so that its text is useless.
   */
  variant?: 'batch-max' | 'full' | 'chunked' | 'decode-only';
}

export const batchMaxEntries = {
  budget: v.optional(integer(2)),
  chunkSize: v.optional(integer()),
  maxBytes: v.optional(positive()),
  ranking: v.optional(oneOf(['average', 'sum']), 'average'),
  variant: v.optional(oneOf(['batch-max', 'full', 'chunked', 'decode-only']), 'batch-max'),
};
type Options = Parsed<typeof batchMaxEntries>;

/** What is to be generated. `promptLength` is the longest prompt's. */
export interface Load {
  batch: number;
  promptLength: number;
  maxTokens: number;
}

/** `budget` and `chunkSize` are Infinity in the modes that have none. */
export type BatchMaxSettings = Load & Pick<Options, 'variant' | 'ranking'> & { budget: number; chunkSize: number };

/** The most slots that a head will hold. */
export function capacityOf({ variant, budget, promptLength, maxTokens }: BatchMaxSettings): number {
  if (variant === 'decode-only') return promptLength;
  return Math.min(budget, promptLength + Math.max(0, maxTokens - 1));
}

/** A bound on one sequence's cache and temporaries together, where attention is a fused kernel. */
export function sequenceBytes({ config, vocabularySize }: Transformer, settings: BatchMaxSettings): number {
  const { layers, dim, ffnDim, heads, keyHeads, headDim } = config;
  const { variant, budget, chunkSize, promptLength, maxTokens } = settings;
  const slots = Math.max(capacityOf(settings), variant === 'decode-only' ? Math.min(budget, maxTokens) : 0);
  const layerBytes = keyHeads * slots * slotBytes([headDim, headDim]);
  // A branch frees its temporaries only when it ends: projections, their split and rotated copies, and the residual.
  const attention = (4 * heads + 4 * keyHeads) * headDim + heads;
  const tokenFloats = 6 * dim + 2 * headDim + Math.max(attention, 3 * ffnDim);
  const passFloats = Math.min(chunkSize, promptLength) * tokenFloats + vocabularySize + (layers + 2) * keyHeads * slots;
  // Between passes, an eviction copies one layer at a time.
  const copied = variant === 'batch-max' || variant === 'decode-only' ? layerBytes : 0;
  return layers * layerBytes + Math.max(4 * passFloats, copied);
}

const fail = refusal('batch-max');

/** Checks the options against a model and a load, and fills in the budget, from `maxBytes` if there is one. */
export function batchMaxSettings(options: Options, body: Transformer, load: Load): BatchMaxSettings {
  const { variant, ranking, maxBytes } = options;
  requireDense('batch-max', body.config);
  requirePositions('batch-max', body.config, load.promptLength, load.maxTokens);
  const [capped, chunked] = [
    variant === 'batch-max' || variant === 'decode-only',
    variant === 'batch-max' || variant === 'chunked',
  ];
  if (!capped && options.budget) fail(`the variant '${variant}' keeps every token, so leave "budget" out`);
  if (!chunked && options.chunkSize)
    fail(`the variant '${variant}' reads the prompt at once, so leave "chunkSize" out`);

  const settingsAt = (budget: number): BatchMaxSettings => {
    const chunkSize = chunked ? (options.chunkSize ?? Math.min(64, Math.ceil(budget / 4))) : Infinity;
    return { ...load, variant, ranking, budget, chunkSize };
  };
  const bytesAt = (budget: number) => load.batch * sequenceBytes(body, settingsAt(budget));

  let budget = options.budget ?? (capped ? 2 : Infinity);
  if (variant === 'batch-max' && !options.budget) {
    if (maxBytes) {
      budget = (options.chunkSize ?? 1) + 1;
      for (let most = load.promptLength + load.maxTokens - 1; budget < most; ) {
        const middle = Math.ceil((budget + most) / 2);
        if (bytesAt(middle) <= maxBytes) budget = middle;
        else most = middle - 1;
      }
    } else budget = Math.min(1024, Math.max(2, Math.ceil(body.config.maxLength / 2)));
  }
  const settings = settingsAt(budget);
  if (variant === 'batch-max' && settings.chunkSize >= budget)
    fail(`"chunkSize" must be less than "budget" (${budget}), but got ${settings.chunkSize}`);
  if (maxBytes && bytesAt(budget) > maxBytes) {
    fail(
      `a batch of ${load.batch} needs ${bytesAt(budget)} bytes, but "maxBytes" is ${maxBytes}. Raise it, or pass fewer prompts; calibrateBatchMax finds how many fit`,
    );
  }
  return settings;
}
