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
  | { type: 'llama3'; factor: number; lowFrequencyFactor: number; highFrequencyFactor: number; originalLength: number }
  | YarnScaling
  /** Each pair of channels has its frequency divided by its own number. */
  | { type: 'divisors'; divisors: readonly number[] };

/** Peng et al., "YaRN: Efficient Context Window Extension of Large Language Models", 2023. */
interface YarnScaling {
  type: 'yarn';
  factor: number;
  originalLength: number;
  /** Pairs that turn this often within the original length are left alone. Default 32. */
  betaFast?: number;
  /** Those that turn this seldom are slowed by the whole factor. Default 1. */
  betaSlow?: number;
  /** Multiplies both queries and keys. Default 1 + 0.1 ln(factor). */
  attentionFactor?: number;
  /** Whether the blend between the two starts and ends on whole pairs. Default true. */
  truncate?: boolean;
}

/** Layers that a model was trained to run on recent tokens only. */
interface SlidingWindow {
  /** A query sees only keys fewer than this many positions away. */
  size: number;
  /** Default: all. */
  layers?: readonly number[];
  /** Gives these layers rotary positions of their own, without `rotaryScaling`. */
  rotaryBase?: number;
}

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
  /** These layers keep dense attention in their window, unless `attention` lists another type for them. */
  slidingWindow?: SlidingWindow;
  /** Multiplies attention's scores. Default 1 / √headDim. */
  attentionScale?: number;
  /** Whether each head's queries and keys are normalised before they are rotated. */
  queryKeyNorm?: boolean;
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
  /** Whether each branch's output is normalised too, before it joins the residual stream. */
  branchOutputNorm?: boolean;
  normEpsilon?: number;
  /** The last two are gated, with SiLU and with GELU's tanh form. */
  activation?: 'relu' | 'gelu' | 'gelu-tanh' | 'silu' | 'swiglu' | 'geglu';
  /** Whether the query, key and value projections have biases. Default true. */
  attentionBias?: boolean;
  /** Whether attention's output projection has one. Default: the same as `attentionBias`. */
  attentionOutputBias?: boolean;
  /** Default true. */
  ffnBias?: boolean;
  /** Whether embeddings are normalised before the first block. */
  embeddingNorm?: boolean;
  /** Whether the second text of a pair has a learned vector added to its embeddings, as in BERT. */
  segments?: boolean;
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
  slidingWindow: v.optional(
    v.strictObject({ size: integer(), layers: v.optional(v.array(integer(0))), rotaryBase: v.optional(positive()) }),
  ),
  attentionScale: v.optional(positive()),
  queryKeyNorm: v.optional(flag()),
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
      v.strictObject({
        type: v.literal('yarn'),
        factor: positive(),
        originalLength: integer(),
        betaFast: v.optional(positive()),
        betaSlow: v.optional(positive()),
        attentionFactor: v.optional(positive()),
        truncate: v.optional(flag()),
      }),
      v.strictObject({ type: v.literal('divisors'), divisors: v.array(positive()) }),
    ]),
  ),
  norm: v.optional(oneOf(['layer', 'rms']), 'layer'),
  normPlacement: v.optional(oneOf(['pre', 'post']), 'pre'),
  branchOutputNorm: v.optional(flag()),
  normEpsilon: v.optional(positive(), 1e-5),
  activation: v.optional(oneOf([...activationNames, 'swiglu', 'geglu']), 'gelu'),
  attentionBias: v.optional(flag(), true),
  attentionOutputBias: v.optional(flag()),
  ffnBias: v.optional(flag(), true),
  embeddingNorm: v.optional(flag(), false),
  segments: v.optional(flag()),
  scaleEmbeddings: v.optional(flag(), false),
  reversible: v.optional(flag(), false),
  ffnChunkSize: v.optional(integer()),
  seed: v.optional(integer(0), 0),
};

/** The options that stay absent unless they are given. */
type Occasional =
  | 'attentionScale'
  | 'axialPeriod'
  | 'branchOutputNorm'
  | 'ffnChunkSize'
  | 'queryKeyNorm'
  | 'rotaryScaling'
  | 'segments'
  | 'slidingWindow';

/** The options with every default filled in, as a checkpoint stores them. */
export type TransformerConfig = Required<Omit<TransformerOptions, 'attention' | 'compression' | Occasional>> &
  Pick<TransformerOptions, Occasional> & { attention: AttentionConfig[]; compression?: VCCConfig };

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

export const isSliding = ({ slidingWindow }: Pick<TransformerOptions, 'slidingWindow'>, layer: number): boolean =>
  slidingWindow !== undefined && (slidingWindow.layers?.includes(layer) ?? true);

function attentionOfLayers(name: string, options: Parsed<typeof transformerEntries>, causal: boolean) {
  const { attention: given, layers, slidingWindow } = options;
  const listed = Array.isArray(given);
  const choices: unknown[] = listed ? given : new Array(layers).fill(given);
  if (choices.length !== layers) {
    throw new Error(
      `${name}: "attention" lists ${choices.length} types for ${layers} layers. Give one, or one for each layer.`,
    );
  }
  const attention = choices.map((choice) => resolveAttention(choice, causal));
  if (!slidingWindow) return attention;
  const beyond = slidingWindow.layers?.find((layer) => layer >= layers);
  if (beyond !== undefined) throw new Error(`${name}: "slidingWindow" names layer ${beyond}, but there are ${layers}.`);
  const [{ type }] = attention;
  if (!listed && type !== 'dense' && attention.every((_, layer) => isSliding(options, layer))) {
    throw new Error(
      `${name}: every layer has a sliding window of ${slidingWindow.size}, so ${type} attention would replace none. To give up the windows, list a type for each layer.`,
    );
  }
  return attention.map((one, layer): AttentionConfig => {
    if (!isSliding(options, layer) || (listed && one.type !== 'dense')) return one;
    return { type: 'dense', window: Math.min(slidingWindow.size, (one.type === 'dense' && one.window) || Infinity) };
  });
}

/** Checks a model's options, and parts the transformer's from the family's own. */
export function resolveConfig<Entries extends v.ObjectEntries>(
  { name, causal, defaults, ffnFactor, entries }: Family<Entries>,
  given: unknown,
): { config: TransformerConfig; own: Parsed<Entries> } {
  const all = Object.entries(parseOptions(name, { ...transformerEntries, ...entries }, withDefaults(defaults, given)));
  const own = Object.fromEntries(all.filter(([key]) => key in entries)) as Parsed<Entries>;
  const options = Object.fromEntries(all.filter(([key]) => !(key in entries))) as Parsed<typeof transformerEntries>;

  const attention = attentionOfLayers(name, options, causal);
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
  if (options.rotaryScaling?.type === 'divisors' && options.rotaryScaling.divisors.length !== sizes.headDim / 2)
    throw new Error(`${name}: "rotaryScaling" needs a divisor for each of a head's ${sizes.headDim / 2} pairs.`);
  if (options.reversible && options.branchOutputNorm)
    throw new Error(`${name}: a "reversible" stack has no place for "branchOutputNorm". Give only one.`);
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
