import * as tf from '../kernels/tf';
import { attentionTypes } from '../layers/attention/registry';
import { logitsOf, type TokenNetwork } from '../models/language';
import { type Encoded, type ForwardOptions, lastRows, type Tokens } from '../models/transformer';
import { readAndDispose } from '../ops/read';
import { gatherRows } from '../ops/rows';
import { DecodingCache } from './cache';

export type FeedOptions = Pick<ForwardOptions, 'hooks' | 'layers' | 'source' | 'window'>;

/**
 * A causal model part-way through a batch of sequences. Each call takes the next tokens of every sequence: any number
 * of them, none included. Context policies are written in terms of this and its cache.
 */
export class Decoder {
  constructor(
    readonly network: TokenNetwork,
    /** The position of each sequence's next token. A policy may move it. */
    public lengths: number[],
    readonly cache = new DecodingCache(),
  ) {
    const uncached = network.body.config.attention.find(({ type }) => !attentionTypes[type].cache);
    if (uncached)
      throw new Error(`${uncached.type} attention cannot decode token by token. Swap it with withAttention.`);
  }

  /** Reads tokens into the cache. With `layers`, only that many blocks run. */
  feed(tokens: readonly Tokens[], options: FeedOptions = {}): void {
    tf.tidy(() => void this.forward(tokens, options));
  }

  /** Feeds, and gives the logits after each sequence's last token, [batch · vocabulary]. */
  next(tokens: readonly Tokens[], options: FeedOptions = {}): Promise<Float32Array> {
    return readAndDispose(tf.tidy(() => logitsOf(this.network.predict(lastRows(this.forward(tokens, options))))));
  }

  /** Feeds, and gives the logits after every token, [tokens · vocabulary], one sequence after another. */
  each(tokens: readonly Tokens[], options: FeedOptions = {}): Promise<Float32Array> {
    return readAndDispose(tf.tidy(() => logitsOf(this.network.predict(this.forward(tokens, options).hidden))));
  }

  /** `each`, for only the last counts[i] tokens of sequence i. */
  last(tokens: readonly Tokens[], counts: readonly number[], options: FeedOptions = {}): Promise<Float32Array> {
    return readAndDispose(
      tf.tidy(() => {
        const { hidden, offsets } = this.forward(tokens, options);
        const rows = counts.flatMap((count, i) => Array.from({ length: count }, (_, j) => offsets[i + 1] - count + j));
        return logitsOf(this.network.predict(gatherRows(hidden, Int32Array.from(rows))));
      }),
    );
  }

  /** Goes back to where sequence i had lengths[i] tokens. */
  truncate(lengths: readonly number[]): void {
    if (lengths.length !== this.lengths.length)
      throw new Error(`The decoder has ${this.lengths.length} sequences, but got lengths for ${lengths.length}.`);
    this.cache.truncate(lengths);
    this.lengths = this.lengths.map((length, i) => Math.min(length, lengths[i]));
  }

  /** An independent decoder on the given sequences, which may repeat. */
  fork(sequences: readonly number[] = [...this.lengths.keys()]): Decoder {
    const unknown = sequences.find((i) => this.lengths[i] === undefined);
    if (unknown !== undefined)
      throw new Error(`The decoder has the sequences 0 to ${this.lengths.length - 1}, so it cannot fork ${unknown}.`);
    return new Decoder(
      this.network,
      sequences.map((i) => this.lengths[i]),
      this.cache.fork(sequences),
    );
  }

  dispose(): void {
    this.cache.dispose();
  }

  /** Feeds, and gives every token's hidden state. Callers run it inside `tf.tidy`. */
  forward(tokens: readonly Tokens[], options: FeedOptions = {}): Encoded {
    const { lengths, cache } = this;
    if (tokens.length !== lengths.length)
      throw new Error(`The decoder has ${lengths.length} sequences, but got tokens for ${tokens.length}.`);
    const encoded = this.network.body.forward(tokens, {
      ...options,
      cache,
      positionOf: (sequence, index) => lengths[sequence] + index,
    });
    this.lengths = lengths.map((length, i) => length + tokens[i].length);
    return encoded;
  }
}
