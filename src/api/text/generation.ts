/** The options and results of `generate`, for every model that writes text. */

import { abortSignal, between, callback, integer, positive } from '../../data/options';
import type { StreamDecoder } from '../../data/tokenizers/tokenizer';
import * as v from '../../data/valibot';
import { type GenerationPlan, generateTokens, type StopReason } from '../../inference/generate';
import type { ReadProgress } from '../../inference/pace';
import type { Kept, MemoryUse } from '../../inference/policy';
import type { Sampling } from '../../inference/sampler';
import type { DraftReport } from '../../inference/token-timing/options';
import type { TokenNetwork } from '../../models/language';
import { StopStrings } from './stop-strings';

export interface SamplingOptions {
  /** Default 128. */
  maxTokens?: number;
  /** Default 0, which always takes the likeliest token. */
  temperature?: number;
  /** Samples among this many likeliest tokens. */
  topK?: number;
  /** Samples among the fewest likeliest tokens whose probabilities reach this. Default 1. */
  topP?: number;
  /** Samples among the tokens that are at least this share as likely as the likeliest. Default 0. */
  minP?: number;
  /** Above 1, makes each token of the prompt and of the text so far less likely. Default 1. */
  repetitionPenalty?: number;
  /** Ends the text before the first of these strings. `ids` keeps the tokens that spelled it. */
  stop?: readonly string[];
  /** Is told how far the reading of a long prompt has got. */
  onProgress?: (progress: ReadProgress) => void;
  /** Default: the model's. */
  stopTokens?: readonly number[];
  /** Default: different for each call. */
  seed?: number;
  /** Ends generation after the current token, or part-way through a long prompt. What was generated is still returned. */
  signal?: AbortSignal;
}

export interface Generation {
  /** The new tokens as text. Empty if the model has no tokenizer. */
  text: string;
  /** The new tokens, without the stop token. */
  ids: number[];
  stopped: StopReason;
  /** With sparse attention: the query-key pairs that its layers computed for the prompt, as a share of dense. */
  density?: number;
  /** With a context that bounds its cache: what this sequence took. */
  memory?: MemoryUse;
  /** With `ilre` or `youra`: the parts of the prompt that the model read. */
  kept?: Kept;
  /** With a draft: how many passes this sequence took, and how many guesses were accepted. */
  draft?: DraftReport;
}

/** A piece of a generation. The last piece of each sequence has `stopped` and no `id`. */
export interface GeneratedPiece {
  /** The index of the prompt. */
  sequence: number;
  id?: number;
  /** What this adds to the text. It never ends inside a character. */
  text: string;
  stopped?: StopReason;
  /** On the last piece, as in `Generation`. */
  density?: number;
  memory?: MemoryUse;
  kept?: Kept;
  draft?: DraftReport;
}

export const tokenList = () => v.array(integer(0), 'an array of token ids');

/** The options of `generate` that any model takes. */
export const samplingEntries = {
  maxTokens: v.optional(integer(0), 128),
  temperature: v.optional(between(0), 0),
  topK: v.optional(integer()),
  topP: v.optional(v.pipe(positive(), v.maxValue(1, 'at most 1')), 1),
  minP: v.optional(between(0, 1)),
  repetitionPenalty: v.optional(positive()),
  stop: v.optional(
    v.array(v.pipe(v.string('a string'), v.nonEmpty('a string that is not empty')), 'an array of strings'),
  ),
  onProgress: v.optional(callback<(progress: ReadProgress) => void>()),
  stopTokens: v.optional(tokenList()),
  seed: v.optional(integer(0), () => Math.floor(Math.random() * 2 ** 32)),
  signal: v.optional(abortSignal()),
};

/** Asking for a filter is asking for sampling. */
export function temperatureOf({ temperature, topK, topP, minP }: Sampling, given: { temperature?: number }): number {
  return given.temperature === undefined && (topK !== undefined || topP < 1 || minP) ? 1 : temperature;
}

/** Generates tokens, each with the text that it completes. */
export async function* generateText(
  network: TokenNetwork,
  prompts: readonly (readonly number[])[],
  { stop = [], ...plan }: GenerationPlan & Pick<SamplingOptions, 'stop'>,
  decoders: readonly (StreamDecoder | undefined)[],
): AsyncGenerator<GeneratedPiece> {
  if (stop.length > 0 && decoders.includes(undefined))
    throw new Error('generate: "stop" needs text, and this model has no tokenizer. Give "stopTokens".');
  const filters = prompts.map(() => new StopStrings(stop));
  for await (const event of generateTokens(network, prompts, { ...plan, reachedStop: (i) => filters[i].found })) {
    const [decoder, filter] = [decoders[event.sequence], filters[event.sequence]];
    const text =
      'id' in event ? filter.push(decoder?.push(event.id) ?? '') : filter.push(decoder?.flush() ?? '') + filter.flush();
    yield { ...event, text };
  }
}

/** Joins pieces into each sequence's generation. `onText` sees the text as it comes. */
export async function joinPieces(
  pieces: AsyncIterable<GeneratedPiece>,
  onText?: (text: string) => void,
): Promise<Generation[]> {
  const results: Generation[] = [];
  for await (const { sequence, id, text, ...ending } of pieces) {
    results[sequence] ??= { text: '', ids: [], stopped: 'max-tokens' };
    const result = Object.assign(results[sequence], ending);
    result.text += text;
    if (id !== undefined) result.ids.push(id);
    onText?.(text);
  }
  return results;
}
