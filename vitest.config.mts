import { readdirSync, readFileSync } from 'node:fs';
import { defineConfig } from 'vitest/config';

const backends = process.env.LONGSPAN_TEST_BACKENDS?.split(',') ?? ['native', 'wasm', 'cpu', 'webgpu'];
const others = backends.filter((name) => name !== 'webgpu');
const timeouts = { testTimeout: 120_000, hookTimeout: 120_000 };

const webgpuFiles = readdirSync(new URL('test', import.meta.url), { recursive: true, encoding: 'utf8' })
  .map((path) => `test/${path.replaceAll('\\', '/')}`)
  .filter((path) => path.endsWith('.test.ts'))
  .filter((path) => /describe(Backends|Laws|Webgpu)/.test(readFileSync(new URL(path, import.meta.url), 'utf8')));

/** The suites that need another program, or a package registry. */
const outsideFiles = [
  'test/{browser,guide,notebooks,oracles,package,tensorflow}/**/*.test.ts',
  'test/distributed/mpi.test.ts',
];

/** The suites that change what a process has registered, or that replace its storage. */
const ownProcessFiles = ['test/faults/*.test.ts', 'test/data/storage.test.ts', 'test/layers/register.test.ts'];

const common = { maxWorkers: '100%', env: { LONGSPAN_TEST_BACKENDS: others.join(',') }, ...timeouts };
// Loading tfjs and warming it up would otherwise be repeated for each file, and take a third of the time.
const main = {
  ...common,
  name: 'main',
  include: ['test/**/*.test.ts'],
  exclude: [...outsideFiles, ...ownProcessFiles],
  isolate: false,
};
const apart = { ...common, name: 'apart', include: ownProcessFiles };
const outside = { ...common, name: 'outside', include: outsideFiles };

// Compiling shaders is most of the cost on a software adapter. So the suites on webgpu, from whichever file, run in
// one process, where they share one device and compile each shader once.
const webgpu = {
  name: 'webgpu',
  include: webgpuFiles,
  testNamePattern: / on webgpu/,
  env: { LONGSPAN_TEST_BACKENDS: 'webgpu' },
  isolate: false,
  maxWorkers: 1,
  sequence: { groupOrder: 1 },
  ...timeouts,
  testTimeout: 300_000, // whichever test comes first compiles the shaders for the rest
};

const projects = [
  ...(others.length > 0 ? [main, apart, outside] : []),
  ...(backends.includes('webgpu') ? [webgpu] : []),
];
export default defineConfig({
  test: {
    reporters: 'minimal',
    globalSetup: 'test/support/scratch.ts',
    projects: projects.map((test) => ({ test })),
  },
});
