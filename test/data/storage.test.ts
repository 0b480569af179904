import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, it, vi } from 'vitest';
import { nodeStorage } from '../../src/data/storage/node';
import { decodeSafetensors, encodeSafetensors } from '../../src/data/storage/safetensors';
import { readJson, setStorage } from '../../src/data/storage/storage';

/**
 * Once `left` changes to the disk have been made every further one fails, clean-up included, as if the process died.
 * On a disk that is `full`, removing still works.
 */
const disk = vi.hoisted(() => ({ left: Infinity, full: false }));

vi.mock('node:fs/promises', async (original) => {
  const fs = await original();
  const mortal =
    (change, removes = false) =>
    (...args) =>
      (disk.full && removes) || disk.left-- > 0
        ? change(...args)
        : Promise.reject(Object.assign(new Error('interrupted'), disk.full && { code: 'ENOSPC' }));
  async function open(path, flags) {
    if (flags !== 'w') return fs.open(path, flags);
    const handle = await mortal(fs.open)(path, flags);
    for (const name of ['writeFile', 'sync']) handle[name] = mortal(handle[name].bind(handle));
    return handle;
  }
  const changes = ['mkdir', 'rename', 'rm', 'rmdir'].map((name) => [name, mortal(fs[name], name.startsWith('rm'))]);
  return { ...fs, ...Object.fromEntries(changes), open };
});

setStorage(nodeStorage);
const root = mkdtempSync(join(tmpdir(), 'longspan-'));
afterAll(() => rmSync(root, { recursive: true }));

describe('the journal', () => {
  const names = ['a', 'b', 'c'];
  /** Version 1 has one more file, which the later ones remove. */
  const commit = (folder, version) => {
    const pieces = ['[', `${version}]`].map((text) => Buffer.from(text));
    const [written, obsolete] = version === 1 ? [[...names, 'old'], []] : [names, ['old']];
    return nodeStorage.commit(folder, new Map(written.map((name) => [name, pieces])), obsolete);
  };
  async function versionIn(folder) {
    const versions = await Promise.all(names.map(async (name) => (await readJson(folder, name))?.[0]));
    expect(new Set(versions).size, `versions ${versions}`).toBe(1);
    expect(await readJson(folder, 'old')).toEqual(versions[0] === 1 ? [1] : undefined);
    return versions[0];
  }
  /** The commit's error, or nothing if it got to its end. */
  async function interrupted(folder, version, left, full = false) {
    Object.assign(disk, { left, full });
    const error = await commit(folder, version).catch((error) => error);
    disk.left = Infinity;
    return error;
  }

  it.each([undefined, 1])('shows all of version %s or all of the next, wherever it is interrupted', async (old) => {
    const seen = [];
    for (let changes = 0, finished = false; !finished; changes++) {
      const folder = mkdtempSync(join(root, 'run-'));
      if (old) await commit(folder, old);
      finished = !(await interrupted(folder, 2, changes));
      seen.push(await versionIn(folder));
      // The next writer may die as well, while it tidies up after the first.
      for (const again of [1, 3, 5]) {
        await interrupted(folder, 3, again);
        expect(await versionIn(folder)).toBe(seen.at(-1));
      }
      await commit(folder, 4);
      expect([await versionIn(folder), readdirSync(folder)]).toEqual([4, names]);
    }
    const turn = seen.indexOf(2);
    expect(turn).toBeGreaterThan(9);
    expect(seen.length - turn).toBeGreaterThan(4);
    expect(seen).toEqual(seen.map((_, i) => (i < turn ? old : 2)));
  });

  it('says which version a full disk leaves, and gives back the room that it took', async () => {
    const seen = [];
    for (let changes = 0; ; changes++) {
      const folder = mkdtempSync(join(root, 'run-'));
      await commit(folder, 1);
      const error = await interrupted(folder, 2, changes, true);
      if (!error) break;
      seen.push(await versionIn(folder));
      expect(error.message).toMatch(seen.at(-1) === 1 ? /is unchanged. Make room/ : /is whole.* Make room/);
      if (seen.at(-1) === 1) expect(readdirSync(folder)).toEqual([...names, 'old']);
    }
    expect([...new Set(seen)]).toEqual([1, 2]);
  });

  it('keeps writers that overlap apart', async () => {
    const folder = join(root, 'shared');
    await Promise.all([1, 2, 3].map((version) => commit(folder, version)));
    expect(await versionIn(folder)).toBe(3);
  });
});

describe('safetensors', () => {
  const decode = (bytes, skip?) =>
    decodeSafetensors(
      { path: 'f', size: bytes.length, read: async (into, at) => into.set(bytes.subarray(at, at + into.length)) },
      skip,
    );
  function file(header, body = Buffer.alloc(8)) {
    const json = Buffer.from(typeof header === 'string' ? header : JSON.stringify(header));
    return Buffer.concat([Buffer.from(BigUint64Array.of(BigInt(json.length)).buffer), json, body]);
  }
  const entry = (changes) => ({ dtype: 'F32', shape: [2], data_offsets: [0, 8], ...changes });

  it('round-trips scalars, views and empty tensors, with aligned values', async () => {
    const tensors = new Map([
      ['é', { shape: [], values: Float32Array.of(-0) }],
      ['empty', { shape: [0, 3], values: new Float32Array() }],
      ['view', { shape: [2, 1], values: Float32Array.of(9, 1e-40, Infinity).subarray(1) }],
    ]);
    const pieces = encodeSafetensors(tensors);
    expect(pieces[0].length % 8).toBe(0);
    expect(await decode(Buffer.concat(pieces))).toEqual(tensors);
  });

  it.each([
    ['F16', [0x3c00, 0xc100, 0x0001, 0x7bff, 0xfc00, 0x7e00], [1, -2.5, 2 ** -24, 65504, -Infinity, NaN]],
    ['BF16', [0x3f80, 0xc020, 0x0001, 0x4049, 0xff80, 0x7fc0], [1, -2.5, 2 ** -133, 3.140625, -Infinity, NaN]],
  ])('widens %s exactly', async (dtype, bits, values) => {
    const header = { __metadata__: { format: 'pt' }, x: { dtype, shape: [6], data_offsets: [0, 12] } };
    const tensors = await decode(file(header, Buffer.from(Uint16Array.from(bits).buffer)));
    expect([...tensors.get('x').values]).toEqual(values);
  });

  it('refuses another type unless its tensor is skipped', async () => {
    const bytes = file({ ids: entry({ dtype: 'I64', shape: [1] }) });
    await expect(decode(bytes)).rejects.toThrow(/"ids" has the type I64/);
    expect((await decode(bytes, (name) => name === 'ids')).size).toBe(0);
  });

  it.each([
    [/too short/, Buffer.alloc(3)],
    [/header would be longer/, Buffer.alloc(20, 255)],
    [/Git LFS pointer/, Buffer.from('version https://git-lfs.github.com/spec/v1\n')],
    [/not valid JSON/, file('{"x":')],
    [/not an object/, file([])],
    [/"x" is malformed/, file({ x: entry({ shape: [-2] }) })],
    [/"x" has 8 bytes for the shape \[3\]/, file({ x: entry({ shape: [3] }) })],
    [/"y" does not start where/, file({ x: entry(), y: entry() })],
    [/its header describes/, file({ x: entry({ shape: [2 ** 29], data_offsets: [0, 2 ** 31] }) })],
  ])('refuses with %s', (message, bytes) => expect(decode(bytes)).rejects.toThrow(message));
});
