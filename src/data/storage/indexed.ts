/** Folders in a browser's IndexedDB. Each is one record, so a save happens whole or not at all. */
import { messageOf } from '../options';
import { blobOf, slashed, sourceOf } from './blobs';
import type { Storage } from './types';

type Folder = Map<string, Blob> | undefined;

async function open() {
  if (typeof indexedDB === 'undefined')
    throw new Error('There is no IndexedDB here. Outside a browser, give the path of a folder.');
  const { createStore, get, update } = await import('idb-keyval');
  const store = createStore('longspan', 'folders');
  return {
    read: (folder: string) => get<Folder>(keyOf(folder), store),
    change: (folder: string, replace: (earlier: Folder) => Folder) => update<Folder>(keyOf(folder), replace, store),
  };
}

let opened: ReturnType<typeof open> | undefined;

function folders() {
  opened ??= open();
  return opened;
}

const keyOf = (folder: string) => folder.replace('indexeddb://', '');

export const indexedStorage: Storage = {
  ...slashed,
  async withFile(folder, name, use) {
    const blob = (await (await folders()).read(folder))?.get(name);
    return blob && use(sourceOf(blob, slashed.joined(folder, name)));
  },
  async commit(folder, files, obsolete) {
    const replace = (earlier: Folder) =>
      new Map([
        ...[...(earlier ?? [])].filter(([name]) => !obsolete.includes(name)),
        ...Array.from(files, ([name, pieces]) => [name, blobOf(pieces)] as const),
      ]);
    await (await folders()).change(folder, replace).catch((cause) => {
      throw new Error(`Cannot write to ${folder} (${messageOf(cause)}). Any checkpoint already there is unchanged.`, {
        cause,
      });
    });
  },
  async look(path) {
    const folder = await (await folders()).read(path);
    return folder && [...folder.keys()];
  },
  lasting: (path) => path,
};
