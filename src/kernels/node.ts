/** The backends that exist only in Node. */
import { backendLoaders } from './backends';
import { registerNativeBackend } from './native';
import { loadAddon } from './native/addon';

export function addNodeBackends(): void {
  registerNativeBackend();
  backendLoaders.native = { load: loadAddon };
}
