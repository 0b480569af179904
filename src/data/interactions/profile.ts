/** What the first rows of a table show about each of its columns. */
import { isNested, type Row } from '../input/table';
import { normaliseName, type Spellings } from '../table/header';
import { type DateOrder, dateOrderShownBy, looksLikeTime, parseTime } from '../table/time';
import { isMissing, parseNumber } from '../table/values';
import { wordsOf } from './names';
import { isNobody } from './placeholders';

export const DAY = 86_400_000;
const COMPACT_DATE = /^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:(\d\d)(\d\d)(\d\d))?$/;
/** A column with no time among this many values is spared the parsing of the rest. */
const PROBE = 3;

export class Profile {
  /** One for each row, undefined where it is missing. */
  readonly cells: (string | undefined)[];
  readonly values: string[];
  readonly distinct: number;
  readonly words: string;
  private parsed?: number[];

  /** @param isList Whether records hold a list here, of which `cells` has the first entry. */
  constructor(
    readonly position: number,
    readonly name: string | undefined,
    rows: readonly Row[],
    readonly isList: boolean,
    private readonly dateOrder?: DateOrder,
  ) {
    this.cells = rows.map(({ cells }) => {
      const cell = cells[position] ?? '';
      return isMissing(cell) || isNobody(cell) || isNested(cell) || cell === name ? undefined : cell;
    });
    this.values = this.cells.filter((cell) => cell !== undefined);
    this.distinct = new Set(this.values).size;
    this.words = wordsOf(name ?? '');
  }

  /** Names the column in messages. */
  get label(): string {
    return this.name === undefined ? `column ${this.position}` : JSON.stringify(this.name);
  }

  /** The share of the rows that have a value. */
  get filled(): number {
    return this.values.length / this.cells.length;
  }

  get recurs(): boolean {
    return this.distinct < this.values.length;
  }

  /** Whether it has values, and nine in ten pass: one bad cell is better reported later, with its line. */
  mostly(test: RegExp | ((cell: string) => boolean)): boolean {
    let failures = 0;
    for (const cell of this.values) {
      const passes = test instanceof RegExp ? test.test(cell) : test(cell);
      if (!passes && ++failures > 0.1 * this.values.length) return false;
    }
    return this.values.length > 0;
  }

  get isNumeric(): boolean {
    return this.mostly((cell) => !Number.isNaN(parseNumber(cell)));
  }

  /** Whether it holds dates, or numbers of the size of a time. */
  get isMoment(): boolean {
    if (this.isNumeric) return this.mostly(looksLikeTime);
    return this.values.length > 0 && this.times.filter(Number.isFinite).length >= 0.9 * this.values.length;
  }

  /** Whether it holds dates, or numbers that are times from 1990 to 2040. Far fewer ids pass this. */
  get isRecent(): boolean {
    if (!this.isMoment || !this.isNumeric) return this.isMoment;
    const recent = this.times.filter((time) => time >= Date.UTC(1990, 0) && time < Date.UTC(2040, 0));
    return recent.length >= 0.9 * this.values.length;
  }

  get isClock(): boolean {
    return this.mostly(
      /^(?:[01]?\d|2[0-4]):[0-5]\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[ap]\.?m\.?)?\s*(?:[A-Z]{1,4}|[+-][\d:]+)?$/i,
    );
  }

  /** Each row's time, to compare columns by, or NaN. */
  get times(): number[] {
    this.parsed ??= this.parse();
    return this.parsed;
  }

  /** The largest of a day, an hour, a minute and a second that divides every time, or else a millisecond. */
  get unit(): number {
    const times = this.times.filter(Number.isFinite);
    // A spreadsheet counts days from 1900, and such numbers have been read as seconds.
    if (this.isNumeric && this.mostly(/^[34]\d{4}$/) && /dat|day/.test(this.words)) return DAY;
    return [DAY, 3_600_000, 60_000, 1000].find((unit) => times.every((time) => time % unit === 0)) ?? 1;
  }

  /** How many rows repeat the values in `keys` of an earlier row, and how many of those differ from it here. */
  within(...keys: Profile[]): { repeats: number; changes: number } {
    const seen = new Map<string, string>();
    const counts = { repeats: 0, changes: 0 };
    this.cells.forEach((cell, row) => {
      if (cell === undefined || keys.some(({ cells }) => cells[row] === undefined)) return;
      const key = keys.map(({ cells }) => cells[row]).join('\n');
      if (seen.has(key)) counts.repeats++;
      if ((seen.get(key) ?? cell) !== cell) counts.changes++;
      seen.set(key, cell);
    });
    return counts;
  }

  /** Whether the rows show it to be a property of `key`, as a category is of an item. */
  follows(key: Profile): boolean {
    const { repeats, changes } = this.within(key);
    return repeats > 0 && changes === 0;
  }

  /** Whether it numbers the rows: whole numbers that only rise, or only fall, by at most `step`. */
  countsRows(step = Infinity): boolean {
    if (this.values.length < 3 || this.recurs || !this.mostly(/^\d+$/)) return false;
    const steps = this.values.slice(1).map((value, i) => Number(value) - Number(this.values[i]));
    return steps.every((one) => one * steps[0] > 0 && Math.abs(one) <= step);
  }

  private parse(): number[] {
    const timeOf = (cell: string | undefined, order?: DateOrder) => {
      if (cell === undefined) return Number.NaN;
      const compact = COMPACT_DATE.exec(cell)?.map((part) => Number(part ?? 0));
      if (compact) return Date.UTC(compact[1], compact[2] - 1, compact[3], compact[4], compact[5], compact[6]);
      try {
        return parseTime(cell, () => order ?? 'dmy');
      } catch {
        return Number.NaN;
      }
    };
    const isTime = (cell: string) => Number.isFinite(timeOf(cell, this.dateOrder)) || looksLikeTime(cell);
    if (!this.values.slice(0, PROBE).some(isTime)) return this.cells.map(() => Number.NaN);
    const order = this.dateOrder ?? (this.isNumeric ? undefined : this.values.map(dateOrderShownBy).find(Boolean));
    return this.cells.map((cell) => timeOf(cell, order));
  }
}

/**
 * The columns that have one of the spellings, in groups from the best fit to the worst. A nested column is known by
 * the end of its path, and comes after every column whose whole name fits.
 */
export function groupsNamed(columns: readonly Profile[], spellings: Spellings): Profile[][] {
  const groups = new Map<number, Profile[]>();
  const rankOf = (name: string) => {
    const normal = normaliseName(name);
    return spellings.findIndex((group) => group.includes(normal));
  };
  for (const column of columns) {
    const path = (column.name ?? '').split('.');
    const ranks = path.map((_, from) => {
      const rank = rankOf(path.slice(from).join(''));
      // Whole names come first, then the better spelling, then the shorter path.
      const isTail = from > 0 || (path.length > 1 && column.isList);
      return rank < 0 ? Infinity : (isTail ? 1e6 : 0) + 100 * rank + path.length;
    });
    const best = Math.min(...ranks);
    if (best < Infinity) groups.set(best, [...(groups.get(best) ?? []), column]);
  }
  return [...groups].sort(([a], [b]) => a - b).map(([, group]) => group);
}

export const percent = (share: number) => `${Math.round(100 * share)}%`;
