/** Folders of model files. The Node entry point supplies the file system; browsers have none. */
import { messageOf } from '../options';

/** A file that is read in parts, so that a header can be checked before anything large is allocated. */
export interface Source {
  /** For messages. */
  readonly path: string;
  readonly size: number;
  /** Fills `into` with the bytes from `offset` on. */
  read(into: Uint8Array, offset: number): Promise<void>;
}

/** Each file's contents, in pieces. */
export type Files = Map<string, Uint8Array[]>;

export interface Storage {
  /** Calls `use` with the file open, or gives undefined if it does not exist. */
  withFile<T>(folder: string, name: string, use: (source: Source) => Promise<T>): Promise<T | undefined>;
  /**
   * Writes the files and removes those named in `obsolete`. Whenever it is interrupted, `withFile` afterwards sees
   * either all the old files or all the new ones.
   */
  commit(folder: string, files: Files, obsolete: readonly string[]): Promise<void>;
}

let current: Storage | undefined;

export function setStorage(implementation: Storage): void {
  current = implementation;
}

export function storage(): Storage {
  if (!current) throw new Error('Saving and loading folders needs a file system, so it works only in Node.');
  return current;
}

const largestJson = 2 ** 28;

/** Refuses what `readJson` would, so that nothing is saved that cannot be loaded. */
export function encodeJson(name: string, value: unknown, indent?: number): Uint8Array[] {
  const bytes = new TextEncoder().encode(`${JSON.stringify(value, null, indent)}\n`);
  if (bytes.length > largestJson)
    throw new Error(`Cannot save ${name}: it would have ${bytes.length} bytes, and the limit for JSON is 256 MiB.`);
  return [bytes];
}

export function parseJson(bytes: Uint8Array, what: string): unknown {
  // Windows PowerShell and Notepad can save an edited file as UTF-16, with a mark that says so.
  const encoding = { '255,254': 'utf-16le', '254,255': 'utf-16be' }[bytes.subarray(0, 2).join()] ?? 'utf-8';
  try {
    return JSON.parse(new TextDecoder(encoding, { fatal: true }).decode(bytes));
  } catch (error) {
    throw new Error(`${what} is not valid JSON (${messageOf(error)}). It may be cut short: restore it from a copy.`);
  }
}

/** What `parse` makes of a small file, or undefined if it does not exist. */
export function readWhole<T>(folder: string, name: string, parse: (bytes: Uint8Array, path: string) => T) {
  return storage().withFile(folder, name, async (source) => {
    if (source.size > largestJson)
      throw new Error(`${source.path} has ${source.size} bytes; the limit for JSON is 256 MiB.`);
    const bytes = new Uint8Array(source.size);
    await source.read(bytes, 0);
    return parse(bytes, source.path);
  });
}

/** A JSON file's contents, or undefined if it does not exist. */
export const readJson = (folder: string, name: string): Promise<unknown> => readWhole(folder, name, parseJson);

/** The object in a JSON file that a folder may lack. */
export async function readSettings(folder: string, name: string): Promise<Record<string, unknown>> {
  const json = (await readJson(folder, name)) ?? {};
  if (!isRecord(json)) throw new Error(`The ${name} in ${folder} is not an object.`);
  return json;
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}
