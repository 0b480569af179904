/** Cells that hold several items, such as `N1 N7 N3` or `['a', 'b']`. */
import { parseNumber } from '../table/values';
import type { Profile } from './profile';

const SEPARATORS = [',', ';', '|', ' '];
const BRACKETS = /^\[.*\]$|^\{[^:]*\}$/s;

export function splitItems(cell: string, separator: string): string[] {
  if (!BRACKETS.test(cell)) return cell.split(separator).flatMap((item) => item.trim() || []);
  const body = cell.slice(1, -1);
  const quoted = /^\s*["']/.test(body) ? body.match(/"[^"]*"|'[^']*'/g) : null;
  return quoted ? quoted.map((item) => item.slice(1, -1)) : body.split(separator).flatMap((item) => item.trim() || []);
}

/**
 * What separates the items of a column of lists. Titles and ids have such characters too, so the parts must all
 * look like ids, and one of them must turn up at different places in its lists.
 * @param isNamed Whether the column's name says that it holds lists.
 */
export function separatorOf(column: Profile, isNamed = false): string | undefined {
  if (column.isList || column.isMoment) return undefined;
  const present = SEPARATORS.filter((separator) => column.values.some((cell) => cell.includes(separator)));
  if (column.mostly(BRACKETS)) return present[0] ?? (isNamed ? ',' : undefined);
  if (!isNamed && column.mostly((cell) => cell.length <= 11 && !Number.isNaN(parseNumber(cell)))) return undefined;
  return present.find((separator) => {
    const lists = column.values.map((cell) => splitItems(cell, separator));
    if (isNamed) return separator !== ' ' || lists.flat().every((item) => /\d/.test(item));
    if (!lists.flat().every((item) => /^\S*\d\S*$/.test(item)) || !lists.some(({ length }) => length > 2)) return false;
    const places = new Map<string, number>();
    return lists.some((list) =>
      list.some((item, place) => {
        if (!places.has(item)) places.set(item, place);
        return places.get(item) !== place;
      }),
    );
  });
}

/** Logs of impressions repeat a user's history, or a longer form of it, on each of that user's rows. */
export class Histories {
  private readonly latest = new Map<string, string>();

  /** The items that no earlier row has given for this user. */
  newItems(user: string, items: string[]): string[] {
    const [before, now] = [this.latest.get(user), `${items.join('\n')}\n`];
    if (before?.startsWith(now)) return [];
    this.latest.set(user, now);
    return before && now.startsWith(before) ? items.slice(before.split('\n').length - 1) : items;
  }
}
