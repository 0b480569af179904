/** What a reader of tables sees: rows of text, whether they come from delimited text, JSON or Parquet. */
import { describe, messageOf } from '../options';
import type { DecodeOptions } from './decode';

export interface TableOptions extends DecodeOptions {
  /** What separates cells. Default: detected among `::`, tab, semicolon, pipe, comma and spaces. */
  delimiter?: string;
  /** Leaves the strings of JSON and Parquet untrimmed. */
  keepSpaces?: boolean;
  /** Makes columns of the nested fields of JSON and Parquet, and rows of their lists. */
  nested?: boolean;
  /** Writes each list or object of JSON and Parquet into its cell, as JSON. */
  asJson?: boolean;
}

export interface Row {
  /** Trimmed. A cell that the row lacks, or that is null, is undefined. */
  cells: string[];
  /** The line on which the row starts, or the number of the record, counted from 1. */
  line: number;
}

/** The start of a table, from which to work out the header and the columns. Blank rows are left out. */
export interface Table {
  /** Names the table in messages. */
  source: string;
  /** The column names, in formats that keep them apart from the rows. */
  names?: string[];
  /** The first rows, at least one. */
  head: Row[];
  /** The columns that hold lists. The head has the first entry of each. */
  lists?: ReadonlySet<number>;
  /** The usual number of cells in those rows. */
  width: number;
  /** Names a row in messages, such as `line 3`. */
  place(line: number): string;
}

export interface RowReader<T> {
  /** The columns that it reads. Default: all. */
  used?: (number | undefined)[];
  /** The column whose lists become a row for each entry. */
  leading?: number;
  /** Receives every row, those of the head too. What it throws is thrown again with the row's place in front. */
  visit(cells: string[], line: number): void;
  finish(): T;
}

/** Looks at the start of a table, and says how to read it. */
export type TableReader<T> = (table: Table) => RowReader<T>;

/** An error whose message names its row already. */
export class RowError extends Error {
  constructor(table: Pick<Table, 'source' | 'place'>, line: number, problem: string) {
    super(`${table.source}, ${table.place(line)}: ${problem}`);
  }
}

/** An error that is none for one part among several. */
export class EmptyTable extends Error {}

export const HEAD_ROWS = 1000;
/** A row that never ends, after an unclosed quote for instance, would otherwise take all memory. */
export const MAX_ROW_LENGTH = 4_000_000;
export const TOO_LONG =
  'the row runs on for over 4 million characters. Look for an unclosed quote, or shorten the row.';

/** Stands for a list or an object, which only a column that nobody reads may hold. */
const NESTED = '\0';
export const isNested = (cell: string) => cell === NESTED;

/** Whether a value is a float too large to hold every digit of a whole number. */
export const isRounded = (value: unknown) => typeof value === 'number' && Math.abs(value) > Number.MAX_SAFE_INTEGER;

/** The most frequent of some numbers, the largest if several tie, and how often it occurs. */
export function mostFrequent(values: number[]): { value: number; count: number } {
  const counts = new Map<number, number>();
  for (const value of values) counts.set(value, (counts.get(value) ?? 0) + 1);
  const [value, count] = [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0])[0] ?? [0, 0];
  return { value, count };
}

/** Takes the rows that a format cuts, holds back the head until the reader has seen it, and then passes all on. */
export class RowSink<T> {
  readonly source: string;
  /** Set by formats with named fields. */
  names?: string[];
  /** What the numbers of the rows count. */
  unit: 'line' | 'record' | 'row' = 'line';
  private readonly head: Row[] = [];
  private rows?: RowReader<T>;

  constructor(
    private readonly options: TableOptions,
    private readonly reader: TableReader<T>,
  ) {
    this.source = options.source;
  }

  get started(): boolean {
    return this.rows !== undefined;
  }

  get nested(): boolean {
    return this.options.nested ?? false;
  }

  get asJson(): boolean {
    return this.options.asJson ?? false;
  }

  readonly place = (line: number) => `${this.unit} ${line}`;

  /** Whether a column may yet be read. */
  needs(position: number): boolean {
    return this.rows?.used?.includes(position) ?? true;
  }

  /** The cell for a value of JSON or Parquet that is not null. */
  cellOf(value: unknown): string {
    if (typeof value === 'string') return this.options.keepSpaces ? value : value.trim();
    // Written out in full, a float this large would pass for an exact id.
    if (isRounded(value)) return Number(value).toExponential();
    if (typeof value !== 'object') return String(value);
    return this.asJson
      ? JSON.stringify(value, (_, inner) => (typeof inner === 'bigint' ? String(inner) : inner))
      : NESTED;
  }

  add(cells: string[], line: number): void {
    if (this.rows) this.visit(this.rows, cells, line);
    else if (this.head.push({ cells, line }) === HEAD_ROWS) this.start();
  }

  finish(): T {
    return (this.rows ?? this.start()).finish();
  }

  /** Shows the reader the head. A format that calls this itself must then `add` every row, those of the head too. */
  open(head: Row[], lists?: ReadonlySet<number>): RowReader<T> {
    const { source, names, place } = this;
    if (head.length === 0) throw new EmptyTable(`${source} is empty.`);
    const width = names?.length ?? mostFrequent(head.map(({ cells }) => cells.length)).value;
    this.rows = this.reader({ source, names, head, width, lists, place });
    return this.rows;
  }

  private start(): RowReader<T> {
    const rows = this.open(this.head);
    for (const { cells, line } of this.head) this.visit(rows, cells, line);
    return rows;
  }

  private visit(rows: RowReader<T>, cells: string[], line: number): void {
    try {
      if (this.names && cells.includes(NESTED)) {
        const name = this.names.find((_, position) => cells[position] === NESTED && this.needs(position));
        if (name !== undefined) {
          const fix = this.nested ? 'Set "columns" to the path of a field in it, such as item.id.' : 'Flatten it.';
          throw new Error(`${describe(name)} must be one string or number, but is a list or an object. ${fix}`);
        }
      }
      rows.visit(cells, line);
    } catch (error) {
      throw error instanceof RowError ? error : new RowError(this, line, messageOf(error));
    }
  }
}
