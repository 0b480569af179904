/** Works out what the rows and columns of an interaction file mean, and refuses to guess when it cannot tell. */
import type { Row, Table } from '../input/table';
import {
  declaredHeader,
  findColumn,
  hasName,
  listNames,
  looksLikeHeader,
  normaliseName,
  type Spellings,
} from '../table/header';
import { looksLikeTime } from '../table/time';
import { isComment, isMissing, parseNumber } from '../table/values';
import { ITEM_NAMES, RATING_NAMES, TIME_NAMES, USER_NAMES } from './names';

/** Columns by header name, or by position from 0. Those left out are detected. */
export interface Columns {
  user?: string | number;
  item?: string | number;
  /** `false` ignores any times and keeps the file's order. */
  time?: string | number | false;
  rating?: string | number;
}

export const FORMATS = ['table', 'sequences'] as const;

export interface LayoutOptions {
  columns?: Columns;
  /** `table`: one interaction a row. `sequences`: a user, then that user's items, oldest first. Default: detected. */
  format?: (typeof FORMATS)[number];
  /** Whether the file has a row of column names. Default: detected. */
  header?: boolean;
  /** Drops rows rated below this. */
  minRating?: number;
}

interface Positions {
  user: number;
  item: number;
  time?: number;
  rating?: number;
}

/** A file with one interaction a row. */
export interface TableLayout extends Positions {
  format: 'table';
  firstLine: number;
  header?: string[];
  /** The most cells that a row may have. */
  width: number;
}

export type Layout = TableLayout | { format: 'sequences'; firstLine: number };

/** How far down a header is looked for. */
const HEADER_ROWS = 20;
const NAMES: Record<keyof Columns, Spellings> = {
  user: USER_NAMES,
  item: ITEM_NAMES,
  time: TIME_NAMES,
  rating: RATING_NAMES,
};

/** Decides the layout from the table's first rows. */
export function detectLayout(table: Table, options: LayoutOptions): Layout {
  const { source } = table;
  const { columns = {} } = options;
  const declared = declaredHeader(table);
  if (declared && options.format === 'sequences') {
    throw new Error(`${source}: JSON and Parquet hold one interaction a row. Leave out "format".`);
  }
  const { header, body } = declared ? { header: declared, body: table.head } : splitAtHeader(table, options);
  const firstLine = header ? header.line + 1 : body[0].line;

  const hasColumns = Object.values(columns).some((column) => column !== undefined);
  const format = options.format ?? (!header && !hasColumns && looksLikeSequences(body) ? 'sequences' : 'table');
  if (format === 'sequences') {
    if (hasColumns || options.minRating !== undefined) {
      throw new Error(`${source}: a file of sequences has only ids, so "columns" and "minRating" do not apply.`);
    }
    return { format, firstLine };
  }

  const width = header?.cells.length ?? table.width;
  const positions = header
    ? namedPositions(source, header.cells, body, options)
    : unnamedPositions(source, width, body, options);
  const used = Object.values(positions).filter((position) => position !== undefined);
  if (new Set(used).size < used.length) {
    throw new Error(`${source}: one column has two roles in ${JSON.stringify(positions)}. Check "columns".`);
  }
  if (options.minRating !== undefined && positions.rating === undefined) {
    throw new Error(`${source}: "minRating" needs a rating column, and none was found. Set "columns.rating".`);
  }
  return { format, firstLine, header: header?.cells, width, ...positions };
}

function splitAtHeader({ source, head }: Table, options: LayoutOptions): { header?: Row; body: Row[] } {
  const rows = head.filter(({ cells }) => !isComment(cells[0]) || hasName(cells, USER_NAMES));
  // A line with one cell, above the first line with several, is a title.
  const start = rows.findIndex(({ cells }) => cells.filter(Boolean).length > 1);
  if (start < 0) {
    throw new Error(`${source}: found one column, but a user and an item are needed. Set "delimiter" if it has more.`);
  }
  const candidates = rows.slice(start);
  const header = options.header === false ? undefined : findHeader(candidates, options.columns ?? {}, options.header);
  const body = candidates.filter(({ line }) => !header || line > header.line);
  if (body.length === 0) throw new Error(`${source}: found no interactions below the header.`);
  return { header, body };
}

function findHeader(rows: Row[], columns: Columns, required?: boolean): Row | undefined {
  const holds = ({ cells }: Row, role: keyof Columns) => {
    const given = columns[role];
    return hasName(cells, typeof given === 'string' ? [[normaliseName(given)]] : NAMES[role]);
  };
  const top = rows.slice(0, HEADER_ROWS);
  const complete = top.find((row) => holds(row, 'user') && holds(row, 'item'));
  if (complete) return complete;
  const [first, ...rest] = rows;
  const named = Object.values(columns).some((column) => typeof column === 'string');
  return required || named || holds(first, 'user') || holds(first, 'item') || looksLikeHeader(first, rest)
    ? first
    : undefined;
}

/** Sequences have one line for each user, and their lengths vary. */
function looksLikeSequences(rows: Row[]): boolean {
  const lengths = new Set(rows.map(({ cells }) => cells.length));
  const timed = [2, 3].some((position) => columnIs(rows, position, looksLikeTime) && !columnIs(rows, 1, looksLikeTime));
  return lengths.size > 1 && rows.some(({ cells }) => cells.length > 2) && !repeatsUsers(rows) && !timed;
}

function repeatsUsers(rows: Row[]): boolean {
  return new Set(rows.map(({ cells }) => cells[0])).size < rows.length;
}

/** Whether a column has values, and nine in ten pass `test`: one bad cell is better reported later, with its line. */
function columnIs(rows: Row[], position: number, test: (cell: string) => boolean): boolean {
  const values = rows.map(({ cells }) => cells[position] ?? '').filter((cell) => !isMissing(cell));
  return values.length > 0 && values.filter(test).length >= 0.9 * values.length;
}

function looksLikeRating(cell: string): boolean {
  const value = parseNumber(cell);
  return value >= 0 && value <= 5;
}

function checkPosition(source: string, role: string, position: number, width: number): number {
  if (position < width) return position;
  throw new Error(`${source}: "columns.${role}" is ${position}, but the positions run from 0 to ${width - 1}.`);
}

function namedPositions(source: string, names: string[], body: Row[], options: LayoutOptions): Positions {
  const { columns = {} } = options;
  const available = `The columns are ${listNames(names)}.`;
  const locate = (role: keyof Columns): number | undefined => {
    const given = columns[role];
    if (given === false) return undefined;
    if (typeof given === 'number') return checkPosition(source, role, given, names.length);
    const subject = `${source}: the ${role}`;
    const fix = `Choose one with "columns.${role}".`;
    if (given === undefined) return findColumn(names, NAMES[role], subject, fix);
    if (names.filter((name) => name === given).length === 1) return names.indexOf(given);
    const position = findColumn(names, [[normaliseName(given)]], subject, `Give "columns.${role}" as a position.`);
    if (position !== undefined) return position;
    throw new Error(`${source}: "columns.${role}" is "${given}", but no column has that name. ${available}`);
  };

  const [user, item] = (['user', 'item'] as const).map((role) => {
    const position = locate(role);
    if (position !== undefined) return position;
    throw new Error(`${source}: cannot tell which column is the ${role}. ${available} Set "columns.${role}".`);
  });
  const time = locate('time');
  const rating = options.minRating === undefined && columns.rating === undefined ? undefined : locate('rating');
  if (time === undefined && columns.time !== false) refuseUnclaimedTimes(source, names, body, [user, item, rating]);
  return { user, item, time, rating };
}

/** Ignoring a column of times would leave every history in the wrong order, with nothing to show for it. */
function refuseUnclaimedTimes(source: string, names: string[], body: Row[], used: (number | undefined)[]): void {
  const position = names.findIndex((_, i) => !used.includes(i) && columnIs(body, i, looksLikeTime));
  if (position < 0) return;
  throw new Error(
    `${source}: the column "${names[position]}" may hold times. Set "columns.time" to it to sort by it, or to false ` +
      "to keep the file's order.",
  );
}

function unnamedPositions(source: string, width: number, body: Row[], options: LayoutOptions): Positions {
  const { columns = {} } = options;
  const [givenUser, givenItem, givenTime, givenRating] = (['user', 'item', 'time', 'rating'] as const).map((role) => {
    const given = columns[role];
    if (typeof given !== 'string')
      return typeof given === 'number' ? checkPosition(source, role, given, width) : undefined;
    throw new Error(`${source}: "columns.${role}" is a name, but "header" is false. Give a position from 0.`);
  });
  const user = givenUser ?? 0;
  const item = givenItem ?? 1;
  const all = Array.from({ length: width }, (_, position) => position);
  const spare = all.filter((position) => ![user, item, givenTime, givenRating].includes(position));
  const only = (test: (cell: string) => boolean) => {
    const matches = spare.filter((position) => columnIs(body, position, test));
    return matches.length === 1 ? matches[0] : undefined;
  };
  const seenTime = givenTime ?? only(looksLikeTime);
  const time = columns.time === false ? undefined : seenTime;
  const rating = givenRating ?? only(looksLikeRating);

  if (givenUser !== undefined && givenItem !== undefined) {
    if (time === undefined && columns.time !== false) {
      refuseUnclaimedTimes(source, all.map(String), body, [user, item, rating]);
    }
    return { user, item, time, rating };
  }
  const unexplained = spare.some((position) => position !== seenTime && position !== rating);
  const couldBeSequences = width > 2 && seenTime === undefined && !options.format && !repeatsUsers(body);
  // Spaces suggest the wrong delimiter, and colons suggest that the times come first.
  const oddIds = [user, item].some((position) =>
    columnIs(body, position, (cell) => /\s|\d:\d\d|^\d+-\d\d-\d\d$/.test(cell)),
  );
  if (unexplained || couldBeSequences || oddIds) {
    throw new Error(
      `${source}: there is no header, and the meaning of the columns is unclear (line ${body[0].line} has ` +
        `${listNames(body[0].cells)}). Set "columns" to positions, such as { user: 0, item: 1, time: 2 }, or "format" ` +
        `to "sequences" if each line is a user followed by items.`,
    );
  }
  return { user, item, time, rating };
}
