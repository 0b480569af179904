/** Two habits of a log decide what its figures mean: events that share a time, and items that users take again. */
import { basketStart } from './baskets';
import type { Interactions } from './interactions';
import type { HeldOut, Ties } from './split';

export type Habits = {
  /** The share that have the time of the event before them, with no column to order the two. */
  ties: number;
  /** The share whose item the user has had before. */
  repeats: number;
};

const tiedTimes = (data: Interactions, user: number) =>
  data.reading?.columns.order === undefined ? data.times(user) : undefined;

/** Over all events but each user's first. */
export function habitsOf(data: Interactions): Habits {
  const lastUser = new Int32Array(data.items.size).fill(-1);
  let [ties, repeats] = [0, 0];
  for (let user = 0; user < data.users.size; user++) {
    const [items, times] = [data.sequence(user), tiedTimes(data, user)];
    for (let i = 0; i < items.length; i++) {
      if (times && i > 0 && times[i] === times[i - 1]) ties++;
      if (lastUser[items[i]] === user) repeats++;
      lastUser[items[i]] = user;
    }
  }
  const events = Math.max(1, data.size - data.users.size);
  return { ties: ties / events, repeats: repeats / events };
}

/** Over held-out targets, which must have the data's own numbering. Each case counts once, whatever its basket holds. */
export function habitsOfTargets(data: Interactions, cases: readonly HeldOut[]): Habits {
  let [ties, repeats] = [0, 0];
  for (const { user, history, target, basket = [target] } of cases) {
    const times = tiedTimes(data, user);
    if (times && times[history.length] === times[history.length - 1]) ties++;
    for (const item of basket) if (history.includes(item)) repeats += 1 / basket.length;
  }
  return { ties: ties / cases.length, repeats: repeats / cases.length };
}

export const percent = (share: number) => `${Math.round(100 * share)}%`;

/** From these shares on, a habit that the protocol ignores distorts the figures. */
const telling = { ties: 0.25, repeats: 0.1 };

/** MovieLens stamps a page of ratings with one second, which ties half of its events. Those are no baskets. */
const mostlyTies = 0.6;

/** Whether a tenth of the users have the four baskets that it takes to train, validate and test on them. */
function hasReturningUsers(data: Interactions): boolean {
  let returning = 0;
  for (let user = 0; user < data.users.size; user++) {
    const times = data.times(user) ?? [];
    let baskets = 0;
    for (let end = times.length; end > 0 && baskets < 4; end = basketStart(times, end - 1)) baskets++;
    if (baskets === 4) returning++;
  }
  return returning >= Math.min(100, data.users.size / 10);
}

/** The protocol that suits a log with these habits. */
export function protocolFor(data: Interactions, { ties, repeats }: Habits): { ties: Ties; includeSeen: boolean } {
  const includeSeen = repeats >= telling.repeats;
  if (ties < (includeSeen ? telling.ties : mostlyTies)) return { ties: 'keep', includeSeen };
  return { ties: hasReturningUsers(data) ? 'basket' : 'shuffle', includeSeen };
}

/** The ways in which this protocol misleads about targets with these habits, each with its remedy. */
export function distortions(
  { ties, repeats }: Habits,
  protocol: { ties?: Ties; includeSeen?: boolean },
  remedies: Record<keyof Habits, string>,
): string[] {
  const found: string[] = [];
  if (ties >= telling.ties && (protocol.ties ?? 'keep') === 'keep') {
    found.push(
      `${percent(ties)} of the targets have the time of the item before them, so the figures partly measure the order of the file's rows. If those are baskets, ${remedies.ties}.`,
    );
  }
  if (repeats >= telling.repeats / 2 && !protocol.includeSeen) {
    found.push(
      `${percent(repeats)} of the targets are items that the user has had before, and count as misses. To rank them too, ${remedies.repeats}.`,
    );
  }
  return found;
}
