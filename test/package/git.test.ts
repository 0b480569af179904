import { mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { describe, expect, it } from 'vitest';
import { root } from '../cli/support';
import { install, installTimeout, once, run } from '../support/packed';
import { itRunsOnNative } from './support';

// This installs what is committed, and not the work tree. It takes minutes, so outside CI it has to be asked for.
const wanted = process.env.CI || process.env.LONGSPAN_TEST_GIT;
if (!wanted) process.stderr.write('Skipping "an install from git": it compiles everything; set LONGSPAN_TEST_GIT=1.\n');

describe.runIf(wanted)('an install from git', () => {
  const env = { CXXFLAGS: '-O1' }; // quicker to compile, and speed is not what is tested
  const installed = () => once('git', (folder) => install(folder, [`git+${pathToFileURL(root)}`], env));
  itRunsOnNative(installed);

  // It is here because this install holds compiled objects, which leaves only the link to be done.
  it(
    'compiles in place of a prebuilt addon that does not load',
    async () => {
      const folder = await installed();
      const platform = `${process.platform}-${process.arch}`;
      const [built, prebuilt] = ['build', 'prebuilds'].map((name) =>
        join(folder, 'node_modules/longspan', name, platform),
      );
      mkdirSync(prebuilt, { recursive: true });
      for (const name of readdirSync(built).filter((name) => name.endsWith('.node'))) {
        rmSync(join(built, name));
        writeFileSync(join(prebuilt, name), 'made for another system');
      }
      const choose = () => run(folder, 'node', ['-e', "require('longspan').useBackend('auto').then(console.log)"]);
      expect(await choose()).toEqual({
        stdout: 'wasm\n',
        stderr: expect.stringMatching(/does not load on this system.*npm rebuild longspan/),
      });

      const { stdout, stderr } = await run(folder, 'npm', ['rebuild', 'longspan', '--foreground-scripts'], env);
      expect(stdout + stderr).toContain('so it is being compiled');
      expect((await choose()).stdout).toBe('native\n');
    },
    installTimeout,
  );
});
