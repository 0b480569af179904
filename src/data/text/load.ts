/** Reads text and labelled text from the file system. */

import { findFile } from '../input/files';
import { loadString, loadTable } from '../input/load';
import { columnOption, encodingOption } from '../input/options';
import { parseOptions } from '../options';
import * as v from '../valibot';
import type { TextColumns } from './columns';
import { type LabelledText, type LabelledTextOptions, labelledOptions, labelledReader } from './labelled';
import { corpusReader } from './plain';

/** Options of `loadText`. */
export interface LoadTextOptions {
  /** A label that `TextDecoder` knows, such as `shift_jis`. Default: detected. */
  encoding?: string;
  /** The column of a JSON Lines or Parquet file that holds the text. Default: detected. */
  columns?: Pick<TextColumns, 'text'>;
}

/**
 * Reads a text file, or the texts of a JSON Lines or Parquet file. A byte-order mark is removed and line ends become
 * `\n`.
 * @throws If the file is missing, empty or not text.
 */
export async function loadText(path: string, options: LoadTextOptions = {}): Promise<string> {
  const entries = { encoding: encodingOption, columns: v.optional(v.strictObject({ text: columnOption })) };
  const { encoding, columns } = parseOptions('loadText', entries, options);
  const file = await findFile('loadText', path);
  let isTable = false;
  const text = await loadString(file, { encoding }, (table) => {
    isTable = true;
    return corpusReader(columns ?? {})(table);
  });
  if (isTable || columns?.text === undefined) return text;
  throw new Error(
    `${file.source} is plain text, and only .jsonl and Parquet files have columns here. Remove "columns".`,
  );
}

/**
 * Reads a table of texts and labels. See docs/data.md for the formats.
 * @throws If the file is missing, malformed or ambiguous. The message names the line, or the option that settles it.
 */
export async function loadLabelledText(path: string, options: LabelledTextOptions = {}): Promise<LabelledText[]> {
  const checked = parseOptions('loadLabelledText', labelledOptions, options);
  return loadTable(await findFile('loadLabelledText', path), checked, labelledReader(checked));
}
