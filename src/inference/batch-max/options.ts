/** Batch-Max's options, and the memory that they take. */

import { integer, oneOf, type Parsed, positive } from '../../data/options';
import * as v from '../../data/valibot';
import type { Transformer } from '../../models/transformer';
import { refusal, requireDense, requirePositions } from '../requirements';
import { longestHeld } from '../sliding';
import { slotBytes } from '../slots';

export interface BatchMaxContextOptions {
  type: 'batch-max';
  /** The cap: the tokens that each head keeps. Default: all of them, or else the most that fit `maxBytes`. */
  budget?: number;
  /** The tokens evicted, and read, at a time. Default: a quarter of `budget`, at most 64. */
  chunkSize?: number;
  /**
   * The bytes that the batch's cache and temporaries may take, weights aside. A batch that needs more is refused.
   * Without it, the default `budget` aims at 2 GiB, but is at least half of `maxLength` or 1024, whichever is less.
   */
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
export interface BatchMaxSettings extends Load, Pick<Options, 'variant' | 'ranking'> {
  budget: number;
  chunkSize: number;
  /** The most tokens that a sequence will read before it ends or slides. */
  span: number;
}

const defaultBytes = 2 ** 31;

export const evicts = ({ variant, budget, span }: BatchMaxSettings) => variant === 'batch-max' && budget < span;

/** The most slots that a head will hold. */
export function capacityOf({ variant, budget, promptLength, span }: BatchMaxSettings): number {
  return variant === 'decode-only' ? promptLength : Math.min(budget, span);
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
  const copied = evicts(settings) || variant === 'decode-only' ? layerBytes : 0;
  return layers * layerBytes + Math.max(4 * passFloats, copied);
}

const fail = refusal('batch-max');

/** Checks the options against a model and a load, and fills in the budget, from `maxBytes` if there is one. */
export function batchMaxSettings(options: Options, body: Transformer, load: Load): BatchMaxSettings {
  const { variant, ranking, maxBytes } = options;
  requireDense('batch-max', body.config);
  requirePositions('batch-max', body.config, load.promptLength);
  const [capped, chunked] = [
    variant === 'batch-max' || variant === 'decode-only',
    variant === 'batch-max' || variant === 'chunked',
  ];
  if (!capped && options.budget) fail(`the variant '${variant}' keeps every token, so leave "budget" out`);
  if (!chunked && options.chunkSize)
    fail(`the variant '${variant}' reads the prompt at once, so leave "chunkSize" out`);

  const { maxLength } = body.config;
  const span = longestHeld(maxLength, load.promptLength, load.maxTokens);
  // After a slide, a sequence of any length up to the limit is read as a prompt.
  const promptLength = span < load.promptLength + load.maxTokens - 1 ? span : load.promptLength;
  const settingsAt = (budget: number): BatchMaxSettings => {
    const chunkSize = chunked ? (options.chunkSize ?? Math.min(64, Math.ceil(budget / 4))) : Infinity;
    return { ...load, promptLength, span, variant, ranking, budget, chunkSize };
  };
  const bytesAt = (budget: number) => load.batch * sequenceBytes(body, settingsAt(budget));

  let budget = options.budget ?? (capped ? 2 : Infinity);
  if (variant === 'batch-max' && !options.budget) {
    const least = maxBytes ? 2 : Math.min(1024, Math.max(2, Math.ceil(maxLength / 2)));
    const fits = (tried: number) => bytesAt(tried) <= (maxBytes ?? defaultBytes);
    budget = Math.max(least, (options.chunkSize ?? 1) + 1);
    if (fits(span)) budget = Math.max(budget, span);
    for (let most = span - 1; budget < most; ) {
      const middle = Math.ceil((budget + most) / 2);
      if (fits(middle)) budget = middle;
      else most = middle - 1;
    }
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
