/** Chooses what orders each user's events: a time, perhaps a time of day beside it, and a key for ties. */
import { HEAD_ROWS } from '../input/table';
import { listNames } from '../table/header';
import {
  CLOCK_WORDS,
  COUNTER_NAMES,
  NOT_TIME_WORDS,
  ORDER_NAMES,
  OTHER_TIME_WORDS,
  TIME_NAMES,
  TIME_WORDS,
} from './names';
import { DAY, groupsNamed, type Profile } from './profile';

export interface Context {
  source: string;
  user: Profile;
  item: Profile;
  warn(warning: string): void;
}

const isNamedAsTime = ({ words }: Profile) => TIME_WORDS.test(words) && !NOT_TIME_WORDS.test(words);
const isOfEvent = ({ words }: Profile) => !OTHER_TIME_WORDS.test(words);
const varies = (column: Profile, ...keys: Profile[]) => column.within(...keys).changes > 0;

/** Whether a column holds times of some kind. A small number needs a name to say so, as a spreadsheet's days do. */
function holdsTimes(column: Profile, { item }: Context): boolean {
  if (column.isList && !item.isList) return false;
  if (!column.isNumeric) return column.isMoment;
  if (NOT_TIME_WORDS.test(column.words)) return false;
  return column.isMoment || (isNamedAsTime(column) && column.mostly(/^[34]\d{4}(?:[.,]\d+)?$/));
}

function pairsOf(a: Profile, b: Profile): number[][] {
  return a.times.map((time, row) => [time, b.times[row]]).filter((pair) => pair.every(Number.isFinite));
}

/** Whether sorting by `b` keeps the order of `a`. */
function keepsOrder(a: Profile, b: Profile): boolean {
  const pairs = pairsOf(a, b).sort((x, y) => x[1] - y[1] || x[0] - y[0]);
  return pairs.every(([time], i) => i === 0 || time >= pairs[i - 1][0]);
}

/** Whether `fine` tells the same moments as `coarse`, more exactly. A day may be that of another time zone. */
function refines(fine: Profile, coarse: Profile): boolean {
  const { unit } = coarse;
  if (fine.unit >= unit) return false;
  if (!coarse.isMoment) return isNamedAsTime(fine) && keepsOrder(coarse, fine);
  const [early, late] = unit === DAY ? [-0.6 * DAY, 1.6 * DAY] : [0, unit];
  const pairs = pairsOf(coarse, fine);
  return pairs.length > 0 && pairs.filter(([a, b]) => b - a >= early && b - a < late).length >= 0.95 * pairs.length;
}

/** Whether the values show `other` to be the event's time, though `time` has the better name. */
function isBetter(other: Profile, time: Profile, context: Context): boolean {
  const { user, item } = context;
  if (other.filled < 0.9 * time.filled || !(isNamedAsTime(other) || !other.isNumeric)) return false;
  if (time.filled <= 0.5 && other.filled >= 0.9) return true;
  // A `time` of 35 is a duration, if there are real times beside it and it does not count along with them.
  if (!holdsTimes(time, context) && !keepsOrder(time, other) && /^(?:time|ts)$/.test(time.words)) return true;
  // The day that a user signed up or an item came out.
  if (time.follows(user) && varies(other, user) && !refines(other, time)) return true;
  if (time.follows(item) && time.within(item).repeats >= 5 && varies(other, item)) return true;
  const mayTieLater = time.unit === DAY && time.cells.length >= 0.95 * HEAD_ROWS;
  return refines(other, time) && (mayTieLater || varies(other, user, time));
}

/**
 * @param free The columns that have no role yet.
 * @throws If a column may hold the times, and neither its name nor its values make that sure.
 */
export function chooseTime(free: Profile[], context: Context): Profile | undefined {
  const { source, user, item, warn } = context;
  const usable = free.filter((column) => !column.isClock && (item.isList || !column.isList));
  const moments = usable.filter((column) => holdsTimes(column, context));
  const ofEvents = moments.filter(isOfEvent);
  const isOwn = (column: Profile) => !column.name?.includes('.') || (isOfEvent(column) && column.filled > 0);
  const [named] = groupsNamed(usable.filter(isOwn), TIME_NAMES);
  const likely = ofEvents.filter((column) => isNamedAsTime(column) || (!column.isNumeric && varies(column, user)));
  let rivals = named ?? likely;
  const fullest = Math.max(...rivals.map(({ filled }) => filled));
  const tests = [
    (one: Profile) => moments.includes(one),
    (one: Profile) => one.filled >= 0.9 * fullest,
    (one: Profile) => varies(one, user),
  ];
  for (const test of tests) if (rivals.some(test)) rivals = rivals.filter(test);

  if (rivals.length > 0) {
    let [time] = rivals;
    for (const other of ofEvents) if (other !== time && isBetter(other, time, context)) time = other;
    const rival = rivals.find((other) => rivals.includes(time) && !keepsOrder(other, time) && !refines(time, other));
    if (rival) {
      warn(`${time.label} is taken as the time, but ${rival.label} gives another order. Set "columns.time" to choose.`);
    }
    return time;
  }

  const counter = groupsNamed(usable, COUNTER_NAMES)
    .flat()
    .find((column) => column.mostly(/^\d+$/));
  const doubtful = moments.find((column) => !(column.follows(user) || column.follows(item)) || isOfEvent(column));
  const clock = free.find((column) => column.isClock && /^time$/.test(column.words));
  const unsure = doubtful ?? clock;
  if (unsure && !counter) {
    throw new Error(
      `${source}: the column ${unsure.label} may hold times. Set "columns.time" to it to sort by it, or to false to ` +
        "keep the file's order.",
    );
  }
  const unread = usable.filter((column) => isNamedAsTime(column) && isOfEvent(column) && column.mostly(/\d/));
  if (!counter && unread.length > 0) {
    warn(
      `${unread[0].label} holds no times that are known, but ${listNames(unread[0].values.slice(0, 1))}, so the ` +
        `file's order is used. Set "columns.time" to choose.`,
    );
  }
  return counter;
}

/** The column with the time of day that a column of days lacks. */
export function chooseClock(free: Profile[], time: Profile): Profile | undefined {
  if (time.unit !== DAY) return undefined;
  const named = free.filter(({ name, words }) => name === undefined || CLOCK_WORDS.test(words));
  const own = named.filter((column) => isOfEvent(column) && !NOT_TIME_WORDS.test(column.words));
  const isHour = (column: Profile) =>
    /(?:hour|hour of day|hour ?min|hhmm)$/.test(column.words) && column.mostly(/^\d{1,4}$/);
  return own.find((column) => column.isClock) ?? own.find(isHour);
}

/** A count that tells apart a user's events of one time. */
export function chooseOrder(free: Profile[], time: Profile | undefined, { user, item }: Context): Profile | undefined {
  return groupsNamed(free, ORDER_NAMES)
    .flat()
    .find((column) => {
      if (!column.isNumeric || column.filled < 0.9 * item.filled || column.isList !== item.isList) return false;
      // A count that starts again in each of a user's sessions would shuffle the sessions together.
      const { repeats } = column.within(column, user, ...(time ? [time] : []));
      return repeats <= 0.02 * column.values.length;
    });
}

/** Points out a column that would order events which the chosen time leaves tied. */
export function checkFinerTime(free: Profile[], time: Profile, context: Context): void {
  const { user, warn } = context;
  const isCoarse = time.unit === DAY || time.follows(user);
  const finer = free.find((column) => {
    const isTime = holdsTimes(column, context) || (CLOCK_WORDS.test(column.words) && isNamedAsTime(column));
    return isTime && isOfEvent(column) && varies(column, user, time) && (isCoarse || refines(column, time));
  });
  if (!finer) return;
  const role = finer.isClock ? 'clock' : holdsTimes(finer, context) ? 'time' : 'order';
  warn(
    `${finer.label} tells apart events that have the same ${time.label}, but is not used, so they keep the file's ` +
      `order. Set "columns.${role}" to use it.`,
  );
}
