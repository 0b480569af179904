/** What is known of a history besides its items. */
import { shuffledOrders } from './baskets';
import type { Interactions } from './interactions';
import type { Ties } from './split';

export interface Details {
  /** Of each event, in milliseconds. NaN is unknown. */
  times?: ArrayLike<number>;
  types?: readonly (string | undefined)[];
  /** The moment for which the next item is wanted. */
  now?: number;
}

/**
 * Gives the details of a user's first `end` events, in the order that a split with these ties has them. `now` is the time
 * of the event after those.
 * @param isKept Leaves out the events of other items.
 */
export function detailsIn(data: Interactions, ties: Ties = 'keep', isKept?: (item: number) => boolean) {
  const shuffled = ties === 'keep' || (data.eventTypes.length === 0 && !isKept) ? undefined : shuffledOrders(data);
  return (user: number, end = Infinity): Details => {
    const [items, times, types] = [data.sequence(user), data.times(user), data.events(user)];
    const order = (shuffled?.(user) ?? items.map((_, event) => event)).subarray(0, end);
    const events = isKept ? order.filter((event) => isKept(items[event])) : order;
    return {
      times: times && Float64Array.from(events, (event) => times[event]),
      types: types && Array.from(events, (event) => types[event]),
      now: times?.[end],
    };
  };
}
