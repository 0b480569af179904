// The pack step: fills prebuilds/ for this platform and, where their compilers are installed, for Windows and macOS.
import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

const script = fileURLToPath(new URL('build-addon.mjs', import.meta.url));
const host = `${process.platform}-${process.arch}`;
for (const target of new Set([host, 'win32-x64', 'darwin-arm64'])) {
  // CXX and CXXFLAGS are meant for this platform.
  const env = target === host ? process.env : { ...process.env, CXX: '', CXXFLAGS: '' };
  const args = [script, '--optional', '--all', '--target', target, '--prebuild', 'prebuilds'];
  spawnSync(process.execPath, args, { stdio: 'inherit', env });
}
