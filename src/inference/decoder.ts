import * as tf from '../kernels/tf';
import { attentionTypes } from '../layers/attention/registry';
import { inChunks } from '../layers/chunked';
import type { TransformerConfig } from '../models/config';
import { logitsOf, type TokenNetwork } from '../models/language';
import { type Encoded, type ForwardOptions, lastRows, type Tokens } from '../models/transformer';
import { readAndDispose } from '../ops/read';
import { gatherRows } from '../ops/rows';
import { DecodingCache } from './cache';
import type { Pace } from './pace';

export type FeedOptions = Pick<ForwardOptions, 'hooks' | 'layers' | 'source' | 'sparsePrefill' | 'window'>;

/** A block's multiply-adds for one chunk: 0.1 to 0.3 s on two cores. Smaller chunks make the whole read slower. Tests shrink it. */
export const betweenRests = { work: 1.4e10 };

/** A feed-forward network over a whole long prompt would push its own activations out of the processor's cache. */
const rowsInCache = 1024;

/** Whoever has halved the cache wants to save memory, and a longer chunk's activations would take as much as that saves. */
const frugalChunk = 512;

/** A block's multiply-adds for one token that sees this many keys. */
const workOf = ({ dim, ffnDim, heads, headDim }: TransformerConfig, keys: number) =>
  dim * (3 * ffnDim + 4 * heads * headDim) + 2 * keys * heads * headDim;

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
    cache.inHalves = network.cacheBits === 16;
    const uncached = network.body.config.attention.find(({ type }) => !attentionTypes[type].cache);
    if (uncached)
      throw new Error(`${uncached.type} attention cannot decode token by token. Swap it with withAttention.`);
  }

  /** Reads tokens into the cache. With `layers`, only that many blocks run. */
  feed(tokens: readonly Tokens[], options: FeedOptions = {}): void {
    tf.tidy(() => void this.forward(tokens, options));
  }

  /** Feeds, and gives the logits after each sequence's last token, [batch · vocabulary]. */
  async next(tokens: readonly Tokens[], options: FeedOptions = {}, pace?: Pace): Promise<Float32Array> {
    const logitsAfter = (states: () => tf.Tensor2D) =>
      readAndDispose(tf.tidy(() => logitsOf(this.network.predict(states()))));
    if (!pace || !this.isLong(tokens)) return logitsAfter(() => lastRows(this.forward(tokens, options)));
    const states = await this.read(tokens, options, pace);
    return logitsAfter(() => states).finally(() => states.dispose());
  }

  /**
   * `feed` with rests, giving the state of each sequence's last token, [batch, dim], which the caller disposes. Dense
   * attention takes the tokens in chunks. Other types may treat a prompt as a whole, so they rest only between blocks.
   */
  async read(tokens: readonly Tokens[], options: FeedOptions, pace: Pace): Promise<tf.Tensor2D> {
    const { config } = this.network.body;
    const count = (some: readonly Tokens[]) => some.reduce((sum, { length }) => sum + length, 0);
    const longest = tokens.reduce((most, { length }) => Math.max(most, length), 0);
    const work = tokens.length * workOf(config, Math.max(...this.lengths) + longest);
    const isDense = config.attention.every(({ type }) => type === 'dense');
    const most = this.cache.inHalves ? frugalChunk : Infinity;
    const size = isDense ? Math.min(most, 64 * Math.max(1, Math.floor(betweenRests.work / work / 64))) : longest;
    // Chunks count back from each sequence's end, so that the final one has every last token.
    for (let left = Math.floor((longest - 1) / size) * size, done = 0; ; left -= size) {
      const chunk = tokens.map((all) => Array.prototype.slice.call(all, -left - size, Math.max(0, all.length - left)));
      const states = await this.readChunk(chunk, options, pace.part(done, done + count(chunk), count(tokens)));
      if (left <= 0) return states;
      states.dispose();
      done += count(chunk);
    }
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
    const { lengths } = this;
    if (tokens.length !== lengths.length)
      throw new Error(`The decoder has ${lengths.length} sequences, but got tokens for ${tokens.length}.`);
    const encoded = this.network.body.forward(tokens, this.settings(options));
    this.lengths = lengths.map((length, i) => length + tokens[i].length);
    return encoded;
  }

  private isLong(tokens: readonly Tokens[]): boolean {
    const { config } = this.network.body;
    const work = tokens.reduce((sum, { length }, i) => sum + length * workOf(config, this.lengths[i] + length), 0);
    return tokens.some(({ length }) => length > 1) && config.layers * work > betweenRests.work;
  }

  private async readChunk(tokens: readonly Tokens[], options: FeedOptions, pace: Pace): Promise<tf.Tensor2D> {
    const { body } = this.network;
    const blocks = body.blocks.slice(0, options.layers);
    // Two residual streams do not pass from block to block as one tensor.
    if (body.config.reversible) {
      await pace.rest(0, 1);
      return tf.tidy(() => lastRows(this.forward(tokens, options)));
    }
    const settings = this.settings(options);
    const seesAllRows = options.source || options.hooks?.tap || options.hooks?.linear;
    let { hidden, offsets } = tf.tidy(() => ({ ...this.forward(tokens, { ...options, layers: 0 }) }));
    try {
      for (let step = 0; step < 2 * blocks.length; step++) {
        const [input, block] = [hidden, blocks[step >> 1]];
        hidden = tf.tidy(() => {
          const { pass } = body.begin(tokens, { ...settings, layers: 0 });
          if (step % 2 === 0) return block.firstHalf(input, pass);
          return inChunks((rows) => block.secondHalf(rows, pass), input, seesAllRows ? Infinity : rowsInCache);
        });
        input.dispose();
        await pace.rest(step + 1, 2 * blocks.length);
      }
      const norm = options.layers === undefined ? body.finalNorm : undefined;
      return tf.tidy(() => lastRows({ hidden: norm?.forward(hidden) ?? hidden, offsets }));
    } finally {
      hidden.dispose();
    }
  }

  private settings(options: FeedOptions): ForwardOptions {
    const { lengths, cache } = this;
    return { ...options, cache, positionOf: (sequence, index) => lengths[sequence] + index };
  }
}
