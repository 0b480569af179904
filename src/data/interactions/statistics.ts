/** The sizes of a log, from which `preset: 'auto'` shapes a model. A model is given `data.items`, so they go with that. */
import type { Log } from './builder';
import type { Catalogue } from './catalogue';

export interface Statistics {
  users: number;
  items: number;
  events: number;
  /** The length that nine histories in ten stay within. */
  longLength: number;
  hasTimes: boolean;
  eventTypes: readonly string[];
}

const known = new WeakMap<Catalogue, () => Statistics>();

/** Holds on to none of the log's rows. */
export function noteStatistics({ items, offsets, times, typeNames = [] }: Log): void {
  known.set(items, later(offsets, { items: items.size, hasTimes: times !== undefined, eventTypes: typeNames }));
}

function later(offsets: Int32Array, rest: Pick<Statistics, 'items' | 'hasTimes' | 'eventTypes'>): () => Statistics {
  return () => {
    const users = offsets.length - 1;
    const lengths = offsets.slice(1).map((end, user) => end - offsets[user]);
    return { ...rest, users, events: offsets[users], longLength: lengths.sort()[Math.floor(0.9 * users)] };
  };
}

/** Undefined for items that came from no log. */
export const statisticsOf = (items: unknown): Statistics | undefined => known.get(items as Catalogue)?.();
