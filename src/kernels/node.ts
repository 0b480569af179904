/** The backends that exist only in Node. */
import { totalmem } from 'node:os';
import { sep } from 'node:path';
import { backendLoaders } from './backends';
import { isInPlace, wasmFolder } from './installed';
import { hostMemory } from './memory';
import { registerNativeBackend } from './native';
import { loadAddon } from './native/addon';
import { tensorflowLoader } from './tensorflow';
import * as tf from './tf';
import { dawnGpu, mayHaveGpu } from './webgpu/dawn';
import { webgpuLoader } from './webgpu/loader';

/** The machine's memory, or less where a control group, such as a container's, sets a limit. */
function usableMemory(): number {
  const given = process.env.LONGSPAN_MEMORY_GIB;
  if (!given) return Math.min(totalmem(), process.constrainedMemory?.() || Infinity);
  if (Number(given) > 0) return Number(given) * 2 ** 30;
  throw new Error(`LONGSPAN_MEMORY_GIB must be a number above 0, but it is "${given}".`);
}

/** In a bundle, tfjs looks for its .wasm files beside the bundle. */
async function loadBundledWasm(): Promise<void> {
  const { setWasmPaths } = await import('@tensorflow/tfjs-backend-wasm');
  const folder = wasmFolder();
  if (folder && !tf.engine().registry.wasm) setWasmPaths(folder + sep);
}

export function addNodeBackends(): void {
  hostMemory.bytes = usableMemory;
  registerNativeBackend();
  backendLoaders.native = { load: loadAddon };
  if (!isInPlace) backendLoaders.wasm = { load: loadBundledWasm };
  backendLoaders.tensorflow = tensorflowLoader();
  backendLoaders.webgpu = webgpuLoader(dawnGpu, mayHaveGpu);
}
