// The kernel suites on the sanitized addon. scripts/sanitize.mjs builds that and runs this.
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const root = fileURLToPath(new URL('../..', import.meta.url));
const runtime = execFileSync(process.env.CXX || 'c++', ['-print-file-name=libasan.so'], { encoding: 'utf8' }).trim();

export default defineConfig({
  test: {
    root,
    include: ['test/kernels/*.test.ts', 'test/methods/*/kernels.test.ts', 'test/native/fuzz.test.ts'],
    setupFiles: 'test/sanitizers/exact-arrays.ts',
    // Loading tfjs is slow under the sanitizer's allocator, so one process runs all the files.
    isolate: false,
    maxWorkers: 1,
    testTimeout: 600_000,
    hookTimeout: 600_000,
    env: {
      LD_PRELOAD: runtime,
      // Node and the pool's threads keep memory until the process ends.
      ASAN_OPTIONS: 'detect_leaks=0:malloc_context_size=0:quarantine_size_mb=16',
      UBSAN_OPTIONS: 'print_stacktrace=1',
      LONGSPAN_ADDON: `${root}build/sanitized/portable.node`,
      LONGSPAN_TEST_BACKENDS: 'native',
      LONGSPAN_THREADS: '3',
    },
  },
});
