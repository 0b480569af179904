import { execFile } from 'node:child_process';
import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { bundleSpecs } from './bundle';
import type { Outcome, Request } from './runner';

const addonFunctions = ['binary', 'unary', 'matMul', 'sum', 'softmax', 'gatherRows', 'scatterRows'];

describe('the op tests of tfjs-core', { timeout: 900_000 }, () => {
  let folder: string;

  beforeAll(async () => {
    folder = await mkdtemp(join(tmpdir(), 'longspan-tfjs-ops-'));
    await bundleSpecs(join(folder, 'specs.cjs'));
  });
  afterAll(() => rm(folder, { recursive: true, force: true }));

  async function run(request: Omit<Request, 'report'>): Promise<Outcome> {
    const report = join(folder, 'outcome.json');
    await rm(report, { force: true });
    await promisify(execFile)(process.execPath, [join(folder, 'specs.cjs'), JSON.stringify({ ...request, report })]);
    return JSON.parse(await readFile(report, 'utf8'));
  }

  it.for([
    { storage: 'as shipped', poolEverything: false },
    { storage: 'with every float tensor pooled', poolEverything: true },
  ])('pass on native wherever they pass on cpu, $storage', async ({ poolEverything }, { annotate }) => {
    const native = await run({ backend: 'native', poolEverything });
    expect(native.suiteErrors).toEqual([]);
    expect(native.backends).toEqual(['native']);
    expect(Object.keys(native.addonCalls)).toEqual(expect.arrayContaining(addonFunctions));
    if (poolEverything) expect(native.recycledBuffers).toBeGreaterThan(10_000);
    if (poolEverything) expect(native.addonCalls).toHaveProperty('stridedCopy');

    const only = native.failures.map(({ id }) => id);
    const cpu = only.length > 0 ? await run({ backend: 'cpu', only }) : undefined;
    expect(cpu?.addonCalls ?? {}).toEqual({});
    expect(native.failures.filter(({ id }) => !cpu?.failures.some((failure) => failure.id === id))).toEqual([]);
    expect(native.passed).toBeGreaterThan(3000);
    await annotate(`${native.passed} specs passed, and ${only.length} failed as they do on cpu`);
  });
});
