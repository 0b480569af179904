/** The language networks: a transformer body under a head. */
import * as tf from '../kernels/tf';
import type { Parameters } from '../layers/parameters';
import { Linear, Norm, ungated } from '../layers/parts';
import type { SourceStates } from '../layers/pass';
import { activate, dropout, linear } from '../ops/feed-forward';
import { gatherRows, scatterRows } from '../ops/rows';
import type { TransformerConfig } from './config';
import type { Inserts } from './inserts';
import { type Encoded, type ForwardOptions, type Tokens, Transformer } from './transformer';

/** A last linear layer that is not yet applied, so that a loss can avoid building all its logits. */
export interface Prediction {
  x: tf.Tensor2D;
  weight: tf.Tensor;
  bias?: tf.Tensor;
}

export const logitsOf = ({ x, weight, bias }: Prediction): tf.Tensor2D => linear(x, weight, bias);

export interface TokenNetwork {
  readonly body: Transformer;
  /** Whether generation sets `Pass.sparsePrefill`. */
  readonly sparsePrefill?: boolean;
  /** The precision in which a decoder keeps keys and values. Default 32. */
  readonly cacheBits?: 16 | 32;
  /** From hidden states [rows, dim] to a distribution over the vocabulary. */
  predict(hidden: tf.Tensor2D): Prediction;
  /** Present if `body` is a decoder: the encoder's states, which it needs as its `source`. */
  encode?(sources: readonly Tokens[], options?: ForwardOptions): SourceStates;
}

/** A view of a network that also reads the ids of these inserts. */
export function withInserts(network: TokenNetwork, inserts?: Inserts): TokenNetwork {
  return inserts ? Object.assign(Object.create(network), { body: network.body.withInserts(inserts) }) : network;
}

export interface VocabularyConfig {
  vocabularySize: number;
  tieEmbeddings: boolean;
}

export function outputWeight(
  parameters: Parameters,
  body: Transformer,
  { vocabularySize, tieEmbeddings }: VocabularyConfig,
) {
  return tieEmbeddings
    ? body.tokens
    : parameters.add('output.weight', [vocabularySize, body.config.dim], { std: 0.02 });
}

/** Predicts each next token, as GPT-2 and Llama do. */
export class CausalNetwork implements TokenNetwork {
  readonly body: Transformer;
  sparsePrefill = false;
  private readonly weight: tf.Variable;

  constructor(parameters: Parameters, config: TransformerConfig, vocabulary: VocabularyConfig) {
    this.body = new Transformer(parameters, config, vocabulary.vocabularySize, true);
    this.weight = outputWeight(parameters, this.body, vocabulary);
  }

  predict(hidden: tf.Tensor2D): Prediction {
    return { x: hidden, weight: this.weight };
  }
}

/** Predicts masked tokens from both sides (Devlin et al., 2019). */
export class MaskedNetwork implements TokenNetwork {
  readonly body: Transformer;
  private readonly transform: Linear;
  private readonly norm: Norm;
  private readonly weight: tf.Variable;
  private readonly bias: tf.Variable;

  constructor(parameters: Parameters, config: TransformerConfig, vocabulary: VocabularyConfig) {
    this.body = new Transformer(parameters, config, vocabulary.vocabularySize, false);
    this.transform = new Linear(parameters.scope('output.transform'), config.dim, config.dim);
    this.norm = new Norm(parameters.scope('output.norm'), config);
    this.weight = outputWeight(parameters, this.body, vocabulary);
    this.bias = parameters.add('output.bias', [vocabulary.vocabularySize], { fill: 0 });
  }

  predict(hidden: tf.Tensor2D): Prediction {
    const { activation } = this.body.config;
    const x = activate(this.transform.forward(hidden), ungated(activation));
    return { x: this.norm.forward(x), weight: this.weight, bias: this.bias };
  }
}

/** `mean` averages the tokens; `first` is BERT's pooler, a tanh layer on the first token, and DistilBERT's has ReLU. */
export type Pooling = 'mean' | 'first' | 'first-relu';

/** [sequences, dim]. No sequence may be empty. */
export function meanRows({ hidden, offsets }: Encoded): tf.Tensor2D {
  const lengths = offsets.subarray(1).map((end, i) => end - offsets[i]);
  const owners = new Int32Array(hidden.shape[0]);
  for (let i = 0; i < lengths.length; i++) owners.fill(i, offsets[i], offsets[i + 1]);
  return tf.div(
    scatterRows(hidden, tf.tensor1d(owners, 'int32'), lengths.length),
    tf.tensor2d(Float32Array.from(lengths), [lengths.length, 1]),
  );
}

/** Gives a whole sequence one label. */
export class ClassifierNetwork {
  readonly body: Transformer;
  private readonly pooler?: Linear;
  private readonly squash: typeof tf.tanh;
  private readonly classifier: Linear;

  constructor(
    parameters: Parameters,
    config: TransformerConfig,
    own: { vocabularySize: number; classes: number; pooling: Pooling },
  ) {
    this.body = new Transformer(parameters, config, own.vocabularySize, false);
    if (own.pooling !== 'mean') this.pooler = new Linear(parameters.scope('pooler'), config.dim, config.dim);
    this.squash = own.pooling === 'first' ? tf.tanh : tf.relu;
    this.classifier = new Linear(parameters.scope('classifier'), config.dim, own.classes, { std: 0.02 });
  }

  /**
   * @param sequences A token in the second text of a pair has `vocabularySize` added to its id, so that whatever drops
   * tokens or shares out a batch keeps the mark.
   */
  predict(sequences: readonly Tokens[], options: ForwardOptions = {}): Prediction {
    const { vocabularySize: size } = this.body;
    const marks = sequences.flatMap((tokens) => Array.from(tokens, (id) => Number(id >= size)));
    const encoded = this.body.forward(
      sequences.map((tokens) => Array.from(tokens, (id) => (id >= size ? id - size : id))),
      {
        ...options,
        segments: marks.includes(1) ? Int32Array.from(marks) : undefined,
        focus: (_, index) => index === 0,
      },
    );
    const pooled = this.pooler
      ? this.squash(this.pooler.forward(gatherRows(encoded.hidden, encoded.offsets.slice(0, -1))))
      : meanRows(encoded);
    const { weight, bias } = this.classifier;
    return { x: dropout(pooled, this.body.config.dropout, options.random), weight, bias };
  }
}
