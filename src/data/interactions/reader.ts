/** Reads one table, or several parts one after another, into a log. */
import type { RowReader, Table, TableReader } from '../input/table';
import { describe, messageOf } from '../options';
import { withClock } from '../table/time';
import { TimeColumn } from '../table/time-column';
import { isComment, isMissing, parseNumber } from '../table/values';
import { type DropReason, type Log, LogBuilder } from './builder';
import { EventFilter } from './events';
import { detectLayout, followLayout, type Layout, type TableLayout } from './layout';
import { Histories, splitItems } from './lists';
import { type ColumnsRead, outcomeWarnings, refuseRoundedIds, withoutGuests } from './outcome';
import { isNobody, isNothing } from './placeholders';
import { type LayoutOptions, ROLES } from './roles';

/** How a file was understood. */
export interface Reading {
  /** Empty for a file of sequences. */
  columns: ColumnsRead;
  /** Rows by type of event, kept or not, if a column has the type. */
  events?: Record<string, number>;
}

export class LogReader {
  private readonly builder = new LogBuilder();
  private readonly times: TimeColumn;
  private readonly events: EventFilter;
  private readonly histories = new Histories();
  private first?: { layout: Layout; source: string };
  private returns = 0;

  /** The options must have been checked. */
  constructor(private readonly options: LayoutOptions) {
    this.times = new TimeColumn(options.dateOrder, (row, time) => this.builder.setTime(row, time));
    this.events = new EventFilter(options.events ?? (options.detect === 'names' ? 'all' : undefined));
  }

  /** Whether nested fields are columns. By names alone, `user.id` would compete with a `user_id` beside it. */
  get nested(): boolean {
    return this.options.detect !== 'names';
  }

  /** Reads a part. The first decides the columns for all. */
  readonly part: TableReader<void> = (table) => {
    const { first, options } = this;
    const layout = first ? followLayout(table, first.layout, first.source, options) : detectLayout(table, options);
    this.first ??= { layout, source: table.source };
    return layout.format === 'sequences' ? this.sequenceReader(layout.firstLine) : this.rowReader(table, layout);
  };

  /** The log, without titles. */
  finish(source: string): { log: Log; warnings: string[]; reading: Reading } {
    this.times.settle();
    const layout = this.first?.layout.format === 'table' ? this.first.layout : undefined;
    const columns: ColumnsRead = {};
    for (const role of ROLES) {
      const position = layout?.positions[role];
      if (position !== undefined) columns[role] = layout?.header?.[position] ?? position;
    }
    const doubt = this.events.doubt();
    let whole: Log;
    try {
      whole = this.builder.finish(source);
    } catch (cause) {
      throw doubt ? new Error(`${messageOf(cause).replace(/\.$/, '')}: ${doubt}`, { cause }) : cause;
    }
    refuseRoundedIds(whole, source);
    const { log, guest } = (this.options.detect !== 'names' && withoutGuests(whole, source)) || { log: whole };
    const quantity = layout?.header?.[layout.quantity ?? -1];
    const warnings = [
      ...(layout?.warnings ?? []),
      doubt,
      guest !== undefined &&
        `the user "${guest}" has so many events that it is taken for all guests, and was left out. Set "detect" to ` +
          'names to keep it.',
      this.returns > 0 &&
        `${this.returns} rows have a negative ${describe(quantity)} and may be returns, but count as interest. To ` +
          'drop them, set "columns.rating" to that column and set "minRating" to 0.',
      ...outcomeWarnings(log, columns),
    ].flatMap((warning) => (warning ? `${source}: ${warning}` : []));
    const events = columns.event === undefined ? undefined : this.events.counts();
    return { log, warnings, reading: { columns, events } };
  }

  private sequenceReader(firstLine: number): RowReader<void> {
    const { builder } = this;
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
      finish() {},
    };
  }

  private rowReader(table: Table, layout: TableLayout): RowReader<void> {
    const { builder, times, events } = this;
    const { minRating, detect } = this.options;
    const { header, width, firstLine, separator, quantity, positions } = layout;
    const { user: userAt, item: itemAt, time: timeAt, clock, order, event, rating: ratingAt } = positions;
    const knowsPlaceholders = detect !== 'names';
    const clockHasMinutes = /min|mm/i.test(header?.[clock ?? -1] ?? '');
    times.table = table;

    const reasonToDrop = (cells: string[], user: string, item: string): DropReason | undefined => {
      if (isMissing(user) || (knowsPlaceholders && isNobody(user))) return 'missing user';
      if (isMissing(item) || (knowsPlaceholders && isNothing(item))) return 'missing item';
      if (user === header?.[userAt] && item === header[itemAt]) return 'repeated header';
      if (event !== undefined && !events.keeps(cells[event] ?? '')) return 'type of event';
      if (minRating !== undefined && ratingAt !== undefined) {
        const rating = cells[ratingAt] ?? '';
        if (isMissing(rating)) return 'missing rating';
        if (numberIn(rating, 'rating') < minRating) return 'below minRating';
      }
      return timeAt !== undefined && isMissing(cells[timeAt] ?? '') ? 'missing time' : undefined;
    };

    const add = (cells: string[], user: string, item: string, line: number) => {
      const reason = reasonToDrop(cells, user, item);
      if (reason) {
        if (timeAt !== undefined) times.observe(cells[timeAt] ?? '');
        return builder.drop(reason);
      }
      const row = builder.add(user, item);
      if (timeAt !== undefined) {
        const time = cells[timeAt];
        times.read(clock === undefined ? time : withClock(time, cells[clock] ?? '', clockHasMinutes), row, line);
      }
      if (event !== undefined) builder.setType(row, cells[event]);
      if (order !== undefined) {
        const rank = cells[order] ?? '';
        builder.setRank(row, isMissing(rank) ? Infinity : numberIn(rank, 'order'));
      }
      if (quantity !== undefined && /^-\d/.test(cells[quantity] ?? '')) this.returns++;
    };

    return {
      used: [...Object.values(positions), quantity],
      leading: itemAt,
      visit: (cells, line) => {
        if (line < firstLine) return;
        if (!table.names && isComment(cells[0])) return builder.drop('comment');
        if (cells.length > width) {
          throw new Error(
            `the row has ${cells.length} cells, but ${width} were expected. Put quotes around a value that holds the ` +
              'delimiter, or set "delimiter" or "format".',
          );
        }
        const user = cells[userAt] ?? '';
        const cell = cells[itemAt] ?? '';
        if (separator === undefined || cell === header?.[itemAt]) return add(cells, user, cell, line);
        const listed = splitItems(cell, separator);
        if (listed.length === 0) return add(cells, user, '', line);
        const items = layout.isHistory ? this.histories.newItems(user, listed) : listed;
        if (items.length === 0) builder.drop('repeated history');
        for (const item of items) add(cells, user, item, line);
      },
      finish() {},
    };
  }
}

function numberIn(cell: string, role: 'rating' | 'order'): number {
  const number = parseNumber(cell);
  if (!Number.isNaN(number)) return number;
  throw new Error(`cannot read the ${role} ${describe(cell)}. Write it as a plain number, or set "columns.${role}".`);
}
