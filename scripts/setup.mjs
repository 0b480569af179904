// Makes a fresh clone ready to run: installs dependencies if they are missing or stale, then builds.
// Its output goes to standard error, so that `npm start --silent -- --json` prints only the result.
import { spawnSync } from 'node:child_process';
import { existsSync, statSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

function run(command) {
  const { status } = spawnSync(command, { shell: true, stdio: ['ignore', 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

const installed = 'node_modules/.package-lock.json';
if (!existsSync(installed) || statSync(installed).mtimeMs + 1000 < statSync('package-lock.json').mtimeMs) {
  console.error('Installing dependencies and compiling the native addon. This takes a few minutes, once.');
  run('npm ci --include=dev --ignore-scripts');
}
run('npm run --silent build');
