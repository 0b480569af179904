/** Reads a file as a table or as text, in one pass. Compression and formats are told by their first bytes. */
import { stat } from 'node:fs/promises';
import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { messageOf } from '../options';
import { BLOCK_BYTES, concatenate, hasMagic, MAGIC } from './decode';
import { type InputFile, readBytes } from './files';
import { type RandomAccess, readParquet } from './parquet';
import { tableStage } from './parse';
import { RowSink, type TableOptions, type TableReader } from './table';
import { joinStage, type Stage, textStage } from './text';

type Bytes = AsyncIterable<Uint8Array>;
type LoadOptions = Omit<TableOptions, 'source'>;

/** The first bytes of a stream, and the stream with them put back. */
async function peek(bytes: Bytes): Promise<{ start: Uint8Array; all: Bytes }> {
  const iterator = bytes[Symbol.asyncIterator]();
  let start: Uint8Array = new Uint8Array();
  while (start.length < MAGIC.parquet.length) {
    const { done, value } = await iterator.next();
    if (done) break;
    start = concatenate([start, value]);
  }
  async function* all() {
    try {
      yield start;
      yield* { [Symbol.asyncIterator]: () => iterator };
    } finally {
      await iterator.return?.();
    }
  }
  return { start, all: all() };
}

async function* gunzip(bytes: Bytes, source: string): Bytes {
  try {
    // A failure of either stream also ends the iteration, and is reported from there.
    yield* pipeline(Readable.from(bytes), createGunzip({ chunkSize: BLOCK_BYTES }), () => {});
  } catch (cause) {
    throw new Error(`Cannot decompress ${source} (${messageOf(cause)}). It may be cut off: fetch it again.`, { cause });
  }
}

async function collect(bytes: Bytes): Promise<ArrayBuffer> {
  const parts: Uint8Array[] = [];
  for await (const part of bytes) parts.push(part);
  return concatenate(parts).buffer as ArrayBuffer;
}

/** Parquet keeps its index at the end, so from a pipe or an archive it has to be held in memory. */
async function randomAccess(bytes: Bytes, path?: string): Promise<RandomAccess> {
  if (path === undefined) return collect(bytes);
  for await (const _ of bytes) break; // closes the stream
  const { size } = await stat(path);
  return { byteLength: size, slice: (start, end) => collect(readBytes(path, start, end)) };
}

/** Reads Parquet with `reader`, and anything else with `stage`. */
async function load<T>(
  file: InputFile,
  options: TableOptions,
  reader: TableReader<T>,
  stage: Stage<Uint8Array, T>,
): Promise<T> {
  const stored = await peek(file.bytes());
  const compressed = hasMagic(stored.start, MAGIC.gzip);
  const { start, all } = compressed ? await peek(gunzip(stored.all, file.source)) : stored;
  if (hasMagic(start, MAGIC.parquet)) {
    return readParquet(await randomAccess(all, compressed ? undefined : file.path), new RowSink(options, reader));
  }
  for await (const bytes of all) stage.push(bytes);
  return stage.end();
}

/** Has `reader` read the rows of a file. */
export function loadTable<T>(file: InputFile, given: LoadOptions, reader: TableReader<T>): Promise<T> {
  const options = { ...given, source: file.source };
  return load(file, options, reader, tableStage(options, reader));
}

/**
 * The text of a file. JSON is text too, so only a name such as `corpus.jsonl` makes it a table.
 * @param reader Makes the text of a table.
 */
export function loadString(file: InputFile, given: LoadOptions, reader: TableReader<string>): Promise<string> {
  const options = { ...given, source: file.source, keepSpaces: true };
  const isTable = /\.(?:jsonl|ndjson)$/i.test(file.name);
  return load(
    file,
    options,
    reader,
    isTable ? tableStage(options, reader) : textStage(options, joinStage(file.source)),
  );
}
