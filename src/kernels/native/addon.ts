/** Finds and loads the compiled addon that suits this CPU. */
import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { familySync, MUSL } from 'detect-libc';
import { messageOf } from '../../data/options';
import { packageFolder, requireInstalled } from '../installed';
import { defaultThreadCount } from './threads';

export type AddonArguments = Record<string, unknown>;

export interface Addon {
  readonly instructionSet: string;
  readonly threads: number;
  /** Runs one of the functions that `native/` defines. It checks its arguments and throws on a bad one. */
  call(name: string, args: AddonArguments): void;
}

type Functions = Record<string, ((args: AddonArguments) => void) | undefined>;

const platform = `${process.platform}-${process.arch}`;

const compiler = process.platform === 'win32' ? "MinGW-w64's g++" : 'a C++ compiler';
const advice = `install ${compiler} and run "npm rebuild longspan"`;

/** What was compiled on this machine comes before what the package carries. */
function fileOf(name: string): string | undefined {
  const root = packageFolder();
  if (!root) {
    throw new Error(
      'longspan has been bundled, and its addon was left behind. Set LONGSPAN_ROOT to a copy of node_modules/longspan, or keep the package out of the bundle',
    );
  }
  const folders = [join('build', platform), join('prebuilds', familySync() === MUSL ? `${platform}-musl` : platform)];
  return folders.map((folder) => join(root, folder, `${name}.node`)).find(existsSync);
}

function open<Exports>(file: string): Exports {
  try {
    return requireInstalled(resolve(file));
  } catch (cause) {
    throw new Error(`the addon does not load on this system (${messageOf(cause).split('\n')[0]}); ${advice}`, {
      cause,
    });
  }
}

/** The instruction sets that are built and that this CPU can run, best first. */
export function supportedInstructionSets(): string[] {
  const detector = fileOf('cpu');
  const sets = detector ? open<{ sets: string }>(detector).sets.split(' ').filter(fileOf) : [];
  if (sets.length > 0) return sets;
  if (process.env.LONGSPAN_ROOT)
    throw new Error(`LONGSPAN_ROOT holds no prebuilds/${platform}. Set it to a copy of node_modules/longspan`);
  throw new Error(`the addon is not built for this CPU (${platform}); ${advice}`);
}

/** `LONGSPAN_SIMD` names an instruction set, and `LONGSPAN_ADDON` a file. Otherwise the best set is taken. */
export function loadAddon(): Addon {
  const supported = supportedInstructionSets();
  const instructionSet = process.env.LONGSPAN_SIMD || supported[0];
  const file = supported.includes(instructionSet) && (process.env.LONGSPAN_ADDON || fileOf(instructionSet));
  if (!file) throw new Error(`LONGSPAN_SIMD is "${instructionSet}", but this machine has ${supported.join(', ')}`);
  const functions = open<Functions>(file);
  const call = (name: string, args: AddonArguments) => {
    const run = functions[name];
    if (!run) throw new Error(`The native addon has no "${name}": it is out of date. Run "npm rebuild longspan".`);
    run(args);
  };
  const threads = defaultThreadCount();
  call('setThreads', { threads });
  return { instructionSet, threads, call };
}
