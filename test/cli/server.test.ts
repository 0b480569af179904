import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { SASRec, useBackend } from '../../src';
import { root, workspace } from './support';

const folder = join(workspace().folder, 'model');
const items = Array.from({ length: 300 }, (_, i) => `i${i}`);
const models = [];
const served = {};

const start = (path) =>
  spawn(process.execPath, ['--import', 'tsx', 'examples/server.ts', path, '--port', '0'], {
    cwd: root,
    env: { PATH: process.env.PATH, LONGSPAN_THREADS: '1' },
  });

async function call(path, body) {
  const text = typeof body === 'string' ? body : JSON.stringify(body);
  const response = await fetch(served.url + path, { method: body === undefined ? 'GET' : 'POST', body: text });
  return { status: response.status, ...(await response.json()) };
}
const ids = (list) => list.map(({ id }) => id);

beforeAll(async () => {
  await useBackend('auto');
  models.push(...[1, 2].map((seed) => new SASRec({ items, dim: 16, layers: 1, maxLength: 8, seed })));
  await models[0].save(folder);
  served.child = start(folder);
  served.url = /http:\S+/.exec(await once(served.child.stdout, 'data'))[0];
});

afterAll(() => {
  served.child.kill();
  for (const model of models) model.dispose();
});

it('listens on loopback, and gives each request of a batch its own answer', async () => {
  expect(served.url).toMatch(/^http:\/\/127\.0\.0\.1:/);
  const asked = items.slice(0, 50).map((id, i) => ({ history: [id, 'unknown', 'i99'], k: 1 + (i % 7) }));
  const [bad, similar, ...answers] = await Promise.all([
    call('/recommend', { history: [{}] }),
    call('/similar', { id: 'i3', k: 2 }),
    ...asked.map((body) => call('/recommend', body)),
  ]);
  expect(bad.status).toBe(400);
  expect(ids(similar.items)).toEqual(ids(await models[0].similar('i3', { k: 2 })));
  for (const [i, { history, k }] of asked.entries())
    expect(ids(answers[i].items)).toEqual(ids(await models[0].recommend(history, { k, unknownItems: 'skip' })));
  expect((await call('/health')).largestBatch).toBeGreaterThan(1);
});

it.each([
  ['/recommend', '{', 400],
  ['/recommend', 'null', 400],
  ['/recommend', { history: [], k: 101 }, 400],
  ['/recommend', { history: new Array(2001).fill('i1') }, 400],
  ['/recommend', { history: ['x'.repeat(70_000)] }, 413],
  ['/similar', { id: 'unknown' }, 404],
  ['/other', {}, 404],
])('refuses a bad request to %s (%#)', async (path, body, status) => {
  expect(await call(path, body)).toEqual({ status, error: expect.any(String) });
});

it('swaps in a new checkpoint without dropping a request', async () => {
  await models[1].save(folder);
  const expected = await Promise.all(models.map(async (model) => ids(await model.recommend(['i5']))));
  const versions = new Set();
  const client = async () => {
    for (let sent = 0, version = 1; version === 1 && sent < 5000; sent++) {
      const answer = await call('/recommend', { history: ['i5'] });
      ({ version } = answer);
      versions.add(version);
      expect(ids(answer.items)).toEqual(expected[version - 1]);
      await new Promise((resolve) => setTimeout(resolve, 10));
    }
  };
  const [reloaded] = await Promise.all([call('/reload', {}), ...Array.from({ length: 4 }, client)]);
  expect(reloaded).toEqual({ status: 200, version: 2 });
  expect([...versions]).toEqual([1, 2]);
});

it('keeps its model if the new one cannot be opened, and ends cleanly', async () => {
  rmSync(join(folder, 'model.safetensors'));
  expect(await call('/reload', {})).toEqual({ status: 500, error: expect.stringContaining('model.safetensors') });
  expect(await call('/recommend', { history: ['i5'] })).toMatchObject({ status: 200, version: 2 });
  served.child.kill('SIGTERM');
  // The pipes close only when every process of a model has ended too.
  expect(await once(served.child, 'close')).toEqual([0, null]);
});
