/** Collects rows, one at a time, into the typed arrays that an `Interactions` holds. */
import type { Catalogue } from './catalogue';
import { Column } from './column';
import { IdIndex } from './id-index';

/** Why a row was left out, worded for printing. */
export type DropReason =
  | 'missing user'
  | 'missing item'
  | 'missing time'
  | 'missing rating'
  | 'below minRating'
  | 'type of event'
  | 'repeated header'
  | 'repeated history'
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
  /** Each row's type of event, as an index into `typeNames`, or -1. */
  types?: Int32Array;
  typeNames?: readonly string[];
  dropped: Dropped;
}

/** Offsets are 32-bit numbers. */
const MAX_ROWS = 2 ** 31 - 1;
/** Any further type of event counts as none. */
const MAX_TYPES = 256;

/** Numbers users and items in order of first appearance, and keeps no object per row. */
export class LogBuilder {
  private readonly userIndex = new IdIndex('users');
  private readonly itemIndex = new IdIndex('items');
  private readonly dropped: Dropped = {};
  private readonly users = new Column(Int32Array);
  private readonly items = new Column(Int32Array);
  private readonly times = new Column(Float64Array);
  private readonly ranks = new Column(Float64Array);
  private readonly types = new Column(Int32Array);
  private readonly typeIndex = new Map<string, number>();
  private size = 0;

  /** Adds a row and returns its number. Either every row gets a time, in milliseconds, or none does. */
  add(user: string, item: string, time?: number): number {
    if (this.size === MAX_ROWS) throw new Error(`there are over ${MAX_ROWS} rows. Use a part of the log.`);
    this.users.set(this.size, this.userIndex.of(user));
    this.items.set(this.size, this.itemIndex.of(item));
    if (time !== undefined) this.setTime(this.size, time);
    return this.size++;
  }

  setTime(row: number, time: number): void {
    this.times.set(row, time);
  }

  /** Gives a row the number that orders it among those of equal time. Either every row gets one or none does. */
  setRank(row: number, rank: number): void {
    this.ranks.set(row, rank);
  }

  /** Gives a row its type of event, which may be none. Either every row gets this call or none does. */
  setType(row: number, type: string | undefined): void {
    const { typeIndex } = this;
    if (type && !typeIndex.has(type) && typeIndex.size < MAX_TYPES) typeIndex.set(type, typeIndex.size);
    this.types.set(row, typeIndex.get(type ?? '') ?? -1);
  }

  drop(reason: DropReason): void {
    this.dropped[reason] = (this.dropped[reason] ?? 0) + 1;
  }

  /** Groups the rows by user and sorts them by time, then by rank. Ties keep the order in which they were added. */
  finish(source: string): Log {
    const { size, dropped } = this;
    if (size === 0) {
      const reasons = Object.entries(dropped).map(([reason, count]) => `${reason}: ${count}`);
      const detail = reasons.length > 0 ? ` Every row was dropped (${reasons.join(', ')}).` : '';
      throw new Error(`${source}: found no interactions.${detail}`);
    }
    const [users, items] = [this.userIndex.catalogue(), this.itemIndex.catalogue()];
    const offsets = new Int32Array(users.size + 1);
    for (let row = 0; row < size; row++) offsets[this.users.get(row) + 1]++;
    for (let user = 1; user < offsets.length; user++) offsets[user] += offsets[user - 1];

    // To save memory, each row's place in the result takes the place of its user.
    const places = this.users;
    const next = offsets.slice();
    for (let row = 0; row < size; row++) places.set(row, next[places.get(row)]++);
    const itemIndices = this.items.drain(size, places);
    const times = this.times.isEmpty ? undefined : this.times.drain(size, places);
    const types = this.typeIndex.size === 0 ? undefined : this.types.drain(size, places);
    // Both sorts are stable, so the second keeps the order of the first among equal times.
    if (!this.ranks.isEmpty) sortBy(this.ranks.drain(size, places), offsets, itemIndices, [times, types]);
    if (times) sortBy(times, offsets, itemIndices, [types]);
    const typed = types && { types, typeNames: [...this.typeIndex.keys()] };
    return { users, items, offsets, itemIndices, times, ...typed, dropped };
  }
}

/** Sorts each user's rows by `keys`, and moves `items` and `carried` along. */
function sortBy(
  keys: Float64Array,
  offsets: Int32Array,
  items: Int32Array,
  carried: (Float64Array | Int32Array | undefined)[],
): void {
  for (let user = 1; user < offsets.length; user++) {
    const [start, end] = [offsets[user - 1], offsets[user]];
    let sortedEnd = start + 1;
    while (sortedEnd < end && keys[sortedEnd - 1] <= keys[sortedEnd]) sortedEnd++;
    if (sortedEnd === end) continue;
    const [ownItems, ownKeys] = [items.slice(start, end), keys.slice(start, end)];
    const order = [...ownItems.keys()].sort((a, b) => (ownKeys[a] < ownKeys[b] ? -1 : +(ownKeys[a] > ownKeys[b])));
    for (let i = 0; i < order.length; i++) {
      items[start + i] = ownItems[order[i]];
      keys[start + i] = ownKeys[order[i]];
    }
    for (const column of carried)
      column?.set(
        order.map((from) => column[start + from]),
        start,
      );
  }
}
