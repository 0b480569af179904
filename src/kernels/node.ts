/** The backends that exist only in Node. */
import { backendLoaders } from './backends';
import { registerNativeBackend } from './native';
import { loadAddon } from './native/addon';
import { dawnGpu, mayHaveGpu } from './webgpu/dawn';
import { webgpuLoader } from './webgpu/loader';

export function addNodeBackends(): void {
  registerNativeBackend();
  backendLoaders.native = { load: loadAddon };
  backendLoaders.webgpu = webgpuLoader(dawnGpu, mayHaveGpu);
}
