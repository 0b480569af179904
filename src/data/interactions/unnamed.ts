/** Tells the columns of a file without a header by their values. */
import { parseNumber } from '../table/values';
import { looksLikeEvents } from './events';
import { separatorOf } from './lists';
import type { Profile } from './profile';

/** Amazon's reviewer ids, addresses, and ids that say what they are. */
const USER_SHAPE =
  /^A[0-9A-Z]{11,}(?:_\d+)*$|^\S+@\S+\.\w+$|^(?:[Uu]|[Uu]ser|USER|[Cc]ust(?:omer)?|CUST|[Ss]ession)[-_]?\d+$/;
/** ASINs, and ids that say what they are. */
const ITEM_SHAPE = /^B[0-9A-Z]{9}$|^(?:i|item|prod|product|sku|movie|book)[-_]?\d+$/i;

export const looksLikeRating = (cell: string) => parseNumber(cell) >= 0 && parseNumber(cell) <= 5;
/** What a user was shown, each item with whether it was clicked: `N7-1 N3-0`. */
export const looksLikeImpressions = (column: Profile) =>
  column.mostly(/^\S+-[01](?: \S+-[01])*$/) && column.values.some((cell) => cell.includes(' '));
const isMeasure = (column: Profile) => column.isNumeric && column.values.some((cell) => parseNumber(cell) % 1 !== 0);
const leaning = (column: Profile) => Number(column.mostly(USER_SHAPE)) - Number(column.mostly(ITEM_SHAPE));

export interface Unnamed {
  user?: Profile;
  item?: Profile;
  time?: Profile;
}

/** The surest column of times. Large ids pass for times too, so the first two columns need the better claim. */
function timeAmong(free: Profile[], idsNeeded: number): Profile | undefined {
  const claim = (column: Profile) => {
    const isEarly = column.position < 2;
    if (!column.isNumeric) return column.isMoment ? 4 : 0;
    if (!column.isRecent) return column.isMoment && !isEarly ? 1 : 0;
    const ids = free.filter((other) => other !== column && (other.position < 2 || !other.mostly(looksLikeRating)));
    return isEarly ? (ids.length >= idsNeeded ? 2 : 0) : 3;
  };
  const best = Math.max(1, ...free.map(claim));
  const times = free.filter((column) => claim(column) === best);
  // Of a day and a moment, the moment.
  const finest = times.filter((column) => times.every((other) => other === column || column.unit < other.unit));
  return finest[0];
}

/**
 * The user and the item are the first two columns that could be ids, in that order unless their shapes say otherwise.
 * Undefined if that would be a mere guess.
 */
export function chooseUnnamed(free: Profile[], given: Unnamed, warn: (warning: string) => void): Unnamed | undefined {
  const needed = Number(!given.user) + Number(!given.item);
  const time = given.time ?? timeAmong(free, needed);
  if (needed === 0) return { ...given, time };
  let ids = free.filter((one) => one !== time && one.filled > 0 && !one.isClock && (one.isNumeric || !one.isMoment));
  const lists = given.item ? [] : ids.filter((column) => column.position > 0 && separatorOf(column) !== undefined);
  const notIds = [
    looksLikeImpressions,
    (column: Profile) => isMeasure(column) && !lists.includes(column),
    (column: Profile) => column.position > 1 && column.mostly(looksLikeRating),
    looksLikeEvents,
    (column: Profile) => column.position === 0 && column.countsRows(1) && (time !== undefined || lists.length > 0),
  ];
  for (const test of notIds) {
    const others = ids.filter((column) => !test(column));
    if (others.length >= needed) ids = others;
  }
  const first = given.user ?? ids.find((column) => !lists.includes(column));
  const second = given.item ?? lists[0] ?? ids.find((column) => column !== first);
  if (!first || !second) return undefined;
  const isSwapped = needed === 2 && lists.length === 0 && leaning(second) > leaning(first);
  const [user, item] = isSwapped ? [second, first] : [first, second];

  const isExplained = (column: Profile) => column.distinct === 1 || column.follows(item) || lists.includes(column);
  const spare = ids.filter((column) => column !== user && column !== item);
  if (spare.length > 0 && !time && lists.length === 0) return undefined;
  // Spaces suggest the wrong delimiter, unless the times were cut out cleanly.
  if (!time && [user, item].some((column) => !lists.includes(column) && column.mostly(/\s/))) return undefined;
  const rival = spare.find((column) => !isExplained(column));
  if (rival) {
    warn(
      `there is no header, so ${user.label} is taken as the user and ${item.label} as the item, but ${rival.label} ` +
        'could be one of them. Set "columns" to choose.',
    );
  }
  return { user, item, time };
}
