/** Reads interactions, and the titles beside them, from the file system. */

import { findFile, findParts, type InputFile, type Wanted } from '../input/files';
import { loadTable } from '../input/load';
import { EmptyTable } from '../input/table';
import { messageOf, parseOptions } from '../options';
import * as v from '../valibot';
import { Interactions } from './interactions';
import { ID_MAP_FILE, idMapReader, logFileAmong, looksRenumbered, needsIdMap, titlesFileFor } from './movielens';
import { type ReadOptions, readOptions } from './parse';
import { LogReader } from './reader';
import { titlesReader, withTitles } from './titles';

export interface LoadInteractionsOptions extends ReadOptions {
  /** A file of item ids and titles, or `false` for none. Default: the movie file beside the log, if it fits. */
  titles?: string | false;
}

const WHERE = 'loadInteractions';
const LOG: Wanted = {
  choose: logFileAmong,
  description: 'ratings.csv, ratings.dat, u.data, ml-1m.txt, a single .inter file or the parts of one log',
};

/**
 * Reads an interaction file, several as one log, a folder of parts, or the ratings in a MovieLens folder or zip.
 * See docs/data.md for the formats.
 * @throws If the file is missing, malformed or ambiguous. The message names the line, or the option that settles it.
 */
export async function loadInteractions(
  path: string | readonly string[],
  options: LoadInteractionsOptions = {},
): Promise<Interactions> {
  const entries = { ...readOptions, titles: v.optional(v.union([v.literal(false), v.string()], 'a path, or false')) };
  const { titles: titlesPath, ...rest } = parseOptions(WHERE, entries, options);
  const files = await findParts(WHERE, path, LOG);
  const [file] = files;
  const titlesFile = typeof titlesPath === 'string' ? await findFile(WHERE, titlesPath) : undefined;
  const label = files.length === 1 ? file.source : `${file.source} and ${files.length - 1} more`;
  const reader = new LogReader(rest);
  for (const part of files) {
    await loadTable(part, { ...rest, nested: reader.nested }, reader.part).catch((error) => {
      // A day without events, or an idle worker, leaves an empty part.
      if (files.length === 1 || !(error instanceof EmptyTable)) throw error;
    });
  }
  const { log, warnings, reading } = reader.finish(label);
  if (titlesPath === false) return new Interactions(log, label, warnings, reading);
  const { titles, warning } =
    titlesFile === undefined
      ? await titlesBeside(file, log.items.ids, rest.encoding)
      : await titlesFrom(titlesFile, file, log.items.ids, rest.encoding);
  return new Interactions(withTitles(log, titles), label, warning ? [...warnings, warning] : warnings, reading);
}

interface FoundTitles {
  titles?: Map<string, string>;
  warning?: string;
}

/** Titles that nobody asked for must cover every item, and trouble with them never stops the load. */
async function titlesBeside(logFile: InputFile, ids: readonly string[], encoding?: string): Promise<FoundTitles> {
  const neighbours = await logFile.neighbours();
  const names = neighbours.map((file) => file.name);
  const name = titlesFileFor(logFile.name, names);
  if (name === undefined) return {};
  try {
    const { titles, warning } = await titlesFrom(neighbours[names.indexOf(name)], logFile, ids, encoding);
    return warning ? { warning: `Titles were left off. ${warning} Set "titles" to use the file anyway.` } : { titles };
  } catch (error) {
    return { warning: `Titles were left off. ${messageOf(error)}` };
  }
}

const otherSpelling = (id: string) => (id.endsWith('.0') ? id.slice(0, -2) : `${id}.0`);

async function titlesFrom(
  file: InputFile,
  logFile: InputFile,
  ids: readonly string[],
  encoding?: string,
): Promise<FoundTitles> {
  const { source } = file;
  const logName = logFile.source;
  let titles = await loadTable(file, { encoding }, titlesReader);
  if (needsIdMap(logFile.name, file.name)) {
    const idMap = (await logFile.neighbours()).find(({ name }) => name === ID_MAP_FILE);
    if (!idMap) {
      throw new Error(`${logName} does not use the ids of ${source}. Put ${ID_MAP_FILE} beside it to translate them.`);
    }
    titles = await loadTable(idMap, {}, idMapReader(titles));
  }
  // A data frame writes the id 7 as 7.0 when its column has a gap, and may do so in just one of the two files.
  for (const id of ids) {
    const title = titles.get(id) ?? (/^\d+(?:\.0)?$/.test(id) ? titles.get(otherSpelling(id)) : undefined);
    if (title !== undefined) titles.set(id, title);
  }
  const untitled = ids.filter((id) => !titles.has(id));
  if (untitled.length === 0) return { titles };
  const warning = `${source} lacks ${untitled.length} of the ${ids.length} items in ${logName}, such as "${untitled[0]}".`;
  const renumbered = file.name.startsWith('movies.') && titles.size > ids.length && looksRenumbered(ids);
  if (untitled.length === ids.length || renumbered) {
    throw new Error(`${warning} The two seem to use different ids: set "titles" to a file with the log's own ids.`);
  }
  return { titles, warning };
}
