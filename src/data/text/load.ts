/** Reads text and labelled text from the file system. */
import { readFile, stat } from 'node:fs/promises';
import { basename } from 'node:path';
import * as v from 'valibot';
import { describe, messageOf, parseOptions } from '../options';
import { type LabelledText, type LabelledTextOptions, readLabelledText } from './labelled';
import { plainText } from './plain';

/** Options of `loadText`. */
export interface LoadTextOptions {
  /** A label that `TextDecoder` knows, such as `shift_jis`. Default: detected. */
  encoding?: string;
}

/** Files are decoded into one string, and V8 has no longer strings than this. */
const MAX_BYTES = 2 ** 29 - 24;

async function readBytes(where: string, path: string): Promise<Uint8Array> {
  if (typeof path !== 'string') throw new Error(`${where}: expected a path, but got ${describe(path)}.`);
  try {
    const entry = await stat(path);
    if (entry.isDirectory()) throw new Error('it is a folder. Give the path of a file in it');
    if (entry.size > MAX_BYTES) throw new Error('it is over the limit of 512 MiB. Split it into smaller files');
    return await readFile(path);
  } catch (error) {
    const missing = error instanceof Error && 'code' in error && error.code === 'ENOENT';
    throw new Error(`Cannot read ${path}: ${missing ? 'there is no such file' : messageOf(error)}.`, { cause: error });
  }
}

/**
 * Reads a text file. A byte-order mark is removed and line ends become `\n`.
 * @throws If the file is missing, empty or not text.
 */
export async function loadText(path: string, options: LoadTextOptions = {}): Promise<string> {
  const { encoding } = parseOptions('loadText', { encoding: v.optional(v.string('the name of an encoding')) }, options);
  return plainText(await readBytes('loadText', path), { source: basename(path), encoding });
}

/**
 * Reads a CSV, TSV or JSON Lines file of texts and labels. See docs/tokenizers.md for what is detected.
 * @throws If the file is missing, malformed or ambiguous. The message names the line, or the option that settles it.
 */
export async function loadLabelledText(path: string, options: LabelledTextOptions = {}): Promise<LabelledText[]> {
  const bytes = await readBytes('loadLabelledText', path);
  return readLabelledText('loadLabelledText', basename(path), bytes, options);
}
