/** How much memory work may plan on. */
import * as tf from './tf';

/** The Node entry point replaces this. A browser does not tell. */
export const hostMemory = { bytes: (): number => Infinity };

/** The most that tensors can take on the current backend. It is Infinity where they live on a device of unknown size. */
export function memoryLimit(): number {
  const backend = tf.getBackend();
  if (backend === 'wasm') return Math.min(hostMemory.bytes(), 2 ** 32);
  return backend === 'native' || backend === 'cpu' ? hostMemory.bytes() : Infinity;
}

export const gib = (bytes: number) => `${(bytes / 2 ** 30).toFixed(1)} GiB`;
