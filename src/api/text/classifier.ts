import { describe, oneOf, rate } from '../../data/options';
import { deriveSeed, Random } from '../../data/random';
import * as v from '../../data/valibot';
import * as tf from '../../kernels/tf';
import { resolveConfig } from '../../models/config';
import { ClassifierNetwork, logitsOf, type Pooling } from '../../models/language';
import { readAndDispose } from '../../ops/read';
import { type LabelledTokens, type LabelMetrics, labelMetrics, labelObjective } from '../../training/objectives/labels';
import type { FitOptions, FitReport } from '../../training/options';
import type { Weights } from '../model';
import { type BERT, encoderDefaults } from './bert';
import { type TextInput, TextModel, type TextModelOptions, textModelEntries, validationShare } from './text-model';

export interface ClassifierHeadOptions {
  /** The names of the classes. */
  labels: readonly string[];
  /** 'mean' averages all tokens; 'first' is BERT's pooler, a tanh layer on the first token. Default 'mean'. */
  pooling?: Pooling;
}

export interface BERTClassifierOptions extends TextModelOptions, ClassifierHeadOptions {}

export interface LabelledInput {
  text: TextInput;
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
    labels: v.pipe(
      v.array(v.string('a string'), labelList),
      v.check((labels) => labels.length >= 2 && new Set(labels).size === labels.length, labelList),
    ),
    pooling: v.optional(oneOf(['mean', 'first']), 'mean'),
  },
};

const plan = {
  entries: { validation: validationShare(0.1), tokenDropout: v.optional(rate(), 0.2) },
  defaults: { epochs: 8, batchSize: 32, learningRate: 0.0005, warmupSteps: 100, schedule: 'linear', weightDecay: 0.1 },
  nextToken: false,
} as const;

/** A BERT encoder that gives each text one label. It reads the first `maxLength` tokens of a text. */
export class BERTClassifier extends TextModel {
  readonly kind = 'BERTClassifier';
  readonly labels: readonly string[];
  /** @internal */
  readonly network: ClassifierNetwork;
  private readonly pooling: Pooling;

  constructor(options: BERTClassifierOptions);
  /** @internal */
  constructor(options: BERTClassifierOptions, weights?: Weights);
  constructor(options: BERTClassifierOptions, weights?: Weights) {
    const { config, own } = resolveConfig(family, options);
    super(family.name, config, own, weights);
    this.labels = own.labels;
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
    return new BERTClassifier({ ...config, tokenizer, vocabularySize, ...head }, { take });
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

  async classify(text: TextInput): Promise<Classification> {
    return (await this.classifyBatch([text]))[0];
  }

  async classifyBatch(texts: readonly TextInput[]): Promise<Classification[]> {
    if (!Array.isArray(texts)) throw new Error(`Expected an array of texts, but got ${describe(texts)}.`);
    const { length } = this.labels;
    const results: Classification[] = [];
    for (let start = 0; start < texts.length; start += 64) {
      const inputs = texts.slice(start, start + 64).map((text) => this.tokensOf(text));
      const all = await readAndDispose(tf.tidy(() => tf.softmax(logitsOf(this.network.predict(inputs)))));
      for (let row = 0; row < inputs.length; row++) {
        const probabilities = [...all.subarray(row * length, (row + 1) * length)];
        results.push({ label: this.labels[probabilities.indexOf(Math.max(...probabilities))], probabilities });
      }
    }
    return results;
  }

  /** @internal */
  protected ownOptions() {
    return { vocabularySize: this.vocabularySize, labels: this.labels, pooling: this.pooling };
  }

  /** @internal */
  protected override predictsFrom(_token: number, index: number): boolean {
    return index === 0;
  }

  private tokensOf(text: TextInput): Int32Array {
    const ids = this.encode(text);
    if (ids.length === 0)
      throw new Error("A text is empty. Leave it out, or use a tokenizer made with special: 'masked'.");
    const { maxLength } = this.config;
    if (ids.length <= maxLength) return ids;
    const after = typeof text === 'string' ? this.frame()[1] : [];
    return Int32Array.from([...ids.subarray(0, maxLength - after.length), ...after]);
  }

  private prepare(examples: readonly LabelledInput[]): LabelledTokens[] {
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
