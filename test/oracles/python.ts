/** Calling the Python packages that serve as oracles, and finding the real models. */
import { execFile, spawnSync } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect } from 'vitest';
import cache from '../../scripts/test-models.cjs';
import { expectWithin } from '../models/folders';
import { describeNeeding } from '../support/needs';

/** The path of a model in scripts/test-models.cjs. */
export const modelPath = (name) => join(cache.folder, name, cache.models[name].path);

/** A suite that needs these Python modules and these models. Without them it is skipped, and under CI it fails. */
export function describeOracle(name, { modules, models = [] }, body) {
  const probe = 'import sys, importlib.util as u; sys.exit(not all(map(u.find_spec, sys.argv[1:])))';
  const packages = modules.join(' ').replaceAll('_', '-');
  const missing =
    (spawnSync(cache.python, ['-c', probe, ...modules]).status !== 0 &&
      `run "node scripts/setup-peer.mjs ${packages}", or set LONGSPAN_PYTHON to a Python that has those`) ||
    (!models.map(modelPath).every((path) => existsSync(path)) && 'run "node scripts/fetch-test-models.mjs"');
  describeNeeding(name, missing, body);
}

/**
 * Runs a script of this folder with `folder` as its working directory. It reads input.json and writes output.json,
 * through oracle.py, and any other files that it likes.
 */
export async function runPython(script, folder, input = {}) {
  writeFileSync(join(folder, 'input.json'), JSON.stringify(input));
  const env = { ...process.env, HF_HUB_OFFLINE: '1', PYTHONDONTWRITEBYTECODE: '1', TQDM_DISABLE: '1' };
  await promisify(execFile)(cache.python, [join(__dirname, script)], { cwd: folder, env, maxBuffer: 2 ** 26 });
  return JSON.parse(readFileSync(join(folder, 'output.json'), 'utf8'));
}

/** Runs a script once for a whole suite, since Python takes seconds to start. Its tests read `output` and `path`. */
export function oracleOfSuite(script, input) {
  const oracle = { folder: '', output: undefined, path: (name) => join(oracle.folder, name) };
  beforeAll(async () => {
    oracle.folder = mkdtempSync(join(tmpdir(), 'longspan-oracle-'));
    oracle.output = await runPython(script, oracle.folder, input);
  }, 600_000);
  afterAll(() => oracle.folder && rmSync(oracle.folder, { recursive: true, force: true }));
  return oracle;
}

/** The `exports` that exported.py takes. A model is a path, or the options of a new CausalLM. */
export const exportsOf = (models, ids) => ({
  models,
  ids,
  command: [process.execPath, '--require', require.resolve('tsx/cjs'), join(__dirname, 'exporter.ts')],
});

/** Checks one of its results, and gives the largest difference. */
export function expectSameExport({ ours, theirs }, limit) {
  expect([theirs.architecture, theirs.tokens, theirs.complaints]).toEqual([ours.architecture, ours.tokens, []]);
  return expectWithin(ours.output, theirs.output, limit);
}

/** What numpy's `tofile` wrote. */
export const readFloats = (path) => new Float32Array(Uint8Array.from(readFileSync(path)).buffer);
