/** What a paper provides to become an attention type. */

import type { Parsed } from '../../data/options';
import * as v from '../../data/valibot';
import type * as tf from '../../kernels/tf';
import type { Parameters } from '../parameters';
import type { NormConfig } from '../parts';
import type { Pass, TokenTable } from '../pass';

/** What the host model decides about an attention layer. */
export interface Host {
  layer: number;
  dim: number;
  heads: number;
  keyHeads: number;
  headDim: number;
  causal: boolean;
  /** The share of attention weights dropped in training. */
  dropout: number;
  /** Whether the query, key and value projections have biases. */
  bias: boolean;
  outputBias: boolean;
  /** One frequency per pair of channels, if positions are rotary. */
  frequencies?: Float32Array;
  /** The norm on each head's queries and keys, if there is one. */
  headNorm?: NormConfig;
  /** Multiplies the queries, for scores that are not scaled by 1 / √headDim alone. Default 1. */
  queryScale?: number;
  /** The embeddings [vocabularySize, dim], if the model lets this layer supply its token table. */
  tokens?: tf.Tensor;
}

export interface Attention {
  /** [rows, dim] in and out, projections included. The caller frees temporaries. */
  forward(x: tf.Tensor2D, pass: Pass): tf.Tensor2D;
  /** The table that the model is to use in place of `Host.tokens`. `forward` gets it back in `Pass.tokens`. */
  tokenTable?(): TokenTable | undefined;
}

/** What an attention type can do. */
export interface AttentionSupport {
  /** It can keep later tokens from changing earlier outputs. */
  readonly causal: boolean;
  /** It can let every token see the whole sequence. */
  readonly bidirectional: boolean;
  /** It can decode token by token over a cache. */
  readonly cache: boolean;
}

type Options = Readonly<Record<string, unknown>>;

export interface AttentionType<Entries extends v.ObjectEntries = v.ObjectEntries> {
  supports: AttentionSupport;
  /** Why it cannot be causal, or bidirectional, if `supports` says so. */
  unsupported?: string;
  /** The type's own options, with their defaults. */
  options: Entries;
  /** The options that `preset: 'long'` stands for. A model saves them spelled out, so they may change. */
  long?: Options | ((given: Options) => Options);
  /** Whether it takes the `local` option. */
  joinsWindow?: boolean;
  /** Whether it has a way to read prompts under `Pass.sparsePrefill`. */
  prefills?: boolean;
  /** If these options let later tokens change earlier outputs even when causal: the option to blame. */
  leak?(options: Parsed<Entries>): string | undefined;
  create(parameters: Parameters, host: Host, options: Parsed<Entries>): Attention;
}

export const defineAttention = <Entries extends v.ObjectEntries>(type: AttentionType<Entries>) => type;

/** The `preset` option of a type that also has `long`, which is replaced before the options are parsed. */
export const presetsBesideLong = <const Names extends readonly string[]>(names: Names) =>
  v.optional(v.picklist(names, `one of ${[...names, 'long'].join(', ')}`));
