/** Reads interactions, and the titles beside them, from the file system. */
import { readdir, readFile, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import * as v from 'valibot';
import { describe, messageOf, parseOptions } from '../options';
import { Interactions } from './interactions';
import { ID_MAP_FILE, logFileAmong, looksRenumbered, mapTitles, needsIdMap, titlesFileFor } from './movielens';
import { idWarnings, type ReadOptions, readLog, readOptions } from './parse';
import { parseTitles, withTitles } from './titles';

export interface LoadInteractionsOptions extends ReadOptions {
  /** A file of item ids and titles, or `false` for none. Default: the movie file beside the log, if it fits. */
  titles?: string | false;
}

/** Files are decoded into one string, and V8 has no longer strings than this. */
const MAX_BYTES = 2 ** 29 - 24;

/**
 * Reads an interaction file, or the ratings in a MovieLens folder. See docs/data.md for the formats.
 * @throws If the file is missing, malformed or ambiguous. The message names the line, or the option that settles it.
 */
export async function loadInteractions(path: string, options: LoadInteractionsOptions = {}): Promise<Interactions> {
  const entries = { ...readOptions, titles: v.optional(v.union([v.literal(false), v.string()], 'a path, or false')) };
  const { titles: titlesPath, ...rest } = parseOptions('loadInteractions', entries, options);
  if (typeof path !== 'string') throw new Error(`loadInteractions: expected a path, but got ${describe(path)}.`);

  const file = await findLogFile(path);
  const label = basename(file);
  const log = readLog(await readBytes(file), label, rest);
  const warnings = idWarnings(log, label);
  if (titlesPath === false) return new Interactions(log, label, warnings);
  const { titles, warning } =
    titlesPath === undefined
      ? await titlesBeside(file, log.items.ids, rest.encoding)
      : await titlesFrom(titlesPath, file, log.items.ids, rest.encoding);
  return new Interactions(withTitles(log, titles), label, warning ? [...warnings, warning] : warnings);
}

interface FoundTitles {
  titles?: Map<string, string>;
  warning?: string;
}

/** Titles that nobody asked for must cover every item, and trouble with them never stops the load. */
async function titlesBeside(logFile: string, ids: readonly string[], encoding?: string): Promise<FoundTitles> {
  const folder = dirname(logFile);
  const name = titlesFileFor(basename(logFile), await readdir(folder).catch(() => []));
  if (name === undefined) return {};
  try {
    const { titles, warning } = await titlesFrom(join(folder, name), logFile, ids, encoding);
    return warning ? { warning: `Titles were left off. ${warning} Set "titles" to use the file anyway.` } : { titles };
  } catch (error) {
    return { warning: `Titles were left off. ${messageOf(error)}` };
  }
}

async function titlesFrom(
  path: string,
  logFile: string,
  ids: readonly string[],
  encoding?: string,
): Promise<FoundTitles> {
  const source = basename(path);
  const logName = basename(logFile);
  let titles = parseTitles(await readBytes(path), { source, encoding });
  if (needsIdMap(logName, source)) {
    const idMap = await readFile(join(dirname(logFile), ID_MAP_FILE)).catch(() => {
      throw new Error(`${logName} does not use the ids of ${source}. Put ${ID_MAP_FILE} beside it to translate them.`);
    });
    titles = mapTitles(titles, idMap);
  }
  const untitled = ids.filter((id) => !titles.has(id));
  if (untitled.length === 0) return { titles };
  const warning = `${source} lacks ${untitled.length} of the ${ids.length} items in ${logName}, such as "${untitled[0]}".`;
  const renumbered = source.startsWith('movies.') && titles.size > ids.length && looksRenumbered(ids);
  if (untitled.length === ids.length || renumbered) {
    throw new Error(`${warning} The two seem to use different ids: set "titles" to a file with the log's own ids.`);
  }
  return { titles, warning };
}

async function findLogFile(path: string): Promise<string> {
  const files = await readdir(path).catch(() => undefined);
  if (files === undefined) return path;
  const name = logFileAmong(files);
  if (name !== undefined) return join(path, name);
  throw new Error(
    `${path} is a folder without ratings.csv, ratings.dat, u.data, ml-1m.txt or a single .inter file. ` +
      'Give the path of the interaction file itself.',
  );
}

async function readBytes(path: string): Promise<Uint8Array> {
  try {
    const { size } = await stat(path);
    if (size > MAX_BYTES) throw new Error('it is over the limit of 512 MiB. Remove unused columns or rows');
    return await readFile(path);
  } catch (error) {
    const missing = error instanceof Error && 'code' in error && error.code === 'ENOENT';
    throw new Error(`Cannot read ${path}: ${missing ? 'there is no such file' : messageOf(error)}.`, { cause: error });
  }
}
