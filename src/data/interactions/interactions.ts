import { describe, integer, oneOf, parseOptions } from '../options';
import { DATE_ORDERS, type DateOrder } from '../table/time';
import * as v from '../valibot';
import type { Dropped, Log } from './builder';
import type { Catalogue } from './catalogue';
import { fingerprint } from './fingerprint';
import { kCore } from './k-core';
import { type InteractionRow, logFromRows, logFromSequences, type Sequences } from './memory';
import type { Reading } from './reader';
import { noteStatistics } from './statistics';
import { type Titles, titlesOption, withTitles } from './titles';

export interface FromSequencesOptions {
  /** Titles by item id. */
  titles?: Titles;
  /** Names the data in reports. Default: 'memory'. */
  label?: string;
}

export interface FromRowsOptions extends FromSequencesOptions {
  /** Settles dates such as '01/02/2024'. */
  dateOrder?: DateOrder;
}

const memoryOptions = { titles: v.optional(titlesOption()), label: v.optional(v.string('a string'), 'memory') };

/** Who interacted with what, in order. It never changes: a filter returns a new one. */
export class Interactions {
  readonly users: Catalogue;
  readonly items: Catalogue;
  /** The number of rows. */
  readonly size: number;
  /** Counts of the rows that readers and filters left out, by reason. */
  readonly dropped: Readonly<Dropped>;

  /**
   * For readers. Use `loadInteractions`, `parseInteractions`, `fromRows` or `fromSequences` instead.
   * @param label Names the data in reports: a file name, or 'synthetic'.
   * @param warnings What the user should be told about the reading, such as why titles were left off.
   * @param reading Which column became what, and the types of event, if the data came from a file.
   */
  constructor(
    private readonly log: Log,
    readonly label: string,
    readonly warnings: readonly string[] = [],
    readonly reading?: Readonly<Reading>,
  ) {
    this.users = log.users;
    this.items = log.items;
    this.size = log.itemIndices.length;
    this.dropped = log.dropped;
    noteStatistics(log);
  }

  /** One interaction per row, in any order if the rows have times and oldest first if not. */
  static fromRows(rows: Iterable<InteractionRow>, options: FromRowsOptions = {}): Interactions {
    const entries = { ...memoryOptions, dateOrder: v.optional(oneOf(DATE_ORDERS)) };
    const { titles, label, dateOrder } = parseOptions('Interactions.fromRows', entries, options);
    return new Interactions(withTitles(logFromRows(rows, dateOrder), titles), label);
  }

  /** Each user's item ids, oldest first. Users without items are left out. */
  static fromSequences(sequences: Sequences, options: FromSequencesOptions = {}): Interactions {
    const { titles, label } = parseOptions('Interactions.fromSequences', memoryOptions, options);
    return new Interactions(withTitles(logFromSequences(sequences), titles), label);
  }

  get hasTimes(): boolean {
    return this.log.times !== undefined;
  }

  /** The types of event that the rows have, if any. */
  get eventTypes(): readonly string[] {
    return this.log.typeNames ?? [];
  }

  /**
   * A user's item indices, oldest first; equal times keep the order of `columns.order`, or else the input's.
   * This is a view: do not write to it.
   */
  sequence(user: number): Int32Array {
    return this.log.itemIndices.subarray(...this.rowsOf(user));
  }

  /** The times of `sequence(user)` in milliseconds since 1970, if the data has times. Also a view. */
  times(user: number): Float64Array | undefined {
    return this.log.times?.subarray(...this.rowsOf(user));
  }

  /** The types of the events of `sequence(user)`, if the data has types. */
  events(user: number): (string | undefined)[] | undefined {
    const { types, typeNames = [] } = this.log;
    return types && Array.from(types.subarray(...this.rowsOf(user)), (type) => typeNames[type]);
  }

  /**
   * The largest part of the data in which every user and every item has at least `k` interactions. Users and items get
   * new indices; ids and titles are kept.
   * @throws If nothing is left.
   */
  kCore(k: number | { users?: number; items?: number }): Interactions {
    const entries = { users: v.optional(integer(), 1), items: v.optional(integer(), 1) };
    const limits = typeof k === 'object' ? k : { users: parseOptions('kCore', { k: integer() }, { k }).k, items: k };
    const { users, items } = parseOptions('kCore', entries, limits);
    const titles = new Map(this.items.ids.map((id, index) => [id, this.items.titleOf(index)]));
    return new Interactions(withTitles(kCore(this.log, users, items), titles), this.label, this.warnings, this.reading);
  }

  /** @internal The times of the first event and the last, if the data has times. */
  timeRange(): [first: number, last: number] | undefined {
    const { times, offsets } = this.log;
    if (!times) return undefined;
    let [first, last] = [Infinity, -Infinity];
    for (let user = 0; user < this.users.size; user++)
      [first, last] = [Math.min(first, times[offsets[user]]), Math.max(last, times[offsets[user + 1] - 1])];
    return [first, last];
  }

  /** A hash of the ids, order and times. The label, the titles and the file's format do not count. */
  fingerprint(): string {
    return fingerprint(this.log);
  }

  private rowsOf(user: number): [start: number, end: number] {
    if (!Number.isInteger(user) || user < 0 || user >= this.users.size) {
      throw new Error(
        `Interactions: the user must be an index from 0 to ${this.users.size - 1}, but got ${describe(user)}. ` +
          'users.indexOf(id) gives the index of an id.',
      );
    }
    return [this.log.offsets[user], this.log.offsets[user + 1]];
  }
}
