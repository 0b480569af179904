/** The backends that exist only in Node. */
import { totalmem } from 'node:os';
import { backendLoaders } from './backends';
import { hostMemory } from './memory';
import { registerNativeBackend } from './native';
import { loadAddon } from './native/addon';
import { tensorflowLoader } from './tensorflow';
import { dawnGpu, mayHaveGpu } from './webgpu/dawn';
import { webgpuLoader } from './webgpu/loader';

/** The machine's memory, or less where a control group, such as a container's, sets a limit. */
function usableMemory(): number {
  const given = process.env.LONGSPAN_MEMORY_GIB;
  if (!given) return Math.min(totalmem(), process.constrainedMemory?.() || Infinity);
  if (Number(given) > 0) return Number(given) * 2 ** 30;
  throw new Error(`LONGSPAN_MEMORY_GIB must be a number above 0, but it is "${given}".`);
}

export function addNodeBackends(): void {
  hostMemory.bytes = usableMemory;
  registerNativeBackend();
  backendLoaders.native = { load: loadAddon };
  backendLoaders.tensorflow = tensorflowLoader();
  backendLoaders.webgpu = webgpuLoader(dawnGpu, mayHaveGpu);
}
