/** The options that all models share. Each model has its own defaults for them. */

import { flag, instance, integer, oneOf, type Parsed, parseOptions, positive, rate } from '../data/options';
import * as v from '../data/valibot';
import { activationNames } from '../kernels/definitions/linear';
import { type AttentionConfig, type AttentionName, headSizes, resolveAttention } from '../layers/attention/registry';
import { resolveVCC, type VCCConfig, type VCCOptions } from '../layers/vcc/options';

/** An attention type by name or with its options, for all layers or for each. */
export type AttentionChoice = AttentionName | AttentionConfig | readonly (AttentionName | AttentionConfig)[];

/** A way for an encoder to run its blocks on fewer rows than it has tokens, by name or with its options. */
export type CompressionChoice = VCCOptions['type'] | VCCOptions;

/** Stretches rotary positions over a longer context than they were first trained for. */
export type RotaryScaling =
  | { type: 'linear'; factor: number }
  | { type: 'llama3'; factor: number; lowFrequencyFactor: number; highFrequencyFactor: number; originalLength: number };

export interface TransformerOptions {
  /** The width of the residual stream. */
  dim?: number;
  layers?: number;
  heads?: number;
  /** Key and value heads, each shared by several query heads. Default: as many as `heads`. */
  keyHeads?: number;
  /** Default dim / heads. */
  headDim?: number;
  /** The hidden width of the feed-forward networks. */
  ffnDim?: number;
  /** The length of training sequences, and with learned positions the longest that the model can read. */
  maxLength?: number;
  /** Default 'dense'. */
  attention?: AttentionChoice;
  /** For bidirectional models only. Default: none. */
  compression?: CompressionChoice;
  /** Applied to the embeddings and to each residual branch. */
  dropout?: number;
  /** Applied to attention weights. Default: the same as `dropout`. */
  attentionDropout?: number;
  /** 'axial' is 'learned' from two small tables in place of one with `maxLength` rows. */
  positions?: 'learned' | 'axial' | 'rotary';
  /** Axial positions have a table for position / this, and one for the remainder. Default ⌈√maxLength⌉. */
  axialPeriod?: number;
  /** Default 10000. */
  rotaryBase?: number;
  rotaryScaling?: RotaryScaling;
  /** LayerNorm or RMSNorm. */
  norm?: 'layer' | 'rms';
  /** Before each branch, or after each residual sum. */
  normPlacement?: 'pre' | 'post';
  normEpsilon?: number;
  activation?: 'relu' | 'gelu' | 'gelu-tanh' | 'silu' | 'swiglu';
  /** Whether the query, key and value projections have biases. Default true. */
  attentionBias?: boolean;
  /** Whether attention's output projection has one. Default: the same as `attentionBias`. */
  attentionOutputBias?: boolean;
  /** Default true. */
  ffnBias?: boolean;
  /** Whether embeddings are normalised before the first block. */
  embeddingNorm?: boolean;
  /** Whether token embeddings are multiplied by √dim. */
  scaleEmbeddings?: boolean;
  /** Two residual streams that the backward pass can rebuild, so that training memory does not grow with depth. */
  reversible?: boolean;
  /** Runs the feed-forward networks on this many tokens at a time, which saves memory and changes no result. */
  ffnChunkSize?: number;
  /** Fixes the starting weights, and is the default seed of `fit`. Default 0. */
  seed?: number;
}

export const transformerEntries = {
  dim: integer(),
  layers: v.pipe(integer(), v.maxValue(1024, 'at most 1024')),
  heads: integer(),
  keyHeads: v.optional(integer()),
  headDim: v.optional(v.pipe(integer(), v.maxValue(2 ** 16, 'at most 65536'))),
  ffnDim: v.optional(integer()),
  maxLength: v.pipe(integer(), v.maxValue(2 ** 24 - 1, 'below 2^24')),
  attention: v.optional(
    instance<AttentionChoice>(() => true, ''),
    'dense',
  ),
  compression: v.optional(v.unknown()),
  dropout: rate(),
  attentionDropout: v.optional(rate()),
  positions: v.optional(oneOf(['learned', 'axial', 'rotary']), 'learned'),
  axialPeriod: v.optional(integer()),
  rotaryBase: v.optional(positive(), 10000),
  rotaryScaling: v.optional(
    v.variant('type', [
      v.strictObject({ type: v.literal('linear'), factor: positive() }),
      v.strictObject({
        type: v.literal('llama3'),
        factor: positive(),
        lowFrequencyFactor: positive(),
        highFrequencyFactor: positive(),
        originalLength: integer(),
      }),
    ]),
  ),
  norm: v.optional(oneOf(['layer', 'rms']), 'layer'),
  normPlacement: v.optional(oneOf(['pre', 'post']), 'pre'),
  normEpsilon: v.optional(positive(), 1e-5),
  activation: v.optional(oneOf([...activationNames, 'swiglu']), 'gelu'),
  attentionBias: v.optional(flag(), true),
  attentionOutputBias: v.optional(flag()),
  ffnBias: v.optional(flag(), true),
  embeddingNorm: v.optional(flag(), false),
  scaleEmbeddings: v.optional(flag(), false),
  reversible: v.optional(flag(), false),
  ffnChunkSize: v.optional(integer()),
  seed: v.optional(integer(0), 0),
};

/** The options with every default filled in, as a checkpoint stores them. */
export type TransformerConfig = Required<
  Omit<TransformerOptions, 'attention' | 'axialPeriod' | 'compression' | 'ffnChunkSize' | 'rotaryScaling'>
> & {
  attention: AttentionConfig[];
  axialPeriod?: number;
  ffnChunkSize?: number;
  compression?: VCCConfig;
  rotaryScaling?: RotaryScaling;
};

/** What makes one kind of model: its direction, its defaults, and the options that only it has. */
export interface Family<Entries extends v.ObjectEntries> {
  name: string;
  causal: boolean;
  defaults: TransformerOptions;
  /** The default `ffnDim`, as a multiple of `dim`. */
  ffnFactor: number;
  entries: Entries;
}

/** `given` over `defaults`, where an option that is undefined counts as not given. */
export function withDefaults(defaults: object, given: unknown): unknown {
  if (typeof given !== 'object' || given === null || Array.isArray(given)) return given; // for parseOptions to refuse
  return { ...defaults, ...Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined)) };
}

/** Checks a model's options, and parts the transformer's from the family's own. */
export function resolveConfig<Entries extends v.ObjectEntries>(
  { name, causal, defaults, ffnFactor, entries }: Family<Entries>,
  given: unknown,
): { config: TransformerConfig; own: Parsed<Entries> } {
  const all = Object.entries(parseOptions(name, { ...transformerEntries, ...entries }, withDefaults(defaults, given)));
  const own = Object.fromEntries(all.filter(([key]) => key in entries)) as Parsed<Entries>;
  const options = Object.fromEntries(all.filter(([key]) => !(key in entries))) as Parsed<typeof transformerEntries>;

  const choices: unknown[] = Array.isArray(options.attention)
    ? options.attention
    : new Array(options.layers).fill(options.attention);
  if (choices.length !== options.layers) {
    throw new Error(
      `${name}: "attention" lists ${choices.length} types for ${options.layers} layers. Give one, or one for each layer.`,
    );
  }
  const sizes = headSizes(name, options);
  if (options.positions === 'rotary' && sizes.headDim % 2 !== 0) {
    throw new Error(`${name}: rotary positions need an even headDim, but it is ${sizes.headDim}. Change dim or heads.`);
  }
  if (options.positions === 'axial') {
    if (options.dim < 2) throw new Error(`${name}: axial positions need a dim of at least 2, one for each table.`);
    options.axialPeriod ??= Math.ceil(Math.sqrt(options.maxLength));
  } else if (options.axialPeriod !== undefined) {
    throw new Error(`${name}: "axialPeriod" needs positions 'axial', but they are '${options.positions}'.`);
  }
  const attention = choices.map((choice) => resolveAttention(choice, causal));
  if (options.reversible && options.normPlacement === 'post') {
    throw new Error(`${name}: "reversible" needs normPlacement 'pre', since a norm after the sum cannot be undone.`);
  }
  if (options.reversible && options.compression !== undefined) {
    throw new Error(`${name}: "reversible" and "compression" each decide how the blocks run. Give only one.`);
  }
  const config = {
    ...options,
    ...sizes,
    ffnDim: options.ffnDim ?? ffnFactor * options.dim,
    attention,
    compression:
      options.compression === undefined ? undefined : resolveVCC(options.compression, { name, causal, attention }),
    attentionDropout: options.attentionDropout ?? options.dropout,
    attentionOutputBias: options.attentionOutputBias ?? options.attentionBias,
  };
  return { config, own };
}
