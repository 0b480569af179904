/** SADA at inference: a stream with a bounded cache, and reading on from a memory that was absorbed once. */

import { withoutGradient } from '../kernels/autodiff';
import * as tf from '../kernels/tf';
import type { Adapters } from '../layers/sada/adapters';
import { ByLayer, chain, featureHooks, withLayers } from '../layers/sada/features';
import { logitsOf, type TokenNetwork } from '../models/language';
import { offsetsOf } from '../models/sada';
import { type Encoded, lastRows } from '../models/transformer';
import { readAndDispose } from '../ops/read';
import { gatherRows } from '../ops/rows';
import { type Example, scoreRows } from '../training/objectives/tokens';
import { breathe } from '../training/trainer';
import { DecodingCache } from './cache';
import { Decoder } from './decoder';
import type { ContextPolicy } from './policy';

type Piece = Int32Array | readonly number[];

/** An adapted model part-way through a batch of sequences. */
export interface Reading {
  /** The size of all that it keeps between calls. */
  readonly bytes: number;
  /** Takes any number of further tokens for each sequence, at least one in all. Callers run it inside `tf.tidy`. */
  read(tokens: readonly Piece[]): Encoded;
  dispose(): void;
}

/** Slides a window over each sequence, and absorbs what leaves it. */
export class Stream implements Reading {
  /** [batch, queries, width], from the first eviction on */
  readonly memory = new ByLayer();
  private readonly decoder: Decoder;
  private readonly capacity: number;
  /** The features of the tokens in the windows, as the passes gave them. */
  private waiting: ByLayer[] = [];
  private waitingRows = 0;
  /** For each sequence, the rows of its window's tokens among those features. */
  private windows: number[][];

  constructor(
    network: TokenNetwork,
    private readonly adapters: Adapters,
    batch: number,
  ) {
    const { window, stride } = adapters.config;
    // A pass pads all sequences to its longest, so one whose window is nearly full needs room for another's stride.
    this.capacity = batch > 1 ? window + stride : window;
    this.decoder = new Decoder(network, new Array(batch).fill(0), new DecodingCache(this.capacity));
    this.windows = Array.from({ length: batch }, () => []);
  }

  get bytes(): number {
    return [this.decoder.cache, this.memory, ...this.waiting].reduce((sum, { bytes }) => sum + bytes, 0);
  }

  /** @param features Receives each layer's features of these tokens. */
  read(tokens: readonly Piece[], features?: ByLayer): Encoded {
    const { window, stride, layers } = this.adapters.config;
    const offsets = offsetsOf(tokens);
    const done = tokens.map(() => 0);
    const order = new Int32Array(offsets[tokens.length]);
    const passes: tf.Tensor[][] = [];
    for (let row = 0; row < order.length; ) {
      this.evict(tokens.map(({ length }, i) => (done[i] < length && this.windows[i].length === window ? stride : 0)));
      const pieces = tokens.map((all, i) => all.slice(done[i], done[i] + stride - (this.windows[i].length % stride)));
      for (const [i, { length }] of pieces.entries())
        for (let j = 0; j < length; j++) order[offsets[i] + done[i]++] = row++;
      const { hidden, made } = this.advance(pieces);
      passes.push([hidden, ...(features ? layers.map((layer) => tf.clone(made.of(layer))) : [])]);
    }
    const joined = (part: number) => gatherRows(tf.concat(passes.map((pass) => pass[part])), order);
    for (const [i, layer] of layers.entries()) features?.hold(layer, joined(i + 1));
    return { hidden: joined(0), offsets };
  }

  dispose(): void {
    for (const part of [this.decoder, this.memory, ...this.waiting]) part.dispose();
  }

  /** One pass, in which no sequence crosses the end of a stride. */
  private advance(pieces: readonly Piece[]): { hidden: tf.Tensor2D; made: ByLayer } {
    const lengths = pieces.map(({ length }) => length);
    for (const slots of this.decoder.cache.slots.values())
      if (slots.used + Math.max(...lengths) > this.capacity) slots.gather((i, head) => slots.occupied(i, head));
    const made = new ByLayer();
    this.waiting.push(made);
    for (const [i, length] of lengths.entries())
      for (let j = 0; j < length; j++) this.windows[i].push(this.waitingRows++);
    const updates = this.adapters.hooks(lengths, (layer) => this.memory.get(layer));
    const hooks = chain(featureHooks(this.adapters.config, made), updates);
    return { hidden: tf.tidy(() => this.decoder.forward(pieces, { hooks }).hidden), made };
  }

  /** Moves the oldest counts[i] tokens of sequence i from its window into its memory. */
  private evict(counts: readonly number[]): void {
    if (!counts.some(Boolean)) return;
    const { decoder, adapters, memory, windows } = this;
    const leaving = Int32Array.from(windows.flatMap((rows, i) => rows.slice(0, counts[i])));
    const staying = Int32Array.from(windows.flatMap((rows, i) => rows.slice(counts[i])));
    const kept = new ByLayer();
    for (const layer of adapters.config.layers) {
      tf.tidy(() => {
        const features = tf.concat(this.waiting.map((made) => made.of(layer)));
        memory.hold(layer, adapters.absorb(layer, gatherRows(features, leaving), counts, memory.get(layer)).last());
        if (staying.length > 0) kept.hold(layer, gatherRows(features, staying));
      });
    }
    for (const made of this.waiting) made.dispose();
    this.waiting = staying.length > 0 ? [kept] : [];
    this.waitingRows = 0;
    this.windows = windows.map((rows, i) => rows.slice(counts[i]).map(() => this.waitingRows++));

    const { body } = decoder.network;
    const oldest = decoder.lengths.map((length, i) => length - this.windows[i].length);
    for (const [layer, slots] of decoder.cache.slots) {
      const frequencies = body.frequenciesOf(layer);
      slots.gather((i, head) =>
        slots.occupied(i, head).filter((slot) => slots.positions[slots.index(i, head, slot)] >= oldest[i]),
      );
      // Only distances matter to rotary positions, and float32 angles would grow coarse in a long stream.
      if (frequencies) slots.shift((position, i) => position - oldest[i], frequencies);
    }
    if (body.frequencies) decoder.lengths = this.windows.map(({ length }) => length);
  }
}

/** Reads on from a context of `start` tokens that `memory` [1, queries, width] stands for. Nothing more is evicted. */
export function recall(
  network: TokenNetwork,
  adapters: Adapters,
  batch: number,
  { memory, start }: { memory: ByLayer; start: number },
): Reading {
  const decoder = new Decoder(network, new Array(batch).fill(start));
  return {
    get bytes() {
      return decoder.cache.bytes + memory.bytes;
    },
    read(tokens) {
      // The sequences share the memory, so to the update their rows are one example.
      const rows = tokens.reduce((sum, { length }) => sum + length, 0);
      return decoder.forward(tokens, { hooks: adapters.hooks([rows], (layer) => memory.of(layer)) });
    },
    dispose: () => decoder.dispose(),
  };
}

/** Lends `use` the features that a stream makes of whole sequences. */
export function withStreamedFeatures<T>(
  network: TokenNetwork,
  adapters: Adapters,
  sequences: readonly Piece[],
  use: (features: ByLayer) => T,
): T {
  return withLayers((features) => {
    const stream = new Stream(network, adapters, sequences.length);
    try {
      withoutGradient(() => tf.tidy(() => void stream.read(sequences, features)));
    } finally {
      stream.dispose();
    }
    return use(features);
  });
}

/** A long input is read this many tokens at a time, so that its activations are never all held. */
const pieceLength = 256;

/** Generation through a reading. `open` is given the batch size, and the most tokens that a sequence will read. */
export function readingPolicy(open: (batch: number, longest: number) => Reading): ContextPolicy {
  return {
    open(network, prompts, maxTokens) {
      const reading = open(prompts.length, Math.max(0, ...prompts.map(({ length }) => length)) + maxTokens - 1);
      return {
        async read(tokens) {
          // Pieces are counted from the end, so that the last holds every sequence's last token.
          const piece = (back: number) =>
            tokens.map((all) => all.slice(-(back + 1) * pieceLength, Math.max(0, all.length - back * pieceLength)));
          const longest = Math.max(...tokens.map(({ length }) => length));
          for (let back = Math.ceil(longest / pieceLength) - 1; back > 0; back--) {
            tf.tidy(() => void reading.read(piece(back)));
            await breathe();
          }
          return readAndDispose(tf.tidy(() => logitsOf(network.predict(lastRows(reading.read(piece(0)))))));
        },
        dispose: () => reading.dispose(),
      };
    },
  };
}

/** The summed loss of the examples' targets, and the most that `reading` held between pieces. It is disposed. */
export async function scoreReading(network: TokenNetwork, reading: Reading, examples: readonly Example[]) {
  const total = { loss: 0, correct: 0, count: 0, bytes: 0 };
  try {
    for (let start = 0; examples.some(({ input }) => start < input.length); start += pieceLength) {
      const cut = (all: Int32Array) => all.subarray(start, start + pieceLength);
      const targets = Int32Array.from(examples.flatMap((example) => [...cut(example.targets)]));
      const rows = Int32Array.from(targets.keys()).filter((row) => targets[row] >= 0);
      const read = () => reading.read(examples.map(({ input }) => cut(input))).hidden;
      if (rows.length === 0) tf.tidy(() => void read());
      else {
        const scored = targets.filter((target) => target >= 0);
        const { loss, correct } = await scoreRows(() => network.predict(gatherRows(read(), rows)), scored);
        total.loss += loss;
        total.correct += correct;
        total.count += rows.length;
      }
      total.bytes = Math.max(total.bytes, reading.bytes);
      await breathe();
    }
    return total;
  } finally {
    reading.dispose();
  }
}
