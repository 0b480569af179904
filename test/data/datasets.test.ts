/** Downloads, always from a server on the loopback interface that stands in for GroupLens. */
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { beforeEach, expect, it, onTestFinished, vi } from 'vitest';
import { downloadDataset } from '../../src/data/datasets/movielens';
import { loadInteractions } from '../../src/data/interactions/load';
import { workspace } from '../cli/support';
import { folderWith, zipOf } from './input-support';

const name = 'ml-latest-small';
const rows = Array.from({ length: 200 }, (_, i) => `${i % 20},${i % 9},4.0,${1e9 + i}\n`);
const archive = zipOf({
  [`${name}/ratings.csv`]: `userId,movieId,rating,timestamp\n${rows.join('')}`,
  [`${name}/README.txt`]: 'Terms',
});
const md5 = createHash('md5').update(archive).digest('hex');

/** `limit` cuts off each answer after that many bytes, and `dead` is where the file stops for good. */
async function serve(settings = {}) {
  const site = { body: archive, ranges: true, limit: Infinity, dead: Infinity, requests: [], ...settings };
  const server = createServer(({ url, headers }, response) => {
    if (site.status) return response.writeHead(site.status).end();
    if (url.endsWith('.md5')) return response.end(site.checksum ?? `MD5 (${name}.zip) = ${md5}\n`);
    const from = site.ranges ? Number(/\d+/.exec(headers.range ?? '0')[0]) : 0;
    site.requests.push(from);
    response.writeHead(from > 0 ? 206 : 200, { 'content-length': site.body.length - from });
    const end = Math.min(from + site.limit, site.dead);
    if (end >= site.body.length) return response.end(site.body.subarray(from));
    response.write(site.body.subarray(from, end));
    response.socket.end();
  });
  await new Promise((listening) => server.listen(0, '127.0.0.1', listening));
  onTestFinished(() => {
    server.closeAllConnections();
    server.close();
  });
  const options = { mirror: `http://127.0.0.1:${server.address().port}/movielens/`, cache: folderWith({}) };
  return { site, options, get: (more = {}) => downloadDataset(name, { ...options, ...more }) };
}

let printed: string[];
beforeEach(() => {
  printed = [];
  const spy = vi.spyOn(console, 'error').mockImplementation((line) => printed.push(line));
  return () => spy.mockRestore();
});

it('downloads once, with the licence and progress, and then needs no server', async () => {
  const { site, get } = await serve();
  const path = await get();
  expect((await loadInteractions(path)).size).toBe(200);
  expect(printed.join('\n')).toMatch(/GroupLens.*commercial.*\nDownloading http:.*\nml-latest-small: .* of .* MB/);
  site.status = 500;
  printed = [];
  expect(await get({ progress: false })).toBe(path);
  expect(printed).toEqual([]);
});

it('goes on from where a transfer was cut off', async () => {
  const { site, get } = await serve({ limit: 300 });
  expect(readFileSync(await get())).toEqual(archive);
  expect([...new Set(site.requests)].slice(0, 3)).toEqual([0, 300, 600]);
});

it.each([true, false])('keeps a broken transfer for the next call, with ranges %s', async (ranges) => {
  const { site, options, get } = await serve({ dead: 500, ranges });
  await expect(get()).rejects.toThrow(/Cannot download .*after 500 bytes.*Try again/);
  expect(readdirSync(options.cache)).toEqual([expect.stringMatching(/\.part$/)]);
  Object.assign(site, { dead: Infinity, requests: [] });
  expect(readFileSync(await get())).toEqual(archive);
  expect(site.requests).toEqual([ranges ? 500 : 0]);
  expect(readdirSync(options.cache).sort()).toEqual([`${name}.zip`, `${name}.zip.md5`]);
});

it('starts again if the kept part was damaged', async () => {
  const { site, get } = await serve({ dead: 500, body: Buffer.alloc(archive.length) });
  await expect(get()).rejects.toThrow(/after 500 bytes/);
  Object.assign(site, { dead: Infinity, body: archive });
  expect(readFileSync(await get())).toEqual(archive);
});

it('replaces a damaged copy in the cache', async () => {
  const { get } = await serve();
  writeFileSync(await get(), archive.subarray(0, 100));
  expect(readFileSync(await get())).toEqual(archive);
});

it('lets two calls fetch one archive at once', async () => {
  const { get } = await serve({ limit: 300 });
  for (const path of await Promise.all([get(), get()])) expect(readFileSync(path)).toEqual(archive);
});

it.each([
  ['a changed archive', name, { body: Buffer.from('<html>') }, /checksum is .* so it was discarded/],
  ["a mirror's own checksum for a fixed release", 'ml-1m', {}, /instead of c4d9eecf/],
  ['a page in place of the checksum', name, { checksum: '<html>' }, /holds no checksum/],
  ['a missing file', 'ml-25m', { status: 404 }, /ml-25m.zip: the server answered 404/],
  ['an unknown name', '../ml-1m', {}, /must be one of ml-100k/],
])('refuses %s, and keeps nothing', async (_, dataset, settings, message) => {
  const { options } = await serve(settings);
  await expect(downloadDataset(dataset, options)).rejects.toThrow(message);
  expect(readdirSync(options.cache)).toEqual([]);
});

it('stops when told to', async () => {
  const { site, get } = await serve();
  await expect(get({ signal: AbortSignal.abort(new Error('enough')) })).rejects.toThrow(/^enough$/);
  expect(site.requests).toEqual([]);
});

const cli = workspace();

it('takes --dataset in place of a file', async () => {
  const { site, options } = await serve();
  const env = { LONGSPAN_MIRROR: options.mirror, LONGSPAN_CACHE: options.cache };
  const both = await cli.launch(`train rec a.csv --dataset ${name}`, { env }).done;
  expect([both.code, both.stderr, site.requests]).toEqual([1, 'error: Give a file or --dataset, not both.\n', []]);
  const result = await cli.json(`inspect --dataset ${name}`, { env });
  expect(result).toMatchObject({
    users: 20,
    items: 9,
    interactions: 200,
    stderr: expect.stringContaining('GroupLens'),
  });
});
