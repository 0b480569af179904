/** The options and results of `generate`, for every model that writes text. */

import { abortSignal, between, integer, positive } from '../../data/options';
import type { StreamDecoder } from '../../data/tokenizers/tokenizer';
import * as v from '../../data/valibot';
import type { GenerationEvent, StopReason } from '../../inference/generate';
import type { MemoryUse } from '../../inference/policy';
import type { Sampling } from '../../inference/sampler';
import type { DraftReport } from '../../inference/token-timing/options';

export interface SamplingOptions {
  /** Default 128. */
  maxTokens?: number;
  /** Default 0, which always takes the likeliest token. */
  temperature?: number;
  /** Samples among this many likeliest tokens. */
  topK?: number;
  /** Samples among the fewest likeliest tokens whose probabilities reach this. Default 1. */
  topP?: number;
  /** Default: the model's. */
  stopTokens?: readonly number[];
  /** Default: different for each call. */
  seed?: number;
  /** Ends generation after the current token. What was generated is still returned. */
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
  draft?: DraftReport;
}

export const tokenList = () => v.array(integer(0), 'an array of token ids');

/** The options of `generate` that any model takes. */
export const samplingEntries = {
  maxTokens: v.optional(integer(0), 128),
  temperature: v.optional(between(0), 0),
  topK: v.optional(integer()),
  topP: v.optional(v.pipe(positive(), v.maxValue(1, 'at most 1')), 1),
  stopTokens: v.optional(tokenList()),
  seed: v.optional(integer(0), () => Math.floor(Math.random() * 2 ** 32)),
  signal: v.optional(abortSignal()),
};

/** Asking for a filter is asking for sampling. */
export function temperatureOf({ temperature, topK, topP }: Sampling, given: { temperature?: number }): number {
  return given.temperature === undefined && (topK !== undefined || topP < 1) ? 1 : temperature;
}

/** Adds to each event the text that it completes. */
export async function* withText(
  events: AsyncIterable<GenerationEvent>,
  decoders: readonly (StreamDecoder | undefined)[],
): AsyncGenerator<GeneratedPiece> {
  for await (const event of events) {
    const decoder = decoders[event.sequence];
    yield { ...event, text: ('id' in event ? decoder?.push(event.id) : decoder?.flush()) ?? '' };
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
