/** Reads zip archives in place. Nothing is unpacked to disk. */
import * as zlib from 'node:zlib';
import type { ZipFile } from 'yauzl';
import { messageOf } from '../options';

async function openZip(path: string): Promise<ZipFile> {
  const { openPromise } = await import('yauzl');
  return openPromise(path, { lazyEntries: true, autoClose: false });
}

function damaged(path: string, cause: unknown): Error {
  const problem = messageOf(cause).replace(/\.$/, '');
  return new Error(`Cannot read the zip archive ${path} (${problem}). Fetch it again, or unpack it.`, { cause });
}

/** The paths of an archive's members. Those of folders end in `/`. */
export async function listZip(path: string): Promise<string[]> {
  let zip: ZipFile | undefined;
  try {
    zip = await openZip(path);
    const members: string[] = [];
    for await (const { fileName } of zip.eachEntry()) members.push(fileName);
    return members;
  } catch (error) {
    throw damaged(path, error);
  } finally {
    zip?.close();
  }
}

export async function* readZipMember(path: string, member: string): AsyncGenerator<Uint8Array> {
  let zip: ZipFile | undefined;
  try {
    zip = await openZip(path);
    for await (const entry of zip.eachEntry()) {
      if (entry.fileName !== member) continue;
      if (entry.isEncrypted()) throw new Error('it needs a password');
      // The library leaves the checksum to its caller, and Node computes one only from 20.15 on.
      const canCheck = typeof zlib.crc32 === 'function';
      let checksum = 0;
      for await (const bytes of await zip.openReadStreamPromise(entry)) {
        if (canCheck) checksum = zlib.crc32(bytes, checksum);
        yield bytes;
      }
      if (canCheck && checksum !== entry.crc32) throw new Error(`${member} does not match its checksum`);
      return;
    }
  } catch (error) {
    throw damaged(path, error);
  } finally {
    zip?.close();
  }
}
