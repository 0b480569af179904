import { between, flag, integer, parseOptions } from '../../data/options';
import { topIndices } from '../../data/top';
import * as v from '../../data/valibot';
import * as tf from '../../kernels/tf';
import { resolveConfig } from '../../models/config';
import { logitsOf, MaskedNetwork } from '../../models/language';
import { readAndDispose } from '../../ops/read';
import { gatherRows } from '../../ops/rows';
import {
  type Corpus,
  maskedTokens,
  type TokenMetrics,
  tokenMetrics,
  tokenObjective,
} from '../../training/objectives/tokens';
import { clusteredPicks } from '../../training/objectives/vcc';
import type { FitReport } from '../../training/options';
import type { Weights } from '../model';
import { type LanguageFitOptions, languageFitDefaults, languageFitEntries } from './language-fit';
import { type TextInput, TextModel, type TextModelOptions, textModelEntries } from './text-model';

export interface BERTOptions extends TextModelOptions {
  /** Whether the output layer shares the token embeddings. Default true. */
  tieEmbeddings?: boolean;
  /** Default: the tokenizer's. Make a tokenizer with `special: 'masked'` to have one. */
  maskToken?: number;
}

/** One text, or several documents. Each is cut into windows. */
export type MaskedData = TextInput | readonly TextInput[];

export interface MaskedFitOptions extends LanguageFitOptions {
  /** The share of tokens to predict. Default 0.15. */
  maskRate?: number;
  /** Whether training masks tokens in a few clusters, which suits `compression`. Default false. */
  maskClusters?: boolean;
}

export interface MaskCandidate {
  id: number;
  /** Empty if the model has no tokenizer. */
  text: string;
  probability: number;
}

export const encoderDefaults = {
  dim: 128,
  layers: 2,
  heads: 4,
  maxLength: 128,
  dropout: 0.1,
  positions: 'rotary',
  embeddingNorm: true,
} as const;

const family = {
  name: 'BERT',
  causal: false,
  defaults: encoderDefaults,
  ffnFactor: 4,
  entries: { ...textModelEntries, tieEmbeddings: v.optional(flag(), true), maskToken: v.optional(integer(0)) },
};

const maskRate = v.optional(between(0, 1), 0.15);

/** A bidirectional encoder that predicts masked tokens (Devlin et al., 2019). */
export class BERT extends TextModel {
  readonly kind = 'BERT';
  /** @internal */
  readonly network: MaskedNetwork;
  private readonly tieEmbeddings: boolean;
  private readonly maskToken?: number;

  constructor(options: BERTOptions);
  /** @internal */
  constructor(options: BERTOptions, weights?: Weights);
  constructor(options: BERTOptions, weights?: Weights) {
    const { config, own } = resolveConfig(family, options);
    super(family.name, config, own, weights);
    this.tieEmbeddings = own.tieEmbeddings;
    this.maskToken = own.maskToken ?? own.tokenizer?.special.mask;
    if (own.maskToken !== undefined && own.maskToken >= this.vocabularySize)
      throw new Error(`BERT: "maskToken" must be from 0 to ${this.vocabularySize - 1}, but got ${own.maskToken}.`);
    this.network = this.build((parameters) => new MaskedNetwork(parameters, config, this.ownOptions()));
  }

  fit(data: MaskedData, options: MaskedFitOptions = {}): Promise<FitReport> {
    const plan = {
      entries: { ...languageFitEntries, maskRate, maskClusters: v.optional(flag(), false) },
      defaults: { ...languageFitDefaults, epochs: 10 },
      nextToken: false,
    };
    return this.runFit(plan, options, (settings) => {
      const windows = this.windows(data, settings.length);
      const cut = windows.length - Math.ceil(settings.validation * windows.length);
      const heldOut = cut < windows.length ? this.corpus(windows.slice(cut), settings.maskRate) : undefined;
      const training = this.corpus(windows.slice(0, cut), settings.maskRate, settings.maskClusters);
      return tokenObjective(this.network, training, heldOut);
    });
  }

  /** Loss and accuracy on masked tokens. The same tokens are masked every time. */
  async evaluate(data: MaskedData, options: { length?: number; maskRate?: number } = {}): Promise<TokenMetrics> {
    const settings = parseOptions('BERT.evaluate', { length: languageFitEntries.length, maskRate }, options);
    return tokenMetrics(this.network, this.corpus(this.windows(data, settings.length), settings.maskRate));
  }

  /** For each mask token in the input, its `k` likeliest replacements (default 5). */
  async fillMask(input: TextInput, options: { k?: number } = {}): Promise<MaskCandidate[][]> {
    const { k } = parseOptions('BERT.fillMask', { k: v.optional(integer(), 5) }, options);
    const [ids, mask] = [this.encode(input), this.requireMask()];
    const rows = Int32Array.from(ids.keys()).filter((i) => ids[i] === mask);
    if (rows.length === 0)
      throw new Error(
        `BERT.fillMask: the input has no mask token (${this.tokenizer?.decode([mask], { special: true }) ?? mask}).`,
      );
    const all = await readAndDispose(
      tf.tidy(() => tf.softmax(logitsOf(this.network.predict(gatherRows(this.hiddenStates(ids), rows))))),
    );
    return Array.from(rows, (_, i) => {
      const probabilities = all.subarray(i * this.vocabularySize).subarray(0, this.usableTokens);
      return topIndices(probabilities, k).map((id) => ({
        id,
        text: this.tokenizer?.decode([id], { special: true }) ?? '',
        probability: probabilities[id],
      }));
    });
  }

  /** @internal */
  protected ownOptions() {
    return { vocabularySize: this.vocabularySize, tieEmbeddings: this.tieEmbeddings, maskToken: this.maskToken };
  }

  /** @internal */
  protected override predictsFrom(token: number): boolean {
    return token === this.maskToken;
  }

  private requireMask(): number {
    if (this.maskToken !== undefined) return this.maskToken;
    throw new Error(`This BERT has no mask token. Make its tokenizer with special: 'masked', or give "maskToken".`);
  }

  private isSpecial(token: number): boolean {
    return token === this.maskToken || Boolean(this.tokenizer?.isSpecial(token));
  }

  private windows(data: MaskedData, length = Math.min(this.config.maxLength, 1024)): Int32Array[] {
    const [before, after] = this.frame();
    const room = length - before.length - after.length;
    if (room < 1) throw new Error(`A length of ${length} leaves no room for text beside the special tokens.`);
    const documents = (Array.isArray(data) && typeof data[0] !== 'number' ? data : [data]) as TextInput[];
    return documents.flatMap((document) => {
      const ids = this.encode(document, false);
      const pieces = Array.from({ length: Math.ceil(ids.length / room) }, (_, i) =>
        ids.subarray(i * room, (i + 1) * room),
      );
      return pieces
        .filter((piece) => piece.some((id) => !this.isSpecial(id)))
        .map((piece) => Int32Array.from([...before, ...piece, ...after]));
    });
  }

  private corpus(windows: Int32Array[], rate: number, clustered = false): Corpus {
    if (windows.length === 0)
      throw new Error('There is too little data: each part of it needs at least one window of text.');
    return maskedTokens(windows, {
      rate,
      maskToken: this.requireMask(),
      vocabularySize: this.vocabularySize,
      isSpecial: (token) => this.isSpecial(token),
      pick: clustered ? clusteredPicks : undefined,
    });
  }
}
