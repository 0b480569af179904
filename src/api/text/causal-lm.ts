import { describe, flag, instance, oneOf, parseOptions } from '../../data/options';
import { isRecord } from '../../data/storage/storage';
import type { Task, TokenExample } from '../../data/tasks';
import { type ChatMessage, isConversation } from '../../data/tokenizers/chat-template';
import * as v from '../../data/valibot';
import { type ContextConfig, type ContextName, contextPolicy } from '../../inference/contexts';
import { type ContextPolicy, fullContext, type Overflow } from '../../inference/policy';
import type { Draft } from '../../inference/token-timing';
import { type DraftSettings, parseDraft } from '../../inference/token-timing/options';
import { formatOf, holdsCompact } from '../../kernels/compact';
import { gib, memoryLimit } from '../../kernels/memory';
import * as tf from '../../kernels/tf';
import { isSparseByName } from '../../layers/attention/registry';
import { resolveConfig, withDefaults } from '../../models/config';
import { CausalNetwork, logitsOf, type TokenNetwork, withInserts } from '../../models/language';
import {
  type Corpus,
  nextTokenExamples,
  nextTokenWindows,
  type TokenMetrics,
  tokenMetrics,
  tokenObjective,
} from '../../training/objectives/tokens';
import type { FitReport } from '../../training/options';
import type { Weights } from '../model';
import { Chat } from './chat';
import {
  type GeneratedPiece,
  type Generation,
  generateText,
  joinPieces,
  type SamplingOptions,
  samplingEntries,
  temperatureOf,
  tokenList,
} from './generation';
import { type LanguageFitOptions, languageFitDefaults, languageFitEntries } from './language-fit';
import { MixedEncoder, type MixedInput } from './mixed-input';
import { type TextInput, TextModel, type TextModelOptions, textModelEntries } from './text-model';

export interface CausalLMOptions extends TextModelOptions {
  /** Whether the output layer shares the token embeddings. Default true. */
  tieEmbeddings?: boolean;
  /** The tokens that end generation. Default: the tokenizer's end-of-text token, if it has one. */
  stopTokens?: readonly number[];
  /** How replies to messages are sampled, unless a call says otherwise. Loading takes it from generation_config.json. */
  chatDefaults?: ChatDefaults;
  /**
   * Whether `generate` has sparse prefill types read a long prompt in their papers' form, with sizes that follow its
   * length, and do all else densely. Their options then govern only `fit` and `logits`. Default: true if they are given
   * by name alone. `fit` turns it off, since the model then learns the pattern that it trains with.
   */
  sparsePrefill?: boolean;
}

const chatKeys = ['maxTokens', 'temperature', 'topK', 'topP', 'minP', 'repetitionPenalty'] as const;
type ChatDefaults = Pick<SamplingOptions, (typeof chatKeys)[number]>;

/** Text, its ids, segments, or messages for the model's chat template. */
type Prompt = TextInput | MixedInput | readonly ChatMessage[];

export interface DraftOptions extends DraftSettings {
  /** A smaller model that guesses ahead. Its tokenizer may differ from the target's. Or 'copy', to copy from the text. */
  model: CausalLM | 'copy';
}

export interface GenerateOptions extends SamplingOptions {
  /**
   * Past `maxLength`, 'slide' goes on from the latest tokens and 'extend' keeps them all, which needs rotary positions.
   * By default a sequence slides, unless its prompt alone is too long.
   */
  overflow?: Overflow;
  /** A way to read a long prompt, by name or with its options. Default: everything, as far as `overflow` allows. */
  context?: ContextName | ContextConfig;
  /**
   * Speculative decoding: a model that guesses the next tokens, which this one checks several at a time. 'copy' needs no
   * model, and guesses that what followed the latest words before, as in the prompt, follows them again.
   */
  draft?: CausalLM | 'copy' | DraftOptions;
  /**
   * 16 halves the memory of cached keys and values on `native`, and the time to read them.
   * Default: 16 for a quantised model, and otherwise 32. A draft takes it too, or else its own default.
   */
  cacheBits?: 16 | 32;
  /** For messages: what else the chat template reads, such as `tools` or `enable_thinking`. */
  templateVariables?: Record<string, unknown>;
}

export interface ChatOptions extends GenerateOptions {
  /** A first message that tells the model how to behave. */
  system?: string;
  /** An earlier conversation to go on from. */
  messages?: readonly ChatMessage[];
}

export const generateEntries = {
  ...samplingEntries,
  templateVariables: v.optional(instance<Record<string, unknown>>(isRecord, 'an object')),
  cacheBits: v.optional(v.picklist([16, 32], '16 or 32')),
  overflow: v.optional(oneOf(['slide', 'extend'])),
  context: v.optional(v.pipe(v.unknown(), v.transform(contextPolicy))),
  draft: v.optional(
    instance<CausalLM | 'copy' | DraftOptions>(
      (value) => value === 'copy' || isRecord(value),
      `a CausalLM or 'copy', or options with one as "model"`,
    ),
  ),
};

/** One long text or its ids, which is cut into windows; or separate examples, such as a generated task's. */
export type LanguageData = TextInput | Task | readonly TokenExample[];

/** A reply ends by itself, so its limit is only a guard. */
const replyTokens = 1024;

const family = {
  name: 'CausalLM',
  causal: true,
  defaults: { dim: 128, layers: 4, heads: 4, maxLength: 128, dropout: 0, positions: 'rotary' },
  ffnFactor: 4,
  entries: {
    ...textModelEntries,
    tieEmbeddings: v.optional(flag(), true),
    stopTokens: v.optional(tokenList()),
    sparsePrefill: v.optional(flag()),
    chatDefaults: v.optional(instance<ChatDefaults>(isRecord, 'an object of sampling options')),
  },
} as const;

/** A language model that predicts each next token: GPT-2, Llama and Qwen2 are settings of it. */
export class CausalLM extends TextModel {
  readonly kind = 'CausalLM';
  readonly stopTokens: readonly number[];
  readonly chatDefaults?: Readonly<ChatDefaults>;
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
    const chatEntries = Object.fromEntries(chatKeys.map((key) => [key, samplingEntries[key]]));
    parseOptions('CausalLM, in "chatDefaults"', chatEntries, own.chatDefaults ?? {});
    this.chatDefaults = own.chatDefaults;
    this.tieEmbeddings = own.tieEmbeddings;
    this.network = this.build(
      (parameters) =>
        new CausalNetwork(parameters, config, {
          vocabularySize: this.vocabularySize,
          tieEmbeddings: own.tieEmbeddings,
        }),
    );
    this.network.sparsePrefill = own.sparsePrefill ?? isSparseByName(options.attention);
  }

  fit(data: LanguageData, options: LanguageFitOptions = {}): Promise<FitReport> {
    const { sparsePrefill } = this.network;
    this.network.sparsePrefill = false;
    return this.runFit(
      { entries: languageFitEntries, defaults: languageFitDefaults, nextToken: true },
      options,
      ({ validation, length }) => {
        const [training, heldOut] = this.corpora(data, length, validation);
        return tokenObjective(this.network, training, heldOut);
      },
    ).catch((error) => {
      this.network.sparsePrefill = sparsePrefill;
      throw error;
    });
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

  /** Continues a prompt, or replies to messages. */
  async generate(prompt: Prompt, options: GenerateOptions = {}): Promise<Generation> {
    return (await this.generateBatch([prompt], options))[0];
  }

  /** Continues several prompts at once. They may differ in length. */
  async generateBatch(prompts: readonly Prompt[], options: GenerateOptions = {}): Promise<Generation[]> {
    return joinPieces(this.streamBatch(prompts, options));
  }

  /** `generate`, a token at a time. Leaving the loop early ends generation and frees its cache. */
  stream(prompt: Prompt, options: GenerateOptions = {}): AsyncGenerator<GeneratedPiece> {
    return this.streamBatch([prompt], options);
  }

  /** `generateBatch`, a token at a time. */
  streamBatch(prompts: readonly Prompt[], options: GenerateOptions = {}): AsyncGenerator<GeneratedPiece> {
    return this.streamThrough(undefined, prompts, options);
  }

  /** Starts a conversation, which keeps its cache from turn to turn until it is disposed. */
  chat(options: ChatOptions = {}): Chat<GenerateOptions> {
    const own = { system: v.optional(v.string('a string')), messages: v.optional(v.array(v.unknown(), 'an array')) };
    parseOptions('chat', { ...generateEntries, ...own }, options);
    const { system, messages = [], ...settings } = options;
    // A model that cannot chat says so before the first turn.
    this.chatIds([{ role: 'user', content: '' }], settings);
    const isPlain = ({ context, overflow }: GenerateOptions) => !context && !overflow;
    const speaker = {
      maxLength: this.config.maxLength,
      promptLength: (turns: readonly ChatMessage[], given: GenerateOptions) =>
        isPlain(given) ? this.chatIds(turns, given).length : 0,
      stream: (policy: ContextPolicy, turns: readonly ChatMessage[], given: GenerateOptions) =>
        this.streamThrough(isPlain(given) ? policy : undefined, [turns], given),
    };
    return new Chat(
      speaker,
      system === undefined ? messages : [{ role: 'system', content: system }, ...messages],
      settings,
    );
  }

  /** @internal A text that spells out the start token, as a rendered chat prompt does, is not given a second. */
  override encode(input: TextInput, special = true): Int32Array {
    const ids = super.encode(input, special);
    const bos = this.tokenizer?.special.bos;
    const doubled = special && typeof input === 'string' && bos !== undefined && ids[0] === bos && ids[1] === bos;
    return doubled && this.frame()[0][0] === bos ? ids.subarray(1) : ids;
  }

  /** @internal `streamBatch`, with a ready-made policy in place of the `context`. */
  async *streamThrough(
    policy: ContextPolicy | undefined,
    prompts: readonly Prompt[],
    given: GenerateOptions,
  ): AsyncGenerator<GeneratedPiece> {
    const chatting = Array.isArray(prompts) && prompts.some(isConversation);
    const options = chatting
      ? (withDefaults({ maxTokens: replyTokens, ...this.chatDefaults }, given) as GenerateOptions)
      : given;
    const {
      overflow,
      cacheBits,
      stopTokens = chatting ? this.turnEnds() : this.stopTokens,
      ...settings
    } = parseOptions('generate', generateEntries, options);
    if (overflow && settings.context)
      throw new Error('generate: a "context" decides what happens past maxLength, so leave "overflow" out.');
    if (!Array.isArray(prompts)) throw new Error(`Expected an array of prompts, but got ${describe(prompts)}.`);
    const encoder = new MixedEncoder(this);
    const encoded = prompts.map((prompt) =>
      this.promptIds(isConversation(prompt) ? this.encode(this.chatIds(prompt, settings)) : encoder.encode(prompt)),
    );
    const network = this.decodingNetwork(cacheBits);
    if (!settings.context && overflow !== 'slide') this.requireCacheRoom(encoded, network.cacheBits);
    const { usableTokens } = this;
    // A reply is a text of its own, which starts without the space that would join it to a prompt.
    const decoders = encoded.map((ids, i) =>
      this.tokenizer?.streamDecoder(isConversation(prompts[i]) ? [] : ids.filter((id) => id < usableTokens)),
    );
    if (encoder.mixed && (settings.draft || settings.context))
      throw new Error('generate: a prompt with embeddings or modalities cannot have a "draft" or a "context".');
    const plan = {
      ...settings,
      temperature: temperatureOf(settings, options),
      draft: settings.draft && CausalLM.draftOf(settings.draft, options.seed !== undefined, cacheBits),
      stopTokens,
      usableTokens,
      tokenizer: this.tokenizer,
      context: policy ?? settings.context ?? fullContext(overflow),
    };
    const inserts = encoder.inserts();
    try {
      yield* generateText(withInserts(network, inserts), encoded, plan, decoders);
    } finally {
      inserts?.embeddings?.dispose();
    }
  }

  /** @internal */
  protected ownOptions() {
    const { vocabularySize, tieEmbeddings, stopTokens, chatDefaults } = this;
    return {
      vocabularySize,
      tieEmbeddings,
      stopTokens,
      ...(chatDefaults && { chatDefaults }),
      ...(this.network.sparsePrefill && { sparsePrefill: true }),
    };
  }

  /** @internal */
  protected override rebuilt(changes: CausalLMOptions, weights: Weights): this {
    const own: CausalLMOptions = 'attention' in changes ? { sparsePrefill: undefined, ...changes } : changes;
    return super.rebuilt(own, weights);
  }

  /** A view of the network whose decoders cache in these bits, or in the model's default. */
  private decodingNetwork(given?: 16 | 32): TokenNetwork {
    const cacheBits = given ?? ([...this.weights.values()].some(formatOf) ? 16 : 32);
    return cacheBits === 16 ? Object.assign(Object.create(this.network), { cacheBits }) : this.network;
  }

  /** Refuses prompts whose keys and values cannot fit beside the weights. Other types than dense may keep less. */
  private requireCacheRoom(prompts: readonly number[][], cacheBits?: number): void {
    const { attention, keyHeads, headDim } = this.config;
    const longest = prompts.reduce((most, { length }) => Math.max(most, length), 0);
    const width = cacheBits === 16 && holdsCompact() ? 2 : 4;
    const perToken = 2 * width * keyHeads * headDim * attention.filter(({ type }) => type === 'dense').length;
    const [weights, limit] = [this.parameters.bytes, memoryLimit()];
    const needed = weights + prompts.length * longest * perToken;
    if (needed <= limit || weights > limit) return;
    throw new Error(
      `generate: the weights and the cache need ${gib(needed)} of memory, and ${gib(limit)} can be used here. Give prompts of at most ${Math.floor((limit - weights) / perToken)} tokens in all, or "context" as one that keeps less, such as batch-max.`,
    );
  }

  private chatIds(
    messages: readonly ChatMessage[],
    { templateVariables }: Pick<GenerateOptions, 'templateVariables'>,
  ): number[] {
    if (!this.tokenizer) throw new Error('This CausalLM has no tokenizer, so it cannot read messages.');
    return this.tokenizer.encodeChat(messages, templateVariables);
  }

  /** Some folders list only the end of a text, while their template ends a turn with the tokenizer's own end token. */
  private turnEnds(): readonly number[] {
    const eos = this.tokenizer?.special.eos;
    return eos === undefined ? this.stopTokens : [...this.stopTokens, eos];
  }

  private static draftOf(given: CausalLM | 'copy' | DraftOptions, seeded: boolean, cacheBits?: 16 | 32): Draft {
    const { model, ...settings } = given !== 'copy' && 'model' in given ? given : { model: given };
    if (model === 'copy') return { choices: parseDraft(settings, true), seeded };
    if (!(model instanceof CausalLM))
      throw new Error(
        `generate: "draft" must be a CausalLM or 'copy', or options with one as "model". Open a model with loadModel.`,
      );
    if (model.weights.size === 0) throw new Error('generate: the draft is disposed. Build or load it again.');
    const [network, { tokenizer, usableTokens }] = [model.decodingNetwork(cacheBits), model];
    return { model: { network, tokenizer, usableTokens }, choices: parseDraft(settings, false), seeded };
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

/** Refuses what a function that takes a model was given in its place. */
export function requireCausalLM(where: string, model: CausalLM): void {
  if (!(model instanceof CausalLM)) throw new Error(`${where}: expected a CausalLM, but got ${describe(model)}.`);
  if (model.weights.size === 0) throw new Error(`${where}: the model is disposed. Build or load it again.`);
}
