/** Writes rows to CSV, JSON lines or Parquet as they come. The file appears whole or not at all. */
import { type FileHandle, open, rename, rm } from 'node:fs/promises';
import { basename, dirname, extname, join } from 'node:path';
import { messageOf } from '../options';

export type Columns = Record<string, 'text' | 'integer' | 'number' | 'vector'>;
export type Row = Record<string, string | number | Float32Array | undefined>;

export interface WriteOptions {
  /** In CSV, leaves text as it is even where a spreadsheet would run or change it. */
  exact?: boolean;
  /** Whether any text is beyond ASCII. Excel then needs a byte-order mark. */
  unicode?: boolean;
}

type Bytes = string | Uint8Array;

interface Encoder {
  start?: Bytes;
  rows(rows: Row[]): Bytes;
  end?(): Bytes;
  /** How many cells were given an apostrophe. */
  guarded?: number;
}

const rowsAtOnce = 8192;

/** Nine digits tell any two float32 values apart. */
const short = (value: number) => Number(value.toPrecision(9));
const plain = (value: Row[string]) =>
  value instanceof Float32Array ? Array.from(value, short) : typeof value === 'number' ? short(value) : value;

/** What a spreadsheet would not keep. */
const fragile = [
  /^\s*[=+\-@＝＋－＠]|^[\t\r\n']/, // a formula, or an apostrophe that would pass for a guard
  /^0\d+$|^\d{12,}$|^\d+(?:\.\d+)?e[+-]?\d+$/i, // a number that loses digits
  /^\d{1,4}[-/:]\d{1,4}(?:[-/:]\d{1,4})?$/, // a date or a time
  /^(?:\d\d?[- ])?(?:jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)(?:[- ]?\d{1,4})?$(?<=\d.*)/i, // MAR1, 1-Mar
];

function csv(columns: Columns, { exact, unicode }: WriteOptions): Encoder {
  const names = Object.keys(columns);
  const cell = (value: Row[string]) => {
    if (value === undefined || typeof value === 'number') return plain(value) ?? '';
    if (typeof value !== 'string') return `"${JSON.stringify(plain(value))}"`;
    const guard = !exact && fragile.some((pattern) => pattern.test(value));
    if (guard) encoder.guarded++;
    // Where the list separator is a semicolon or a tab, a spreadsheet would start a new cell there.
    return guard || /[",;\t\r\n]|^ | $/.test(value) ? `"${guard ? "'" : ''}${value.replaceAll('"', '""')}"` : value;
  };
  const encoder = {
    guarded: 0,
    start: `${unicode && !exact ? '\ufeff' : ''}${names.join()}\n`,
    rows: (rows: Row[]) => rows.map((row) => `${names.map((name) => cell(row[name])).join()}\n`).join(''),
  };
  return encoder;
}

function jsonLines(columns: Columns): Encoder {
  const names = Object.keys(columns);
  const line = (row: Row) => `${JSON.stringify(Object.fromEntries(names.map((name) => [name, plain(row[name])])))}\n`;
  return { rows: (rows) => rows.map(line).join('') };
}

async function parquet(columns: Columns): Promise<Encoder> {
  const { ByteWriter, ParquetWriter } = await import('hyparquet-writer');
  type Schema = ConstructorParameters<typeof ParquetWriter>[0]['schema'];
  const fieldsOf = (name: string): Record<Columns[string], Schema> => ({
    text: [{ name, type: 'BYTE_ARRAY', converted_type: 'UTF8', repetition_type: 'OPTIONAL' }],
    integer: [{ name, type: 'INT32', repetition_type: 'REQUIRED' }],
    number: [{ name, type: 'FLOAT', repetition_type: 'REQUIRED' }],
    vector: [
      { name, converted_type: 'LIST', repetition_type: 'REQUIRED', num_children: 1 },
      { name: 'list', repetition_type: 'REPEATED', num_children: 1 },
      { name: 'element', type: 'FLOAT', repetition_type: 'REQUIRED' },
    ],
  });
  const names = Object.keys(columns);
  const fields = names.flatMap((name) => fieldsOf(name)[columns[name]]);
  const bytes = new ByteWriter();
  const writer = new ParquetWriter({
    writer: bytes,
    schema: [{ name: 'root', num_children: names.length }, ...fields],
  });
  // As in the library's own file writer, `offset` goes on counting while `index` returns to the start of the buffer.
  const drain = () => {
    const written = new Uint8Array(bytes.buffer.slice(0, bytes.index));
    bytes.index = 0;
    return written;
  };
  const cell = (value: Row[string]) => (value instanceof Float32Array ? [...value] : (value ?? null));
  return {
    rows(rows) {
      const columnData = names.map((name) => ({ name, data: rows.map((row) => cell(row[name])) }));
      writer.write({ columnData, rowGroupSize: rows.length });
      return drain();
    },
    end() {
      writer.finish();
      return drain();
    },
  };
}

const encoders = { '.csv': csv, '.jsonl': jsonLines, '.ndjson': jsonLines, '.parquet': parquet };

export function formatOf(path: string): keyof typeof encoders {
  const ending = extname(path).toLowerCase();
  if (Object.hasOwn(encoders, ending)) return ending as keyof typeof encoders;
  throw new Error(`Cannot tell which format to write from the name "${path}". End it in .csv, .jsonl or .parquet.`);
}

export async function writeTable(
  path: string,
  columns: Columns,
  source: AsyncIterable<Row> | Iterable<Row>,
  options: WriteOptions = {},
): Promise<{ rows: number; guarded: number }> {
  const encoder = await encoders[formatOf(path)](columns, options);
  const partial = join(dirname(path), `.${basename(path)}.${process.pid}.partial`);
  const failed = (cause: unknown): never => {
    throw new Error(`Cannot write ${path} (${messageOf(cause)}). Any file already there is unchanged.`, { cause });
  };
  const handle: FileHandle = await open(partial, 'w').catch(failed);
  const append = (bytes: Bytes = '') => handle.writeFile(bytes).catch(failed);
  try {
    await append(encoder.start);
    let rows = 0;
    const waiting: Row[] = [];
    for await (const row of source) {
      rows++;
      if (waiting.push(row) === rowsAtOnce) await append(encoder.rows(waiting.splice(0)));
    }
    if (waiting.length > 0) await append(encoder.rows(waiting));
    await append(encoder.end?.());
    await handle.close().catch(failed);
    await rename(partial, path).catch(failed);
    return { rows, guarded: encoder.guarded ?? 0 };
  } finally {
    await handle.close();
    await rm(partial, { force: true });
  }
}
