/**
 * Decoding for types that sort keys by a label, such as a hash bucket or a leaf. The cache's slots are kept sorted from
 * step to step, so a step inserts its token and finds its keys by binary search.
 *
 * The lists are ordinary arrays, and each step reads its labels back. So this serves only the backends whose tensors are
 * in main memory. On a GPU a layer sorts the cached labels at each step, which finds the same keys.
 */
import { inMainMemory, isRecording } from '../../kernels/kernel';
import * as tf from '../../kernels/tf';
import type { AttendSettings } from '../../ops/attention';
import { attendIndexed } from '../../ops/indexed-attention';
import type { Keys, LayerState, Pass } from '../pass';

const slotLimit = 2 ** 24;
/** With more new slots than this, sorting everything again is faster than inserting each. */
const mostInserted = 256;

/** Slots in the order of their labels, and under one label in their own order. */
export class SortedList {
  size = 0;
  slots = new Int32Array();
  private labels = new Int32Array();

  get bytes(): number {
    return this.slots.byteLength + this.labels.byteLength;
  }

  /** How many entries come before this one. Without a slot: before all that have this label. */
  rankOf(label: number, slot = 0): number {
    const { labels, slots } = this;
    let [low, high] = [0, this.size];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (labels[middle] < label || (labels[middle] === label && slots[middle] < slot)) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  add(added: readonly number[], labelOf: (slot: number) => number): void {
    this.reserve(this.size + added.length);
    const { labels, slots, size } = this;
    if (added.length <= mostInserted) {
      for (const slot of added) {
        const label = labelOf(slot);
        const rank = this.rankOf(label, slot);
        labels.copyWithin(rank + 1, rank, this.size)[rank] = label;
        slots.copyWithin(rank + 1, rank, this.size++)[rank] = slot;
      }
      return;
    }
    this.size += added.length;
    const codes = new Float64Array(this.size);
    for (let i = 0; i < size; i++) codes[i] = labels[i] * slotLimit + slots[i];
    for (let i = 0; i < added.length; i++) codes[size + i] = labelOf(added[i]) * slotLimit + added[i];
    codes.sort();
    for (let i = 0; i < codes.length; i++) {
      labels[i] = codes[i] / slotLimit;
      slots[i] = codes[i] - labels[i] * slotLimit;
    }
  }

  /** Keeps the slots that still have a position. */
  keep(positions: Int32Array): void {
    const { labels, slots, size } = this;
    let kept = 0;
    for (let i = 0; i < size; i++) {
      if (positions[slots[i]] < 0) continue;
      labels[kept] = labels[i];
      slots[kept++] = slots[i];
    }
    this.size = kept;
  }

  private reserve(size: number): void {
    if (size <= this.slots.length) return;
    [this.labels, this.slots] = [this.labels, this.slots].map((old) => {
      const larger = new Int32Array(Math.ceil(1.25 * size));
      larger.set(old);
      return larger;
    });
  }
}

/** One key head of one sequence. */
export interface SortedRow {
  /** Of each slot, or -1 */
  positions: Int32Array;
  /** One for each of a token's labels. */
  lists: SortedList[];
}

/** Only a record of work done on the cache's slots. Whenever they have moved, it is made again from them. */
export class SortedSlots implements LayerState {
  private rows: SortedRow[] = [];
  /** The slots from here on are not listed. */
  private used = 0;

  get bytes(): number {
    const sizes = this.rows.flatMap(({ positions, lists }) => [positions.byteLength, ...lists.map((x) => x.bytes)]);
    return sizes.reduce((a, b) => a + b, 0);
  }

  /**
   * Lists the slots that are not yet listed, and lends the rows, [batch · keyHeads].
   * @param first The first slot that this pass filled.
   * @param labelsOf [batch · keyHeads · count · labels] for the `count` slots from `from` on
   */
  update(keys: Keys, first: number, labelsOf: (from: number, count: number) => ArrayLike<number>): SortedRow[] {
    const [batch, heads, capacity] = keys.positions.shape;
    const all = keys.positions.dataSync<'int32'>();
    const current = Array.from({ length: batch * heads }, (_, row) =>
      all.subarray(row * capacity, (row + 1) * capacity),
    );
    if (this.used > first || !this.rows.every((row, i) => agree(row.positions, current[i], this.used))) this.dispose();
    const from = this.used;
    const count = (keys.used ?? capacity) - from;
    const labels = labelsOf(from, count);
    const each = labels.length / (current.length * count);
    this.rows = current.map((positions, row) => {
      const lists = this.rows[row]?.lists ?? Array.from({ length: each }, () => new SortedList());
      const added: number[] = [];
      for (let slot = from; slot < from + count; slot++) if (positions[slot] >= 0) added.push(slot);
      for (const [i, list] of lists.entries())
        list.add(added, (slot) => labels[(row * count + slot - from) * each + i]);
      return { positions, lists };
    });
    this.used += count;
    return this.rows;
  }

  truncate(lengths: readonly number[]): void {
    const heads = this.rows.length / lengths.length;
    this.used = 0;
    for (const [i, row] of this.rows.entries()) {
      const length = lengths[Math.floor(i / heads)];
      row.positions = row.positions.map((position) => (position < length ? position : -1));
      for (const list of row.lists) list.keep(row.positions);
      this.used = Math.max(this.used, row.positions.findLastIndex((position) => position >= 0) + 1);
    }
  }

  /** A fork of the cache closes the gaps between its slots, so it is sorted afresh. */
  fork(): SortedSlots {
    return new SortedSlots();
  }

  dispose(): void {
    this.rows = [];
    this.used = 0;
  }
}

/** Whether a row's first `count` slots are as they were. A policy that drops or shifts tokens always changes the last. */
function agree(before: Int32Array, now: Int32Array, count: number): boolean {
  let last = count - 1;
  while (last > 0 && before[last] < 0) last--;
  return before[last] === now[last];
}

/**
 * A layer's sorted slots, if this pass can use them. A layer must ask in every pass.
 * @param wanted False for a pass that goes another way, after which nothing is known of the slots.
 */
export function sortedSlots({ cache, random }: Pass, layer: number, wanted: boolean): SortedSlots | undefined {
  const state = cache?.state(layer, () => new SortedSlots());
  if (wanted && !random && !isRecording() && inMainMemory()) return state;
  state?.dispose();
  return undefined;
}

/**
 * Causal attention of each query over its own slots, or zeros if it has none.
 * @param slots One list for each query of q [batch, heads, length, headDim]
 */
export function attendSlots(
  q: tf.Tensor4D,
  { k, v, positions }: Keys,
  slots: readonly ArrayLike<number>[],
  { layout }: Pass,
  settings: Pick<AttendSettings, 'scale' | 'window'>,
): tf.Tensor4D {
  const width = slots.reduce((most, { length }) => Math.max(most, length), 1);
  const pairs = new Int32Array(2 * slots.length * width);
  for (const [query, list] of slots.entries()) {
    for (let i = 0, at = 2 * query * width; i < list.length; i++) {
      pairs[at++] = list[i];
      pairs[at++] = 1;
    }
  }
  const runs = tf.tensor(pairs, [...q.shape.slice(0, 3), width, 2], 'int32');
  return attendIndexed(
    { q, k, v, queryPositions: layout.positions, keyPositions: positions, runs },
    { ...settings, causal: true, groupSize: 1, mostKeys: width },
  ).out;
}
