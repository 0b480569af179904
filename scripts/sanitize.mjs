// Runs the thread pool under ThreadSanitizer, then the kernel suites under AddressSanitizer and UBSan.
// Needs Linux, GCC and the ordinary build of the addon.
import { spawnSync } from 'node:child_process';
import { mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

process.chdir(join(dirname(fileURLToPath(import.meta.url)), '..'));

function run([command, ...args], env = {}) {
  const { status, error } = spawnSync(command, args, { stdio: 'inherit', env: { ...process.env, ...env } });
  if (status === 0) return;
  console.error(`longspan: "${[command, ...args].join(' ')}" failed${error ? `: ${error.message}` : '.'}`);
  process.exit(1);
}

// GCC 12's sanitizers cannot start where addresses are randomised as widely as recent kernels allow.
const fixedAddresses = spawnSync('setarch', ['-R', 'true']).status === 0 ? ['setarch', '-R'] : [];

const driver = 'build/sanitized/pool';
mkdirSync(dirname(driver), { recursive: true });
const flags = ['-std=c++17', '-O1', '-g1', '-pthread', '-fsanitize=thread', '-Inative'];
run([process.env.CXX || 'c++', ...flags, 'test/sanitizers/pool.cc', 'native/core/threads.cc', '-o', driver]);
run([...fixedAddresses, driver], { TSAN_OPTIONS: 'halt_on_error=1' });

// The portable build, because AddressSanitizer does not see the masked loads and stores of the wider sets.
run([process.execPath, 'scripts/build-addon.mjs', '--sanitize', '--only', 'portable']);
const vitest = ['node_modules/vitest/vitest.mjs', 'run', '--config', 'test/sanitizers/vitest.config.mts'];
run([...fixedAddresses, process.execPath, ...vitest, ...process.argv.slice(2)]);
