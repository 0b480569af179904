import * as tf from '@tensorflow/tfjs';
import * as v from 'valibot';
import {
  abortSignal,
  between,
  describe,
  flag,
  instance,
  integer,
  oneOf,
  parseOptions,
  positive,
} from '../data/options';
import { isRecord } from '../data/storage/storage';
import type { Task, TokenExample } from '../data/tasks';
import type { StreamDecoder } from '../data/tokenizers/tokenizer';
import { type ContextConfig, type ContextName, contextPolicy } from '../inference/contexts';
import { type GenerationEvent, generateTokens, type StopReason } from '../inference/generate';
import { type ContextPolicy, fullContext, type MemoryUse, type Overflow } from '../inference/policy';
import type { Sampling } from '../inference/sampler';
import type { Draft } from '../inference/token-timing';
import { type DraftReport, type DraftSettings, resolveDraft } from '../inference/token-timing/options';
import { resolveConfig } from '../models/config';
import { CausalNetwork, logitsOf, withInserts } from '../models/language';
import {
  type Corpus,
  nextTokenExamples,
  nextTokenWindows,
  type TokenMetrics,
  tokenMetrics,
  tokenObjective,
} from '../training/objectives/tokens';
import type { FitOptions, FitReport } from '../training/options';
import { MixedEncoder, type MixedInput } from './mixed-input';
import type { Weights } from './model';
import { type TextInput, TextModel, type TextModelOptions, textModelEntries, validationShare } from './text-model';

export interface CausalLMOptions extends TextModelOptions {
  /** Whether the output layer shares the token embeddings. Default true. */
  tieEmbeddings?: boolean;
  /** The tokens that end generation. Default: the tokenizer's end-of-text token, if it has one. */
  stopTokens?: readonly number[];
}

/** One long text or its ids, which is cut into windows; or separate examples, such as a generated task's. */
export type LanguageData = TextInput | Task | readonly TokenExample[];

export interface LanguageFitOptions extends FitOptions {
  /** The share of the data, from its end, to validate on after each epoch. Default 0. */
  validation?: number;
  /** The tokens in a training window. Default: the model's `maxLength`, at most 1024. */
  length?: number;
}

export interface DraftOptions extends DraftSettings {
  /** A smaller model that guesses ahead. Its tokenizer may differ from the target's. */
  model: CausalLM;
}

export interface GenerateOptions {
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
  /**
   * Past `maxLength`, 'slide' goes on from the latest tokens and 'extend' keeps them all, which needs rotary positions.
   * By default a sequence slides, unless its prompt alone is too long.
   */
  overflow?: Overflow;
  /** A way to read a long prompt, by name or with its options. Default: everything, as far as `overflow` allows. */
  context?: ContextName | ContextConfig;
  /** Speculative decoding: a model that guesses the next tokens, which this one checks several at a time. */
  draft?: CausalLM | DraftOptions;
  /** @internal A ready-made policy, in place of `context`. */
  policy?: ContextPolicy;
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

const tokenList = () => v.array(integer(0), 'an array of token ids');

const family = {
  name: 'CausalLM',
  causal: true,
  defaults: { dim: 128, layers: 4, heads: 4, maxLength: 128, dropout: 0, positions: 'rotary' },
  ffnFactor: 4,
  entries: { ...textModelEntries, tieEmbeddings: v.optional(flag(), true), stopTokens: v.optional(tokenList()) },
} as const;

export const languageFitEntries = { validation: validationShare(0), length: v.optional(integer()) };
export const languageFitDefaults = {
  epochs: 2,
  batchSize: 16,
  learningRate: 0.001,
  warmupSteps: 100,
  schedule: 'cosine',
  weightDecay: 0.1,
  beta2: 0.99,
} as const;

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

export const generateEntries = {
  ...samplingEntries,
  overflow: v.optional(oneOf(['slide', 'extend'])),
  context: v.optional(v.pipe(v.unknown(), v.transform(contextPolicy))),
  draft: v.optional(instance<CausalLM | DraftOptions>(isRecord, 'a CausalLM, or options with one as "model"')),
  policy: v.optional(
    instance<ContextPolicy>((value) => isRecord(value) && typeof value.open === 'function', 'a context policy'),
  ),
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

/** A language model that predicts each next token: GPT-2, Llama and Qwen2 are settings of it. */
export class CausalLM extends TextModel {
  readonly kind = 'CausalLM';
  readonly stopTokens: readonly number[];
  /** @internal */
  readonly network: CausalNetwork;
  private readonly tieEmbeddings: boolean;

  constructor(options: CausalLMOptions);
  /** @internal */
  constructor(options: CausalLMOptions, weights?: Weights);
  constructor(options: CausalLMOptions, weights?: Weights) {
    const { config, own } = resolveConfig(family, options);
    super(family.name, config, own, weights);
    const eos = own.tokenizer?.special.eos;
    this.stopTokens = own.stopTokens ?? (eos === undefined ? [] : [eos]);
    this.tieEmbeddings = own.tieEmbeddings;
    this.network = this.build((parameters) => new CausalNetwork(parameters, config, this.ownOptions()));
  }

  fit(data: LanguageData, options: LanguageFitOptions = {}): Promise<FitReport> {
    return this.runFit(
      { entries: languageFitEntries, defaults: languageFitDefaults, nextToken: true },
      options,
      ({ validation, length }) => {
        const [training, heldOut] = this.corpora(data, length, validation);
        return tokenObjective(this.network, training, heldOut);
      },
    );
  }

  /** Loss, perplexity and accuracy on all of `data`. `length` is the size of the windows that a text is cut into. */
  async evaluate(data: LanguageData, options: { length?: number } = {}): Promise<TokenMetrics> {
    const { length } = parseOptions('CausalLM.evaluate', { length: languageFitEntries.length }, options);
    return tokenMetrics(this.network, this.corpora(data, length, 0)[0]);
  }

  /** The logits after each token, [length, vocabularySize], in one full pass. The caller disposes them. */
  logits(input: TextInput | MixedInput): tf.Tensor2D {
    const encoder = new MixedEncoder(this);
    const ids = encoder.encode(input);
    const hidden = () => this.network.body.withInserts(encoder.inserts()).forward([ids]).hidden;
    return tf.tidy(() => logitsOf(this.network.predict(hidden())));
  }

  /** Continues a prompt. */
  async generate(prompt: TextInput | MixedInput, options: GenerateOptions = {}): Promise<Generation> {
    return (await this.generateBatch([prompt], options))[0];
  }

  /** Continues several prompts at once. They may differ in length. */
  async generateBatch(
    prompts: readonly (TextInput | MixedInput)[],
    options: GenerateOptions = {},
  ): Promise<Generation[]> {
    return joinPieces(this.streamBatch(prompts, options));
  }

  /** `generate`, a token at a time. Leaving the loop early ends generation and frees its cache. */
  stream(prompt: TextInput | MixedInput, options: GenerateOptions = {}): AsyncGenerator<GeneratedPiece> {
    return this.streamBatch([prompt], options);
  }

  /** `generateBatch`, a token at a time. */
  async *streamBatch(
    prompts: readonly (TextInput | MixedInput)[],
    options: GenerateOptions = {},
  ): AsyncGenerator<GeneratedPiece> {
    const { overflow, stopTokens = this.stopTokens, ...settings } = parseOptions('generate', generateEntries, options);
    if (overflow && settings.context)
      throw new Error('generate: a "context" decides what happens past maxLength, so leave "overflow" out.');
    if (!Array.isArray(prompts)) throw new Error(`Expected an array of prompts, but got ${describe(prompts)}.`);
    const encoder = new MixedEncoder(this);
    const encoded = prompts.map((prompt) => this.promptIds(encoder.encode(prompt)));
    const { usableTokens } = this;
    const decoders = encoded.map((ids) => this.tokenizer?.streamDecoder(ids.filter((id) => id < usableTokens)));
    if (encoder.mixed && (settings.draft || settings.context))
      throw new Error('generate: a prompt with embeddings or modalities cannot have a "draft" or a "context".');
    const plan = {
      ...settings,
      temperature: temperatureOf(settings, options),
      draft: settings.draft && CausalLM.draftOf(settings.draft),
      stopTokens,
      usableTokens,
      tokenizer: this.tokenizer,
      context: settings.policy ?? settings.context ?? fullContext(overflow),
    };
    const inserts = encoder.inserts();
    try {
      yield* withText(generateTokens(withInserts(this.network, inserts), encoded, plan), decoders);
    } finally {
      inserts?.embeddings?.dispose();
    }
  }

  /** @internal */
  protected ownOptions() {
    return { vocabularySize: this.vocabularySize, tieEmbeddings: this.tieEmbeddings, stopTokens: this.stopTokens };
  }

  private static draftOf(given: CausalLM | DraftOptions): Draft {
    const { model, ...settings } = 'model' in given ? given : { model: given };
    if (!(model instanceof CausalLM))
      throw new Error('generate: "draft" must be a CausalLM, or options with one as "model". Open one with loadModel.');
    if (model.weights.size === 0) throw new Error('generate: the draft is disposed. Build or load it again.');
    const { network, tokenizer, usableTokens } = model;
    return { network, tokenizer, usableTokens, config: resolveDraft(settings) };
  }

  private promptIds(ids: Int32Array): number[] {
    if (ids.length > 0) return [...ids];
    const { bos, eos } = this.tokenizer?.special ?? {};
    const start = bos ?? eos;
    if (start === undefined)
      throw new Error('The prompt is empty, and this model has no start token. Give at least one token.');
    return [start];
  }

  /** @internal The data, and its last `share` apart if that is above 0. */
  corpora(data: LanguageData, length = Math.min(this.config.maxLength, 1024), share = 0): [Corpus, Corpus?] {
    const list: unknown = isRecord(data) && 'examples' in data ? data.examples : data;
    const parts = <T extends { length: number; slice(start?: number, end?: number): T }>(all: T) => {
      const cut = all.length - Math.ceil(share * all.length);
      return share > 0 ? [all.slice(0, cut), all.slice(cut)] : [all];
    };
    const [first, second] =
      Array.isArray(list) && isRecord(list[0])
        ? parts(list.map((example, i) => this.checkExample(example, i))).map(nextTokenExamples)
        : parts(this.encode(list as TextInput)).map((tokens) => nextTokenWindows(tokens, length));
    if (first.size === 0 || second?.size === 0)
      throw new Error('There is too little data: each part of it needs at least two tokens.');
    return [first, second];
  }

  private checkExample({ tokens, scored }: TokenExample, index: number): TokenExample {
    if (scored?.length !== tokens?.length || !scored?.some((mark, i) => mark && i > 0)) {
      throw new Error(
        `Example ${index} needs "tokens" and "scored" of one length, with a token after the first that is scored.`,
      );
    }
    return { tokens: this.encode(tokens), scored };
  }
}
