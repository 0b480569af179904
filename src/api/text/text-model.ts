import { describe, instance, integer, parseOptions, rate } from '../../data/options';
import { type Quantization, quantization } from '../../data/packed/quantize';
import { Tokenizer } from '../../data/tokenizers/tokenizer';
import * as v from '../../data/valibot';
import * as tf from '../../kernels/tf';
import { type LoRAOptions, resolveLoRA } from '../../layers/lora';
import type { TransformerConfig, TransformerOptions } from '../../models/config';
import { type EmbeddingOptions, embeddingEntries } from '../../models/embedding';
import type { Transformer } from '../../models/transformer';
import type { Description } from '../../training/checkpoint';
import { Model, type Weights } from '../model';
import { type EmbedOptions, embedTexts } from './embed';
import { quantizedWeights } from './quantization';

/** Text, or its token ids. */
export type TextInput = string | readonly number[] | Int32Array;

export interface TextModelOptions extends TransformerOptions {
  /** Without one, the model takes and gives token ids only. */
  tokenizer?: Tokenizer;
  /** Default: the tokenizer's size. */
  vocabularySize?: number;
  /** How `embed` makes one vector of a text. Loading takes it from a sentence-transformers folder. */
  embedding?: EmbeddingOptions;
}

export const textModelEntries = {
  tokenizer: v.optional(instance<Tokenizer>((value) => value instanceof Tokenizer, 'a Tokenizer')),
  vocabularySize: v.optional(integer()),
  embedding: v.optional(v.strictObject(embeddingEntries, 'an object')),
};

/** The `validation` option of `fit`: a share of the data to hold out. */
export const validationShare = (fallback: number) => v.optional(rate(), fallback);

/** A model that reads tokens. */
export abstract class TextModel extends Model {
  readonly tokenizer?: Tokenizer;
  readonly vocabularySize: number;
  readonly embedding?: Readonly<EmbeddingOptions>;
  /** @internal Why the tokenizer that came with the model could not be used. */
  tokenizerProblem?: string;
  /** @internal */
  abstract readonly network: { body: Transformer };

  /** @internal */
  protected constructor(
    name: string,
    config: TransformerConfig,
    { tokenizer, vocabularySize = tokenizer?.size, embedding }: TextModelOptions,
    weights?: Weights,
  ) {
    super(config, weights);
    if (vocabularySize === undefined)
      throw new Error(`${name}: give a "tokenizer", or a "vocabularySize" to work with token ids.`);
    // Published checkpoints often add a padding token to the tokenizer alone, so only a new model must hold them all.
    if (!weights && tokenizer && tokenizer.size > vocabularySize) {
      throw new Error(
        `${name}: the tokenizer has ${tokenizer.size} tokens, but vocabularySize is only ${vocabularySize}.`,
      );
    }
    this.tokenizer = tokenizer;
    this.vocabularySize = vocabularySize;
    this.embedding = embedding;
  }

  /** The settings of this model's adapters, if it has any. */
  get lora(): Readonly<LoRAOptions> | undefined {
    return this.lineage.lora;
  }

  /**
   * A new model with low-rank adapters on this one's weights, which it shares and freezes. `fit` trains the adapters,
   * and a classifier's head, and `save` writes only those. Each of the two models must be disposed.
   */
  withLoRA(options: LoRAOptions = {}): this {
    if (this.lora) throw new Error('This model has adapters already. Train those, or call merged() before withLoRA.');
    const head = [...this.weights.keys()].filter((name) => /^(classifier|pooler)\./.test(name));
    const lineage = { ...this.lineage, lora: resolveLoRA(options), own: new Set([...this.lineage.own, ...head]) };
    return this.rebuilt({}, { ...this.lendWeights(), lineage });
  }

  /** A new model without adapters that computes the same, with theirs added into its matrices. Each must be disposed. */
  merged(): this {
    const lent = this.lendWeights();
    const take = (name: string, shape: number[]) =>
      this.parameters.linears.get(name.replace(/weight$/, ''))?.matrix() ?? lent.take(name, shape);
    const { pretrained, modelType } = this.lineage;
    return this.rebuilt({}, { take, lineage: { pretrained, modelType, own: new Set() } });
  }

  /**
   * A new model whose matrices have 8 or 4 bits a weight, or with 'none' are float32 again. Those that have fewer bits
   * already stay as they are. Each of the two models must be disposed.
   */
  withQuantization(bits: Quantization): this {
    parseOptions('withQuantization', { bits: quantization() }, { bits });
    return this.rebuilt({}, quantizedWeights(this, bits));
  }

  /** One vector for each text, pooled and normalised as the model's `embedding` says. Long texts lose their ends. */
  embed(texts: readonly TextInput[], options?: EmbedOptions): Promise<Float32Array[]>;
  embed(text: string, options?: EmbedOptions): Promise<Float32Array>;
  async embed(texts: string | readonly TextInput[], options: EmbedOptions = {}) {
    const tokensOf = (text: TextInput, maxLength: number) => this.encodeUpTo(text, maxLength);
    const model = { name: `${this.kind}.embed`, body: this.network.body, embedding: this.embedding, tokensOf };
    return typeof texts === 'string'
      ? (await embedTexts<TextInput>(model, [texts], options))[0]
      : embedTexts<TextInput>(model, texts, options);
  }

  /**
   * The last layer's state at each token, [length, dim]. The caller disposes it.
   * @param options.vip The positions of further tokens that a model with `compression` is to keep whole.
   */
  hiddenStates(input: TextInput, options: { vip?: readonly number[] } = {}): tf.Tensor2D {
    const ids = this.encode(input);
    const position = v.pipe(integer(0), v.ltValue(ids.length, `a position below the input's ${ids.length} tokens`));
    const entries = { vip: v.optional(v.array(position, 'an array of positions'), []) };
    const marked = new Set(parseOptions(`${this.kind}.hiddenStates`, entries, options).vip);
    const focus = (_: number, index: number) => marked.has(index) || this.predictsFrom(ids[index], index);
    return tf.tidy(() => this.network.body.forward([ids], { focus }).hidden);
  }

  /** @internal Whether this is one of the few tokens that an encoder's head depends on most. */
  protected predictsFrom(_token: number, _index: number): boolean {
    return false;
  }

  /** @internal The number of ids that both the model and its tokenizer know. Either may have more. */
  protected get usableTokens(): number {
    return Math.min(this.vocabularySize, this.tokenizer?.size ?? Infinity);
  }

  /** @internal */
  encode(input: TextInput, special = true): Int32Array {
    if (typeof input === 'string') return this.checkKnown(this.requireTokenizer().encode(input, { special }));
    if (!Array.isArray(input) && !ArrayBuffer.isView(input))
      throw new Error(`Expected text or an array of token ids, but got ${describe(input)}.`);
    const ids = input as readonly number[];
    const bad = ids.findIndex((id) => !(Number.isInteger(id) && id >= 0 && id < this.vocabularySize));
    if (bad >= 0)
      throw new Error(
        `${describe(ids[bad])} is not a token of this model, whose ids run from 0 to ${this.vocabularySize - 1}.`,
      );
    return Int32Array.from(ids);
  }

  /** @internal The first `maxLength` tokens. A text keeps the tokens that its template ends with. */
  protected encodeUpTo(input: TextInput, maxLength: number): Int32Array {
    if (typeof input !== 'string') return this.encode(input).subarray(0, maxLength);
    return this.checkKnown(this.requireTokenizer().encodeUpTo(input, maxLength));
  }

  /** @internal */
  protected requireTokenizer(): Tokenizer {
    if (this.tokenizer) return this.tokenizer;
    const reason = this.tokenizerProblem ? ` ${this.tokenizerProblem}` : '';
    throw new Error(`This ${this.kind} has no tokenizer, so it needs token ids rather than text.${reason}`);
  }

  /** @internal The tokenizer's ids for a text, unless one is beyond the model's. */
  protected checkKnown(ids: readonly number[]): Int32Array {
    const beyond = ids.find((id) => id >= this.vocabularySize);
    if (beyond === undefined) return Int32Array.from(ids);
    throw new Error(
      `The text holds ${describe(this.tokenizer?.decode([beyond], { special: true }))}, which the tokenizer knows as ${beyond}, but the model has only ${this.vocabularySize} tokens. Take it out of the text.`,
    );
  }

  /** @internal */
  override describe(): Description {
    const description = super.describe();
    const { embedding } = this;
    return embedding ? { ...description, options: { ...description.options, embedding } } : description;
  }

  /** @internal The template's tokens before and after a text, such as BERT's cls and sep. */
  protected frame(): [before: number[], after: number[]] {
    const ids = this.tokenizer?.encode('') ?? [];
    const { eos, sep } = this.tokenizer?.special ?? {};
    const end = ids.findLastIndex((id) => id !== eos && id !== sep) + 1;
    return [ids.slice(0, end), ids.slice(end)];
  }

  /** @internal */
  protected attachments() {
    return { tokenizer: this.tokenizer, embedding: this.embedding };
  }

  /** @internal */
  protected files() {
    const files = this.tokenizer?.toJSON();
    return files ? { 'tokenizer.json': files.tokenizer, 'tokenizer_config.json': files.config } : {};
  }
}
