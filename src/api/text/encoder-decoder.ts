import { describe, flag, integer, parseOptions } from '../../data/options';
import { deriveSeed, Random } from '../../data/random';
import * as v from '../../data/valibot';
import { afterSources } from '../../inference/source';
import * as tf from '../../kernels/tf';
import { requireNoLeak } from '../../layers/attention/registry';
import { type AttentionChoice, resolveConfig, type TransformerConfig, transformerEntries } from '../../models/config';
import { EncoderDecoderNetwork } from '../../models/encoder-decoder';
import { logitsOf } from '../../models/language';
import type { Transformer } from '../../models/transformer';
import { type TokenPair, targetsGivenSources } from '../../training/objectives/pairs';
import { type TokenMetrics, tokenMetrics, tokenObjective } from '../../training/objectives/tokens';
import type { FitOptions, FitReport } from '../../training/options';
import type { Weights } from '../model';
import {
  type GeneratedPiece,
  type Generation,
  generateText,
  joinPieces,
  type SamplingOptions,
  samplingEntries,
  temperatureOf,
} from './generation';
import { languageFitDefaults } from './language-fit';
import { type TextInput, TextModel, type TextModelOptions, textModelEntries, validationShare } from './text-model';

/** `layers`, `attention`, `compression` and `maxLength` are the encoder's. The other options hold for both stacks. */
export interface EncoderDecoderOptions extends TextModelOptions {
  /** Default: as many as `layers`. */
  decoderLayers?: number;
  /** The decoder's attention to its own tokens. Its attention to the source is always dense. Default 'dense'. */
  decoderAttention?: AttentionChoice;
  /** With learned or axial positions, the longest target, counting its end. Default: `maxLength`. */
  decoderMaxLength?: number;
  /** Whether the output layer shares the token embeddings. Default true. */
  tieEmbeddings?: boolean;
  /** Ends each target, and starts the decoder. Default: the tokenizer's end-of-text or sep token. */
  endToken?: number;
}

export interface TextPair {
  source: TextInput;
  /** Without the end token. */
  target: TextInput;
}

export interface PairFitOptions extends FitOptions {
  /** The share of the pairs, chosen at random, to validate on after each epoch. Default 0. */
  validation?: number;
}

export type PairGenerateOptions = SamplingOptions;

const family = {
  name: 'EncoderDecoder',
  causal: false,
  defaults: { dim: 128, layers: 2, heads: 4, maxLength: 128, dropout: 0.1, positions: 'rotary' },
  ffnFactor: 4,
  entries: {
    ...textModelEntries,
    decoderLayers: v.optional(transformerEntries.layers),
    decoderAttention: transformerEntries.attention,
    decoderMaxLength: v.optional(transformerEntries.maxLength),
    tieEmbeddings: v.optional(flag(), true),
    endToken: v.optional(integer(0)),
  },
} as const;

const decoderFamily = { name: "EncoderDecoder's decoder", causal: true, defaults: {}, ffnFactor: 4, entries: {} };

const plan = {
  entries: { validation: validationShare(0) },
  defaults: { ...languageFitDefaults, epochs: 10, batchSize: 32 },
  // This is about the encoder's attention, which may look ahead.
  nextToken: false,
};

/** Reads a source with a bidirectional encoder, and writes a target with a causal decoder. They share a vocabulary. */
export class EncoderDecoder extends TextModel {
  readonly kind = 'EncoderDecoder';
  readonly endToken: number;
  /** @internal The encoder, which is what `hiddenStates` and `config` are about. */
  readonly network: { body: Transformer };
  /** @internal */
  readonly stacks: EncoderDecoderNetwork;
  private readonly decoderConfig: TransformerConfig;
  private readonly tieEmbeddings: boolean;

  constructor(options: EncoderDecoderOptions);
  /** @internal */
  constructor(options: EncoderDecoderOptions, weights?: Weights);
  constructor(options: EncoderDecoderOptions, weights?: Weights) {
    const { config, own } = resolveConfig(family, options);
    super(family.name, config, own, weights);
    const endToken = own.endToken ?? own.tokenizer?.special.eos ?? own.tokenizer?.special.sep;
    if (endToken === undefined)
      throw new Error(`EncoderDecoder: give an "endToken", or make the tokenizer with special: 'causal'.`);
    if (endToken >= this.usableTokens)
      throw new Error(`EncoderDecoder: "endToken" must be from 0 to ${this.usableTokens - 1}, but got ${endToken}.`);
    this.endToken = endToken;
    this.tieEmbeddings = own.tieEmbeddings;
    this.decoderConfig = resolveConfig(decoderFamily, {
      ...config,
      layers: own.decoderLayers ?? config.layers,
      attention: own.decoderAttention,
      maxLength: own.decoderMaxLength ?? config.maxLength,
      compression: undefined,
    }).config;
    const configs = { encoder: config, decoder: this.decoderConfig };
    this.stacks = this.build((parameters) => new EncoderDecoderNetwork(parameters, configs, this.ownOptions()));
    this.network = { body: this.stacks.encoder };
  }

  fit(pairs: readonly TextPair[], options: PairFitOptions = {}): Promise<FitReport> {
    return this.runFit(plan, options, ({ validation, seed }) => {
      this.decoderConfig.attention.forEach(requireNoLeak);
      const all = this.prepare(pairs);
      const cut = Math.ceil(validation * all.length);
      if (cut === all.length) throw new Error('There is too little data: "validation" leaves no pair to train on.');
      const shuffled = Array.from(new Random(deriveSeed(seed, 'validation')).permutation(all.length), (i) => all[i]);
      const heldOut = cut > 0 ? targetsGivenSources(shuffled.slice(0, cut), this.endToken) : undefined;
      return tokenObjective(this.stacks, targetsGivenSources(shuffled.slice(cut), this.endToken), heldOut);
    });
  }

  /** Loss, perplexity and accuracy on the targets' tokens, each given the true ones before it. */
  async evaluate(pairs: readonly TextPair[]): Promise<TokenMetrics> {
    return tokenMetrics(this.stacks, targetsGivenSources(this.prepare(pairs), this.endToken));
  }

  /** The logits for each token of `target` and then for what follows, [length + 1, vocabularySize]. The caller disposes them. */
  logits(source: TextInput, target: TextInput): tf.Tensor2D {
    const [sources, inputs] = [[this.sourceIds(source)], [[this.endToken, ...this.targetIds(target)]]];
    const { stacks } = this;
    return tf.tidy(() =>
      logitsOf(stacks.predict(stacks.body.forward(inputs, { source: stacks.encode(sources) }).hidden)),
    );
  }

  /** Writes a target for a source. */
  async generate(source: TextInput, options: PairGenerateOptions = {}): Promise<Generation> {
    return (await this.generateBatch([source], options))[0];
  }

  /** Writes targets for several sources at once. They may differ in length. */
  generateBatch(sources: readonly TextInput[], options: PairGenerateOptions = {}): Promise<Generation[]> {
    return joinPieces(this.streamBatch(sources, options));
  }

  /** `generate`, a token at a time. Leaving the loop early ends generation and frees its cache. */
  stream(source: TextInput, options: PairGenerateOptions = {}): AsyncGenerator<GeneratedPiece> {
    return this.streamBatch([source], options);
  }

  /** `generateBatch`, a token at a time. */
  async *streamBatch(sources: readonly TextInput[], options: PairGenerateOptions = {}): AsyncGenerator<GeneratedPiece> {
    const { stopTokens = [this.endToken], ...settings } = parseOptions('generate', samplingEntries, options);
    if (!Array.isArray(sources)) throw new Error(`Expected an array of sources, but got ${describe(sources)}.`);
    const encoded = sources.map((source) => this.sourceIds(source));
    const starts = sources.map(() => [this.endToken]);
    const plan = {
      ...settings,
      temperature: temperatureOf(settings, options),
      maxTokens: Math.min(settings.maxTokens, limitOf(this.decoderConfig)),
      stopTokens,
      usableTokens: this.usableTokens,
      context: afterSources(this.stacks, encoded),
    };
    yield* generateText(
      this.stacks,
      starts,
      plan,
      sources.map(() => this.tokenizer?.streamDecoder()),
    );
  }

  /** @internal */
  protected ownOptions() {
    const { vocabularySize, tieEmbeddings, endToken } = this;
    const { layers: decoderLayers, attention: decoderAttention, maxLength: decoderMaxLength } = this.decoderConfig;
    return { vocabularySize, tieEmbeddings, endToken, decoderLayers, decoderAttention, decoderMaxLength };
  }

  /** @internal */
  protected override predictsFrom(_token: number, index: number): boolean {
    return index === 0;
  }

  private sourceIds(source: TextInput, name = 'The source'): Int32Array {
    const ids = this.encode(source);
    if (ids.length === 0) throw new Error(`${name} is empty. Give at least one token.`);
    if (ids.length <= limitOf(this.config)) return ids;
    throw new Error(
      `${name} has ${ids.length} tokens, but the encoder has learned ${this.config.maxLength} positions. Shorten it, or use a larger maxLength or rotary positions.`,
    );
  }

  private targetIds(target: TextInput, name = 'The target'): Int32Array {
    const ids = this.encode(target, false);
    if (ids.length < limitOf(this.decoderConfig)) return ids;
    throw new Error(
      `${name} has ${ids.length + 1} tokens with its end, but the decoder has learned ${this.decoderConfig.maxLength} positions. Shorten it, or use a larger decoderMaxLength or rotary positions.`,
    );
  }

  private prepare(pairs: readonly TextPair[]): TokenPair[] {
    if (!Array.isArray(pairs) || pairs.length === 0)
      throw new Error(`Expected an array of { source, target }, but got ${describe(pairs)}.`);
    return pairs.map((pair: TextPair, i) => {
      if (pair?.source === undefined || pair.target === undefined)
        throw new Error(`Pair ${i} needs a "source" and a "target".`);
      return {
        source: this.sourceIds(pair.source, `The source of pair ${i}`),
        target: this.targetIds(pair.target, `The target of pair ${i}`),
      };
    });
  }
}

/** The most tokens that a stack can read. */
const limitOf = ({ positions, maxLength }: TransformerConfig) => (positions === 'rotary' ? Infinity : maxLength);
