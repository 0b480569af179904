/** Collects rows, one at a time, into the typed arrays that an `Interactions` holds. */
import { Catalogue } from './catalogue';

/** Why a row was left out, worded for printing. */
export type DropReason =
  | 'missing user'
  | 'missing item'
  | 'missing time'
  | 'missing rating'
  | 'below minRating'
  | 'repeated header'
  | 'comment'
  | 'k-core';

/** Counts of the rows left out. A reason that never applied is absent. */
export type Dropped = Partial<Record<DropReason, number>>;

/** A log grouped by user: the rows of user `u` run from `offsets[u]` up to `offsets[u + 1]`, oldest first. */
export interface Log {
  users: Catalogue;
  items: Catalogue;
  offsets: Int32Array;
  itemIndices: Int32Array;
  /** Milliseconds since 1970, one per row. */
  times?: Float64Array;
  dropped: Dropped;
}

const INITIAL_ROWS = 1024;

/** Numbers users and items in order of first appearance, and keeps no object per row. */
export class LogBuilder {
  private readonly userIndex = new Map<string, number>();
  private readonly itemIndex = new Map<string, number>();
  private readonly dropped: Dropped;
  private users = new Int32Array(INITIAL_ROWS);
  private items = new Int32Array(INITIAL_ROWS);
  private times?: Float64Array;
  private size = 0;

  constructor(alreadyDropped: Dropped = {}) {
    this.dropped = { ...alreadyDropped };
  }

  /** Adds a row. Either every row has a `time`, in milliseconds, or none has. */
  add(user: string, item: string, time?: number): void {
    if (this.size === this.users.length) {
      this.users = copied(this.users, new Int32Array(2 * this.size));
      this.items = copied(this.items, new Int32Array(2 * this.size));
      this.times &&= copied(this.times, new Float64Array(2 * this.size));
    }
    this.users[this.size] = intern(this.userIndex, user);
    this.items[this.size] = intern(this.itemIndex, item);
    if (time !== undefined) {
      this.times ??= new Float64Array(this.users.length);
      this.times[this.size] = time;
    }
    this.size++;
  }

  drop(reason: DropReason): void {
    this.dropped[reason] = (this.dropped[reason] ?? 0) + 1;
  }

  /** Groups the rows by user and sorts them by time. Equal times keep the order in which they were added. */
  finish(source: string): Log {
    const { size, users, items, times, dropped } = this;
    if (size === 0) {
      const reasons = Object.entries(dropped).map(([reason, count]) => `${reason}: ${count}`);
      const detail = reasons.length > 0 ? ` Every row was dropped (${reasons.join(', ')}).` : '';
      throw new Error(`${source}: found no interactions.${detail}`);
    }
    const offsets = new Int32Array(this.userIndex.size + 1);
    for (let row = 0; row < size; row++) offsets[users[row] + 1]++;
    for (let user = 1; user < offsets.length; user++) offsets[user] += offsets[user - 1];

    const order = new Int32Array(size);
    const next = offsets.slice();
    for (let row = 0; row < size; row++) order[next[users[row]]++] = row;

    let sortedTimes: Float64Array | undefined;
    if (times) {
      for (let user = 0; user < this.userIndex.size; user++) {
        order.subarray(offsets[user], offsets[user + 1]).sort((a, b) => times[a] - times[b] || a - b);
      }
      sortedTimes = new Float64Array(size).map((_, i) => times[order[i]]);
    }
    return {
      users: new Catalogue([...this.userIndex.keys()]),
      items: new Catalogue([...this.itemIndex.keys()]),
      offsets,
      itemIndices: order.map((row) => items[row]),
      times: sortedTimes,
      dropped,
    };
  }
}

function intern(indices: Map<string, number>, id: string): number {
  const known = indices.get(id);
  if (known !== undefined) return known;
  indices.set(id, indices.size);
  return indices.size - 1;
}

function copied<T extends Int32Array | Float64Array>(from: ArrayLike<number>, to: T): T {
  to.set(from);
  return to;
}
