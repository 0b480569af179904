/** The backends that exist only in Node. */
import { backendLoaders } from './backends';
import { registerNativeBackend } from './native';
import { loadAddon } from './native/addon';
import { tensorflowLoader } from './tensorflow';
import { dawnGpu, mayHaveGpu } from './webgpu/dawn';
import { webgpuLoader } from './webgpu/loader';

export function addNodeBackends(): void {
  registerNativeBackend();
  backendLoaders.native = { load: loadAddon };
  backendLoaders.tensorflow = tensorflowLoader();
  backendLoaders.webgpu = webgpuLoader(dawnGpu, mayHaveGpu);
}
