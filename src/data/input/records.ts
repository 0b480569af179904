/** Turns the records of JSON and Parquet into rows. A nested field is a column named by its path, such as `cart.id`. */
import { describe } from '../options';
import { HEAD_ROWS, RowError, type RowReader, type RowSink } from './table';

export type Fields = Record<string, unknown>;

const MAX_DEPTH = 6;
/** Objects that are keyed by ids would otherwise make a column of each. */
const MAX_COLUMNS = 2000;

const isFields = (value: unknown): value is Fields => typeof value === 'object' && value !== null;
const isPair = (value: unknown): value is Fields =>
  isFields(value) && typeof value.key === 'string' && 'value' in value;

/** Takes off the wrappers of MongoDB, `{ $oid: … }`, and makes an object of BigQuery's `[{ key, value }, …]`. */
function unwrapped(value: unknown): unknown {
  if (!isFields(value)) return value;
  if (!Array.isArray(value)) {
    const inner = value.$oid ?? value.$date ?? value.$numberLong ?? value.$numberInt;
    return isFields(inner) ? inner.$numberLong : (inner ?? value);
  }
  if (value.length === 0 || !value.every(isPair)) return value;
  const given = (typed: unknown) => (isFields(typed) ? Object.values(typed).find((one) => one != null) : typed);
  return Object.fromEntries(value.map((pair) => [pair.key, given(pair.value)]));
}

/** The value at a path. Each list on the way gives a list. */
function valueAt(start: unknown, path: readonly string[], step = 0, depth = 0): unknown {
  const value = unwrapped(start);
  if (Array.isArray(value)) return depth < MAX_DEPTH ? value.map((one) => valueAt(one, path, step, depth + 1)) : {};
  if (step === path.length) return value;
  if (!isFields(value) || !Object.hasOwn(value, path[step])) return undefined;
  return valueAt(value[path[step]], path, step + 1, depth);
}

const firstOf = (value: unknown): unknown => (Array.isArray(value) ? firstOf(value[0]) : value);

/** The columns are the fields that occur in the head: those at the top first, so that nesting moves no position. */
export class RecordSink<T> {
  private readonly head: { record: Fields; line: number }[] = [];
  private readonly paths: string[][] = [];
  private readonly names: string[] = [];
  private read: number[] = [];
  private rows?: RowReader<T>;

  constructor(private readonly sink: RowSink<T>) {}

  /** Whether a field at the top may yet be read. */
  needs(field: string): boolean {
    return !this.rows || this.read.some((position) => this.paths[position][0] === field);
  }

  add(record: Fields, line: number): void {
    if (this.rows) this.spread(this.valuesOf(record, this.read), line);
    else if (this.head.push({ record, line }) === HEAD_ROWS) this.start();
  }

  finish(): T {
    if (!this.rows) this.start();
    return this.sink.finish();
  }

  private start(): void {
    const { sink, head, names } = this;
    const known = new Set<string>();
    const note = (path: string[]) => {
      const name = path.join('.');
      if (known.has(name) || (path.length > 1 && names.length >= MAX_COLUMNS)) return;
      known.add(name);
      names.push(name);
      this.paths.push(path);
    };
    const explore = (start: unknown, path: string[], depth: number) => {
      const value = unwrapped(start);
      if (!isFields(value)) note(path);
      else if (depth > MAX_DEPTH) return;
      else if (Array.isArray(value)) for (const one of value) explore(one, path, depth + 1);
      else for (const [key, inner] of Object.entries(value)) explore(inner, [...path, key], depth + 1);
    };
    for (const { record } of head) for (const key of Object.keys(record)) note([key]);
    if (sink.nested) {
      for (const { record } of head) for (const [key, value] of Object.entries(record)) explore(value, [key], 1);
    }

    const all = [...names.keys()];
    const lists = new Set<number>();
    const rows = head.map(({ record, line }) => {
      const values = this.valuesOf(record, all);
      if (!sink.nested) return { cells: this.cellsOf(values, all), line };
      for (const position of all) if (Array.isArray(values[position])) lists.add(position);
      return { cells: this.cellsOf(values.map(firstOf), all), line };
    });
    sink.names = names;
    this.rows = sink.open(rows, lists);
    this.read = all.filter((position) => sink.needs(position));
    for (const { record, line } of head.splice(0)) this.add(record, line);
  }

  private valuesOf(record: Fields, positions: number[]): unknown[] {
    return positions.map((position) => {
      const path = this.paths[position];
      const value = Object.hasOwn(record, path[0]) ? record[path[0]] : undefined;
      return this.sink.nested ? valueAt(value, path, 1) : value;
    });
  }

  private cellsOf(values: unknown[], positions: number[]): string[] {
    const cells: string[] = [];
    for (let i = 0; i < values.length; i++) if (values[i] != null) cells[positions[i]] = this.sink.cellOf(values[i]);
    return cells;
  }

  /** Makes a row of each entry of the leading column. Other lists go along with it, and single values are repeated. */
  private spread(values: unknown[], line: number): void {
    const { sink, read, names } = this;
    const leader = read.indexOf(this.rows?.leading ?? -1);
    const lead = values[leader];
    if (!Array.isArray(lead) || lead.length === 0) {
      const isAbsent = leader >= 0 && firstOf(lead) == null;
      const single = (value: unknown) =>
        sink.nested && Array.isArray(value) && (isAbsent || value.length <= 1) ? firstOf(value) : value;
      sink.add(this.cellsOf(values.map(single), read), line);
      return;
    }
    const uneven = values.findIndex((value) => Array.isArray(value) && value.length !== lead.length);
    if (uneven >= 0) {
      const [own, other] = [leader, uneven].map((i) => describe(names[read[i]]));
      throw new RowError(sink, line, `the lists ${own} and ${other} differ in length. Check "columns".`);
    }
    for (let i = 0; i < lead.length; i++) {
      const entries = values.map((value) => (Array.isArray(value) ? value[i] : value));
      this.spread(entries, line);
    }
  }
}
