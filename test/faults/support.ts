import { onTestFinished } from 'vitest';
import { nodeStorage } from '../../src/data/storage/node';
import { setStorage } from '../../src/data/storage/storage';

/**
 * Serves the folder's files from memory for the rest of the test, and saves nothing.
 * @param files By name: bytes, or `{ size, head }` for a large file whose other bytes must never be asked for.
 */
export function serve(folder, files) {
  onTestFinished(() => setStorage(nodeStorage));
  setStorage({
    ...nodeStorage,
    async withFile(from, name, use) {
      if (from !== folder) return nodeStorage.withFile(from, name, use);
      const file = files.get(name);
      if (!file) return undefined;
      const { head, size } = file instanceof Uint8Array ? { head: file, size: file.length } : file;
      async function read(into, offset) {
        if (offset + into.length > head.length)
          throw new RangeError(`Read ${into.length} bytes at ${offset} of ${name}`);
        into.set(head.subarray(offset, offset + into.length));
      }
      return use({ path: `${folder}/${name}`, size, read });
    },
    async commit() {},
  });
}

export const jsonBytes = (value) => Buffer.from(JSON.stringify(value) ?? '');

/** The start of a safetensors file. */
export function headerBytes(header) {
  const json = jsonBytes(header);
  return Buffer.concat([Buffer.from(BigUint64Array.of(BigInt(json.length)).buffer), json]);
}
