// Stands in for the addon, and has an emulated process do each call. Only the arithmetic then pays for emulation.
const { execFileSync, spawn } = require('node:child_process');
const { mkdtempSync, openSync, rmSync } = require('node:fs');
const { tmpdir } = require('node:os');
const { join } = require('node:path');
const { receive, send } = require('./messages.cjs');

const build = join(__dirname, '..', '..', 'build', 'linux-arm64');
const folder = mkdtempSync(join(tmpdir(), 'longspan-'));
const pipes = ['requests', 'answers'].map((name) => join(folder, name));
execFileSync('mkfifo', pipes);
const node = ['-L', '/usr/aarch64-linux-gnu', join(build, 'package', 'bin', 'node')];
spawn('qemu-aarch64', [...node, join(__dirname, 'serve.cjs'), build, ...pipes], { stdio: 'inherit' }).unref();
const [output, input] = [openSync(pipes[0], 'w'), openSync(pipes[1], 'r')];
rmSync(folder, { recursive: true });

for (const name of receive(input)) {
  exports[name] = (args) => {
    send(output, { name, args });
    const answer = receive(input) ?? { error: `The emulated process ended during ${name}.` };
    if (answer.error) throw new Error(answer.error);
    for (const [key, value] of Object.entries(args)) if (ArrayBuffer.isView(value)) value.set(answer.args[key]);
  };
}
