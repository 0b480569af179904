/** Parquet tables, read a stretch of rows at a time and only in the columns that are used. */
import type { SchemaTree } from 'hyparquet' with { 'resolution-mode': 'import' };
import { messageOf } from '../options';
import { RecordSink } from './records';
import { HEAD_ROWS, type RowSink } from './table';

/** Bytes that can be read in any order. */
export interface RandomAccess {
  byteLength: number;
  slice(start: number, end?: number): ArrayBuffer | Promise<ArrayBuffer>;
}

/** A row group may hold the whole table, and each decoded value is an object. */
const STRETCH_ROWS = 2 ** 18;

/** A time as a cell. Below 10¹¹ a number would be taken for seconds. */
const fromMilliseconds = (time: number) => (Math.abs(time) < 1e11 ? new Date(time).toISOString() : time);

const parsers = {
  timestampFromMilliseconds: (time: bigint) => fromMilliseconds(Number(time)),
  timestampFromMicroseconds: (time: bigint) => fromMilliseconds(Number(time) / 1e3),
  timestampFromNanoseconds: (time: bigint) => fromMilliseconds(Number(time) / 1e6),
  dateFromDays: (days: number) => fromMilliseconds(days * 86_400_000),
};

const utf8 = new TextDecoder('utf-8', { fatal: true });
const hex = (bytes: Uint8Array) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, '0')).join('');
const bigEndian = (bytes: Uint8Array) => BigInt.asIntN(8 * bytes.length, BigInt(`0x0${hex(bytes)}`));

/** Old writers leave strings unmarked. Other bytes, such as binary ids, must not collapse into U+FFFD. */
function textOrHex(bytes: Uint8Array): string {
  try {
    return utf8.decode(bytes);
  } catch {
    return hex(bytes);
  }
}

interface Field {
  name: string;
  /** Whether its values have a form that no cell can hold. */
  opaque: boolean;
  fromBytes(bytes: Uint8Array): unknown;
  children: Field[];
}

function fieldOf({ element, children }: SchemaTree): Field {
  // Warehouses export integers as decimals of up to 38 digits, which the library would round to floats.
  const isInteger = element.converted_type === 'DECIMAL' && !element.scale;
  if (isInteger) Object.assign(element, { converted_type: undefined, logical_type: undefined });
  const opaque = ['INTERVAL', 'BSON'].includes(element.converted_type ?? '');
  const fields = children.map(fieldOf);
  // The library hides the groups that wrap the entries of a list, and so must this.
  const isList = element.converted_type === 'LIST' && fields.length === 1;
  const entry = isList && (fields[0].children.length === 1 ? fields[0].children[0] : fields[0]);
  const own = entry || { fromBytes: isInteger ? bigEndian : textOrHex, children: fields };
  return { ...own, name: element.name, opaque: opaque || fields.some((field) => field.opaque) };
}

/** A value with any bytes in it decoded. */
function decoded(value: unknown, field?: Field): unknown {
  if (value instanceof Uint8Array) return (field?.fromBytes ?? textOrHex)(value);
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map((entry) => decoded(entry, field));
  const child = (key: string) => field?.children.find(({ name }) => name === key);
  return Object.fromEntries(Object.entries(value).map(([key, inner]) => [key, decoded(inner, child(key))]));
}

async function openParquet(file: RandomAccess) {
  const [{ parquetMetadataAsync, parquetScan, parquetSchema }, { compressors }] = await Promise.all([
    import('hyparquet'),
    import('hyparquet-compressors'),
  ]);
  const metadata = await parquetMetadataAsync(file);
  const columns = parquetSchema(metadata).children.map((tree) => ({
    ...fieldOf(tree),
    nested: tree.children.length > 0 || tree.element.repetition_type === 'REPEATED',
  }));
  return { columns, scan: await parquetScan({ file, metadata, compressors, parsers, utf8: false }) };
}

export async function readParquet<T>(file: RandomAccess, sink: RowSink<T>): Promise<T> {
  const damaged = (cause: unknown): never => {
    const problem = `Cannot read the Parquet file ${sink.source} (${messageOf(cause)}).`;
    throw new Error(`${problem} It may be cut off: fetch or export it again.`, { cause });
  };
  const { columns, scan } = await openParquet(file).catch(damaged);
  sink.names = columns.map(({ name }) => name);
  sink.unit = 'row';
  // Flat tables are spared an object for each row.
  const records =
    (sink.nested || sink.asJson) && columns.some(({ nested }) => nested) ? new RecordSink(sink) : undefined;

  for (const range of scan.ranges) {
    for (let rowStart = range.rowStart, rowEnd = rowStart; rowStart < range.rowEnd; rowStart = rowEnd) {
      rowEnd = Math.min(range.rowEnd, rowStart + (sink.started ? STRETCH_ROWS : HEAD_ROWS));
      const read: { position: number; values?: ArrayLike<unknown> }[] = [];
      for (const [position, { name, nested, opaque }] of columns.entries()) {
        if (!(records ? records.needs(name) : sink.needs(position))) continue;
        const isSkipped = opaque || (nested && !records);
        const values = isSkipped ? undefined : await scan.readColumn({ column: name, rowStart, rowEnd }).catch(damaged);
        if (values && values.length !== rowEnd - rowStart) damaged(`the column "${name}" lacks rows`);
        read.push({ position, values });
      }
      for (let row = rowStart; row < rowEnd; row++) {
        if (records) {
          const fields = read.map(({ position, values }) => {
            const column = columns[position];
            return [column.name, values ? decoded(values[row - rowStart], column) : {}];
          });
          records.add(Object.fromEntries(fields), row + 1);
          continue;
        }
        const cells: string[] = [];
        for (const { position, values } of read) {
          const value = values ? values[row - rowStart] : {};
          if (value === null || value === undefined) continue;
          cells[position] = sink.cellOf(value instanceof Uint8Array ? columns[position].fromBytes(value) : value);
        }
        sink.add(cells, row + 1);
      }
    }
  }
  return (records ?? sink).finish();
}
