/** Choosing the backend that tensors live on. */

import { describe, messageOf } from '../data/options';
import * as tf from './tf';
import './composite';
import './webgpu';
import { browserGpu, webgpuLoader } from './webgpu/loader';

export const backendNames = ['auto', 'native', 'webgpu', 'tensorflow', 'wasm', 'webgl', 'cpu'] as const;
export type BackendName = (typeof backendNames)[number];
type Named = Exclude<BackendName, 'auto'>;

export interface BackendLoader {
  /** Registers the backend with tfjs, or throws an error that says what is missing. */
  load(): unknown;
  /** Whether `auto` may take it. The default is yes. It throws if the user would expect a yes, and should hear why not. */
  suitsAuto?(): Promise<boolean>;
}

/** How to get each backend that tfjs does not come with. An entry point adds those that its platform has. */
export const backendLoaders: Partial<Record<Named, BackendLoader>> = {
  wasm: { load: () => import('@tensorflow/tfjs-backend-wasm') },
  webgpu: webgpuLoader(browserGpu),
};

export interface BackendInfo {
  backend: string;
  /** On `native`: the SIMD instructions in use. */
  instructionSet?: string;
  /** On `native`: the size of the thread pool. */
  threads?: number;
}

/** The current backend, as a report of any speed should name it. */
export function backendInfo(): BackendInfo {
  const { addon } = tf.backend() as { addon?: Omit<BackendInfo, 'backend'> };
  return { backend: tf.getBackend(), ...(addon && { instructionSet: addon.instructionSet, threads: addon.threads }) };
}

async function start(name: Named): Promise<void> {
  await backendLoaders[name]?.load();
  if (!tf.findBackendFactory(name)) throw new Error('it is not available on this platform');
  const previous = tf.getBackend();
  if (await tf.setBackend(name)) return;
  if (previous && previous !== name) await tf.setBackend(previous);
  throw new Error(
    name === 'wasm'
      ? 'it failed to start; tell tfjs where its .wasm files are with setWasmPaths'
      : 'it failed to start',
  );
}

/**
 * Makes a backend the current one, and resolves to its name.
 *
 * `auto` takes the fastest that works, and says so in one line when that is a fallback. A backend asked for by name
 * works or throws.
 */
export async function useBackend(name: BackendName = 'auto'): Promise<Named> {
  if (!backendNames.includes(name)) {
    throw new Error(`useBackend: the backend must be one of ${backendNames.join(', ')}, but got ${describe(name)}.`);
  }
  if (name !== 'auto') {
    await start(name).catch((cause) => {
      throw new Error(`Cannot use the ${name} backend: ${messageOf(cause)}.`, { cause });
    });
    return name;
  }
  const failures: string[] = [];
  for (const candidate of ['tensorflow', 'webgpu', 'native', 'wasm', 'cpu'] as const) {
    const loader = backendLoaders[candidate];
    try {
      if (candidate !== 'cpu' && (!loader || (await loader.suitsAuto?.()) === false)) continue;
      await start(candidate);
      if (failures.length > 0) console.warn(`longspan: using the slower ${candidate} backend. ${failures.join(' ')}`);
      return candidate;
    } catch (error) {
      failures.push(`Not ${candidate}, because ${messageOf(error)}.`);
    }
  }
  throw new Error(`No backend could be started. ${failures.join(' ')}`);
}
