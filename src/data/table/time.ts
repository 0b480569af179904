/**
 * Reads times as milliseconds since 1970. `Date.parse` is avoided: it reads 01/02/2024 one way without saying so, and
 * its results depend on the engine and the machine's time zone.
 */
import { describe } from '../options';
import { respell } from './spellings';
import { isMissing, isRoundedBySpreadsheet, parseDigits, parseNumber } from './values';

export const DATE_ORDERS = ['dmy', 'mdy', 'ymd'] as const;

/** The order of day, month and year in a date written with numbers only. */
export type DateOrder = (typeof DATE_ORDERS)[number];

const LANGUAGES = ['en', 'de', 'fr', 'es', 'it', 'pt', 'nl'];
const WEEKDAY = /^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+/i;
const CLOCK =
  /(?:T|,?\s+(?:at\s+)?)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*(?:Z|UTC|GMT)?\s*(?:([+-])(\d\d):?(\d\d)?)?$/i;
/** No time is longer, and on long runs of spaces the patterns would take quadratic time. */
const MAX_LENGTH = 100;
/** The usual ISO times. Days that some months lack are left to the general path, which checks them. */
const PLAIN_ISO =
  /^[12]\d{3}-(?:0[1-9]|1[0-2])-(?:0[1-9]|1\d|2[0-8])[T ](?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\.\d+)?Z?$/;
const NUMERIC_DATE = /^(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?$/;
const DAY_THEN_MONTH =
  /^(?<day>\d\d?)(?:st|nd|rd|th|\.)?[-\s/](?:de )?(?<month>\p{L}{3,10})\.?,?[-\s/](?:de )?(?<year>\d\d|\d{4})$/iu;
const MONTH_THEN_DAY = /^(?<month>[a-z]{3,9})\.?[-\s](?<day>\d\d?)(?:st|nd|rd|th)?,?[-\s](?<year>\d\d|\d{4})$/i;
const EAST_ASIAN_DATE = /^(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일]/;

/** By each name and each start of one. A start that two months share, such as `jui`, gives NaN. */
let months: Map<string, number> | undefined;

function monthNamed(name: string): number {
  if (!months) {
    months = new Map();
    for (const language of LANGUAGES) {
      const format = new Intl.DateTimeFormat(language, { month: 'long', timeZone: 'UTC' });
      for (let month = 1; month <= 12; month++) {
        const full = format.format(Date.UTC(2000, month - 1)).toLowerCase();
        for (let start = full; start.length >= 3; start = start.slice(0, -1)) {
          months.set(start, (months.get(start) ?? month) === month ? month : Number.NaN);
        }
      }
    }
  }
  return months.get(name.toLowerCase()) ?? Number.NaN;
}

/** Seconds, milliseconds, microseconds or nanoseconds since 1970, told apart by size, as milliseconds. */
export function epochMilliseconds(value: number): number {
  const size = Math.abs(value);
  if (size < 1e11) return value * 1e3;
  if (size < 1e14) return value;
  return size < 1e17 ? value / 1e3 : value / 1e6;
}

/**
 * Reads a number or a date, with an optional time of day and offset. Without an offset, the time counts as UTC.
 * @param dateOrder Called only for a date written in numbers that does not start with a four-digit year.
 * @throws If the text is not a time, or can be read in two ways.
 */
export function parseTime(text: string, dateOrder: () => DateOrder | undefined): number {
  const digits = parseDigits(text);
  if (!Number.isNaN(digits)) return epochMilliseconds(digits);
  if (PLAIN_ISO.test(text)) return plainIsoTime(text);
  const number = parseNumber(text);
  if (Number.isFinite(number)) {
    if (!isRoundedBySpreadsheet(text)) return epochMilliseconds(number);
    throw new Error(`a spreadsheet has rounded the time ${text}, which loses the order. Export all of its digits.`);
  }
  const { date, clock } = partsOf(text);
  const time = parseDate(date, dateOrder) + (clock ? timeOfDay(clock) : 0);
  if (!Number.isNaN(time)) return time;
  const order = /^\d\d?[-/.]/.test(text) ? dateOrder() : undefined;
  throw new Error(
    `cannot read the time ${describe(text)}${order ? ` with "dateOrder" ${order}` : ''}. Write it as seconds since ` +
      '1970 or like 2024-01-31 18:30:00, or choose another column with "columns.time".',
  );
}

/** Whether a date is written in numbers, and does not start with a four-digit year. */
export function needsDateOrder(text: string): boolean {
  return !/^\d{3}/.test(text) && (NUMERIC_DATE.exec(partsOf(text).date)?.[1].length ?? 4) < 4;
}

/** The order that a date proves by having a day above 12, such as 31/01/2024. */
export function dateOrderShownBy(text: string): DateOrder | undefined {
  const match = NUMERIC_DATE.exec(partsOf(text).date);
  if (!match || match[1].length > 2) return undefined;
  // In 24/01/15, the first number could be the year.
  if (Number(match[1]) > 12) return match[4].length === 4 ? 'dmy' : undefined;
  return Number(match[3]) > 12 ? 'mdy' : undefined;
}

/** Whether a cell is shaped like a date, or is a number that would be a time from 1973 to 2100. */
export function looksLikeTime(text: string): boolean {
  const number = parseNumber(text);
  if (Number.isFinite(number)) {
    const time = epochMilliseconds(number);
    return (time >= 1e11 && time < Date.UTC(2100, 0)) || /^(?:19|20)\d\d[01]\d[0-3]\d(?:\d{6})?$/.test(text);
  }
  return [NUMERIC_DATE, DAY_THEN_MONTH, MONTH_THEN_DAY].some((pattern) => pattern.test(partsOf(text).date));
}

/** A short cut for large logs. */
function plainIsoTime(text: string): number {
  const pair = (at: number) => 10 * (text.charCodeAt(at) - 48) + text.charCodeAt(at + 1) - 48;
  const seconds = text[19] === '.' ? Number.parseFloat(text.slice(17)) : pair(17);
  const day = Date.UTC(100 * pair(0) + pair(2), pair(5) - 1, pair(8));
  return day + ((60 * pair(11) + pair(14)) * 60_000 + seconds * 1000);
}

/**
 * A date and a time of day from two cells as one time.
 * @param hasMinutes Whether a plain number is hours and minutes, as in 930, rather than hours.
 */
export function withClock(date: string, clock: string, hasMinutes: boolean): string {
  if (isMissing(clock)) clock = '0:00';
  const number = parseDigits(clock);
  if (!Number.isNaN(number)) {
    const digits = hasMinutes || clock.length > 2 ? clock.padStart(clock.length > 4 ? 6 : 4, '0') : `${clock}00`;
    clock = digits.replace(/(?<=\d)(?=(?:\d\d)+$)/g, ':');
  }
  const days = /^\d{8}$/.test(date) ? Number.NaN : parseDigits(date);
  if (Number.isNaN(days))
    return `${date.replace(/[T ]0?0:00(?::00(?:\.0+)?)?(?:Z| ?UTC|\+00:?00)?$| 12:00(?::00)? AM$/, '')} ${clock}`;
  // A spreadsheet counts days from the end of 1899.
  const midnight = days < 1e5 ? (days - 25_569) * 86_400_000 : epochMilliseconds(days);
  return `${new Date(midnight).toISOString().slice(0, 10)} ${clock}`;
}

interface Parts {
  date: string;
  clock: RegExpExecArray | null;
}

function partsOf(text: string): Parts {
  if (text.length > MAX_LENGTH) return { date: '', clock: null };
  const plain = /[^ -~]/.test(text) ? text.normalize('NFKC').replace(EAST_ASIAN_DATE, '$1-$2-$3 ').trim() : text;
  const parts = cut(plain);
  if (NUMERIC_DATE.test(parts.date)) return parts;
  const month = (DAY_THEN_MONTH.exec(parts.date) ?? MONTH_THEN_DAY.exec(parts.date))?.groups?.month;
  const usual = month !== undefined && monthNamed(month) > 0 ? undefined : respell(plain);
  return usual === undefined ? parts : cut(usual);
}

function cut(text: string): Parts {
  const clock = CLOCK.exec(text);
  return { date: text.slice(0, clock?.index).replace(WEEKDAY, ''), clock };
}

function parseDate(date: string, dateOrder: () => DateOrder | undefined): number {
  const numeric = NUMERIC_DATE.exec(date);
  if (!numeric) {
    const parts = (DAY_THEN_MONTH.exec(date) ?? MONTH_THEN_DAY.exec(date))?.groups;
    if (!parts) return Number.NaN;
    return midnight(parts.year, monthNamed(parts.month), Number(parts.day));
  }
  const [, first, separator, second, third] = numeric;
  const order = first.length === 4 ? 'ymd' : (dateOrder() ?? evidentOrder(date, first, separator, second, third));
  if (order === 'ymd') return midnight(first, Number(second), Number(third));
  const [day, month] = order === 'dmy' ? [first, second] : [second, first];
  return midnight(third, Number(month), Number(day));
}

function evidentOrder(date: string, first: string, separator: string, second: string, third: string): DateOrder {
  // Dates with dots are written day first, and 03/03/2024 is the same either way.
  const dayFirst = third.length === 4 && (separator === '.' || Number(first) === Number(second));
  const order = dateOrderShownBy(date) ?? (dayFirst ? 'dmy' : undefined);
  if (order) return order;
  throw new Error(`cannot tell the day from the month in "${date}". Set "dateOrder" to ${DATE_ORDERS.join(', ')}.`);
}

function midnight(year: string, month: number, day: number): number {
  if (year.length !== 2 && year.length !== 4) return Number.NaN;
  // Two-digit years follow POSIX: 69 is 1969 and 68 is 2068.
  const century = year.length === 4 ? 0 : Number(year) < 69 ? 2000 : 1900;
  const date = new Date(0);
  date.setUTCFullYear(century + Number(year), month - 1, day); // Date.UTC would read the year 0001 as 1901
  return date.getUTCMonth() === month - 1 && date.getUTCDate() === day ? date.getTime() : Number.NaN;
}

/** Milliseconds from midnight UTC on the written date. */
function timeOfDay(clock: RegExpExecArray): number {
  const [, hour, minute, second = '0', half, sign, offsetHours = '0', offsetMinutes = '0'] = clock;
  const seconds = Number(second.replace(',', '.'));
  if (Number(hour) > (half ? 12 : 24) || Number(minute) > 59 || seconds >= 61) return Number.NaN;
  if (Number(offsetHours) > 23 || Number(offsetMinutes) > 59) return Number.NaN;
  const hours = half ? (Number(hour) % 12) + (half.toLowerCase() === 'p' ? 12 : 0) : Number(hour);
  const offset = (sign === '-' ? -1 : 1) * (60 * Number(offsetHours) + Number(offsetMinutes));
  return (60 * hours + Number(minute) - offset) * 60_000 + seconds * 1000;
}
