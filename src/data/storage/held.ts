/** Folders in memory, which exist while `File` objects are being loaded or made. */
import { describe } from '../options';
import { blobOf, slashed, sourceOf } from './blobs';
import type { Storage } from './types';

/** A path, a URL, `indexeddb://NAME`, or a folder's files, as from `toFiles` or a page's file input. */
export type ModelLocation = string | File | ArrayLike<File>;

const folders = new Map<string, Map<string, Blob>>();

export const heldFolder = (path: string) => folders.get(String(path).split('/')[0]);

export const heldStorage: Storage = {
  ...slashed,
  async withFile(folder, name, use) {
    const blob = folders.get(folder)?.get(name);
    return blob && use(sourceOf(blob, name));
  },
  async commit(folder, files) {
    for (const [name, pieces] of files) folders.get(folder)?.set(name, blobOf(pieces));
  },
  async look(path) {
    return folders.has(path) ? [...(folders.get(path)?.keys() ?? [])] : 'file';
  },
  lasting: () => undefined,
};

async function holding<T>(files: Map<string, Blob>, use: (folder: string) => Promise<T>): Promise<T> {
  let folder = 'the set of files';
  for (let count = 2; folders.has(folder); count++) folder = `set ${count} of files`;
  folders.set(folder, files);
  try {
    return await use(folder);
  } finally {
    folders.delete(folder);
  }
}

/** Calls `use` with a path that `storage` knows. */
export async function atLocation<T>(
  where: string,
  location: ModelLocation,
  use: (path: string) => Promise<T>,
): Promise<T> {
  if (typeof location === 'string') return use(location);
  const files = location instanceof Blob ? [location] : Array.from(location ?? []);
  if (files.length === 0 || !files.every((file) => file instanceof Blob && typeof file.name === 'string'))
    throw new Error(`${where}: expected the path of a folder, a URL or File objects, but got ${describe(location)}.`);
  // A chosen folder's files have its name before their own.
  const named = new Map(files.map((file) => [file.webkitRelativePath?.replace(/^[^/]*\//, '') || file.name, file]));
  if (named.size < files.length) throw new Error(`${where}: two of the files have one name. Give those of one model.`);
  return holding(named, use);
}

/** What `save` writes, as `File` objects. */
export async function filesOf(save: (folder: string) => Promise<void>): Promise<File[]> {
  const files = new Map<string, Blob>();
  await holding(files, save);
  return Array.from(files, ([name, blob]) => new File([blob], name));
}
