/**
 * Storage on the file system. Several files are replaced as one through a journal: they are written to one hidden folder,
 * which a rename turns into another, and then moved into place. Readers look in the second first, so that rename is
 * the moment at which the new files take over, and the next writer finishes any move that was interrupted.
 */
import { access, constants, type FileHandle, mkdir, open, readdir, rename, rm, rmdir, stat } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { messageOf } from '../options';
import type { Files, Storage } from './types';

const isMissing = (error: unknown) => ['ENOENT', 'ENOTDIR'].includes((error as NodeJS.ErrnoException).code ?? '');
const unlessMissing = (error: unknown) => (isMissing(error) ? undefined : Promise.reject(error));
const largestRead = 2 ** 30;

// What these folders hold is deleted or moved without asking, so their names must be nobody else's.
const writingIn = (folder: string) => join(folder, '.longspan-writing');
const writtenIn = (folder: string) => join(folder, '.longspan-written');
/** An empty file in the journal whose name ends so stands for the removal of its namesake. */
const gone = '.gone';

async function using<T>(handle: FileHandle, use: (handle: FileHandle) => Promise<T>): Promise<T> {
  try {
    return await use(handle);
  } finally {
    await handle.close();
  }
}

async function finishMove(folder: string): Promise<void> {
  const written = writtenIn(folder);
  for (const name of (await readdir(written).catch(unlessMissing)) ?? []) {
    if (name.endsWith(gone)) {
      await rm(join(folder, name.slice(0, -gone.length)), { force: true });
      await rm(join(written, name));
    } else await rename(join(written, name), join(folder, name));
  }
  await rmdir(written).catch(unlessMissing);
}

async function writeJournal(folder: string, files: Files): Promise<void> {
  const writing = writingIn(folder);
  await rm(writing, { recursive: true, force: true });
  await mkdir(writing, { recursive: true });
  try {
    for (const [name, pieces] of files) {
      await using(await open(join(writing, name), 'w'), async (handle) => {
        for (const piece of pieces) await handle.writeFile(piece);
        await handle.sync();
      });
    }
    await rename(writing, writtenIn(folder));
  } catch (error) {
    await rm(writing, { recursive: true, force: true });
    throw error;
  }
}

async function replaceFiles(folder: string, files: Files, obsolete: readonly string[]): Promise<void> {
  let outcome = 'Any checkpoint already there is unchanged.';
  try {
    await finishMove(folder);
    await writeJournal(folder, new Map([...files, ...obsolete.map((name): [string, []] => [name + gone, []])]));
    outcome = 'The new checkpoint is whole, and loads from there.';
    await finishMove(folder);
  } catch (cause) {
    const full = ['ENOSPC', 'EDQUOT', 'EFBIG'].includes((cause as NodeJS.ErrnoException).code ?? '');
    const advice = full ? ' Make room, or choose another folder.' : '';
    throw new Error(`Cannot write to ${folder} (${messageOf(cause)}). ${outcome}${advice}`, { cause });
  }
}

async function openLatest(folder: string, name: string): Promise<FileHandle | undefined> {
  // Opening a named pipe would otherwise wait for ever.
  const openIn = (place: string) =>
    open(join(place, name), constants.O_RDONLY | constants.O_NONBLOCK).catch(unlessMissing);
  const removed = await access(join(writtenIn(folder), name + gone)).then(
    () => true,
    () => false,
  );
  return removed ? undefined : ((await openIn(writtenIn(folder))) ?? openIn(folder));
}

/** Writers take turns, since two in one folder would share a journal and mix their files. */
let queue = Promise.resolve();

export const nodeStorage: Storage = {
  async withFile(folder, name, use) {
    const path = join(folder, name);
    const handle = await openLatest(folder, name);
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

  async look(path) {
    const entry = await stat(path).catch(() => undefined);
    return entry && (entry.isDirectory() ? readdir(path).catch(() => []) : 'file');
  },
  lasting: (path) => resolve(path),
  parted: (path) => [dirname(path), basename(path)],
  joined: join,
};
