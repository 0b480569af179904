/** What a new user does in a folder where the library is installed. */
import { readFileSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { expect, it } from 'vitest';
import { root } from '../cli/support';
import { install, installTimeout, once, run } from '../support/packed';

/** The variables that make `node`, `npm` and `npx` run on this major version of Node. */
export async function onNode(major) {
  if (Number.parseInt(process.versions.node, 10) === major) return {};
  const folder = await once(`node-${major}`, (folder) => install(folder, [`node@${major}`]));
  return { PATH: join(folder, 'node_modules', '.bin') + delimiter + process.env.PATH };
}

export const readmeExample = /```ts\n(.*?)```/s.exec(readFileSync(join(root, 'README.md'), 'utf8'))[1];

/** Twenty users who each step through six of twelve films, among them those that the README names. */
export function writeRatings(folder) {
  const films = [260, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11];
  const rows = Array.from({ length: 120 }, (_, i) => {
    const user = Math.floor(i / 6);
    return `${user},${films[(user + (i % 6)) % 12]},4,${1_600_000_000 + i}`;
  });
  writeFileSync(join(folder, 'ratings.csv'), ['userId,movieId,rating,timestamp', ...rows, ''].join('\n'));
}

const epilogue = "console.log('ran on', require('@tensorflow/tfjs').getBackend(), process.version);";
export const programs = {
  import: [
    'first.mjs',
    `import { createRequire } from 'node:module';\n${readmeExample}const require = createRequire(import.meta.url);\n${epilogue}`,
  ],
  require: [
    'first.cjs',
    `(async () => {\n${readmeExample.replace(/^import (.*) from (.*);$/m, 'const $1 = require($2);')}${epilogue}})();`,
  ],
};

/** Adds the tests. `installed` resolves to the folder. */
export function itRunsOnNative(installed, majors = [20, 24]) {
  for (const major of majors) {
    const start = async () => {
      const [folder, env] = [await installed(), await onNode(major)];
      writeRatings(folder);
      return { folder, env };
    };
    it.each(Object.keys(programs))(
      `runs the README's first example by %s on Node ${major}`,
      async (how) => {
        const { folder, env } = await start();
        const [name, text] = programs[how];
        writeFileSync(join(folder, name), text);
        const output = await run(folder, 'node', [name], env);
        expectRanOnNative(output);
        expect(output.stdout).toContain(`ran on native v${major}.`);
      },
      installTimeout,
    );

    it(
      `runs npx longspan train rec on Node ${major}`,
      async () => {
        const { folder, env } = await start();
        const args = '--no longspan train rec --max-steps 2 --dim 16 --max-length 16 --json'.split(' ');
        expect(JSON.parse((await run(folder, 'npx', args, env)).stdout)).toMatchObject({ backend: 'native', steps: 2 });
      },
      installTimeout,
    );
  }
}

/** What the README's first example prints, with the line that `programs` add. */
export function expectRanOnNative({ stdout, stderr }) {
  expect(stdout).toMatch(/['"]ndcg@10['"]: [01].*id: ['"]\d+['"],\s+score: /s);
  expect(stdout).toContain('ran on native');
  expect(stderr).not.toContain('longspan:');
}
