/** Downloads MovieLens archives from GroupLens, and keeps them in a cache. */
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { abortSignal, flag, instance, messageOf, oneOf, parseOptions } from '../options';
import * as v from '../valibot';
import { download, md5Of, reasonOf, receive } from './download';
import { DATASET_NAMES, type DatasetName } from './names';

export interface DownloadOptions {
  /** The folder that keeps the archives. Default: `LONGSPAN_CACHE`, or `longspan` in the user's cache folder. */
  cache?: string;
  /** The URL of a folder with GroupLens's files. Default: `LONGSPAN_MIRROR`, or GroupLens itself. */
  mirror?: string;
  /** Whether to print progress to standard error. Default true. A download prints the licence notice regardless. */
  progress?: boolean;
  signal?: AbortSignal;
}

const GROUPLENS = 'https://files.grouplens.org/datasets/movielens';

/** ml-latest-small changes from time to time, so its checksum comes from the .md5 file beside it. */
const CHECKSUMS: Partial<Record<DatasetName, string>> = {
  'ml-100k': '0e33842e24a9c977be4e0107933c0723',
  'ml-1m': 'c4d9eecfca2ab87c1945afe126590906',
  'ml-25m': '6b51fb2759a8657d3bfcbfc42b592ada',
};

const licenceNotice = (name: DatasetName) =>
  `${name} is MovieLens data from GroupLens Research, University of Minnesota. It is for research: acknowledge it in ` +
  'publications, imply no endorsement, and get permission for any commercial use. ' +
  (name === 'ml-latest-small' ? 'Redistribute it only under the same terms.' : 'Redistribution needs permission.') +
  ' The README in the archive has the full terms.';

const isWebAddress = (value: unknown) => typeof value === 'string' && /^https?:\/\/./.test(value);
const entries = {
  cache: v.optional(v.string('the path of a folder')),
  mirror: v.optional(instance<string>(isWebAddress, 'a URL that starts with http:// or https://')),
  progress: v.optional(flag(), true),
  signal: v.optional(abortSignal()),
};

function defaultCache(): string {
  const { LONGSPAN_CACHE, XDG_CACHE_HOME, LOCALAPPDATA } = process.env;
  return LONGSPAN_CACHE || join(XDG_CACHE_HOME || LOCALAPPDATA || join(homedir(), '.cache'), 'longspan');
}

/** Finds the checksum in the output of either md5 or md5sum. */
const checksumIn = (text: string) => /\b[\da-f]{32}\b/.exec(text.toLowerCase())?.[0];

async function publishedChecksum(url: string, signal?: AbortSignal): Promise<string> {
  let text = '';
  for await (const { bytes } of receive(url, 0, signal)) {
    text += Buffer.from(bytes).toString('latin1');
    if (text.length > 1000) break;
  }
  const checksum = text.length > 1000 ? undefined : checksumIn(text);
  if (checksum === undefined) throw new Error('its .md5 file holds no checksum');
  return checksum;
}

/** Prints a line at each tenth of a transfer, or every 10 MB if its size is unknown. */
function progressPrinter(name: string): (received: number, total?: number) => void {
  const megabytes = (bytes: number) => (bytes / 1e6).toFixed(1);
  let printed = 0;
  return (received, total) => {
    const step = Math.floor(total ? (10 * received) / total : received / 1e7);
    if (step !== printed) console.error(`${name}: ${megabytes(received)}${total ? ` of ${megabytes(total)}` : ''} MB`);
    printed = step;
  };
}

/**
 * Downloads a MovieLens archive, unless a sound copy is in the cache.
 * @returns Its path, for `loadInteractions`.
 */
export async function downloadDataset(name: DatasetName, options: DownloadOptions = {}): Promise<string> {
  const where = 'downloadDataset';
  parseOptions(where, { name: oneOf(DATASET_NAMES) }, { name });
  const { cache = defaultCache(), mirror: given, progress, signal } = parseOptions(where, entries, options);
  const mirror = given ?? (process.env.LONGSPAN_MIRROR || GROUPLENS);
  if (!isWebAddress(mirror))
    throw new Error(`LONGSPAN_MIRROR must start with http:// or https://, but is "${mirror}".`);
  const url = `${mirror.replace(/\/$/, '')}/${name}.zip`;
  const path = resolve(cache, `${name}.zip`);

  const cached = await md5Of(path);
  const known = CHECKSUMS[name] ?? checksumIn(await readFile(`${path}.md5`, 'utf8').catch(() => ''));
  const isSound = cached !== undefined && cached === known;
  if (progress || !isSound) console.error(licenceNotice(name));
  if (isSound) return path;

  await mkdir(cache, { recursive: true }).catch((cause) => {
    throw new Error(`Cannot make the cache ${cache} (${messageOf(cause)}). Set LONGSPAN_CACHE to another folder.`);
  });
  try {
    const md5 = CHECKSUMS[name] ?? (await publishedChecksum(`${url}.md5`, signal));
    if (cached !== md5) {
      if (progress) console.error(`Downloading ${url} to ${path}${cached ? ', whose checksum is wrong' : ''}`);
      await download({ url, path, md5, signal, onProgress: progress ? progressPrinter(name) : () => {} });
    }
    if (!CHECKSUMS[name]) await writeFile(`${path}.md5`, `${md5}  ${name}.zip\n`);
    return path;
  } catch (cause) {
    signal?.throwIfAborted();
    const reason = reasonOf(cause);
    const retry = /certificate|TLS|SSL/i.test(reason) ? "The server's certificate is not accepted, so" : 'Try again,';
    throw new Error(
      `Cannot download ${url}: ${reason}. ${retry} set LONGSPAN_MIRROR to the URL of another folder that holds ${name}.zip, ` +
        'or get the archive elsewhere and give its path in place of its name.',
      { cause },
    );
  }
}
