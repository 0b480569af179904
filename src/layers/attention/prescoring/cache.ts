/** What decoding remembers beside the keys and values, so that a finished segment is scored once and not at every step. */
import * as tf from '@tensorflow/tfjs';
import type { LayerState } from '../../pass';
import type { KeyList } from './hyper';

interface Entry {
  /** The positions that the listed segments span */
  from: number;
  to: number;
  list: KeyList;
}

const share = (list: KeyList) =>
  Object.fromEntries(Object.entries(list).map(([name, x]) => [name, tf.keep(tf.clone(x))])) as KeyList;

/** One sequence's latest list for each size of segment. */
export class KeyLists {
  private length = 0;
  private readonly entries = new Map<number, Entry>();

  get bytes(): number {
    const tensors = [...this.entries.values()].flatMap(({ list }) => Object.values(list));
    return tensors.reduce((sum, { size }) => sum + 4 * size, 0);
  }

  /** Notes new tokens. If they do not follow on from the last, a policy has moved the keys, and the lists are stale. */
  advance(first: number, count: number): void {
    if (first !== this.length) this.truncate(0);
    this.length = first + count;
  }

  /** The list is borrowed. */
  get(size: number, from: number, to: number, make: () => KeyList): KeyList {
    const known = this.entries.get(size);
    if (known?.from === from && known.to === to) return known.list;
    const list = share(make());
    tf.dispose(known?.list);
    this.entries.set(size, { from, to, list });
    return list;
  }

  truncate(length: number): void {
    this.length = Math.min(this.length, length);
    for (const [size, { to, list }] of this.entries) {
      if (to <= length) continue;
      tf.dispose(list);
      this.entries.delete(size);
    }
  }

  fork(): KeyLists {
    const copy = new KeyLists();
    copy.length = this.length;
    for (const [size, entry] of this.entries) copy.entries.set(size, { ...entry, list: share(entry.list) });
    return copy;
  }
}

export class PrescoringCache implements LayerState {
  constructor(readonly sequences: KeyLists[]) {}

  get bytes(): number {
    return this.sequences.reduce((sum, lists) => sum + lists.bytes, 0);
  }

  fork(sequences: readonly number[]): PrescoringCache {
    return new PrescoringCache(sequences.map((i) => this.sequences[i].fork()));
  }

  truncate(lengths: readonly number[]): void {
    for (const [i, lists] of this.sequences.entries()) lists.truncate(lengths[i]);
  }

  dispose(): void {
    for (const lists of this.sequences) lists.truncate(0);
  }
}
