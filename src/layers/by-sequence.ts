/** For a layer whose sequences each keep a state of their own, since each ends its blocks at its own time. */
import * as tf from '../kernels/tf';
import { writeSlots } from '../ops/rows';
import type { Cache, LayerState } from './pass';

interface SequenceState<Self> {
  readonly bytes: number;
  fork(): Self;
  /** Forgets the tokens from position `length` on. */
  truncate(length: number): void;
  dispose(): void;
}

export class BySequence<State extends SequenceState<State>> implements LayerState {
  constructor(readonly states: State[]) {}

  get bytes(): number {
    return this.states.reduce((sum, { bytes }) => sum + bytes, 0);
  }

  fork(sequences: readonly number[]): BySequence<State> {
    return new BySequence(sequences.map((i) => this.states[i].fork()));
  }

  truncate(lengths: readonly number[]): void {
    for (const [i, state] of this.states.entries()) state.truncate(lengths[i]);
  }

  dispose(): void {
    for (const state of this.states) state.dispose();
  }
}

/** A layer's state for each sequence of the batch. They belong to the cache, and are made at the first call. */
export function sequenceStates<State extends SequenceState<State>>(
  cache: Cache,
  layer: number,
  batch: number,
  create: () => State,
): State[] {
  return cache.state(layer, () => new BySequence(Array.from({ length: batch }, create))).states;
}

/** The same memory, for a state to hold until it disposes of it. */
export const share = (x: tf.Tensor): tf.Tensor => tf.keep(tf.clone(x));

/** `count` slots of one sequence of x [batch, heads, slots, dim]. If that is all of x, it is x itself. */
export function slotsOf(x: tf.Tensor, sequence: number, from: number, count: number): tf.Tensor4D {
  const [batch, , slots] = x.shape;
  return (batch === 1 && count === slots ? x : tf.slice(x, [sequence, 0, from], [1, -1, count])) as tf.Tensor4D;
}

const growthBlock = 64;

/**
 * Takes over `store` [1, heads, capacity, dim], and gives it back with `part` written from slot `first` on. It grows
 * when it must, with room for the next token too. The result outlives the caller's scope.
 */
export function appended(store: tf.Tensor | undefined, part: tf.Tensor, first: number): tf.Tensor {
  const [, heads, count, dim] = part.shape as number[];
  const capacity = store?.shape[2] ?? 0;
  if (store && first + count <= capacity) return tf.keep(writeSlots(store, part, first));
  const wanted = Math.ceil(Math.max(first + count + 1, 1.5 * capacity) / growthBlock) * growthBlock;
  const empty = tf.fill([1, heads, wanted, dim], 0);
  const larger = store ? writeSlots(empty, store, 0) : empty;
  store?.dispose();
  return tf.keep(writeSlots(larger, part, first));
}
