/** Fetches a file of known checksum, going on from where an earlier transfer broke off. */
import { createHash } from 'node:crypto';
import { constants, createReadStream } from 'node:fs';
import { open, rename, rm, stat } from 'node:fs/promises';
import { messageOf } from '../options';

export interface Transfer {
  url: string;
  path: string;
  md5: string;
  signal?: AbortSignal;
  onProgress(received: number, total?: number): void;
}

const STALL_SECONDS = 30;
const ATTEMPTS = 3;

const sizeOf = (path: string) =>
  stat(path).then(
    ({ size }) => size,
    () => 0,
  );

/** Undefined if the file cannot be read. */
export async function md5Of(path: string): Promise<string | undefined> {
  const hash = createHash('md5');
  try {
    for await (const bytes of createReadStream(path)) hash.update(bytes);
  } catch {
    return undefined;
  }
  return hash.digest('hex');
}

/** `fetch` says only "fetch failed" or "terminated", and keeps the reason in its cause. */
export function reasonOf(error: unknown): string {
  return (error instanceof Error && error.cause !== undefined && messageOf(error.cause)) || messageOf(error);
}

/** The body of `url` from byte `from` on, or from 0 if the server cannot skip. Each part comes with its position. */
export async function* receive(url: string, from: number, signal?: AbortSignal) {
  const controller = new AbortController();
  const abort = () => controller.abort(signal?.reason);
  signal?.throwIfAborted();
  signal?.addEventListener('abort', abort);
  const stall = () => controller.abort(new Error(`nothing arrived for ${STALL_SECONDS} seconds`));
  const timer = setTimeout(stall, 1000 * STALL_SECONDS);
  try {
    const headers = { 'accept-encoding': 'identity', ...(from > 0 && { range: `bytes=${from}-` }) };
    const response = await fetch(url, { headers, signal: controller.signal });
    if (from > 0 && response.status === 416) return; // nothing is left to send
    if (!response.ok || !response.body) throw new Error(`the server answered ${response.status}`);
    let position = response.status === 206 ? from : 0;
    const length = response.headers.get('content-length');
    const total = length === null ? undefined : position + Number(length);
    const reader = response.body.getReader();
    for (let part = await reader.read(); !part.done; part = await reader.read()) {
      timer.refresh();
      yield { bytes: part.value, position, total };
      position += part.value.length;
    }
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener('abort', abort);
    controller.abort();
  }
}

/** Writes by position and never truncates, so two processes that fetch one file cannot spoil each other's work. */
async function extend(part: string, from: number, { url, signal, onProgress }: Transfer): Promise<void> {
  const file = await open(part, constants.O_WRONLY | constants.O_CREAT);
  try {
    for await (const { bytes, position, total } of receive(url, from, signal)) {
      await file.write(bytes, 0, bytes.length, position);
      onProgress(position + bytes.length, total);
    }
  } finally {
    await file.close();
  }
}

/** Tries again until several attempts in a row get no further. */
async function complete(part: string, transfer: Transfer): Promise<void> {
  for (let fruitless = 0; ; ) {
    const from = await sizeOf(part);
    try {
      return await extend(part, from, transfer);
    } catch (error) {
      transfer.signal?.throwIfAborted();
      fruitless = (await sizeOf(part)) > from ? 0 : fruitless + 1;
      if (fruitless < ATTEMPTS) continue;
      if (from === 0) await rm(part, { force: true }).catch(() => {});
      const kept = from > 0 ? `, after ${from} bytes, which are kept for the next try` : '';
      throw new Error(`${reasonOf(error)}${kept}`);
    }
  }
}

/** The file gets its name only once it is whole and checked. */
export async function download(transfer: Transfer): Promise<void> {
  const { path, md5 } = transfer;
  const part = `${path}.${md5.slice(0, 8)}.part`;
  const resumed = (await sizeOf(part)) > 0;
  await complete(part, transfer);
  const found = await md5Of(part);
  const failure = found === md5 ? await rename(part, path).catch((error: unknown) => error) : undefined;
  if (found === md5 && !failure) return;
  await rm(part, { force: true });
  if ((await md5Of(path)) === md5) return; // another process finished first
  if (failure) throw failure;
  // What an earlier run left behind may be the damaged part.
  if (resumed) return download(transfer);
  throw new Error(`its MD5 checksum is ${found} instead of ${md5}, so it was discarded`);
}
