/** Folders at a URL. Files are read with GET, and written with PUT and DELETE, one at a time. */
import { messageOf } from '../options';
import { blobOf, sourceOf } from './blobs';
import type { Storage } from './types';

const urlOf = (path: string) => new URL(path, globalThis.location?.href);

/** A query, such as a signature, goes with every file. */
function joined(folder: string, name: string): string {
  const url = urlOf(folder);
  url.pathname = `${url.pathname.replace(/\/$/, '')}/${name.split('/').map(encodeURIComponent).join('/')}`;
  return url.href;
}

const shown = (url: string) => url.replace(/[?#].*/, '');

/** Undefined if there is no such file. */
async function request(url: string, method: string, body?: Blob): Promise<Blob | undefined> {
  try {
    // A stale copy of one file would not fit the others.
    const response = await fetch(url, { method, body, cache: 'no-cache' });
    const contents = await response.blob();
    if (response.status === 404 && method !== 'PUT') return undefined;
    if (!response.ok) throw new Error(`the server answered ${response.status}`);
    // Many servers answer any unknown address with their front page.
    return contents.type.startsWith('text/html') ? undefined : contents;
  } catch (cause) {
    const reason = messageOf((cause instanceof Error && cause.cause) || cause);
    const need =
      method === 'GET'
        ? 'lets this page or program read it'
        : `accepts ${method} there, and save again: it may hold part of a checkpoint`;
    throw new Error(`Cannot ${method} ${shown(url)}: ${reason}. Check the address, and that the server ${need}.`, {
      cause,
    });
  }
}

/** A model's weights are read twice, their shapes first. Within `fetchingOnce` they are fetched once. */
const scopes = new Set<Map<string, Promise<Blob | undefined>>>();

export async function fetchingOnce<T>(use: () => Promise<T>): Promise<T> {
  const scope = new Map();
  scopes.add(scope);
  return use().finally(() => scopes.delete(scope));
}

function download(url: string): Promise<Blob | undefined> {
  // Only the latest load's files are shared, since an older one's may be from before a save.
  const scope = [...scopes].at(-1);
  const blob = scope?.get(url) ?? request(url, 'GET');
  scope?.set(url, blob);
  return blob;
}

export const webStorage: Storage = {
  async withFile(folder, name, use) {
    const url = joined(folder, name);
    const blob = await download(url);
    return blob && use(sourceOf(blob, shown(url)));
  },
  async commit(folder, files, obsolete) {
    // The file that names the others goes last.
    for (const [name, pieces] of [...files].sort(
      ([a], [b]) => Number(a === 'config.json') - Number(b === 'config.json'),
    ))
      await request(joined(folder, name), 'PUT', blobOf(pieces));
    for (const name of obsolete) await request(joined(folder, name), 'DELETE');
  },
  look: async (path) => (/\.gguf$/i.test(urlOf(path).pathname) ? 'file' : []),
  // A query may hold a secret, which must not get into a saved file.
  lasting: (path) => shown(urlOf(path).href),
  parted(path) {
    const url = urlOf(path);
    const name = decodeURIComponent(url.pathname.replace(/^.*\//, ''));
    url.pathname = url.pathname.replace(/[^/]*$/, '');
    return [url.href, name];
  },
  joined,
};
