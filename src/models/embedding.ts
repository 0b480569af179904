/** From the states of a text's tokens to one vector (Reimers and Gurevych, "Sentence-BERT", 2019). */
import { flag, integer, oneOf } from '../data/options';
import * as v from '../data/valibot';

const poolings = ['mean', 'first', 'last', 'max', 'mean-sqrt', 'weighted-mean'] as const;
export type EmbeddingPooling = (typeof poolings)[number];

export interface EmbeddingOptions {
  /** 'mean-sqrt' divides the sum by √length, and 'weighted-mean' weighs each token by its place. Default 'mean'. */
  pooling?: EmbeddingPooling;
  /** Whether vectors are scaled to length 1. Default false. */
  normalize?: boolean;
  /** The tokens of a text that are read. Default: the model's `maxLength`. */
  maxLength?: number;
  /** Texts to put before each input, by name. */
  prompts?: Record<string, string>;
  /** The name of the one to use when a call names none. */
  defaultPrompt?: string;
  /** Whether a prompt's tokens are pooled with the text's. Default true. */
  poolPrompt?: boolean;
  /** Whether texts are put in lower case first. */
  lowercase?: boolean;
  /** A step that the model's folder calls for and that is not implemented, so that `embed` can refuse. */
  unsupported?: string;
}

export const embeddingEntries = {
  pooling: v.optional(oneOf(poolings)),
  normalize: v.optional(flag()),
  maxLength: v.optional(integer()),
  prompts: v.optional(v.record(v.string(), v.string('a string'), 'an object of texts')),
  defaultPrompt: v.optional(v.string('the name of a prompt')),
  poolPrompt: v.optional(flag()),
  lowercase: v.optional(flag()),
  unsupported: v.optional(v.string('a string')),
};

/** Pools the rows of `states`, [length · dim], from row `first` on. */
export function pool(
  states: Float32Array,
  dim: number,
  { pooling, normalize, first }: { pooling: EmbeddingPooling; normalize: boolean; first: number },
): Float32Array {
  const length = states.length / dim;
  const [start, end] = [pooling === 'last' ? length - 1 : first, pooling === 'first' ? first + 1 : length];
  const pooled = new Float64Array(dim).fill(pooling === 'max' ? -Infinity : 0);
  let total = 0;
  for (let row = start; row < end; row++) {
    const weight = pooling === 'weighted-mean' ? row + 1 : 1;
    total += weight;
    for (let i = 0; i < dim; i++) {
      const value = states[row * dim + i];
      pooled[i] = pooling === 'max' ? Math.max(pooled[i], value) : pooled[i] + weight * value;
    }
  }
  const count = pooling === 'max' ? 1 : pooling === 'mean-sqrt' ? Math.sqrt(total) : total;
  const divisor = normalize ? Math.max(Math.hypot(...pooled), 1e-12) : count;
  return Float32Array.from(pooled, (value) => value / divisor);
}
