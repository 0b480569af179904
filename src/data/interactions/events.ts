/** Chooses events by their type. */
import { listNames } from '../table/header';
import { EVENT_NAMES, wordsOf } from './names';
import { groupsNamed, type Profile } from './profile';

/** Types that take something back. */
const UNDOING =
  /\b(?:remove[ds]?|removal|refund(?:ed|s)?|return(?:ed|s)?|cancel(?:l?ed|lation)?|delete[d]?|dislike[d]?|chargeback|un(?:like|fav|follow|subscribe|save|cart)\w*|thumbs? down|not interested)\b(?! (?:visit|user|customer))|removefrom/;
const USUAL = /view|click|cart|purchase|order|\b(?:pv|buy|fav|play|like|sale|transaction)\b/;
/** A column with more types than this holds something else, and its values are not all remembered. */
const MAX_TYPES = 1000;

export const looksLikeEvents = (column: Profile) =>
  column.distinct <= 50 &&
  column.mostly(/^\D+$/) &&
  column.values.some((type) => USUAL.test(wordsOf(type))) &&
  column.mostly((type) => USUAL.test(wordsOf(type)) || UNDOING.test(wordsOf(type)));

/** @param isWanted Whether types were asked for, so that a column with a vague name will do. */
export function chooseEvent(free: Profile[], item: Profile, isWanted: boolean): Profile | undefined {
  const usable = free.filter((column) => column.filled > 0 && (item.isList || !column.isList));
  const named = groupsNamed(usable, EVENT_NAMES).flat();
  const isVague = ({ words }: Profile) => /type$/.test(words) && !/event|action|behavio|activity/.test(words);
  const unnamed = usable.filter(({ name }) => name === undefined);
  return (
    named.find((column) => !isVague(column) || looksLikeEvents(column)) ??
    unnamed.find(looksLikeEvents) ??
    (isWanted ? named[0] : undefined)
  );
}

/** Counts the types that it is shown, and says which to keep. */
export class EventFilter {
  private readonly types = new Map<string, { count: number; kept: boolean }>();
  private readonly wanted?: Set<string>;

  /** @param choice By default, every type but those that take something back. */
  constructor(private readonly choice?: readonly string[] | 'all') {
    if (typeof choice === 'object') this.wanted = new Set(choice.map((type) => type.trim().toLowerCase()));
  }

  keeps(type: string): boolean {
    let known = this.types.get(type);
    if (!known) {
      const kept = this.wanted?.has(type.toLowerCase()) ?? (this.choice === 'all' || !UNDOING.test(wordsOf(type)));
      known = { count: 0, kept };
      if (this.types.size < MAX_TYPES) this.types.set(type, known);
    }
    known.count++;
    return known.kept;
  }

  /** Rows by type, kept or not, the most frequent first. */
  counts(): Record<string, number> {
    const counts = [...this.types].map(([type, { count }]) => [type, count] as const);
    return Object.fromEntries(counts.sort((a, b) => b[1] - a[1]));
  }

  /** What the user may not expect: types left out unasked, or asked for in vain. */
  doubt(): string | undefined {
    const seen = [...this.types.keys()];
    const absent = [...(this.wanted ?? [])].filter((type) => !seen.some((other) => other.toLowerCase() === type));
    if (absent.length > 0)
      return `no event has the type ${listNames(absent)}. Set "events" to some of ${listNames(seen)}.`;
    const dropped = seen.filter((type) => !this.types.get(type)?.kept);
    if (this.wanted || dropped.length === 0) return undefined;
    return (
      `events of the type ${listNames(dropped)} show no interest, and were left out. Set "events" to the types to ` +
      'keep, or to all.'
    );
  }
}
