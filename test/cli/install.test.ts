import { cpSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { columns, ratings, root, tiny, workspace } from './support';

const { folder, json, succeed, write } = workspace();
const start = join(root, 'dist/cli/start.js');

it('shows help and the version without loading TensorFlow.js', async () => {
  write('watch.cjs', "process.on('exit', () => console.error(Object.keys(require.cache).join()));");
  for (const [args, shown] of [
    ['--version', /^\d+\.\d+\.\d+/],
    ['train rec --help', /--k-core/],
  ]) {
    const { stdout, stderr } = await succeed(args, { env: { NODE_OPTIONS: '--require ./watch.cjs' } });
    expect(stdout).toMatch(shown);
    expect(stderr).toContain('commander');
    expect(stderr).not.toContain('@tensorflow');
  }
});

it('installs and trains on wasm without a compiler, and doctor names the fix', async () => {
  const copy = join(folder, 'package');
  for (const name of ['dist', 'native', 'scripts', 'package.json'])
    cpSync(join(root, name), join(copy, name), { recursive: true });
  symlinkSync(join(root, 'node_modules'), join(copy, 'node_modules'));
  await succeed('--optional', { script: join(copy, 'scripts/build-addon.mjs'), env: { CXX: '/nonexistent' } });

  const script = join(copy, 'dist/cli/main.js');
  write('log.csv', ratings());
  const { backend, epochs, stderr } = await json(`train rec log.csv ${columns} ${tiny} --epochs 2`, { script });
  expect(backend).toBe('wasm');
  expect(epochs[1].loss).toBeLessThan(epochs[0].loss);
  expect(stderr.match(/slower wasm backend/g)).toHaveLength(1);
  expect(stderr).not.toMatch(/^\s+at /m);

  const doctor = await json('doctor', { script });
  expect(doctor).toMatchObject({ ok: true, backend: 'wasm', versions: { node: process.versions.node } });
  expect(doctor.backends[0]).toEqual({ backend: 'native', works: false, detail: expect.stringContaining('compiler') });
});

it('starts on the synthetic log, and beats popularity', async () => {
  const { stdout } = await succeed('--epochs 2', { script: start });
  const [model, _counts, popularity] = [...stdout.matchAll(/ndcg@10 (\S+)/g)].map(([, figure]) => Number(figure));
  expect(model).toBeGreaterThan(2 * popularity);
  expect(stdout).toMatch(/synthetic log, seed 0, backend/);
  expect(stdout).toMatch(/^ +1 .*, part \d/m);
});

it('starts on a file relative to where npm was called', async () => {
  write('mine.csv', ratings());
  const options = { script: start, cwd: root, env: { INIT_CWD: folder } };
  const { epochs, stderr } = await json(`mine.csv ${columns} ${tiny} --set patience=0`, options);
  expect(epochs).toHaveLength(20);
  expect(stderr).toContain('at most 20 epochs');
});
