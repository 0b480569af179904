/** A basket is a user's events that share one time. Their order in a file is seldom the user's own. */
import { deriveSeed, Random } from '../random';
import type { Interactions } from './interactions';

/** Where the basket that holds this event begins. */
export function basketStart(times: ArrayLike<number>, event: number): number {
  let start = event;
  while (start > 0 && times[start - 1] === times[event]) start--;
  return start;
}

/** Where the basket that holds this event ends. */
export function basketEnd(times: ArrayLike<number>, event: number): number {
  let end = event + 1;
  while (end < times.length && times[end] === times[event]) end++;
  return end;
}

/** Gives the order of each user's events with every basket shuffled, which depends on the ids and not on the file's order. */
export function shuffledOrders(data: Interactions): (user: number) => Int32Array {
  const itemKeys = data.items.ids.map((id) => deriveSeed(0, id));
  return (user) => {
    const [items, times = []] = [data.sequence(user), data.times(user)];
    const order = items.map((_, event) => event);
    const random = new Random(deriveSeed(1, data.users.ids[user]));
    for (let start = 0, end = 0; start < times.length; start = end) {
      end = basketEnd(times, start);
      if (end - start === 1) continue;
      const sorted = order.slice(start, end).sort((a, b) => itemKeys[items[a]] - itemKeys[items[b]]);
      order.set(
        random.permutation(end - start).map((i) => sorted[i]),
        start,
      );
    }
    return order;
  };
}

/** Gives each user's items in that order. */
export function shuffledSequences(data: Interactions): (user: number) => Int32Array {
  const orderOf = shuffledOrders(data);
  return (user) => {
    const items = data.sequence(user);
    return orderOf(user).map((event) => items[event]);
  };
}
