import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { root } from '../cli/support';
import { install, installTimeout, once, packedFolder, run, tarball } from '../support/packed';
import { itRunsOnNative, onNode, readmeExample } from './support';

describe('the tarball, installed with --ignore-scripts', () => {
  itRunsOnNative(packedFolder);

  it(
    "type-checks and runs the example of a user's own attention",
    async () => {
      const folder = await packedFolder();
      const source = readFileSync(join(root, 'examples/own-attention.ts'), 'utf8');
      expect(source.split('\n').length).toBeLessThan(50);
      writeFileSync(join(folder, 'main.ts'), source);
      const flags = '--strict --skipLibCheck --target es2022 --module nodenext main.ts'.split(' ');
      await run(folder, process.execPath, [join(root, 'node_modules/typescript/bin/tsc'), ...flags]);
      const { stdout } = await run(folder, process.execPath, ['main.js']);
      expect(stdout).toContain('obeys 15 laws on native');
      expect(Number(/'hr@10': ([\d.]+)/.exec(stdout)[1])).toBeGreaterThan(0.3);
    },
    installTimeout,
  );

  it.runIf(process.platform === 'linux')(
    'carries addons that need no libstdc++',
    async () => {
      const prebuilds = join(await packedFolder(), '../node_modules/longspan/prebuilds');
      const addons = readdirSync(prebuilds, { recursive: true }).filter((name) => name.endsWith('.node'));
      expect(addons.length).toBeGreaterThan(1);
      for (const name of addons) expect(readFileSync(join(prebuilds, name)).includes('libstdc++.so'), name).toBe(false);
    },
    installTimeout,
  );
});

describe('the tarball, installed with its scripts on Node 24', () => {
  const installed = () => once('scripted', async (folder) => install(folder, [await tarball()], await onNode(24)));
  // The scripts change no file, so the suite above covers Node 20.
  itRunsOnNative(installed, [24]);

  it(
    'compiles nothing',
    async () => expect(existsSync(join(await installed(), 'node_modules/longspan/build'))).toBe(false),
    installTimeout,
  );
});

describe('types', () => {
  // Each expected error shows that a type has not silently become `any`.
  const program = `${readmeExample.replace(/^import .*\n/, '$&export async function main() {\n')}
    // @ts-expect-error
    new SASRec({ items: data.items, attention: 'no such type' });
    // @ts-expect-error
    new SASRec({ items: data.items, attention: { type: 'zeta', noSuchOption: 1 } });
    // @ts-expect-error
    model.config.dim.length;
    // @ts-expect-error
    (await model.recommend([]))[0].score.length;
  }`;
  const compilers = {
    '5.0': async () => join(await once('typescript', (folder) => install(folder, ['typescript@5.0'])), 'node_modules'),
    current: async () => join(root, 'node_modules'),
  };

  // skipLibCheck, which tfjs needs, would turn a declaration that is too new into `any` without a word.
  it(
    'are declared in terms that TypeScript 5.0 knows',
    async () => {
      const ts = createRequire(__filename)(join(await compilers['5.0'](), 'typescript'));
      const dist = join(root, 'dist');
      const options = { target: ts.ScriptTarget.ES2022, module: ts.ModuleKind.CommonJS, strict: true, types: [] };
      const checked = ts.createProgram([join(dist, 'index.d.ts')], options);
      const own = checked.getSourceFiles().filter(({ fileName }) => join(fileName).startsWith(dist));
      expect(own.length).toBeGreaterThan(1);
      const faults = own.flatMap((file) => [
        ...checked.getSyntacticDiagnostics(file),
        ...checked.getSemanticDiagnostics(file),
      ]);
      expect(faults.map(({ file, messageText }) => [file.fileName, messageText])).toEqual([]);
    },
    installTimeout,
  );

  it.each([
    ['5.0', 'node10', 'commonjs', ['main.ts']],
    ['5.0', 'nodenext', 'nodenext', ['main.mts', 'main.cts']],
    ['5.0', 'bundler', 'esnext', ['main.ts']],
    ['current', 'nodenext', 'nodenext', ['main.mts', 'main.cts']],
    ['current', 'bundler', 'esnext', ['main.ts']],
  ])(
    'resolve with TypeScript %s under %s',
    async (version, resolution, module, files) => {
      const folder = await packedFolder();
      for (const name of files) writeFileSync(join(folder, name), program);
      const compilerOptions = { strict: true, noEmit: true, target: 'es2022', module, moduleResolution: resolution };
      const config = { compilerOptions: { ...compilerOptions, types: [], skipLibCheck: true }, files };
      writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify(config));
      const tsc = join(await compilers[version](), 'typescript/bin/tsc');
      expect((await run(folder, process.execPath, [tsc])).stdout).toBe('');
    },
    installTimeout,
  );
});
