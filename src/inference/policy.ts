/** What a model gets to see of its context while it generates. */

import type { Parsed } from '../data/options';
import type { Tokenizer } from '../data/tokenizers/tokenizer';
import type * as v from '../data/valibot';
import type { Hooks } from '../layers/pass';
import type { TokenNetwork } from '../models/language';
import type { World } from '../training/ranks/world';
import { DecodingCache } from './cache';
import { Decoder } from './decoder';
import type { Pace } from './pace';

/** What a context measured of the memory that one sequence took. */
export interface MemoryUse {
  /** The most that its keys and values took on the backend at one time, over all layers. */
  peakCacheBytes: number;
  /** The most tokens that a layer held there. */
  peakCacheTokens: number;
  /** The keys and values that were moved off the backend. */
  archiveBytes?: number;
  /** What they are searched by. */
  indexBytes?: number;
}

/** What a retrieval context gave the model to read in place of a prompt. */
export interface Kept {
  /** The length of the prompt. */
  promptTokens: number;
  /** The length of what the model read, the query included. */
  tokens: number;
  /** The runs of the prompt's tokens that stayed, in order. The last ends with the query. Text needs a tokenizer. */
  passages: { from: number; to: number; text: string }[];
}

/** What lets a reader try tokens and take them back, as decoding with a draft does. */
export interface Rollback {
  /** How many more tokens a sequence can read before it drops any. */
  room(sequence: number): number;
  /** `read`, with the logits after every token, [tokens · vocabulary], one sequence after another. */
  readEach(tokens: readonly (readonly number[])[]): Promise<Float32Array>;
  /** Takes back the last counts[i] tokens of sequence i. */
  forget(counts: readonly number[]): void;
}

export interface Reader {
  /**
   * Takes each sequence's new tokens and gives the logits that follow them, [batch · vocabulary]. The first call has
   * the prompts. Later ones have one token, or none for a sequence that has ended. A read that takes
   * long rests through `pace`. The array becomes the caller's.
   */
  read(tokens: readonly (readonly number[])[], pace?: Pace): Promise<Float32Array>;
  /** Is asked when a sequence ends, and becomes its generation's `memory`. */
  memory?(sequence: number): MemoryUse;
  /** Likewise its `kept`. There is none if the read was stopped before anything was chosen. */
  kept?(sequence: number): Kept | undefined;
  rollback?: Rollback;
  /** The ranks that read together, and so must go on with the same tokens and stop at the same one. */
  world?: World;
  dispose(): void;
}

/** The reader of `fullContext`. It takes any number of tokens at a time. */
export type FullReader = Reader & { rollback: Rollback; canForget(): boolean };

export interface ContextPolicy {
  /**
   * @param hooks Only listen, and are for the passes that read the prompts.
   * @param tokenizer The model's, if it has one.
   */
  open(
    network: TokenNetwork,
    prompts: readonly (readonly number[])[],
    maxTokens: number,
    hooks?: Hooks,
    tokenizer?: Tokenizer,
  ): Reader;
}

/** What a paper provides to become a `context` of `generate`. contexts.ts lists them. */
export interface ContextType<Entries extends v.ObjectEntries = v.ObjectEntries> {
  /** The strategy's own options, with their defaults. */
  options: Entries;
  create(options: Parsed<Entries>): ContextPolicy;
}

export const defineContext = <Entries extends v.ObjectEntries>(type: ContextType<Entries>) => type;

/** What happens when a sequence grows past the model's `maxLength`. */
export type Overflow = 'slide' | 'extend';

/** Caches are set aside for this many new tokens at most, and grow if generation gets further. */
const reservedTokens = 2048;

/**
 * Plain decoding over everything so far. To slide is to start again from the latest three quarters of `maxLength`
 * tokens. By default a sequence slides unless its prompt alone is too long: no part of a prompt is dropped unasked.
 */
export function fullContext(overflow?: Overflow): { open(...given: Parameters<ContextPolicy['open']>): FullReader } {
  return {
    open(network, prompts, maxTokens, hooks) {
      const { maxLength, positions } = network.body.config;
      const longest = prompts.reduce((most, { length }) => Math.max(most, length), 0);
      if (positions !== 'rotary' && (overflow === 'extend' || (!overflow && longest > maxLength))) {
        throw new Error(
          `This model has learned ${maxLength} positions and cannot read more; the prompt has ${longest} tokens. Pass overflow: 'slide' to read only the latest.`,
        );
      }
      const limits = prompts.map(({ length }) =>
        overflow === 'extend' || (!overflow && length > maxLength) ? Infinity : maxLength,
      );
      const capacity = Math.min(
        longest + Math.min(maxTokens, reservedTokens),
        limits.includes(Infinity) ? Infinity : maxLength,
      );
      const start = () =>
        new Decoder(
          network,
          prompts.map(() => 0),
          new DecodingCache(capacity),
        );
      const options = { hooks, sparsePrefill: network.sparsePrefill };
      let decoder = start();
      let contexts = prompts.map((): number[] => []);
      /** Adds tokens, slides if it must, and gives what the decoder has not read of the sequences that got any. */
      const add = (tokens: readonly (readonly number[])[]) => {
        for (const [i, some] of tokens.entries()) for (const token of some) contexts[i].push(token);
        if (contexts.some(({ length }, i) => length > limits[i])) {
          contexts = contexts.map((context, i) =>
            context.length > limits[i] ? context.slice(-Math.ceil(0.75 * maxLength)) : context,
          );
          decoder.dispose();
          decoder = start();
        }
        return contexts.map((context, i) => (tokens[i].length > 0 ? context.slice(decoder.lengths[i]) : []));
      };
      return {
        read(tokens, pace) {
          const unread = add(tokens);
          return decoder.next(unread, options, pace);
        },
        canForget: () => decoder.cache.canTruncate,
        rollback: {
          room: (sequence) => limits[sequence] - contexts[sequence].length,
          readEach(tokens) {
            const unread = add(tokens);
            return decoder.last(
              unread,
              tokens.map(({ length }) => length),
              options,
            );
          },
          forget(counts) {
            for (const [i, context] of contexts.entries()) context.length = Math.max(0, context.length - counts[i]);
            decoder.truncate(contexts.map(({ length }) => length));
          },
        },
        dispose: () => decoder.dispose(),
      };
    },
  };
}
