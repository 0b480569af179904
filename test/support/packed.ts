/**
 * The library as a user gets it: packed, and installed from the tarball in an empty folder, once for the whole run.
 * LONGSPAN_TEST_SCRATCH names a folder that keeps the result for later runs. Empty it to pack anew.
 */
import { execFile, spawnSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';

const root = resolve(__dirname, '..', '..');

/** Whether the Windows addon can be built and run here. */
export const hasWine =
  process.arch === 'x64' &&
  ['wine', 'x86_64-w64-mingw32-g++-posix'].every((name) => spawnSync('which', [name]).status === 0);

/** The time to allow a hook or test that may be the one to pack and install. */
export const installTimeout = 900_000;

/** The environment without what `npm test` adds, which would point another npm and its scripts at this repository. */
export function userEnvironment() {
  const added = /^(npm_(package|lifecycle|command|config_local_prefix)|INIT_CWD$|NODE_PATH$|VITEST|LONGSPAN_SIMD$)/;
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !added.test(name)));
  return { ...env, LONGSPAN_THREADS: '1' };
}

/** Resolves to `{ stdout, stderr }`, and rejects with both if the command fails. */
export function run(cwd, command, args, env = {}) {
  const options = { cwd, env: { ...userEnvironment(), ...env }, maxBuffer: 1 << 26 };
  return promisify(execFile)(command, args, options).catch((error) => {
    throw new Error(`${error.message}\n${error.stdout}`);
  });
}

/** Runs `npm install` in a new project. */
export function install(folder, args, env = {}) {
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, 'package.json'), '{ "private": true }\n');
  return run(folder, 'npm', ['install', '--prefer-offline', '--no-audit', '--no-fund', ...args], env);
}

/** The folder `name`, which the first process to ask fills with `make` while the others wait. */
export async function once(name, make) {
  const folder = resolve(process.env.LONGSPAN_TEST_SCRATCH, name);
  const [done, failed] = [`${folder}.done`, `${folder}.failed`];
  mkdirSync(resolve(folder, '..'), { recursive: true });
  try {
    mkdirSync(folder);
  } catch (error) {
    if (error.code !== 'EEXIST') throw error;
    while (!existsSync(done) && !existsSync(failed)) await sleep(200);
    if (existsSync(failed)) throw new Error(`Making ${folder} failed: ${readFileSync(failed, 'utf8')}`);
    return folder;
  }
  try {
    await make(folder);
  } catch (error) {
    writeFileSync(failed, error.message);
    throw error;
  }
  writeFileSync(done, '');
  return folder;
}

/** The path of the tarball. It is packed from a copy, so that tests which run beside this see no file change. */
export async function tarball() {
  const folder = await once('tarball', async (folder) => {
    const copy = join(folder, 'package');
    const { scripts, ...manifest } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
    for (const name of [...manifest.files, 'README.md', 'LICENSE'])
      if (name !== 'prebuilds') cpSync(join(root, name), join(copy, name), { recursive: true });
    // Some versions of npm run `prepare` whatever they are told, and dist is built already.
    writeFileSync(join(copy, 'package.json'), JSON.stringify({ ...manifest, scripts: { install: scripts.install } }));
    // This is the `prepack` script. Outside CI, which has compiled them all, it keeps to this CPU's instruction set.
    const sets = process.env.CI ? ['--all'] : [];
    await run(copy, process.execPath, [join(root, 'scripts/build-addon.mjs'), ...sets, '--prebuild', 'prebuilds']);
    if (hasWine)
      await run(copy, process.execPath, [
        join(root, 'scripts/build-addon.mjs'),
        '--target',
        'win32-x64',
        '--prebuild',
        'prebuilds',
      ]);
    const { stdout } = await run(copy, 'npm', ['pack', '--silent']);
    renameSync(join(copy, stdout.trim()), join(folder, 'longspan.tgz'));
    rmSync(copy, { recursive: true });
  });
  return join(folder, 'longspan.tgz');
}

/**
 * A new empty folder in which `longspan` and `@tensorflow/tfjs` resolve, and `npx longspan` runs. Its parent is the
 * project that all suites share, installed with `--ignore-scripts`: leave that as it is.
 */
export async function packedFolder() {
  const project = await once('project', async (folder) => install(folder, ['--ignore-scripts', await tarball()]));
  return mkdtempSync(join(project, 'work-'));
}
