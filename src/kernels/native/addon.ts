/** Finds and loads the compiled addon that suits this CPU. */
import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { defaultThreadCount } from './threads';

export type AddonArguments = Record<string, unknown>;

export interface Addon {
  readonly instructionSet: string;
  readonly threads: number;
  /** Runs one of the functions that `native/` defines. It checks its arguments and throws on a bad one. */
  call(name: string, args: AddonArguments): void;
}

type Functions = Record<string, ((args: AddonArguments) => void) | undefined>;

const root = join(__dirname, '..', '..', '..');
const platform = `${process.platform}-${process.arch}`;

const fileOf = (name: string) =>
  ['build', 'prebuilds'].map((folder) => join(root, folder, platform, `${name}.node`)).find(existsSync);

/** The instruction sets that are built and that this CPU can run, best first. */
export function supportedInstructionSets(): string[] {
  const detector = fileOf('cpu');
  const sets = detector ? (require(detector) as { sets: string }).sets.split(' ').filter(fileOf) : [];
  if (sets.length > 0) return sets;
  throw new Error(
    `the addon is not built for this CPU (${platform}); install a C++ compiler and run "npm rebuild longspan"`,
  );
}

/** `LONGSPAN_SIMD` names an instruction set, and `LONGSPAN_ADDON` a file. Otherwise the best set is taken. */
export function loadAddon(): Addon {
  const supported = supportedInstructionSets();
  const instructionSet = process.env.LONGSPAN_SIMD || supported[0];
  const file = supported.includes(instructionSet) && (process.env.LONGSPAN_ADDON || fileOf(instructionSet));
  if (!file) throw new Error(`LONGSPAN_SIMD is "${instructionSet}", but this machine has ${supported.join(', ')}`);
  const functions: Functions = require(resolve(file));
  const call = (name: string, args: AddonArguments) => {
    const run = functions[name];
    if (!run) throw new Error(`The native addon has no "${name}": it is out of date. Run "npm rebuild longspan".`);
    run(args);
  };
  const threads = defaultThreadCount();
  call('setThreads', { threads });
  return { instructionSet, threads, call };
}
