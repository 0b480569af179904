// Compiles native/ into one addon per instruction set, under build/. Needs only a C++17 compiler (CXX, or c++).
//
// By default it builds the best set that this CPU has.
//
//   --all         build every set of this CPU family
//   --only NAME   build that set
//   --optional    never fail, and do nothing if the package carries a prebuilt addon that loads (the install step)
//   --prebuild TO also link what is built for other machines, into TO/PLATFORM/ (the pack step)
//   --target P    build for another platform: win32-x64 with MinGW-w64, darwin-arm64 with zig, linux-arm64 with GCC
//   --cross ARCH  the same for another CPU family of this system
//   --sanitize    build with AddressSanitizer and UBSan, into build/sanitized/
import { execFile, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { createRequire } from 'node:module';
import { availableParallelism } from 'node:os';
import { basename, dirname, extname, join, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs, promisify } from 'node:util';

const [on, text] = [{ type: 'boolean' }, { type: 'string' }];
const { values: flags } = parseArgs({
  options: { all: on, cross: text, only: text, optional: on, prebuild: text, sanitize: on, target: text },
});
const require = createRequire(import.meta.url);
const root = join(dirname(fileURLToPath(import.meta.url)), '..');
const sources = join(root, 'native');
const host = `${process.platform}-${process.arch}`;
const platform = flags.target ?? `${process.platform}-${flags.cross ?? process.arch}`;
const [system, arch] = platform.split('-');
const crossCompilers = {
  'win32-x64': ['x86_64-w64-mingw32-g++-posix'],
  'darwin-arm64': ['zig', 'c++', '-target', 'aarch64-macos.11.0', '-g0'],
  'linux-arm64': ['aarch64-linux-gnu-g++'],
};
const usualCompiler = (platform !== host && crossCompilers[platform]) || [system === 'win32' ? 'g++' : 'c++'];
const [compiler, ...compilerFlags] = process.env.CXX ? [process.env.CXX] : usualCompiler;
const extraFlags = process.env.CXXFLAGS?.split(/\s+/).filter(Boolean) ?? [];

// A set named A-B adds its flags to A's for the quantised products, and shares A's other objects.
const instructionSets = {
  portable: [],
  ...(arch === 'x64' && {
    avx2: ['-DLONGSPAN_AVX2', '-mavx2', '-mfma', '-mf16c'],
    avx512: ['-DLONGSPAN_AVX512', '-mavx512f', '-mavx512bw', '-mfma'],
    'avx512-vnni': ['-DLONGSPAN_DOT', '-mavx512vnni'],
  }),
  ...(arch === 'arm64' && {
    neon: ['-DLONGSPAN_NEON'],
    'neon-dot': ['-DLONGSPAN_DOT', ...(system === 'darwin' ? [] : ['-march=armv8.2-a+dotprod'])],
  }),
};
const sanitizers = [
  '-O1',
  '-g1',
  '-fsanitize=address,undefined',
  '-fno-sanitize-recover=all',
  // These checks keep every vector in memory, which doubles the build. A stray pointer is still caught when it is used.
  '-fno-sanitize=null,alignment,object-size,vptr,pointer-overflow',
  '-fno-sanitize-address-use-after-scope',
];
const compileFlags = [
  '-std=c++17',
  '-O3',
  // On Windows GCC spills AVX registers to a stack that it has not aligned for them (bug 54412).
  ...(system === 'win32' ? ['-Wa,-muse-unaligned-vector-move', '-DNAPI_EXTERN='] : ['-fPIC', '-fvisibility=hidden']),
  '-fno-math-errno',
  '-pthread',
  '-DNAPI_VERSION=8',
];
// The pool's threads run this code until the process ends, so it must stay loaded when a worker thread exits.
// native/core/windows.h sees to that on Windows, where users have none of MinGW's libraries.
const linkFlags = { darwin: ['-undefined', 'dynamic_lookup'], win32: ['-static', '-s'] }[system] ?? ['-Wl,-z,nodelete'];

// A prebuilt addon brings its own libstdc++, since a user's may be older, and hides it from the one that Node loads.
// Dropping its unused parts also drops their need for a recent glibc.
const prebuildFlags =
  system === 'linux' ? ['-static-libstdc++', '-Wl,--exclude-libs,ALL', '-Wl,--gc-sections', '-s'] : [];

/** As src/kernels/native/addon.ts names it. */
const prebuildName = () =>
  system === 'linux' && require('detect-libc').familySync() === 'musl' ? `${platform}-musl` : platform;

/** A source file's text with that of every project header it includes. */
function textWithHeaders(name) {
  const source = readFileSync(join(sources, name), 'utf8');
  return source + [...source.matchAll(/^#include "(.+)"/gm)].map(([, header]) => textWithHeaders(header)).join('');
}

/** Runs the compiler unless `output` was made from the same arguments and inputs. Returns a digest of both. */
async function make(output, args, inputs) {
  const digest = createHash('sha256')
    .update([compiler, ...compilerFlags, ...args, ...inputs].join('\0'))
    .digest('hex');
  const stamp = `${output}.digest`;
  if (existsSync(output) && existsSync(stamp) && readFileSync(stamp, 'utf8') === digest) return digest;
  const partial = `${output}.${process.pid}${extname(output)}`; // a running program may have the old file loaded
  await promisify(execFile)(compiler, [...compilerFlags, ...args, '-o', partial], { maxBuffer: 1 << 26 });
  renameSync(partial, output);
  writeFileSync(stamp, digest);
  return digest;
}

const includeFlags = () => ['-I', sources, '-I', require('node-api-headers').include_dir];

/** The instruction sets that this CPU can run, best first. */
async function detect() {
  const [source, output] = [join('detect', 'cpu.cc'), join(root, 'build', platform, 'cpu.node')];
  mkdirSync(dirname(output), { recursive: true });
  const args = [...compileFlags, '-shared', ...linkFlags, ...extraFlags, ...includeFlags(), join(sources, source)];
  await make(output, args, [textWithHeaders(source)]);
  if (platform === host) return require(output).sets.split(' ');
  // An emulator of another system, such as wine, runs on this CPU.
  const own = join(root, 'build', host, 'cpu.node');
  return arch === process.arch && existsSync(own)
    ? require(own).sets.split(' ')
    : Object.keys(instructionSets).reverse();
}

/** Returns the path of the addon. */
async function build(name) {
  if (!Object.hasOwn(instructionSets, name))
    throw new Error(`there is no instruction set "${name}" here; use ${Object.keys(instructionSets).join(', ')}`);
  const folder = join(root, 'build', flags.sanitize ? 'sanitized' : platform);
  const bothFlags = [...(flags.sanitize ? sanitizers : []), ...extraFlags];
  const [base] = name.split('-');
  for (const set of [base, name]) mkdirSync(join(folder, set), { recursive: true });
  const files = readdirSync(sources, { recursive: true })
    .filter((file) => file.endsWith('.cc') && dirname(file) !== 'detect')
    .sort();
  const setOf = (file) => (dirname(file) === 'packed' ? name : base);
  const objects = files.map((file) => join(folder, setOf(file), `${file.replaceAll(sep, '-')}.o`));
  const digests = [];
  const queue = files.entries();
  const compileSome = async () => {
    for (const [i, file] of queue) {
      const setFlags = [...new Set([base, setOf(file)])].flatMap((set) => instructionSets[set]);
      const args = [...compileFlags, ...setFlags, ...bothFlags, ...includeFlags()];
      digests[i] = await make(objects[i], [...args, '-c', join(sources, file)], [textWithHeaders(file)]);
    }
  };
  await Promise.all(Array.from({ length: availableParallelism() }, compileSome));
  const link = async (output, more) => {
    await make(output, ['-shared', '-pthread', ...linkFlags, ...bothFlags, ...more, ...objects], digests);
    return output;
  };
  const addon = await link(join(folder, `${name}.node`), []);
  return flags.prebuild ? link(join(folder, name, `${name}.node`), prebuildFlags) : addon;
}

/** Tried in another process, because a library made for another system may crash as it loads. */
function prebuildLoads() {
  const folder = join(root, 'prebuilds', prebuildName());
  if (!existsSync(folder)) return false;
  const probe = "require('./' + require('./cpu.node').sets.split(' ')[0] + '.node')";
  if (spawnSync(process.execPath, ['-e', probe], { cwd: folder }).status === 0) return true;
  console.error('longspan: the prebuilt addon does not load on this system, so it is being compiled.');
  return false;
}

function isNeedless() {
  if (!flags.optional || flags.prebuild) return false;
  if (!existsSync(join(root, 'src'))) return prebuildLoads();
  // To install from git, npm first installs in a clone, of which it keeps only the packed files.
  return Boolean(process.env._PACOTE_NO_PREPARE_);
}

try {
  if (!isNeedless()) {
    const prebuild = flags.prebuild && join(flags.prebuild, prebuildName());
    if (prebuild) rmSync(prebuild, { recursive: true, force: true }); // a failure must not leave an old one to be packed
    const [best] = await detect();
    const addons = [join(root, 'build', platform, 'cpu.node')];
    for (const name of flags.all ? Object.keys(instructionSets) : [flags.only ?? best]) addons.push(await build(name));
    if (prebuild) {
      mkdirSync(prebuild, { recursive: true });
      for (const addon of addons) copyFileSync(addon, join(prebuild, basename(addon)));
    }
  }
} catch (error) {
  const cause = error.code === 'ENOENT' ? `no C++ compiler was found ("${compiler}")` : error.stderr || error.message;
  const outcome = flags.prebuild
    ? `the package will carry none for ${platform}`
    : 'training will use the slower wasm backend';
  console.error(`longspan: the native addon was not built, so ${outcome}: ${cause}`);
  process.exitCode = flags.optional ? 0 : 1;
}
