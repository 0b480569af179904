/** What a model gets to see of its context while it generates. */
import type * as v from 'valibot';
import type { Parsed } from '../data/options';
import type { Tokenizer } from '../data/tokenizers/tokenizer';
import type { Hooks } from '../layers/pass';
import type { TokenNetwork } from '../models/language';
import { DecodingCache } from './cache';
import { Decoder } from './decoder';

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

export interface Reader {
  /**
   * Takes each sequence's new tokens and gives the logits that follow them, [batch · vocabulary]. The first call has
   * the prompts. Later ones have one token, or none for a sequence that has ended.
   */
  read(tokens: readonly (readonly number[])[]): Promise<Float32Array>;
  /** Is asked when a sequence ends, and becomes its generation's `memory`. */
  memory?(sequence: number): MemoryUse;
  dispose(): void;
}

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
export function fullContext(overflow?: Overflow): ContextPolicy {
  return {
    open(network, prompts, maxTokens, hooks) {
      const { maxLength, positions } = network.body.config;
      const longest = prompts.reduce((most, { length }) => Math.max(most, length), 0);
      if (positions === 'learned' && (overflow === 'extend' || (!overflow && longest > maxLength))) {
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
      let decoder = start();
      let contexts = prompts.map((): number[] => []);
      return {
        read(tokens) {
          for (const [i, some] of tokens.entries()) for (const token of some) contexts[i].push(token);
          if (contexts.every(({ length }, i) => length <= limits[i])) return decoder.next(tokens, { hooks });
          contexts = contexts.map((context, i) =>
            context.length > limits[i] ? context.slice(-Math.ceil(0.75 * maxLength)) : context,
          );
          decoder.dispose();
          decoder = start();
          return decoder.next(
            contexts.map((context, i) => (tokens[i].length > 0 ? context : [])),
            { hooks },
          );
        },
        dispose: () => decoder.dispose(),
      };
    },
  };
}
