/** A history as users give it: ids, or events with times and types. */
import type { Catalogue } from '../../data/interactions/catalogue';
import type { Details } from '../../data/interactions/details';
import { toMilliseconds } from '../../data/interactions/memory';
import { describe, instance, messageOf } from '../../data/options';
import { isRecord } from '../../data/storage/storage';
import * as v from '../../data/valibot';

/** Ids are text. A number stands for its decimal form. */
export type ItemId = string | number;

/** Read as in a log: a Date, a date as text, or seconds or milliseconds since 1970. */
export type Moment = number | Date | string;

export interface HistoryEvent {
  item: ItemId;
  time?: Moment;
  /** The type of event, such as 'purchase'. */
  event?: string;
}

/** Oldest first. A model that was not built to read times or types passes over them. */
export type History = readonly (ItemId | HistoryEvent)[];

export const isList = (value: unknown): value is Iterable<ItemId> =>
  typeof value === 'object' && value !== null && Symbol.iterator in value;

const eventOf = (entry: ItemId | HistoryEvent): HistoryEvent =>
  (isRecord(entry) && 'item' in entry ? entry : { item: entry }) as HistoryEvent;

export const momentOption = () => v.optional(instance<Moment>(() => true, ''));

export function millisecondsOf(where: string, time: Moment | undefined): number | undefined {
  try {
    return time == null ? undefined : toMilliseconds(time);
  } catch (cause) {
    throw new Error(`${where}: ${messageOf(cause)}`, { cause });
  }
}

/** A history in the model's own numbering. */
export function readHistory(
  where: string,
  items: Catalogue,
  history: History,
  unknownItems: 'error' | 'skip',
): { indices: Int32Array; details: Details } {
  if (!isList(history))
    throw new Error(`${where}: a history must be an array of item ids, but got ${describe(history)}.`);
  const events = Array.from(history, eventOf).filter(({ item }) => {
    const isKnown = items.indexOf(String(item)) >= 0;
    if (isKnown || unknownItems === 'skip') return isKnown;
    throw new Error(
      `${where}: the item ${describe(item)} is unknown to the model, whose ids look like ${describe(items.ids[0])}. Pass unknownItems: 'skip' to leave such items out.`,
    );
  });
  const times = events.map(({ time }) => millisecondsOf(where, time) ?? NaN);
  const known = times.filter((time) => !Number.isNaN(time));
  if (known.some((time, i) => time < known[i - 1]))
    throw new Error(`${where}: the times of a history go backwards. List its events oldest first.`);
  return {
    indices: Int32Array.from(events, ({ item }) => items.indexOf(String(item))),
    details: { times: known.length > 0 ? times : undefined, types: events.map(({ event }) => event) },
  };
}
