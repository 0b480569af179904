/** What is known about the files of MovieLens and RecBole folders: which is the log, and whose titles fit it. */
import type { TableReader } from '../input/table';

/** Pairs each id of ml-1m.txt (first column) with its MovieLens id (second column). */
export const ID_MAP_FILE = 'sas_to_original_items.txt';

/** The interaction file in a folder that holds `files`. */
export function logFileAmong(files: readonly string[]): string | undefined {
  const known = ['ratings.csv', 'ratings.dat', 'u.data', 'ml-1m.txt', 'ratings.parquet', 'ratings.jsonl'].find((name) =>
    files.includes(name),
  );
  const atomic = files.filter((name) => name.endsWith('.inter'));
  return known ?? (atomic.length === 1 ? atomic[0] : undefined);
}

/**
 * The titles file that belongs to the log `name`. Files are paired by name, because small whole numbers from any
 * unrelated log would also be found among the movie ids.
 */
export function titlesFileFor(name: string, files: readonly string[]): string | undefined {
  const candidates: string[] = [];
  if (name.endsWith('.inter')) candidates.push(name.replace(/\.inter$/, '.item'));
  if (/^u\.data$|^u\w\.(?:base|test)$/.test(name)) candidates.push('u.item');
  if (/^ratings\b.*\.dat$|^ml-.*\.txt$/i.test(name)) candidates.push('movies.dat');
  const extension = /^(?:ratings.*|tags)\.(csv|parquet|jsonl)$/i.exec(name)?.[1].toLowerCase();
  if (extension) candidates.push(`movies.${extension}`, 'movies.csv');
  return candidates.find((candidate) => files.includes(candidate));
}

/** Whether the log is the SASRec paper's ml-1m.txt, whose ids are not those of the movie file. */
export function needsIdMap(logName: string, titlesName: string): boolean {
  return logName === 'ml-1m.txt' && titlesName === 'movies.dat';
}

/** Reads `ID_MAP_FILE`, and re-keys MovieLens titles by the ids of ml-1m.txt. */
export const idMapReader =
  (titles: ReadonlyMap<string, string>): TableReader<Map<string, string>> =>
  () => {
    const mapped = new Map<string, string>();
    const visit = ([id, original]: string[]) => {
      const title = titles.get(original);
      if (title === undefined)
        throw new Error(`the movie file has no id "${original}", so the two do not go together.`);
      mapped.set(id, title);
    };
    return { visit, finish: () => mapped };
  };

/** Whether the ids count up from 0 or 1 without a gap, as they do after preprocessing has renumbered them. */
export function looksRenumbered(ids: readonly string[]): boolean {
  return ids.every((id) => /^\d+$/.test(id) && Number(id) <= ids.length);
}
