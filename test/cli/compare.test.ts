import { expect, it } from 'vitest';
import { columns, ratings, tiny, workspace } from './support';

const { launch, json, read, write } = workspace();

it('stops at Ctrl-C, and resumes from the folder alone', async () => {
  write('log.csv', ratings());
  const flags = `${columns} ${tiny} --attention nystrom,dense,zeta --epochs 3 --lengths 8,16 --k 5 --set beta2=0.9`;
  const { child, said, done } = launch(`compare log.csv ${flags}`);
  await said(/dense \(2 of 3\)/);
  child.kill('SIGINT');
  const { code, stderr } = await done;
  expect(code).toBe(130);
  expect(stderr).toContain('To go on: longspan compare --resume runs/compare-1');

  const { out, stderr: _, ...comparison } = await json('compare --resume runs/compare-1');
  expect(JSON.parse(read(`${out}/report.json`))).toEqual(comparison);
  expect(comparison).toMatchObject({ k: 5, model: { dim: 16 }, skipped: [{ name: 'nystrom' }] });
  expect(comparison.results.map(({ name }) => name).sort()).toEqual([
    'counts',
    'dense',
    'markov',
    'popularity',
    'zeta',
  ]);
  expect(JSON.parse(read(`${out}/models/zeta/config.json`)).run.settings).toMatchObject({ epochs: 3, beta2: 0.9 });
  expect(String(read(`${out}/report.html`))).toContain('<svg');
});
