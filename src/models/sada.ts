/** SADA's passes over whole sequences, which training differentiates. Callers run them inside `tf.tidy`. */
import { withoutGradient } from '../kernels/autodiff';
import * as tf from '../kernels/tf';
import type { Cache, Hooks } from '../layers/pass';
import type { Adapters } from '../layers/sada/adapters';
import { type ByLayer, chain, featureHooks, withLayers } from '../layers/sada/features';
import type { SADAConfig } from '../layers/sada/options';
import { viewFrom } from '../layers/sada/window';
import { plainStack } from '../layers/stack';
import { anglesOf, rotate } from '../ops/rotary';
import { gatherRows } from '../ops/rows';
import type { Encoded, ForwardOptions, Tokens, Transformer } from './transformer';

/** The rows that sequence i has from index from(i) up to to(i), for each sequence in turn. */
export function rowsBetween(offsets: Int32Array, from: (i: number) => number, to: (i: number) => number): Int32Array {
  const rows: number[] = [];
  for (let i = 0; i + 1 < offsets.length; i++) for (let j = from(i); j < to(i); j++) rows.push(offsets[i] + j);
  return Int32Array.from(rows);
}

export function offsetsOf(sequences: readonly Tokens[]): Int32Array {
  const offsets = new Int32Array(sequences.length + 1);
  for (const [i, { length }] of sequences.entries()) offsets[i + 1] = offsets[i] + length;
  return offsets;
}

/**
 * `body.forward`, in which the blocks below the first adapted one run without hooks and without gradient. Training then
 * keeps none of their activations, and a decoding step can fuse them.
 */
export function adaptedPass(
  body: Transformer,
  { layers: [first], features }: SADAConfig,
  sequences: readonly Tokens[],
  { hooks, ...options }: ForwardOptions,
): tf.Tensor2D {
  if (first === 0 || features === 'embeddings' || body.config.reversible)
    return body.forward(sequences, { ...options, hooks }).hidden;
  const frozen = withoutGradient(() => body.forward(sequences, { ...options, layers: first }).hidden);
  const x = plainStack(body.blocks.slice(first), frozen, body.begin(sequences, { ...options, hooks }).pass);
  return body.finalNorm?.forward(x) ?? x;
}

interface Stride {
  sequence: number;
  /** The position of its first token. */
  start: number;
  tokens: Int32Array;
}

/** For each stride, a row of `slots` earlier tokens: where their keys are among all strides', and their positions. */
function lending(
  strides: readonly Stride[],
  [batch, heads, length]: readonly number[],
  { stride, slots }: { stride: number; slots: number },
  tokenIn: (start: number, slot: number) => number,
) {
  const ids = new Int32Array(batch * heads * slots).fill(-1);
  const positions = new Int32Array(batch * slots).fill(-1);
  for (const [i, { start, tokens }] of strides.entries()) {
    for (let slot = 0; slot < slots; slot++) {
      const token = tokenIn(start, slot);
      if (token < 0 || token >= start + tokens.length) continue;
      const owner = i - start / stride + Math.floor(token / stride);
      for (let head = 0; head < heads; head++)
        ids[(i * heads + head) * slots + slot] = (owner * heads + head) * length + (token % stride);
      positions[i * slots + slot] = token;
    }
  }
  const lend = (x: tf.Tensor4D) =>
    tf.reshape<tf.Rank.R4>(gatherRows(tf.reshape(x, [-1, x.shape[3]]), ids), [batch, heads, slots, -1]);
  return { lend, positions };
}

/** Stands in for a cache in a pass whose batch is strides: each is lent the keys of its sinks and its window. */
function neighbours(body: Transformer, strides: readonly Stride[], config: SADAConfig): Cache {
  const { window, stride, sinks } = config;
  const slots = sinks + window;
  const tokenIn = (start: number, slot: number) => {
    const { gone } = viewFrom(start, config);
    return slot >= sinks ? gone + slot - sinks : slot < gone ? slot : -1;
  };
  const moves = Int32Array.from({ length: strides.length * slots }, (_, i) =>
    body.frequencies && i % slots < sinks ? viewFrom(strides[Math.floor(i / slots)].start, config).origin : 0,
  );
  let lent: ReturnType<typeof lending> | undefined;
  return {
    append(layer, k, v) {
      lent ??= lending(strides, k.shape, { stride, slots }, tokenIn);
      const moved = lent.positions.map((position, i) => (position < 0 ? -1 : position + moves[i]));
      const frequencies = body.frequenciesOf(layer);
      let keys = lent.lend(k);
      if (frequencies && sinks > 0)
        keys = rotate(keys, anglesOf(tf.tensor2d(moves, [strides.length, slots], 'int32'), frequencies));
      return { k: keys, v: lent.lend(v), positions: tf.tensor3d(moved, [strides.length, 1, slots], 'int32') };
    },
    state() {
      throw new Error('SADA needs attention that caches keys and values.');
    },
  };
}

/**
 * What a stream would compute, in one pass. Each stride sees its window, and the memory of what left before it came.
 * @param given.features What each layer absorbs, [rows, featureDim]. Default: this pass's own, which will not do for
 * options that are recurrent.
 */
export function slidingPass(
  body: Transformer,
  adapters: Adapters,
  sequences: readonly Int32Array[],
  given: { features?: ByLayer; hooks?: Hooks } = {},
): Encoded {
  const { config } = adapters;
  const { stride, chunkSize } = config;
  const strides = sequences.flatMap((tokens, sequence) =>
    Array.from({ length: Math.ceil(tokens.length / stride) }, (_, i) => ({
      sequence,
      start: i * stride,
      tokens: tokens.subarray(i * stride, (i + 1) * stride),
    })),
  );
  const gone = sequences.map(({ length }) => viewFrom(length - 1, config).chunks * chunkSize);
  const offsets = offsetsOf(sequences);
  const goneRows = rowsBetween(
    offsets,
    () => 0,
    (i) => gone[i],
  );
  const picks = strides.map(({ sequence, start }) => ({ sequence, chunks: viewFrom(start, config).chunks }));

  return withLayers((own) =>
    withLayers((memories) => {
      const memoryOf = (layer: number) => {
        if (!memories.has(layer) && goneRows.length > 0) {
          const features = gatherRows((given.features ?? own).of(layer), goneRows);
          memories.hold(layer, adapters.absorb(layer, features, gone).after(picks));
        }
        return memories.get(layer);
      };
      const pieces = strides.map(({ tokens }) => tokens);
      const lengths = pieces.map(({ length }) => length);
      const hidden = adaptedPass(body, config, pieces, {
        positionOf: (i, index) => strides[i].start + index,
        cache: neighbours(body, strides, config),
        hooks: chain(featureHooks(config, own), adapters.hooks(lengths, memoryOf), given.hooks ?? {}),
      });
      return { hidden, offsets };
    }),
  );
}

/**
 * Puts into `memories` what each layer makes of the first lengths[i] tokens of sequence i.
 * @param features The frozen model's, for all the tokens of `sequences`.
 */
export function absorbPrefixes(
  adapters: Adapters,
  { sequences, features, lengths }: { sequences: readonly Tokens[]; features: ByLayer; lengths: readonly number[] },
  memories: ByLayer,
): void {
  const rows = rowsBetween(
    offsetsOf(sequences),
    () => 0,
    (i) => lengths[i],
  );
  for (const [layer, all] of features)
    tf.tidy(() => memories.hold(layer, adapters.absorb(layer, gatherRows(all, rows), lengths).last()));
}
