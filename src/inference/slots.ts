import { copyIfShared, halved, holdsCompact } from '../kernels/compact';
import type { Room } from '../kernels/definitions/fused-block';
import * as tf from '../kernels/tf';
import type { Keys, LayerState } from '../layers/pass';
import { anglesOf, rotate } from '../ops/rotary';
import { gatherRows, writeSlots } from '../ops/rows';

const growthBlock = 64;

/** One head's key, value, position and score, given the widths of the first two. */
export const slotBytes = (dims: readonly [number, number], inHalves = false) =>
  (inHalves && holdsCompact() ? 2 : 4) * (dims[0] + dims[1]) + 8;

/**
 * One layer's cached keys and values. Each head of each sequence has its own row of slots, and a slot carries a
 * position (-1 while it is empty) and a score for policies to use. Attention masks by position alone, so slots may be
 * dropped and reordered freely. Keys are stored rotated, and `shift` moves them.
 */
export class Slots implements LayerState {
  /** Slots from here on are empty in every row. */
  used = 0;
  capacity = 0;
  /** [batch · heads · capacity] */
  positions: Int32Array = new Int32Array();
  /** [batch · heads · capacity]. A new slot starts at 0. */
  scores: Float32Array = new Float32Array();
  /** Keys and values, [batch, heads, capacity, dim]. They are borrowed, and valid until the next change. */
  stores: tf.Tensor4D[] = [];

  /**
   * @param dims The widths of a key and of a value.
   * @param inHalves Holds them in float16, where the backend can.
   */
  constructor(
    readonly batch: number,
    readonly heads: number,
    private readonly dims: readonly [number, number],
    private readonly inHalves = false,
  ) {}

  get bytes(): number {
    return this.batch * this.heads * this.capacity * slotBytes(this.dims, this.inHalves);
  }

  /** Everything held. The keys and values are borrowed, and valid until the next change. */
  view(): Keys {
    const [k, v] = this.stores;
    return {
      k,
      v,
      positions: tf.tensor3d(this.positions.slice(), [this.batch, this.heads, this.capacity], 'int32'),
      used: this.used,
    };
  }

  /** Makes room for `capacity` slots in a row, so that appending up to there copies nothing. */
  reserve(capacity: number): void {
    if (capacity <= this.capacity) return;
    const all = Array.from({ length: this.used }, (_, slot) => slot);
    this.copyFrom(
      this,
      (sequence) => sequence,
      () => all,
      capacity,
    );
  }

  /** @param positions [batch · length], with -1 for padding */
  append(k: tf.Tensor4D, v: tf.Tensor4D, positions: Int32Array): void {
    const at = this.claim(k.shape[2], positions);
    this.stores = [k, v].map((part, i) => tf.keep(writeSlots(this.stores[i], part, at)));
  }

  /** `append` for a caller that writes into the stores in place. */
  makeRoom(length: number, positions: Int32Array): Room {
    const at = this.claim(length, positions);
    const { stores } = this;
    for (const [i, store] of stores.entries()) {
      const copy = copyIfShared(store);
      if (!copy) continue;
      stores[i] = tf.keep(copy);
      store.dispose();
    }
    return { stores, positions: this.positions, at };
  }

  /** The slots of one row that hold a token, in storage order. */
  occupied(sequence: number, head: number): number[] {
    const start = this.index(sequence, head, 0);
    const slots: number[] = [];
    for (let slot = 0; slot < this.used; slot++) if (this.positions[start + slot] >= 0) slots.push(slot);
    return slots;
  }

  /** Where a slot is in `positions` and `scores`. */
  index(sequence: number, head: number, slot: number): number {
    return (sequence * this.heads + head) * this.capacity + slot;
  }

  /** @param amounts [batch · heads · capacity], such as the attention that each slot got in a pass */
  addScores(amounts: Float32Array, factor = 1): void {
    for (let i = 0; i < amounts.length; i++) this.scores[i] += factor * amounts[i];
  }

  /** Keeps the given slots of each row, in the given order, and frees the rest. */
  gather(slotsOf: (sequence: number, head: number) => readonly number[], capacity = this.capacity): void {
    this.copyFrom(this, (sequence) => sequence, slotsOf, capacity);
  }

  /** Gives each token a new position, turning its key by the difference if positions are rotary. */
  shift(moved: (position: number, sequence: number) => number, frequencies?: Float32Array): void {
    const before = this.positions;
    this.positions = before.map((position, i) =>
      position < 0 ? -1 : moved(position, Math.floor(i / (this.heads * this.capacity))),
    );
    if (!frequencies || this.capacity === 0) return;
    const [keys] = this.stores;
    const rows = this.batch * this.heads;
    this.stores[0] = tf.tidy(() => {
      const steps = tf.tensor2d(
        this.positions.map((position, i) => position - before[i]),
        [rows, this.capacity],
        'int32',
      );
      return this.stored(
        tf.reshape(rotate(tf.reshape(keys, [rows, 1, this.capacity, -1]), anglesOf(steps, frequencies)), keys.shape),
      );
    });
    keys.dispose();
  }

  truncate(lengths: readonly number[]): void {
    const { used } = this;
    this.used = 0;
    for (let row = 0; row < this.batch * this.heads; row++) {
      for (let slot = 0; slot < used; slot++) {
        const at = row * this.capacity + slot;
        if (this.positions[at] >= lengths[Math.floor(row / this.heads)]) this.positions[at] = -1;
        if (this.positions[at] >= 0) this.used = Math.max(this.used, slot + 1);
      }
    }
  }

  fork(sequences: readonly number[]): Slots {
    const copy = new Slots(sequences.length, this.heads, this.dims, this.inHalves);
    if (this.capacity > 0)
      copy.copyFrom(
        this,
        (i) => sequences[i],
        (i, head) => this.occupied(sequences[i], head),
        this.capacity,
      );
    return copy;
  }

  dispose(): void {
    tf.dispose(this.stores);
  }

  /** Gives `length` more slots of each row their positions. Returns the first. */
  private claim(length: number, positions: Int32Array): number {
    if (this.used + length > this.capacity) {
      this.reserve(Math.ceil(Math.max(this.used + length, 1.5 * this.capacity) / growthBlock) * growthBlock);
    }
    for (let row = 0; row < this.batch * this.heads; row++) {
      const [from, at] = [Math.floor(row / this.heads) * length, row * this.capacity + this.used];
      for (let i = 0; i < length; i++) {
        this.positions[at + i] = positions[from + i];
        this.scores[at + i] = 0;
      }
    }
    this.used += length;
    return this.used - length;
  }

  private stored(store: tf.Tensor4D): tf.Tensor4D {
    return tf.keep(this.inHalves ? halved(store) : store);
  }

  /** Fills each row with chosen slots from the same head of one of `source`'s sequences. */
  private copyFrom(
    source: Slots,
    sequenceOf: (sequence: number) => number,
    slotsOf: (sequence: number, head: number) => readonly number[],
    capacity: number,
  ): void {
    const origins = new Int32Array(this.batch * this.heads * capacity).fill(-1);
    const [positions, scores] = [origins.slice(), new Float32Array(origins.length)];
    let used = 0;
    for (let row = 0; row < this.batch * this.heads; row++) {
      const [sequence, head] = [Math.floor(row / this.heads), row % this.heads];
      const slots = slotsOf(sequence, head);
      if (slots.length > capacity || slots.some((slot) => !(slot >= 0 && slot < source.used))) {
        throw new Error(`A cache row can keep at most ${capacity} slots, each from 0 to ${source.used - 1}.`);
      }
      const start = source.index(sequenceOf(sequence), head, 0);
      for (let i = 0, at = row * capacity; i < slots.length; i++, at++) {
        origins[at] = start + slots[i];
        positions[at] = source.positions[origins[at]];
        scores[at] = source.scores[origins[at]];
      }
      used = Math.max(used, slots.length);
    }
    const stores = this.dims.map((dim, i) =>
      tf.tidy(() => {
        const shape: [number, number, number, number] = [this.batch, this.heads, capacity, dim];
        const old: tf.Tensor | undefined = source.stores[i];
        return this.stored(
          old ? tf.reshape(gatherRows(tf.reshape(old, [-1, dim]), origins), shape) : tf.fill(shape, 0),
        );
      }),
    );
    this.dispose();
    Object.assign(this, { stores, positions, scores, capacity, used });
  }
}
