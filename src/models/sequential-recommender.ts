/**
 * SASRec (Kang and McAuley, 2018) and BERT4Rec (Sun et al., 2019): a transformer over a user's items, whose output is
 * scored against the same item embeddings. SASRec reads causally and predicts from its last state; BERT4Rec reads both
 * ways and predicts from a mask token put after the history.
 *
 * Positions count from the oldest item kept, so that a state never changes when the history grows.
 */
import type { EncodedFeatures } from '../data/features/encoded';
import type { Details } from '../data/interactions/details';
import * as tf from '../kernels/tf';
import { Memo } from '../layers/memo';
import type { Parameters } from '../layers/parameters';
import { linear } from '../ops/feed-forward';
import { readAndDispose } from '../ops/read';
import { gatherDot, gatherRows } from '../ops/rows';
import type { TransformerConfig } from './config';
import { EventSignals, type SignalOptions, type Stretch } from './event-signals';
import { FeatureEncoder } from './feature-encoder';
import { type ForwardOptions, lastRows, Transformer } from './transformer';

export class SequentialRecommender {
  readonly body: Transformer;
  /** The token after the items. Only a bidirectional model has it. */
  readonly maskToken: number;
  readonly signals?: EventSignals;
  readonly features?: FeatureEncoder;
  private readonly norms: Memo<{ inverses: tf.Tensor }>;

  constructor(
    parameters: Parameters,
    config: TransformerConfig,
    readonly itemCount: number,
    readonly causal: boolean,
    { features, feedForward, ...signals }: SignalOptions & { features?: EncodedFeatures; feedForward?: boolean } = {},
  ) {
    this.maskToken = itemCount;
    this.norms = parameters.own(new Memo());
    this.body = new Transformer(parameters, config, causal ? itemCount : itemCount + 1, causal, {
      offerTokens: true,
      feedForward,
    });
    if (signals.time || signals.eventTypes?.length)
      this.signals = new EventSignals(parameters.scope('signals'), signals, config.dim, causal, this.maskToken);
    if (features) this.features = new FeatureEncoder(parameters.scope('features'), features, config.dim);
    if (features && this.body.blocks[0].attention.tokenTable)
      throw new Error('"features" cannot be used with lisa attention in the first layer, which quantises the items.');
  }

  /** [items, dim] */
  itemVectors(table = this.body.tokenTable()): tf.Tensor {
    const vectors = this.vectorTable(table);
    return this.causal ? vectors : tf.slice(vectors, 0, this.itemCount);
  }

  /** A table whose first rows are the items' vectors. Unlike `itemVectors` it copies nothing. */
  vectorTable(table = this.body.tokenTable()): tf.Tensor {
    if (this.body.tokens.isDisposed) throw new Error('This model is disposed. Build or load it again.');
    return table?.targets() ?? tf.clone(this.features?.table(this.body.tokens) ?? this.body.tokens);
  }

  /** [rows]: one over the length of each row of `vectorTable`. It is borrowed, and valid until the weights change. */
  inverseNorms(vectors: tf.Tensor): tf.Tensor {
    return this.norms.get([vectors], () => {
      const own = new Int32Array(vectors.shape[0]).map((_, row) => row);
      const squares = gatherDot(vectors, vectors, tf.tensor2d(own, [own.length, 1], 'int32'));
      return { inverses: tf.rsqrt(tf.add(tf.reshape(squares, [-1]), 1e-20)) };
    }).inverses;
  }

  /** What the body needs outside training to read the items' features, and the events' times and types. */
  inputsOf(stretches: readonly Stretch[], baskets = false): ForwardOptions {
    const { features } = this;
    const lookUp = features && ((tokens: tf.Tensor, ids: Int32Array) => gatherRows(features.table(tokens), ids));
    return { lookUp, ...this.signals?.inputs(stretches, baskets) };
  }

  /**
   * An item's score as the next one is its vector's product with the history's state. No history may be empty.
   * @param baskets Whether the model was trained to predict baskets.
   * @returns `states` [histories, dim], and `vectors`, whose first rows are the items'.
   */
  factors(
    histories: readonly Int32Array[],
    details?: readonly Details[],
    baskets = false,
  ): { states: tf.Tensor2D; vectors: tf.Tensor } {
    const { maxLength } = this.body.config;
    const inputs = histories.map((history) =>
      (this.causal ? history : Int32Array.from([...history.subarray(-maxLength), this.maskToken])).subarray(-maxLength),
    );
    return tf.tidy(() => {
      const table = this.body.tokenTable();
      const focus = (history: number, index: number) => index === inputs[history].length - 1;
      const stretches = inputs.map((input, i) => {
        const start = histories[i].length + Number(!this.causal) - input.length;
        return { input, start, details: details?.[i] };
      });
      const encoded = this.body.forward(inputs, { table, focus, ...this.inputsOf(stretches, baskets) });
      return { states: lastRows(encoded), vectors: this.vectorTable(table) };
    });
  }
}

/** [states · count]: the scores of the items from `start` on. */
export function scoreBlock(states: tf.Tensor, vectors: tf.Tensor, start: number, count: number): Promise<Float32Array> {
  const whole = count === vectors.shape[0];
  return readAndDispose(tf.tidy(() => linear(states, whole ? vectors : tf.slice(vectors, start, count))));
}
