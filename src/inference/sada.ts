/** SADA at inference: a stream with a bounded cache, and reading on from a memory that was absorbed once. */

import { withoutGradient } from '../kernels/autodiff';
import * as tf from '../kernels/tf';
import type { Adapters } from '../layers/sada/adapters';
import { ByLayer, chain, featureHooks, withLayers } from '../layers/sada/features';
import { RunningMemory } from '../layers/sada/running';
import { viewFrom } from '../layers/sada/window';
import { logitsOf, type TokenNetwork } from '../models/language';
import { adaptedPass, offsetsOf } from '../models/sada';
import type { Encoded } from '../models/transformer';
import { readAndDispose } from '../ops/read';
import { gatherRows } from '../ops/rows';
import { type Example, scoreRows } from '../training/objectives/tokens';
import { DecodingCache } from './cache';
import { Decoder } from './decoder';
import type { Pace } from './pace';
import type { ContextPolicy } from './policy';

type Piece = Int32Array | readonly number[];

/** An adapted model part-way through a batch of sequences. */
export interface Reading {
  /** The size of all that it keeps between calls. */
  readonly bytes: number;
  /** How many tokens of each sequence a long text gives it between two rests. */
  readonly piece: number;
  /** Takes any number of further tokens for each sequence, at least one in all. Callers run it inside `tf.tidy`. */
  read(tokens: readonly Piece[]): Encoded;
  dispose(): void;
}

/** Slides a window over each sequence, and absorbs what leaves it. */
export class Stream implements Reading {
  readonly piece: number;
  private readonly memory: RunningMemory;
  private readonly cache: DecodingCache;
  private readonly capacity: number;
  /** No pass crosses a multiple of this, so none crosses the end of a stride or of a chunk. */
  private readonly step: number;
  /** The tokens that each sequence has read. */
  private lengths: number[];
  /** What is taken from each sequence's positions, sinks aside. Float32 angles would grow coarse in a long stream. */
  private origins: number[];

  constructor(
    private readonly network: TokenNetwork,
    private readonly adapters: Adapters,
    batch: number,
  ) {
    const { window, sinks, stride, chunkSize } = adapters.config;
    this.step = Math.min(stride, chunkSize);
    this.piece = this.step * Math.ceil(16 / this.step);
    // A pass pads all sequences to its longest, so one whose window is nearly full needs room for another's step.
    this.capacity = sinks + window + (batch > 1 ? this.step : 0);
    this.cache = new DecodingCache(this.capacity);
    this.memory = new RunningMemory(adapters, batch);
    this.lengths = new Array(batch).fill(0);
    this.origins = new Array(batch).fill(0);
  }

  get bytes(): number {
    return this.cache.bytes + this.memory.bytes;
  }

  /** @param features Receives each layer's features of these tokens. */
  read(tokens: readonly Piece[], features?: ByLayer): Encoded {
    const { layers } = this.adapters.config;
    const offsets = offsetsOf(tokens);
    const done = tokens.map(() => 0);
    const order = new Int32Array(offsets[tokens.length]);
    const passes: tf.Tensor[][] = [];
    for (let row = 0; row < order.length; ) {
      const pieces = tokens.map((all, i) => all.slice(done[i], done[i] + this.step - (this.lengths[i] % this.step)));
      for (const [i, { length }] of pieces.entries())
        for (let j = 0; j < length; j++) order[offsets[i] + done[i]++] = row++;
      const pass = (made: ByLayer) => [
        this.advance(pieces, made),
        ...(features ? layers.map((layer) => tf.clone(made.of(layer))) : []),
      ];
      passes.push(withLayers((made) => tf.tidy(() => pass(made))));
    }
    const joined = (part: number) => gatherRows(tf.concat(passes.map((pass) => pass[part])), order);
    for (const [i, layer] of layers.entries()) features?.hold(layer, joined(i + 1));
    return { hidden: joined(0), offsets };
  }

  dispose(): void {
    this.cache.dispose();
    this.memory.dispose();
  }

  /** One pass, whose features go into `made` and from there into the memory. */
  private advance(pieces: readonly Piece[], made: ByLayer): tf.Tensor2D {
    const { adapters, memory, cache, lengths } = this;
    const { config } = adapters;
    const sizes = pieces.map(({ length }) => length);
    this.evict(sizes);
    const chunks = lengths.map((length) => viewFrom(length, config).chunks);
    const updates = adapters.hooks(sizes, (layer) => memory.after(layer, chunks));
    const hidden = adaptedPass(this.network.body, config, pieces, {
      cache,
      positionOf: (i, index) => lengths[i] - this.origins[i] + index,
      hooks: chain(featureHooks(config, made), updates),
    });
    this.lengths = lengths.map((length, i) => length + sizes[i]);
    memory.add(
      made,
      sizes,
      this.lengths.map((length) => viewFrom(length, config).chunks),
    );
    return hidden;
  }

  /** Makes room for sizes[i] more tokens of sequence i, dropping those that they do not see. */
  private evict(sizes: readonly number[]): void {
    const { config } = this.adapters;
    const { body } = this.network;
    const views = this.lengths.map((length) => viewFrom(length, config));
    const leaves = views.some(({ gone }, i) => gone > 0 && sizes[i] > 0 && this.lengths[i] % config.stride === 0);
    const before = this.origins;
    if (leaves && body.frequencies) this.origins = views.map(({ origin }) => origin);
    const moves = this.origins.map((origin, i) => origin - before[i]);
    for (const [layer, slots] of this.cache.slots) {
      if (!leaves && slots.used + Math.max(...sizes) <= this.capacity) continue;
      const stays = (position: number, i: number) => position < config.sinks || position >= views[i].gone - before[i];
      slots.gather((i, head) =>
        slots.occupied(i, head).filter((slot) => stays(slots.positions[slots.index(i, head, slot)], i)),
      );
      if (moves.some(Boolean))
        slots.shift(
          (position, i) => (position < config.sinks ? position : position - moves[i]),
          body.frequenciesOf(layer),
        );
    }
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
    piece: 64,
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

/** A context is absorbed about this many tokens at a time. */
const absorbedAtOnce = 64;

/** Puts into `memories` what each layer makes of a context that the frozen model reads, in pieces with rests. */
export async function absorbInPieces(
  network: TokenNetwork,
  adapters: Adapters,
  tokens: Int32Array,
  { memories, pace }: { memories: ByLayer; pace: Pace },
): Promise<void> {
  const { config } = adapters;
  const piece = config.chunkSize * Math.ceil(absorbedAtOnce / config.chunkSize);
  const decoder = new Decoder(network, [0], new DecodingCache(tokens.length));
  const features = new ByLayer();
  const options = { hooks: featureHooks(config, features), layers: Math.max(...config.layers) + 1 };
  try {
    for (let start = 0; start < tokens.length; start += piece) {
      const some = tokens.subarray(start, start + piece);
      decoder.feed([some], options);
      for (const [layer, own] of features)
        tf.tidy(() => memories.hold(layer, adapters.absorb(layer, own, [some.length], memories.get(layer)).last()));
      await pace.rest(start + some.length, tokens.length);
    }
  } finally {
    features.dispose();
    decoder.dispose();
  }
}

/** Generation through a reading. `open` is given the batch size, and the most tokens that a sequence will read. */
export function readingPolicy(open: (batch: number, longest: number) => Reading): ContextPolicy {
  return {
    open(network, prompts, maxTokens) {
      const reading = open(prompts.length, Math.max(0, ...prompts.map(({ length }) => length)) + maxTokens - 1);
      return {
        async read(tokens, pace) {
          const { piece } = reading;
          const total = tokens.reduce((sum, { length }) => sum + length, 0);
          // A row for each sequence, which is zero until the piece with its last token.
          let states: tf.Tensor2D | undefined;
          try {
            for (let start = 0, read = 0; read < total; start += piece) {
              const pieces = tokens.map((all) => all.slice(start, start + piece));
              const earlier = states;
              states = tf.tidy(() => {
                const { hidden, offsets } = reading.read(pieces);
                const ends = (i: number) => pieces[i].length > 0 && tokens[i].length <= start + piece;
                const last = gatherRows(
                  hidden,
                  Int32Array.from(tokens, (_, i) => (ends(i) ? offsets[i + 1] - 1 : -1)),
                );
                read += offsets[tokens.length];
                return earlier ? tf.add<tf.Tensor2D>(earlier, last) : last;
              });
              earlier?.dispose();
              if (start > 0 || read < total) await pace?.rest(read, total);
            }
            return await readAndDispose(tf.tidy(() => logitsOf(network.predict(states as tf.Tensor2D))));
          } finally {
            states?.dispose();
          }
        },
        dispose: () => reading.dispose(),
      };
    },
  };
}

/** The summed loss of the examples' targets, and the most that `reading` held between pieces. It is disposed. */
export async function scoreReading(network: TokenNetwork, reading: Reading, examples: readonly Example[], pace: Pace) {
  const { piece } = reading;
  const upTo = (end: number) => examples.reduce((sum, { input }) => sum + Math.min(end, input.length), 0);
  const total = { loss: 0, correct: 0, count: 0, bytes: 0 };
  try {
    for (let start = 0; examples.some(({ input }) => start < input.length); start += piece) {
      const cut = (all: Int32Array) => all.subarray(start, start + piece);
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
      await pace.rest(upTo(start + piece), upTo(Infinity));
    }
    return total;
  } finally {
    reading.dispose();
  }
}
