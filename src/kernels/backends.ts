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
  /** Whether `auto` may take it. The default is yes. */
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
  throw new Error('it failed to start');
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
  let lastFailure = '';
  for (const candidate of ['tensorflow', 'webgpu', 'native', 'wasm', 'cpu'] as const) {
    const loader = backendLoaders[candidate];
    if (candidate !== 'cpu' && (!loader || (await loader.suitsAuto?.()) === false)) continue;
    try {
      await start(candidate);
      if (lastFailure) console.warn(`longspan: using the slower ${candidate} backend, because ${lastFailure}.`);
      return candidate;
    } catch (error) {
      lastFailure = messageOf(error);
    }
  }
  throw new Error(`No backend could be started: ${lastFailure}.`);
}
