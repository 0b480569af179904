/** SADA's passes over whole sequences, which training differentiates. Callers run them inside `tf.tidy`. */
import * as tf from '../kernels/tf';
import type { Cache, Hooks } from '../layers/pass';
import type { Adapters } from '../layers/sada/adapters';
import { type ByLayer, chain, featureHooks, withLayers } from '../layers/sada/features';
import { gatherRows } from '../ops/rows';
import type { Encoded, Tokens, Transformer } from './transformer';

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

interface Stride {
  sequence: number;
  /** The position of its first token. */
  start: number;
  tokens: Int32Array;
}

/** Stands in for a cache in a pass whose batch is strides: each is lent the keys of those in its window. */
function neighbours(strides: readonly Stride[], stride: number, window: number): Cache {
  return {
    append(_, k, v) {
      const [batch, heads, length] = k.shape;
      const span = window / stride;
      const ids = new Int32Array(batch * heads * span).fill(-1);
      const positions = new Int32Array(batch * span * length).fill(-1);
      for (const [i, { start }] of strides.entries()) {
        for (let back = 0; back < span && back * stride <= start; back++) {
          const [seen, slot] = [strides[i - back], span - 1 - back];
          for (let head = 0; head < heads; head++) ids[(i * heads + head) * span + slot] = (i - back) * heads + head;
          for (let j = 0; j < seen.tokens.length; j++) positions[(i * span + slot) * length + j] = seen.start + j;
        }
      }
      const lend = (x: tf.Tensor4D) =>
        tf.reshape<tf.Rank.R4>(gatherRows(tf.reshape(x, [batch * heads, -1]), ids), [batch, heads, span * length, -1]);
      return { k: lend(k), v: lend(v), positions: tf.tensor3d(positions, [batch, 1, span * length], 'int32') };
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
  const { window, stride, chunkSize } = adapters.config;
  const strides = sequences.flatMap((tokens, sequence) =>
    Array.from({ length: Math.ceil(tokens.length / stride) }, (_, i) => ({
      sequence,
      start: i * stride,
      tokens: tokens.subarray(i * stride, (i + 1) * stride),
    })),
  );
  const goneAt = (position: number) => Math.max(0, (Math.floor(position / stride) + 1) * stride - window);
  const gone = sequences.map(({ length }) => goneAt(length - 1));
  const offsets = offsetsOf(sequences);
  const goneRows = rowsBetween(
    offsets,
    () => 0,
    (i) => gone[i],
  );
  const picks = strides.map(({ sequence, start }) => ({ sequence, chunks: goneAt(start) / chunkSize }));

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
      const { hidden } = body.forward(pieces, {
        positionOf: (i, index) => strides[i].start + index,
        cache: neighbours(strides, stride, window),
        hooks: chain(featureHooks(adapters.config, own), adapters.hooks(lengths, memoryOf), given.hooks ?? {}),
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
