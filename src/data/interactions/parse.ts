/** Reads interactions from text or bytes. It touches no files, so it runs in a browser. */

import { COLUMN, columnOption, isColumn, tableOptions } from '../input/options';
import { parseTable } from '../input/parse';
import type { RowReader, Table, TableOptions, TableReader } from '../input/table';
import { describe, instance, oneOf, parseOptions } from '../options';
import { DATE_ORDERS, type DateOrder } from '../table/time';
import { TimeColumn } from '../table/time-column';
import { isComment, isMissing, isRoundedBySpreadsheet, parseNumber } from '../table/values';
import * as v from '../valibot';
import { type DropReason, type Log, LogBuilder } from './builder';
import { Interactions } from './interactions';
import { detectLayout, FORMATS, type LayoutOptions, type TableLayout } from './layout';
import { type Titles, titlesOption, withTitles } from './titles';

/** What `parseInteractions` and `loadInteractions` share. */
export interface ReadOptions extends LayoutOptions, Pick<TableOptions, 'delimiter' | 'encoding'> {
  /** Settles dates such as 01/02/2024. Default: whatever another date in the column proves. */
  dateOrder?: DateOrder;
}

export interface ParseInteractionsOptions extends ReadOptions {
  /** Titles by item id. */
  titles?: Titles | false;
  /** Names the data in reports and errors. Default: 'input'. */
  label?: string;
}

const timeOption = v.optional(
  instance<string | number | false>((value) => value === false || isColumn(value), `false, ${COLUMN}`),
);

/** The checks for `ReadOptions`. */
export const readOptions = {
  columns: v.optional(
    v.strictObject({ user: columnOption, item: columnOption, time: timeOption, rating: columnOption }),
  ),
  format: v.optional(oneOf(FORMATS)),
  ...tableOptions,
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
  const log = parseTable('parseInteractions', input, { ...rest, source: label }, logReader(rest));
  return new Interactions(withTitles(log, titles || undefined), label, idWarnings(log, label));
}

/** Reads a log without titles. The options must have been checked. */
export const logReader =
  (options: ReadOptions): TableReader<Log> =>
  (table) => {
    const layout = detectLayout(table, options);
    return layout.format === 'sequences' ? sequenceReader(table, layout.firstLine) : rowReader(table, layout, options);
  };

function finishLog(builder: LogBuilder, source: string): Log {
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
    const id = log[role].ids.find((id) => /^\d+\.0$|^\d{1,3}(?:[,\s]\d{3})+$|^\d\.\d+[Ee]\+\d\d$/.test(id));
    if (id === undefined) return [];
    return `${source}: some ${role} have ids formatted as numbers, such as "${id}". They are kept exactly as written.`;
  });
}

function sequenceReader({ source }: Table, firstLine: number): RowReader<Log> {
  const builder = new LogBuilder();
  return {
    visit([user, ...items], line) {
      if (line < firstLine) return;
      if (isComment(user)) return builder.drop('comment');
      if (items.length === 0) builder.drop('missing item');
      for (const item of items) {
        if (isMissing(user)) builder.drop('missing user');
        else if (isMissing(item)) builder.drop('missing item');
        else builder.add(user, item);
      }
    },
    finish: () => finishLog(builder, source),
  };
}

function rowReader(table: Table, layout: TableLayout, { minRating, dateOrder }: ReadOptions): RowReader<Log> {
  const { header, width, firstLine, time: timeColumn, rating: ratingColumn } = layout;
  const builder = new LogBuilder();
  const times = new TimeColumn(table, dateOrder, (row, time) => builder.setTime(row, time));

  const reasonToDrop = (cells: string[], user: string, item: string): DropReason | undefined => {
    if (isMissing(user)) return 'missing user';
    if (isMissing(item)) return 'missing item';
    if (user === header?.[layout.user] && item === header[layout.item]) return 'repeated header';
    if (minRating !== undefined && ratingColumn !== undefined) {
      const rating = cells[ratingColumn] ?? '';
      if (isMissing(rating)) return 'missing rating';
      if (parseRating(rating) < minRating) return 'below minRating';
    }
    return timeColumn !== undefined && isMissing(cells[timeColumn] ?? '') ? 'missing time' : undefined;
  };

  return {
    used: [layout.user, layout.item, timeColumn, ratingColumn],
    visit(cells, line) {
      if (line < firstLine) return;
      if (!table.names && isComment(cells[0])) return builder.drop('comment');
      if (cells.length > width) {
        throw new Error(
          `the row has ${cells.length} cells, but ${width} were expected. Put quotes around a value that holds the ` +
            'delimiter, or set "delimiter" or "format".',
        );
      }
      const user = cells[layout.user] ?? '';
      const item = cells[layout.item] ?? '';
      const reason = reasonToDrop(cells, user, item);
      if (reason) {
        if (timeColumn !== undefined) times.observe(cells[timeColumn] ?? '');
        return builder.drop(reason);
      }
      const row = builder.add(user, item);
      if (timeColumn !== undefined) times.read(cells[timeColumn], row, line);
    },
    finish() {
      times.settle();
      return finishLog(builder, table.source);
    },
  };
}

function parseRating(cell: string): number {
  const rating = parseNumber(cell);
  if (!Number.isNaN(rating)) return rating;
  throw new Error(`cannot read the rating ${describe(cell)}. Write it as a plain number, or set "columns.rating".`);
}
