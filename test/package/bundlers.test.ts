/** The packed library inside server bundles. */
import { spawn } from 'node:child_process';
import { copyFileSync, cpSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { describe, expect, it, onTestFinished } from 'vitest';
import { temporaryFolder } from '../api/support';
import { install, installTimeout, once, packedFolder, run, tarball, userEnvironment } from '../support/packed';
import { expectRanOnNative, programs, readmeExample, writeRatings } from './support';

const timeout = installTimeout;

describe('an esbuild bundle', () => {
  async function bundled(text) {
    const folder = await packedFolder();
    writeRatings(folder);
    writeFileSync(join(folder, 'main.cjs'), text);
    const options = { bundle: true, platform: 'node', logLevel: 'silent' } as const;
    const { warnings } = await build({
      ...options,
      entryPoints: [join(folder, 'main.cjs')],
      outfile: join(folder, 'out/bundle.cjs'),
    });
    expect(warnings).toEqual([]);
    return folder;
  }
  const choosing = (name) => `require('longspan').useBackend('${name}').then(console.log);`;

  it("runs the README's first example on native, unaided", { timeout }, async () => {
    expectRanOnNative(await run(await bundled(programs.require[1]), process.execPath, ['out/bundle.cjs']));
  });

  it('finds the wasm files', { timeout }, async () => {
    expect((await run(await bundled(choosing('wasm')), process.execPath, ['out/bundle.cjs'])).stdout).toBe('wasm\n');
  });

  it('far from the package gives every reason, and names the setting that brings native back', {
    timeout,
  }, async () => {
    const [folder, away] = [await bundled(choosing('auto')), temporaryFolder()];
    copyFileSync(join(folder, 'out/bundle.cjs'), join(away, 'bundle.cjs'));
    const { stdout, stderr } = await run(away, process.execPath, ['bundle.cjs']);
    expect(stdout).toBe('cpu\n');
    expect(stderr).toMatch(
      /slower cpu backend\. Not native, because .*LONGSPAN_ROOT.* Not wasm, because .*setWasmPaths/,
    );
    cpSync(join(folder, '../node_modules/longspan/prebuilds'), join(away, 'kept/prebuilds'), { recursive: true });
    expect((await run(away, process.execPath, ['bundle.cjs'], { LONGSPAN_ROOT: 'kept' })).stdout).toBe('native\n');
  });
});

describe('a Next.js route', () => {
  it("builds with no settings, and runs the README's first example on native", { timeout }, async () => {
    const packages = ['next@16', 'react@19', 'react-dom@19'];
    const folder = await once('next', async (place) =>
      install(place, ['--ignore-scripts', await tarball(), ...packages]),
    );
    writeRatings(folder);
    mkdirSync(join(folder, 'app/train'), { recursive: true });
    const body = readmeExample
      .replace(/^import \{(.*)\n/, 'import { backendInfo,$1\nexport async function POST() {\nconst said = [];\n')
      .replaceAll('console.log', 'said.push');
    writeFileSync(join(folder, 'app/train/route.js'), `${body}return Response.json({ said, ...backendInfo() });\n}`);
    const [next, env] = [join(folder, 'node_modules/next/dist/bin/next'), { NEXT_TELEMETRY_DISABLED: '1' }];
    await run(folder, process.execPath, [next, 'build'], env);

    const server = spawn(process.execPath, [next, 'start', '-H', '127.0.0.1', '-p', '0'], {
      cwd: folder,
      env: { ...userEnvironment(), ...env },
    });
    onTestFinished(() => void server.kill('SIGKILL'));
    const url = await new Promise((resolve, reject) => {
      server.stdout.on('data', (text) => /http:\/\/127[\d.:]+/.exec(text)?.forEach(resolve));
      server.on('exit', () => reject(new Error('The server ended.')));
    });
    const { backend, said } = await (await fetch(`${url}/train`, { method: 'POST' })).json();
    expect(backend).toBe('native');
    expect(said[0]['ndcg@10']).toBeGreaterThan(0);
    expect(said[1][0]).toMatchObject({ id: expect.any(String), score: expect.any(Number) });
  });
});
