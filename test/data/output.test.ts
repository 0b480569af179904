import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parquetReadObjects } from 'hyparquet';
import Papa from 'papaparse';
import { expect, it } from 'vitest';
import { writeTable } from '../../src/data/output/table';
import { temporaryFolder } from '../api/support';

const plain = ['a', '85123A', '17850', 'a,b', 'say "hi"', 'two\nlines', 'a;b', 'March', 'Mar'];
const fragile = ['=1+1', '+1', '-2', '@a', ' =1', '\t1', "'a", '007', '9780306406157', '1E5', '1-2', 'MAR1', '1-Mar'];

it.each([false, true])('keeps text as text in CSV (exact: %s)', async (exact) => {
  const path = join(temporaryFolder(), 'out.csv');
  const rows = [...plain, ...fragile].map((id) => ({ id, score: -1.5 }));
  const { guarded } = await writeTable(path, { id: 'text', score: 'number' }, rows, { exact });
  const { data } = Papa.parse(readFileSync(path, 'utf8').trimEnd(), { header: true, delimiter: ',' });
  const expected = [...plain, ...fragile.map((id) => (exact ? id : `'${id}`))];
  expect(data).toEqual(expected.map((id) => ({ id, score: '-1.5' })));
  expect(guarded).toBe(exact ? 0 : fragile.length);
});

it.each([0, 20_000])('writes Parquet of %d rows in pieces', async (length) => {
  const path = join(temporaryFolder(), 'out.parquet');
  const rows = Array.from({ length }, (_, i) => ({ id: `0${i}`, rank: i, vector: Float32Array.of(i, 0.5) }));
  await writeTable(path, { id: 'text', rank: 'integer', vector: 'vector' }, rows);
  const found = await parquetReadObjects({ file: Uint8Array.from(readFileSync(path)).buffer });
  expect(JSON.stringify(found)).toBe(JSON.stringify(rows.map((row) => ({ ...row, vector: [...row.vector] }))));
});

it('leaves the earlier file, and nothing else, when its source fails', async () => {
  const folder = temporaryFolder();
  const path = join(folder, 'out.jsonl');
  writeFileSync(path, 'yesterday');
  function* failing() {
    for (let i = 0; i < 10_000; i++) yield { id: 'a' };
    throw new Error('stopped');
  }
  await expect(writeTable(path, { id: 'text' }, failing())).rejects.toThrow('stopped');
  expect([readdirSync(folder), readFileSync(path, 'utf8')]).toEqual([['out.jsonl'], 'yesterday']);
});
