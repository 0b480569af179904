/**
 * SASRec (Kang and McAuley, 2018) and BERT4Rec (Sun et al., 2019): a transformer over a user's items, whose output is
 * scored against the same item embeddings. SASRec reads causally and predicts from its last state; BERT4Rec reads both
 * ways and predicts from a mask token put after the history.
 *
 * Positions count from the oldest item kept, so that a state never changes when the history grows.
 */
import * as tf from '../kernels/tf';
import type { Parameters } from '../layers/parameters';
import { linear } from '../ops/feed-forward';
import { readAndDispose } from '../ops/read';
import type { TransformerConfig } from './config';
import { lastRows, Transformer } from './transformer';

export class SequentialRecommender {
  readonly body: Transformer;
  /** The token after the items. Only a bidirectional model has it. */
  readonly maskToken: number;

  constructor(
    parameters: Parameters,
    config: TransformerConfig,
    readonly itemCount: number,
    readonly causal: boolean,
  ) {
    this.maskToken = itemCount;
    this.body = new Transformer(parameters, config, causal ? itemCount : itemCount + 1, causal, { offerTokens: true });
  }

  /** [items, dim] */
  itemVectors(table = this.body.tokenTable()): tf.Tensor {
    const vectors = this.vectorTable(table);
    return this.causal ? vectors : tf.slice(vectors, 0, this.itemCount);
  }

  /** A table whose first rows are the items' vectors. Unlike `itemVectors` it copies nothing. */
  vectorTable(table = this.body.tokenTable()): tf.Tensor {
    if (this.body.tokens.isDisposed) throw new Error('This model is disposed. Build or load it again.');
    return table?.targets() ?? tf.clone(this.body.tokens);
  }

  /**
   * An item's score as the next one is its vector's product with the history's state. No history may be empty.
   * @returns `states` [histories, dim], and `vectors`, whose first rows are the items'.
   */
  factors(histories: readonly Int32Array[]): { states: tf.Tensor2D; vectors: tf.Tensor } {
    const { maxLength } = this.body.config;
    const inputs = histories.map((history) =>
      (this.causal ? history : Int32Array.from([...history.subarray(-maxLength), this.maskToken])).subarray(-maxLength),
    );
    return tf.tidy(() => {
      const table = this.body.tokenTable();
      const focus = (history: number, index: number) => index === inputs[history].length - 1;
      const states = lastRows(this.body.forward(inputs, { table, focus }));
      return { states, vectors: this.vectorTable(table) };
    });
  }
}

/** [states · count]: the scores of the items from `start` on. */
export function scoreBlock(states: tf.Tensor, vectors: tf.Tensor, start: number, count: number): Promise<Float32Array> {
  const whole = count === vectors.shape[0];
  return readAndDispose(tf.tidy(() => linear(states, whole ? vectors : tf.slice(vectors, start, count))));
}
