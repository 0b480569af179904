import { describe, integer, oneOf, parseOptions, rate } from '../../data/options';
import { deriveSeed, Random } from '../../data/random';
import * as v from '../../data/valibot';
import * as tf from '../../kernels/tf';
import { resolveConfig } from '../../models/config';
import { ClassifierNetwork, logitsOf, type Pooling } from '../../models/language';
import { readAndDispose } from '../../ops/read';
import { type LabelledTokens, type LabelMetrics, labelMetrics, labelObjective } from '../../training/objectives/labels';
import type { FitOptions, FitReport } from '../../training/options';
import type { Weights } from '../model';
import { type BatchOptions, batchEntries, inBatches } from './batches';
import { type BERT, encoderDefaults } from './bert';
import { type TextInput, TextModel, type TextModelOptions, textModelEntries, validationShare } from './text-model';

export interface ClassifierHeadOptions {
  /** The names of the classes. */
  labels: readonly string[];
  /**
   * 'mean' averages all tokens; 'first' is BERT's pooler, a tanh layer on the first token, and 'first-relu' is
   * DistilBERT's. Default 'mean'.
   */
  pooling?: Pooling;
}

export interface BERTClassifierOptions extends TextModelOptions, ClassifierHeadOptions {
  /** Makes this a reranker, with one label: `score` gives its output as it is, or between 0 and 1. */
  score?: 'logit' | 'sigmoid';
}

/** A text, its ids, or two texts that are read together, such as a question and a passage. */
type ClassifierInput = TextInput | readonly [string, string];

const isPair = (input: ClassifierInput): input is readonly [string, string] =>
  Array.isArray(input) && typeof input[0] === 'string';

export interface LabelledInput {
  text: ClassifierInput;
  label: string;
}

export interface ClassifierFitOptions extends FitOptions {
  /** The share of the examples, chosen at random, to validate on after each epoch. Default 0.1. */
  validation?: number;
  /** The share of tokens left out of each training example, against overfitting. Default 0.2. */
  tokenDropout?: number;
}

export interface Classification {
  label: string;
  /** In the order of the model's `labels`. */
  probabilities: number[];
}

const labelList = 'an array of two or more different strings';
const family = {
  name: 'BERTClassifier',
  causal: false,
  defaults: encoderDefaults,
  ffnFactor: 4,
  entries: {
    ...textModelEntries,
    labels: v.array(v.string('a string'), labelList),
    pooling: v.optional(oneOf(['mean', 'first', 'first-relu']), 'mean'),
    score: v.optional(oneOf(['logit', 'sigmoid'])),
  },
};

const plan = {
  entries: { validation: validationShare(0.1), tokenDropout: v.optional(rate(), 0.2) },
  defaults: { epochs: 8, batchSize: 32, learningRate: 0.0005, warmupSteps: 100, schedule: 'linear', weightDecay: 0.1 },
  nextToken: false,
} as const;

/** A BERT encoder that gives each text one label, or one score. It reads the first `maxLength` tokens of a text. */
export class BERTClassifier extends TextModel {
  readonly kind = 'BERTClassifier';
  readonly labels: readonly string[];
  /** @internal */
  readonly network: ClassifierNetwork;
  private readonly pooling: Pooling;
  private readonly scoring?: BERTClassifierOptions['score'];

  constructor(options: BERTClassifierOptions);
  /** @internal */
  constructor(options: BERTClassifierOptions, weights?: Weights);
  constructor(options: BERTClassifierOptions, weights?: Weights) {
    const { config, own } = resolveConfig(family, options);
    super(family.name, config, own, weights);
    const { length } = own.labels;
    if (own.score ? length !== 1 : length < 2 || new Set(own.labels).size < length) {
      const wanted = own.score ? 'an array of one string, since "score" is given' : labelList;
      throw new Error(`BERTClassifier: "labels" must be ${wanted}, but got ${describe(own.labels)}.`);
    }
    this.labels = own.labels;
    this.scoring = own.score;
    this.pooling = own.pooling;
    const head = { vocabularySize: this.vocabularySize, classes: own.labels.length, pooling: own.pooling };
    this.network = this.build((parameters) => new ClassifierNetwork(parameters, config, head));
  }

  /** A classifier with a trained encoder's weights and a new head. The encoder is unchanged. */
  static from(encoder: BERT | BERTClassifier, head: ClassifierHeadOptions): BERTClassifier {
    if (encoder?.kind !== 'BERT' && encoder?.kind !== 'BERTClassifier') {
      throw new Error('BERTClassifier.from needs a BERT or a BERTClassifier to start from.');
    }
    const { config, tokenizer, vocabularySize } = encoder;
    const lent = encoder.lendWeights();
    const take = (name: string, shape: number[]) => {
      if (name.startsWith('classifier.')) return undefined;
      const weights = lent.take(name, shape);
      if (weights || !encoder.weights.has(name)) return weights;
      throw new Error(`BERTClassifier.from: these options change the shape of "${name}". Keep the encoder's sizes.`);
    };
    return new BERTClassifier({ ...config, tokenizer, vocabularySize, ...head }, { ...lent, take });
  }

  fit(examples: readonly LabelledInput[], options: ClassifierFitOptions = {}): Promise<FitReport> {
    return this.runFit(plan, options, ({ validation, tokenDropout, seed }) => {
      const all = this.prepare(examples);
      const shuffled = Array.from(new Random(deriveSeed(seed, 'validation')).permutation(all.length), (i) => all[i]);
      const cut = Math.floor(validation * all.length);
      return labelObjective(this.network, shuffled.slice(cut), shuffled.slice(0, cut), tokenDropout);
    });
  }

  async evaluate(examples: readonly LabelledInput[]): Promise<LabelMetrics> {
    return labelMetrics(this.network, this.prepare(examples));
  }

  async classify(text: ClassifierInput): Promise<Classification> {
    return (await this.classifyBatch([text]))[0];
  }

  async classifyBatch(texts: readonly ClassifierInput[], options: BatchOptions = {}): Promise<Classification[]> {
    this.requireLabels();
    const all = await this.outputs(
      texts,
      parseOptions('BERTClassifier.classifyBatch', batchEntries, options),
      tf.softmax,
    );
    return all.map((probabilities) => ({
      label: this.labels[probabilities.indexOf(Math.max(...probabilities))],
      probabilities,
    }));
  }

  /** A reranker's score for each pair of texts. Higher is more relevant. */
  async score(pairs: readonly ClassifierInput[], options: BatchOptions = {}): Promise<number[]> {
    if (!this.scoring)
      throw new Error(`This BERTClassifier has ${this.labels.length} labels and no single score. Use classifyBatch.`);
    const settings = parseOptions('BERTClassifier.score', batchEntries, options);
    return (await this.outputs(pairs, settings, this.scoring === 'sigmoid' ? tf.sigmoid : tf.clone)).flat();
  }

  /** The documents by their score for the query, best first: all, or the first `k`. */
  async rerank(
    query: string,
    documents: readonly string[],
    options: BatchOptions & { k?: number } = {},
  ): Promise<{ index: number; score: number; text: string }[]> {
    const { k, ...rest } = parseOptions(
      'BERTClassifier.rerank',
      { ...batchEntries, k: v.optional(integer()) },
      options,
    );
    if (typeof query !== 'string' || !Array.isArray(documents))
      throw new Error(
        `rerank needs a text and an array of texts, but got ${describe(query)} and ${describe(documents)}.`,
      );
    const scores = await this.score(
      documents.map((text) => [query, text] as const),
      rest,
    );
    const scored = scores.map((score, index) => ({ index, score, text: documents[index] }));
    return scored.sort((a, b) => b.score - a.score).slice(0, k);
  }

  /** @internal */
  protected ownOptions() {
    return {
      vocabularySize: this.vocabularySize,
      labels: this.labels,
      pooling: this.pooling,
      ...(this.scoring && { score: this.scoring }),
    };
  }

  /** @internal */
  protected override predictsFrom(_token: number, index: number): boolean {
    return index === 0;
  }

  private outputs(inputs: readonly ClassifierInput[], options: BatchOptions, finish: (logits: tf.Tensor) => tf.Tensor) {
    const { length } = this.labels;
    const run = async (batch: Int32Array[]) => {
      const all = await readAndDispose(tf.tidy(() => finish(logitsOf(this.network.predict(batch)))));
      return batch.map((_, row) => [...all.subarray(row * length, (row + 1) * length)]);
    };
    return inBatches(inputs, (input) => this.tokensOf(input), run, options);
  }

  private requireLabels(): void {
    if (this.scoring) {
      throw new Error(
        'This BERTClassifier is a reranker, with one score and no classes. Use score or rerank, or give it classes with BERTClassifier.from.',
      );
    }
  }

  private tokensOf(input: ClassifierInput): Int32Array {
    const ids = isPair(input) ? this.pairTokens(input) : this.encodeUpTo(input, this.config.maxLength);
    if (ids.length > 0) return ids;
    throw new Error("A text is empty. Leave it out, or use a tokenizer made with special: 'masked'.");
  }

  /** Marked as `ClassifierNetwork.predict` expects. */
  private pairTokens(texts: readonly string[]): Int32Array {
    if (texts.length !== 2) throw new Error(`A pair must have two texts, but got ${describe(texts)}.`);
    const { ids, segments } = this.requireTokenizer().encodePair(texts, this.config.maxLength);
    return this.checkKnown(ids).map((id, i) => (segments[i] > 0 ? id + this.vocabularySize : id));
  }

  private prepare(examples: readonly LabelledInput[]): LabelledTokens[] {
    this.requireLabels();
    if (!Array.isArray(examples) || examples.length === 0)
      throw new Error(`Expected an array of { text, label }, but got ${describe(examples)}.`);
    return examples.map(({ text, label: name }, i) => {
      const label = this.labels.indexOf(String(name));
      if (label < 0)
        throw new Error(
          `Example ${i} has the label ${describe(name)}, but the model's labels are ${this.labels.join(', ')}.`,
        );
      return { tokens: this.tokensOf(text), label };
    });
  }
}
