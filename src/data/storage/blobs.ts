/** What the storages that keep whole files as blobs share. */
import type { Source } from './types';

export const blobOf = (pieces: readonly Uint8Array[]) => new Blob([...pieces] as BlobPart[]);

export const sourceOf = (blob: Blob, path: string): Source => ({
  path,
  size: blob.size,
  async read(into, offset) {
    if (offset + into.length > blob.size) throw new Error(`${path} ends too early. Restore it from a copy.`);
    into.set(new Uint8Array(await blob.slice(offset, offset + into.length).arrayBuffer()));
  },
});

export const slashed = {
  parted: (path: string): [string, string] => [path.replace(/\/?[^/]*$/, ''), path.replace(/^.*\//, '')],
  joined: (folder: string, name: string) => `${folder.replace(/\/$/, '')}/${name}`,
};
