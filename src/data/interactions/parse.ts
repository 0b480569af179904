/** Reads interactions from text or bytes. It touches no files, so it runs in a browser. */
import * as v from 'valibot';
import { describe, flag, instance, oneOf, parseOptions } from '../options';
import { openTable, type Table, type TableOptions } from '../table/table';
import { DATE_ORDERS, type DateOrder, dateOrderShownBy, parseTime } from '../table/time';
import { isComment, isMissing, isRoundedBySpreadsheet, parseNumber } from '../table/values';
import { type Log, LogBuilder } from './builder';
import { Interactions } from './interactions';
import { detectLayout, FORMATS, type LayoutOptions, type TableLayout } from './layout';
import { type Titles, titlesOption, withTitles } from './titles';

/** What `parseInteractions` and `loadInteractions` share. */
export interface ReadOptions extends LayoutOptions, Omit<TableOptions, 'source'> {
  /** Settles dates such as 01/02/2024. Default: whatever another date in the column proves. */
  dateOrder?: DateOrder;
}

export interface ParseInteractionsOptions extends ReadOptions {
  /** Titles by item id, such as `parseTitles` returns. */
  titles?: Titles | false;
  /** Names the data in reports and errors. Default: 'input'. */
  label?: string;
}

const isColumn = (value: unknown) => typeof value === 'string' || (Number.isInteger(value) && Number(value) >= 0);
const COLUMN = 'a column name or a position from 0';
const column = () => v.optional(instance<string | number>(isColumn, COLUMN));
const timeColumn = () =>
  v.optional(instance<string | number | false>((value) => value === false || isColumn(value), `false, ${COLUMN}`));
const isDelimiter = (value: unknown) => typeof value === 'string' && /^[^"\r\n]+$/.test(value);

/** The checks for `ReadOptions`. */
export const readOptions = {
  columns: v.optional(v.strictObject({ user: column(), item: column(), time: timeColumn(), rating: column() })),
  format: v.optional(oneOf(FORMATS)),
  header: v.optional(flag()),
  delimiter: v.optional(instance<string>(isDelimiter, 'text without quotes or line ends, such as ";"')),
  encoding: v.optional(v.string('the name of an encoding')),
  minRating: v.optional(instance<number>(Number.isFinite, 'a number')),
  dateOrder: v.optional(oneOf(DATE_ORDERS)),
};

/**
 * Reads the contents of an interaction file. The encoding, delimiter, header and columns are detected; see docs/data.md.
 * @throws If the input is malformed or ambiguous. The message names the line, or the option that settles it.
 */
export function parseInteractions(input: string | Uint8Array, options: ParseInteractionsOptions = {}): Interactions {
  const entries = {
    ...readOptions,
    titles: v.optional(v.union([v.literal(false), titlesOption()], 'false, or a Map or object from item id to title')),
    label: v.optional(v.string('a string'), 'input'),
  };
  const { titles, label, ...rest } = parseOptions('parseInteractions', entries, options);
  if (typeof input !== 'string' && !ArrayBuffer.isView(input)) {
    throw new Error(`parseInteractions: the input must be a string or a Uint8Array, but got ${describe(input)}.`);
  }
  const log = readLog(input, label, rest);
  return new Interactions(withTitles(log, titles || undefined), label, idWarnings(log, label));
}

/** Reads a log without titles. The options must have been checked. */
export function readLog(input: string | Uint8Array, source: string, options: ReadOptions): Log {
  const table = openTable(input, { source, delimiter: options.delimiter, encoding: options.encoding });
  const layout = detectLayout(table, options);
  const builder = new LogBuilder();
  if (layout.format === 'sequences') readSequences(table, layout.firstLine, builder);
  else readRows(table, layout, options, builder);

  const log = builder.finish(source);
  const rounded = log.users.ids.find(isRoundedBySpreadsheet) ?? log.items.ids.find(isRoundedBySpreadsheet);
  if (rounded !== undefined) {
    throw new Error(
      `${source}: a spreadsheet has rounded the id ${rounded}, which merges different ids. Export the column as text.`,
    );
  }
  return log;
}

/** Ids are never rewritten, so those that an export has reformatted as numbers are pointed out instead. */
export function idWarnings(log: Log, source: string): string[] {
  return (['users', 'items'] as const).flatMap((role) => {
    const id = log[role].ids.find((id) => /^\d+\.0$|^\d{1,3}(?:[,\s]\d{3})+$|^\d\.\d+E\+\d\d$/.test(id));
    if (id === undefined) return [];
    return `${source}: some ${role} have ids formatted as numbers, such as "${id}". They are kept exactly as written.`;
  });
}

function readSequences(table: Table, firstLine: number, builder: LogBuilder): void {
  table.scan(([user, ...items], line) => {
    if (line < firstLine) return;
    if (isComment(user)) return builder.drop('comment');
    if (items.length === 0) builder.drop('missing item');
    for (const item of items) {
      if (isMissing(user)) builder.drop('missing user');
      else if (isMissing(item)) builder.drop('missing item');
      else builder.add(user, item);
    }
  });
}

function readRows(table: Table, layout: TableLayout, options: ReadOptions, builder: LogBuilder): void {
  const { header, width, firstLine, time: timeColumn, rating: ratingColumn } = layout;
  const { minRating } = options;
  let { dateOrder } = options;
  let searched = false;
  // Only dates such as 01/02/2024 ask for this, so other files are spared the extra pass.
  const orderOfColumn = () => {
    if (dateOrder === undefined && !searched && timeColumn !== undefined) {
      searched = true;
      table.scan((cells, line) => {
        if (line >= firstLine) dateOrder = dateOrderShownBy(cells[timeColumn] ?? '');
        return dateOrder === undefined;
      });
    }
    return dateOrder;
  };

  table.scan((cells, line) => {
    if (line < firstLine) return;
    if (isComment(cells[0])) return builder.drop('comment');
    if (cells.length > width) {
      throw new Error(
        `the row has ${cells.length} cells, but ${width} were expected. Put quotes around a value that holds the ` +
          'delimiter, or set "delimiter" or "format".',
      );
    }
    const user = cells[layout.user] ?? '';
    const item = cells[layout.item] ?? '';
    if (isMissing(user)) return builder.drop('missing user');
    if (isMissing(item)) return builder.drop('missing item');
    if (user === header?.[layout.user] && item === header[layout.item]) return builder.drop('repeated header');
    if (minRating !== undefined && ratingColumn !== undefined) {
      const rating = cells[ratingColumn] ?? '';
      if (isMissing(rating)) return builder.drop('missing rating');
      if (parseRating(rating) < minRating) return builder.drop('below minRating');
    }
    if (timeColumn === undefined) return builder.add(user, item);
    const time = cells[timeColumn] ?? '';
    if (isMissing(time)) return builder.drop('missing time');
    builder.add(user, item, parseTime(time, orderOfColumn));
  });
}

function parseRating(cell: string): number {
  const rating = parseNumber(cell);
  if (!Number.isNaN(rating)) return rating;
  throw new Error(`cannot read the rating ${describe(cell)}. Write it as a plain number, or set "columns.rating".`);
}
