/**
 * Storage on the file system. Several files are replaced as one through a journal: they are written to `.writing`,
 * which one rename turns into `.written`, and then moved into place. Readers look in `.written` first, so that rename is
 * the moment at which the new files take over, and the next writer finishes any move that was interrupted.
 */
import { type FileHandle, mkdir, open, readdir, rename, rm, rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf } from '../options';
import type { Files, Storage } from './storage';

const isMissing = (error: unknown) => ['ENOENT', 'ENOTDIR'].includes((error as NodeJS.ErrnoException).code ?? '');
const unlessMissing = (error: unknown) => (isMissing(error) ? undefined : Promise.reject(error));
const largestRead = 2 ** 30;

async function using<T>(handle: FileHandle, use: (handle: FileHandle) => Promise<T>): Promise<T> {
  try {
    return await use(handle);
  } finally {
    await handle.close();
  }
}

async function finishMove(folder: string): Promise<void> {
  const written = join(folder, '.written');
  for (const name of (await readdir(written).catch(unlessMissing)) ?? [])
    await rename(join(written, name), join(folder, name));
  await rmdir(written).catch(unlessMissing);
}

async function writeJournal(folder: string, files: Files): Promise<void> {
  const writing = join(folder, '.writing');
  await rm(writing, { recursive: true, force: true });
  await mkdir(writing, { recursive: true });
  try {
    for (const [name, pieces] of files) {
      await using(await open(join(writing, name), 'w'), async (handle) => {
        for (const piece of pieces) await handle.writeFile(piece);
        await handle.sync();
      });
    }
    await rename(writing, join(folder, '.written'));
  } finally {
    await rm(writing, { recursive: true, force: true });
  }
}

async function replaceFiles(folder: string, files: Files, obsolete: readonly string[]): Promise<void> {
  try {
    await finishMove(folder);
    await writeJournal(folder, files);
  } catch (cause) {
    throw new Error(`Cannot write to ${folder} (${messageOf(cause)}). Any checkpoint already there is unchanged.`, {
      cause,
    });
  }
  await finishMove(folder);
  for (const name of obsolete) await rm(join(folder, name), { force: true });
}

/** Writers take turns, since two in one folder would share a journal and mix their files. */
let queue = Promise.resolve();

export const nodeStorage: Storage = {
  async withFile(folder, name, use) {
    const path = join(folder, name);
    const handle =
      (await open(join(folder, '.written', name)).catch(unlessMissing)) ?? (await open(path).catch(unlessMissing));
    if (!handle) return undefined;
    return using(handle, async () => {
      const stats = await handle.stat();
      if (!stats.isFile()) throw new Error(`${path} must be a file.`);
      const read = async (into: Uint8Array, offset: number) => {
        for (let done = 0; done < into.length; ) {
          const { bytesRead } = await handle.read(into, done, Math.min(into.length - done, largestRead), offset + done);
          if (bytesRead === 0) throw new Error(`${path} ends too early. Restore it from a copy.`);
          done += bytesRead;
        }
      };
      return use({ path, size: stats.size, read });
    });
  },

  commit(folder, files, obsolete) {
    const done = queue.then(() => replaceFiles(folder, files, obsolete));
    queue = done.catch(() => {});
    return done;
  },
};
