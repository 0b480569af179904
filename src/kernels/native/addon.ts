/** Finds and loads the compiled addon that suits this CPU. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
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

function open(instructionSet: string): Functions | undefined {
  const path = ['build', 'prebuilds']
    .map((folder) => join(root, folder, platform, `${instructionSet}.node`))
    .find(existsSync);
  return path ? require(path) : undefined;
}

/** The instruction sets that this CPU can run, best first. */
export function supportedInstructionSets(): string[] {
  const portable = open('portable');
  if (!portable) {
    throw new Error(`the addon is not built for ${platform}; install a C++ compiler and run "npm rebuild longspan"`);
  }
  const out = new Int32Array(2);
  portable.cpuFeatures?.({ out });
  return [...(out[1] ? ['avx512'] : []), ...(out[0] ? ['avx2'] : []), 'portable'];
}

/** `LONGSPAN_SIMD` names an instruction set; otherwise the best one that is built is taken. */
export function loadAddon(): Addon {
  const supported = supportedInstructionSets();
  const wanted = process.env.LONGSPAN_SIMD;
  for (const instructionSet of supported.filter((name) => !wanted || name === wanted)) {
    const functions = open(instructionSet);
    if (!functions) continue;
    const call = (name: string, args: AddonArguments) => {
      const run = functions[name];
      if (!run) throw new Error(`The native addon has no "${name}": it is out of date. Run "npm rebuild longspan".`);
      run(args);
    };
    const threads = defaultThreadCount();
    call('setThreads', { threads });
    return { instructionSet, threads, call };
  }
  throw new Error(`LONGSPAN_SIMD is "${wanted}", but it must be built and one of ${supported.join(', ')} on this CPU`);
}
