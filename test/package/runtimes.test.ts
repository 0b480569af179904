/** The README's first example on other runtimes and with another package manager. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { install, installTimeout, once, packedFolder, run, tarball } from '../support/packed';
import { expectRanOnNative, programs, writeRatings } from './support';

const [name, text] = programs.import;
const tool = async (command) =>
  join(
    await once('runtimes', (folder) => install(folder, ['bun@1', 'deno@2', 'pnpm@10'])),
    'node_modules/.bin',
    command,
  );

function prepare(folder) {
  writeRatings(folder);
  writeFileSync(join(folder, name), text);
  return folder;
}

it.for([
  ['bun', ['--no-install']],
  ['deno', ['run', '--allow-all', '--node-modules-dir=manual']],
])('runs on native in %s', { timeout: installTimeout }, async ([command, flags]) => {
  const env = { DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1', NO_COLOR: '1' };
  expectRanOnNative(await run(prepare(await packedFolder()), await tool(command), [...flags, name], env));
});

it('runs on native when pnpm has installed it', { timeout: installTimeout }, async () => {
  const folder = await once('pnpm', async (place) => {
    mkdirSync(place, { recursive: true });
    writeFileSync(join(place, 'package.json'), '{ "private": true }\n');
    await run(place, await tool('pnpm'), ['add', '--store-dir', 'store', await tarball(), '@tensorflow/tfjs@4.22']);
  });
  const output = await run(prepare(folder), process.execPath, [name]);
  expectRanOnNative(output);
  expect(output.stdout).toContain(process.version);
});
