/** Logs from arrays and objects. These come from code, so a bad row is refused rather than dropped. */
import { describe, messageOf } from '../options';
import { type DateOrder, epochMilliseconds, parseTime } from '../table/time';
import { type Log, LogBuilder } from './builder';

/** An id. A number is converted to text, so 7 and '7' are the same id and '007' is another. */
export type Id = string | number;

export interface InteractionRow {
  user: Id;
  item: Id;
  /** Read as in a file: a number, or a date. Give it for every row or for none. */
  time?: number | Date | string;
  /** The type of event, such as 'view' or 'purchase'. */
  event?: string;
}

/** Item ids, oldest first, for each user. In an array, a user's id is their position. */
export type Sequences =
  readonly (readonly Id[])[] | ReadonlyMap<Id, readonly Id[]> | Readonly<Record<string, readonly Id[]>>;

/** The log behind `Interactions.fromRows`. */
export function logFromRows(rows: Iterable<InteractionRow>, dateOrder?: DateOrder): Log {
  const where = 'Interactions.fromRows';
  if (!isIterable(rows)) throw new Error(`${where}: expected an array of { user, item }, but got ${describe(rows)}.`);
  const builder = new LogBuilder();
  let timed: boolean | undefined;
  let position = 0;
  for (const row of rows) {
    try {
      if (typeof row !== 'object' || row === null)
        throw new Error(`expected { user, item }, but got ${describe(row)}.`);
      const time = row.time ?? undefined;
      timed ??= time !== undefined;
      if (timed !== (time !== undefined)) throw new Error('give a time for every row or for none.');
      const milliseconds = time === undefined ? undefined : toMilliseconds(time, dateOrder);
      const own = builder.add(toId(row.user, 'user'), toId(row.item, 'item'), milliseconds);
      builder.setType(own, typeof row.event === 'string' ? row.event : undefined);
    } catch (error) {
      throw new Error(`${where}, row ${position}: ${messageOf(error)}`);
    }
    position++;
  }
  return builder.finish(where);
}

/** The log behind `Interactions.fromSequences`. */
export function logFromSequences(sequences: Sequences): Log {
  const where = 'Interactions.fromSequences';
  if (typeof sequences !== 'object' || sequences === null) {
    throw new Error(`${where}: expected an array, Map or object of item ids, but got ${describe(sequences)}.`);
  }
  const builder = new LogBuilder();
  for (const [user, items] of sequences instanceof Map ? sequences : Object.entries(sequences)) {
    try {
      if (!isIterable(items)) throw new Error(`expected an array of item ids, but got ${describe(items)}.`);
      const userId = toId(user, 'user');
      for (const item of items) builder.add(userId, toId(item, 'item'));
    } catch (error) {
      throw new Error(`${where}, user ${describe(user)}: ${messageOf(error)}`);
    }
  }
  return builder.finish(where);
}

function isIterable(value: unknown): value is Iterable<unknown> {
  return typeof value === 'object' && value !== null && Symbol.iterator in value;
}

export function toId(value: unknown, role: string): string {
  if ((typeof value === 'string' && value !== '') || Number.isSafeInteger(value)) return String(value);
  throw new Error(`the ${role} must be a non-empty string or a whole number below 2^53, but got ${describe(value)}.`);
}

export function toMilliseconds(time: unknown, dateOrder?: DateOrder): number {
  if (typeof time === 'string') return parseTime(time.trim(), () => dateOrder);
  if (typeof time === 'number' && Number.isFinite(time)) return epochMilliseconds(time);
  if (time instanceof Date && !Number.isNaN(time.getTime())) return time.getTime();
  throw new Error(`the time must be a finite number, a valid Date or a date as text, but got ${describe(time)}.`);
}
