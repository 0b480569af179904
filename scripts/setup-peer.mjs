// Makes the Python environment of the benchmark's peer, outside the project: node scripts/setup-peer.mjs [PACKAGE...]
// Running it again keeps what is there, and adds any further packages.
import { spawnSync } from 'node:child_process';
import peer from './peer-python.cjs';

const windows = process.platform === 'win32';

function run([command, ...args], advice) {
  const { status, error } = spawnSync(command, args, { stdio: 'inherit' });
  if (status === 0) return;
  console.error(`Failed: ${[command, ...args].join(' ')}${error ? ` (${error.message})` : ''}\n${advice}`);
  process.exit(status ?? 1);
}

const pip = [peer.python, '-m', 'pip'];
// Asking pip also catches an environment that an earlier run left half made.
if (spawnSync(peer.python, ['-m', 'pip', '--version']).status !== 0) {
  run(
    [windows ? 'python' : 'python3', '-m', 'venv', peer.folder],
    'This needs Python 3 with its venv module (on Debian: apt-get install python3-venv python3-dev).',
  );
}
// PyTorch goes first and stays pinned, so that no other package chooses its version.
run([...pip, 'install', peer.torch], `${peer.torch} needs a Python version and a platform that it has a wheel for.`);
run(
  [...pip, 'install', peer.torch, 'numpy', ...process.argv.slice(2)],
  `Each package must exist and accept ${peer.torch}.`,
);
console.log(`Ready: ${peer.python}`);
