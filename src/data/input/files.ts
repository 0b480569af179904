/** Finds input files on disk, in folders and in zip archives, and makes them all look alike. */
import { createReadStream } from 'node:fs';
import { readdir, stat } from 'node:fs/promises';
import { basename, dirname, join, posix, resolve } from 'node:path';
import { describe, messageOf } from '../options';
import { listNames } from '../table/header';
import { hasMagic, MAGIC } from './decode';
import { listZip, readZipMember } from './zip';

export interface InputFile {
  /** Without folders, and without `.gz`. */
  name: string;
  /** Names it in messages and reports. */
  source: string;
  /** Set for a regular file on disk, which can be read in any order. */
  path?: string;
  bytes(): AsyncIterable<Uint8Array>;
  /** The files in the same folder. */
  neighbours(): Promise<InputFile[]>;
}

/** Which file of a folder a reader wants. */
export interface Wanted {
  choose(names: string[]): string | undefined;
  /** What it looks for. */
  description: string;
}

const nameOf = (path: string) => basename(path).replace(/\.gz$/i, '');
/** What macOS and Windows add to folders and archives. */
const isClutter = (path: string) => /(?:^|\/)(?:\.[^./]|__MACOSX(?:\/|$)|Thumbs\.db$|desktop\.ini$)/.test(path);

function cannotRead(path: string, error: unknown): Error {
  const missing = error instanceof Error && 'code' in error && error.code === 'ENOENT';
  return new Error(`Cannot read ${path}: ${missing ? 'there is no such file' : messageOf(error)}.`, { cause: error });
}

/** The bytes of a file from `start` up to `end`, or all that a pipe gives. */
export async function* readBytes(path: string, start?: number, end = Infinity): AsyncGenerator<Uint8Array> {
  if (start === end) return;
  try {
    yield* createReadStream(path, { start, end: end - 1, highWaterMark: 2 ** 18 });
  } catch (error) {
    throw cannotRead(path, error);
  }
}

function diskFile(path: string, regular: boolean): InputFile {
  return {
    name: nameOf(path),
    source: basename(path),
    path: regular ? path : undefined,
    bytes: () => readBytes(path),
    neighbours: () => filesIn(dirname(path)).catch(() => []),
  };
}

async function filesIn(folder: string): Promise<InputFile[]> {
  const names = (await readdir(folder)).filter((name) => !isClutter(name)).sort();
  return names.map((name) => diskFile(join(folder, name), true));
}

function chooseAmong(files: InputFile[], wanted?: Wanted): InputFile | undefined {
  const name = wanted?.choose([...new Set(files.map((file) => file.name))]);
  const matches = files.filter((file) => file.name === name);
  // A file and its .gz are copies, but two files of one name in different folders of an archive are not.
  return new Set(matches.map(({ source }) => posix.dirname(source))).size === 1 ? matches[0] : undefined;
}

/** Spark and its like keep their own records under names that start with an underscore. */
const isPart = ({ name }: InputFile) =>
  !/^(?:_|readme|licen[cs]e|source\b|manifest)/i.test(name) &&
  /\.(?:csv|tsv|txt|dat|jsonl?|ndjson|parquet)$|^(?:part|x[a-z]{2}$|[^.]*\d$)/i.test(name);
const inNumberOrder = new Intl.Collator('en', { numeric: true }).compare;

/** The files that are of one kind, in the order of their names, or none if the kinds are mixed. */
function partsAmong(files: InputFile[]): InputFile[] {
  // A file and its .gz are copies.
  const sources = new Set(files.map(({ source }) => source));
  const parts = files.filter(
    (file) => isPart(file) && !(/\.gz$/.test(file.source) && sources.has(file.source.slice(0, -3))),
  );
  const kinds = new Set(parts.map(({ name }) => /\.[a-z]+$/i.exec(name)?.[0].toLowerCase()));
  return kinds.size === 1 ? parts.sort((a, b) => inNumberOrder(a.source, b.source)) : [];
}

/** The files of a folder, and of folders in it that are named as partitions are: `day=3`, or `2024`. */
async function filesBelow(folder: string, prefix = ''): Promise<InputFile[]> {
  const files: InputFile[] = [];
  for (const file of await filesIn(folder)) {
    const [path, source] = [join(folder, file.source), prefix + file.source];
    if (!(await stat(path)).isDirectory()) files.push({ ...file, source });
    else if (/=|^[\d_-]+$/.test(file.source)) files.push(...(await filesBelow(path, `${source}/`)));
  }
  return files;
}

async function findInFolder(folder: string, wanted?: Wanted): Promise<InputFile[]> {
  if (!wanted) throw new Error(`Cannot read ${folder}: it is a folder. Give the path of a file in it.`);
  const unreadable = (error: unknown) => Promise.reject(cannotRead(folder, error));
  const files = await filesIn(folder).catch(unreadable);
  // Unpacking an archive often puts its folder inside another.
  const inner = files.length === 1 ? await filesIn(join(folder, files[0].source)).catch(() => []) : [];
  const file = chooseAmong(files, wanted) ?? chooseAmong(inner, wanted);
  const parts = file ? [file] : partsAmong(await filesBelow(folder).catch(unreadable));
  if (parts.length > 0) return parts;
  throw new Error(`${folder} is a folder without ${wanted.description}. Give the path of the file itself.`);
}

async function findInZip(archive: string, wanted?: Wanted): Promise<InputFile[]> {
  const members = (await listZip(archive)).filter((member) => !member.endsWith('/') && !isClutter(member));
  if (members.includes('[Content_Types].xml') || members.includes('content.xml')) {
    throw new Error(`${archive} is a spreadsheet or another office document. Export it as CSV or plain text.`);
  }
  const files: InputFile[] = members.map((member) => ({
    name: nameOf(member),
    source: `${basename(archive)}/${member}`,
    bytes: () => readZipMember(archive, member),
    neighbours: async () => files.filter((_, i) => posix.dirname(members[i]) === posix.dirname(member)),
  }));
  const file = files.length === 1 ? files[0] : chooseAmong(files, wanted);
  if (file) return [file];
  const parts = wanted && new Set(members.map(posix.dirname)).size === 1 ? partsAmong(files) : [];
  if (parts.length > 0) return parts;
  throw new Error(
    `${archive} holds ${files.length} files (${listNames(members)}), and it is unclear which to read. Unpack it, and ` +
      'give the path of the file itself.',
  );
}

/**
 * The file at `path`, or the only file of the zip archive there.
 * @param where The public function that was given `path`.
 */
export async function findFile(where: string, path: string): Promise<InputFile> {
  return (await filesAt(where, path))[0];
}

/** The files at some paths, at least one. A folder or an archive gives its wanted file, or else all of its parts. */
export async function findParts(
  where: string,
  given: string | readonly string[],
  wanted: Wanted,
): Promise<InputFile[]> {
  const paths: readonly string[] = Array.isArray(given) ? given : [given];
  if (paths.length === 0) throw new Error(`${where}: expected a path, but got an empty list.`);
  const files: InputFile[] = [];
  for (const path of paths) files.push(...(await filesAt(where, path, wanted)));
  const places = files.flatMap(({ path }) => (path === undefined ? [] : resolve(path))).sort();
  const twice = places.find((place, i) => place === places[i + 1]);
  if (twice) throw new Error(`${where}: ${twice} is given twice, which would double its events. Give it once.`);
  return files;
}

async function filesAt(where: string, path: string, wanted?: Wanted): Promise<InputFile[]> {
  if (typeof path !== 'string') throw new Error(`${where}: expected a path, but got ${describe(path)}.`);
  const entry = await stat(path).catch((error) => Promise.reject(cannotRead(path, error)));
  if (entry.isDirectory()) return findInFolder(path, wanted);
  // A pipe cannot be read twice, so only regular files are checked for being archives.
  if (entry.isFile()) {
    for await (const start of readBytes(path, 0, 4)) if (hasMagic(start, MAGIC.zip)) return findInZip(path, wanted);
  }
  return [diskFile(path, entry.isFile())];
}
