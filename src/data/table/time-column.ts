/** Reads a column of times in one pass, though the date that tells days from months may come late. */
import { RowError, type Table } from '../input/table';
import { messageOf } from '../options';
import { type DateOrder, dateOrderShownBy, needsDateOrder, parseTime } from './time';

/** The most dates that wait for such a date. */
const MAX_WAITING = 1_000_000;

type Place = Pick<Table, 'source' | 'place'>;

export class TimeColumn {
  /** The table that is being read. What one part of a log shows about its dates holds for the others. */
  table: Place = { source: '', place: String };
  private waiting: { text: string; row: number; line: number; table: Place }[] = [];
  private assumedDayFirst = false;
  private readonly knownOrder = () => this.order;

  /** @param store Receives each row's time in milliseconds, at once or when the order is known. */
  constructor(
    private order: DateOrder | undefined,
    private readonly store: (row: number, time: number) => void,
  ) {}

  read(text: string, row: number, line: number): void {
    if (!this.observe(text)) this.store(row, parseTime(text, this.knownOrder));
    else if (this.waiting.push({ text, row, line, table: this.table }) === MAX_WAITING) {
      this.settle();
      this.assumedDayFirst = true;
    }
  }

  /** Learns the order from a date if it can, even from a row that is dropped. Returns whether the date still needs it. */
  observe(text: string): boolean {
    if (this.order !== undefined || !needsDateOrder(text)) return false;
    this.order = dateOrderShownBy(text);
    if (this.order === undefined) return true;
    if (this.order === 'mdy' && this.assumedDayFirst) {
      throw new Error(`"${text}" has the month first, which the dates above it did not show. Set "dateOrder" to mdy.`);
    }
    this.settle();
    return false;
  }

  /** Reads the dates that wait. Call it after the last row. */
  settle(): void {
    for (const { text, row, line, table } of this.waiting) {
      try {
        this.store(row, parseTime(text, this.knownOrder));
      } catch (error) {
        throw new RowError(table, line, messageOf(error));
      }
    }
    this.waiting = [];
  }
}
