import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { checkTensors, temporaryFolder } from '../api/support';
import { kinds, samples } from './kinds';

checkTensors();

/** Backends and instruction sets round differently. */
const roughly = (_key, value) => (typeof value === 'number' ? expect.closeTo(value, 3) : value);

it.each(Object.keys(kinds))('the %s saved in format 1 predicts as it did then', async (name) => {
  const copy = temporaryFolder();
  cpSync(join(samples, name), copy, { recursive: true });
  const recorded = JSON.parse(readFileSync(join(samples, `${name}.json`), 'utf8'), roughly);
  expect(await kinds[name].predict(copy)).toEqual(recorded);
});

it('opens every sample', () => {
  const names = Object.keys(kinds).flatMap((name) => [name, `${name}.json`]);
  expect(readdirSync(samples).sort()).toEqual(names.sort());
});
