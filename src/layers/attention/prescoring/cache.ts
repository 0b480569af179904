/** What decoding remembers beside the keys and values, so that a finished segment is scored once and not at every step. */
import * as tf from '../../../kernels/tf';
import { share } from '../../by-sequence';
import type { KeyList } from './hyper';
import type { Shortlist } from './shortlist';

interface Entry {
  /** The positions that the listed segments span */
  from: number;
  to: number;
  list: KeyList;
}

const shareList = (list: KeyList) =>
  Object.fromEntries(Object.entries(list).map(([name, x]) => [name, share(x)])) as KeyList;

/** One sequence's latest list for each size of segment, and the shortlist made from them. */
export class KeyLists {
  private length = 0;
  private readonly entries = new Map<number, Entry>();
  private short?: Shortlist;

  get bytes(): number {
    const tensors = [...this.entries.values()].flatMap(({ list }) => Object.values(list));
    return tensors.reduce((sum, { size }) => sum + 4 * size, this.short?.bytes ?? 0);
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
    const list = shareList(make());
    tf.dispose(known?.list);
    this.entries.set(size, { from, to, list });
    return list;
  }

  /** The shortlist of the segment that starts here. It is borrowed. */
  shortlist(start: number, make: () => Shortlist): Shortlist {
    if (this.short?.start !== start) this.dropShortlist();
    this.short ??= make();
    return this.short;
  }

  /** For a pass whose tokens do not go through the shortlist, which would then lack them. */
  dropShortlist(): void {
    this.short?.dispose();
    this.short = undefined;
  }

  truncate(length: number): void {
    if (this.short && length <= this.short.start) this.dropShortlist();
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
    copy.short = this.short?.fork();
    for (const [size, entry] of this.entries) copy.entries.set(size, { ...entry, list: shareList(entry.list) });
    return copy;
  }

  dispose(): void {
    this.truncate(0);
  }
}
