/** Parquet tables, read a stretch of rows at a time and only in the columns that are used. */
import { messageOf } from '../options';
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

async function openParquet(file: RandomAccess) {
  const [{ parquetMetadataAsync, parquetScan, parquetSchema }, { compressors }] = await Promise.all([
    import('hyparquet'),
    import('hyparquet-compressors'),
  ]);
  const metadata = await parquetMetadataAsync(file);
  const columns = parquetSchema(metadata).children.map(({ element, children }) => {
    // Warehouses export integers as decimals of up to 38 digits, which the library would round to floats.
    const isInteger = element.converted_type === 'DECIMAL' && !element.scale;
    if (isInteger) Object.assign(element, { converted_type: undefined, logical_type: undefined });
    const nested = children.length > 0 || ['INTERVAL', 'BSON'].includes(element.converted_type ?? '');
    return { name: element.name, nested, fromBytes: isInteger ? bigEndian : textOrHex };
  });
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

  for (const range of scan.ranges) {
    for (let rowStart = range.rowStart, rowEnd = rowStart; rowStart < range.rowEnd; rowStart = rowEnd) {
      rowEnd = Math.min(range.rowEnd, rowStart + (sink.started ? STRETCH_ROWS : HEAD_ROWS));
      const read: { position: number; values?: ArrayLike<unknown> }[] = [];
      for (const [position, { name, nested }] of columns.entries()) {
        if (!sink.needs(position)) continue;
        const values = nested ? undefined : await scan.readColumn({ column: name, rowStart, rowEnd }).catch(damaged);
        if (values && values.length !== rowEnd - rowStart) damaged(`the column "${name}" lacks rows`);
        read.push({ position, values });
      }
      for (let row = rowStart; row < rowEnd; row++) {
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
  return sink.finish();
}
