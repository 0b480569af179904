/** Folders of model files: on disk, which the Node entry point supplies, at a URL, in IndexedDB or in memory. */
import { messageOf } from '../options';
import { heldFolder, heldStorage } from './held';
import { indexedStorage } from './indexed';
import type { Storage } from './types';
import { webStorage } from './web';

export type { Files, Source, Storage } from './types';

/** Without a file system, a path is relative to the page. */
let local = webStorage;

export function setStorage(implementation: Storage): void {
  local = implementation;
}

/** The storage that a path belongs to. */
export function storage(path: string): Storage {
  if (/^https?:\/\//i.test(path)) return webStorage;
  if (/^indexeddb:\/\//.test(path)) return indexedStorage;
  return heldFolder(path) ? heldStorage : local;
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
  return storage(folder).withFile(folder, name, async (source) => {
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
