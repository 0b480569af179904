// Compiles native/ into one addon per instruction set, under build/. Needs only a C++17 compiler (CXX, or c++).
//
// By default it builds the best set that this CPU has.
//
//   --all         build every set of this CPU family
//   --only NAME   build that set
//   --optional    never fail, and do nothing if the package carries a prebuilt addon (the install step)
//   --sanitize    build with AddressSanitizer and UBSan, into build/sanitized/
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { availableParallelism } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs, promisify } from 'node:util';

const on = { type: 'boolean' };
const { values: flags } = parseArgs({ options: { all: on, only: { type: 'string' }, optional: on, sanitize: on } });
const require = createRequire(import.meta.url);
const root = join(dirname(fileURLToPath(import.meta.url)), '..');
const sources = join(root, 'native');
const platform = `${process.platform}-${process.arch}`;
const compiler = process.env.CXX || 'c++';
const extraFlags = process.env.CXXFLAGS?.split(/\s+/).filter(Boolean) ?? [];

const instructionSets = {
  portable: [],
  ...(process.arch === 'x64' && {
    avx2: ['-DLONGSPAN_AVX2', '-mavx2', '-mfma'],
    avx512: ['-DLONGSPAN_AVX512', '-mavx512f', '-mfma'],
  }),
  ...(process.arch === 'arm64' && { neon: ['-DLONGSPAN_NEON'] }),
};
const sanitizers = ['-O1', '-g1', '-fsanitize=address,undefined', '-fno-sanitize-recover=all'];
const compileFlags = [
  '-std=c++17',
  '-O3',
  '-fPIC',
  '-fvisibility=hidden',
  '-fno-math-errno',
  '-pthread',
  '-DNAPI_VERSION=8',
];
// The pool's threads run this code until the process ends, so it must stay loaded when a worker thread exits.
const linkFlags = process.platform === 'darwin' ? ['-undefined', 'dynamic_lookup'] : ['-Wl,-z,nodelete'];

/** A source file's text with that of every project header it includes. */
function textWithHeaders(name) {
  const text = readFileSync(join(sources, name), 'utf8');
  return text + [...text.matchAll(/^#include "(.+)"/gm)].map(([, header]) => textWithHeaders(header)).join('');
}

/** Runs the compiler unless `output` was made from the same arguments and inputs. Returns a digest of both. */
async function make(output, args, inputs) {
  const digest = createHash('sha256')
    .update([compiler, ...args, ...inputs].join('\0'))
    .digest('hex');
  const stamp = `${output}.digest`;
  if (existsSync(output) && existsSync(stamp) && readFileSync(stamp, 'utf8') === digest) return digest;
  const partial = `${output}.${process.pid}`; // a running program may have the old file loaded
  await promisify(execFile)(compiler, [...args, '-o', partial], { maxBuffer: 1 << 26 });
  renameSync(partial, output);
  writeFileSync(stamp, digest);
  return digest;
}

const includeFlags = () => ['-I', require('node-api-headers').include_dir];

/** The instruction sets that this CPU can run, best first. */
async function detect() {
  const [source, output] = [join('detect', 'cpu.cc'), join(root, 'build', platform, 'cpu.node')];
  mkdirSync(dirname(output), { recursive: true });
  const args = [...compileFlags, '-shared', ...linkFlags, ...extraFlags, ...includeFlags(), join(sources, source)];
  await make(output, args, [textWithHeaders(source)]);
  return require(output).sets.split(' ');
}

async function build(name) {
  if (!Object.hasOwn(instructionSets, name))
    throw new Error(`there is no instruction set "${name}" here; use ${Object.keys(instructionSets).join(', ')}`);
  const folder = join(root, 'build', flags.sanitize ? 'sanitized' : platform);
  const bothFlags = [...(flags.sanitize ? sanitizers : []), ...extraFlags];
  mkdirSync(join(folder, name), { recursive: true });
  const files = readdirSync(sources).filter((file) => file.endsWith('.cc'));
  const objects = files.map((file) => join(folder, name, `${file}.o`));
  const digests = [];
  const queue = files.entries();
  const compileSome = async () => {
    for (const [i, file] of queue) {
      const args = [...compileFlags, ...instructionSets[name], ...bothFlags, ...includeFlags()];
      digests[i] = await make(objects[i], [...args, '-c', join(sources, file)], [textWithHeaders(file)]);
    }
  };
  await Promise.all(Array.from({ length: availableParallelism() }, compileSome));
  await make(join(folder, `${name}.node`), ['-shared', '-pthread', ...linkFlags, ...bothFlags, ...objects], digests);
}

if (!(flags.optional && existsSync(join(root, 'prebuilds', platform)))) {
  try {
    const [best] = await detect();
    for (const name of flags.all ? Object.keys(instructionSets) : [flags.only ?? best]) await build(name);
  } catch (error) {
    const cause = error.code === 'ENOENT' ? `no C++ compiler was found ("${compiler}")` : error.stderr || error.message;
    console.error(`longspan: the native addon was not built, so training will use the slower wasm backend: ${cause}`);
    process.exitCode = flags.optional ? 0 : 1;
  }
}
