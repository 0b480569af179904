/** Starts tfjs's WebGPU backend on a device of our own asking, in a browser or in Node. */
import * as tf from '../tf';
import { Gpu } from './gpu';
import { replaceStockKernels } from './stock';

/** Whether an adapter is the CPU in disguise. Only some say so themselves. */
export function isSoftware(adapter: Pick<GPUAdapter, 'info'>): boolean {
  const { info } = adapter;
  // Older browsers have the flag on the adapter.
  const flagged = [adapter, info].some((holder) => holder && Reflect.get(holder, 'isFallbackAdapter'));
  const name = [info?.vendor, info?.architecture, info?.device, info?.description].join(' ');
  return flagged || /swiftshader|llvmpipe|lavapipe|software|basic render|\bwarp\b/i.test(name);
}

/** The backend's constructor insists on `navigator.gpu`. Node gets one only meanwhile, lest it be taken for a browser. */
function withNavigator<T>(gpu: GPU, make: () => T): T {
  if (globalThis.navigator?.gpu) return make();
  const before = Object.getOwnPropertyDescriptor(globalThis, 'navigator');
  Object.defineProperty(globalThis, 'navigator', { value: { gpu }, configurable: true });
  try {
    return make();
  } finally {
    if (before) Object.defineProperty(globalThis, 'navigator', before);
    else Reflect.deleteProperty(globalThis, 'navigator');
  }
}

/**
 * @param open Gives the platform's entry to WebGPU, or throws an error that says what is missing.
 * @param mayHaveGpu A cheap test that spares `auto` the opening.
 */
export function webgpuLoader(open: () => Promise<GPU>, mayHaveGpu = () => true) {
  const requestAdapter = (gpu: GPU) => gpu.requestAdapter({ powerPreference: 'high-performance' });

  async function start(): Promise<void> {
    const running = tf.engine().registry.webgpu;
    if (running && Gpu.of(running).failure === undefined) return replaceStockKernels();
    const gpu = await open();
    const adapter = await requestAdapter(gpu);
    if (!adapter) throw new Error('WebGPU found no GPU. Check that its driver is installed (Vulkan, on Linux)');
    // Our shaders keep to the default limits. Only the size of a tensor is raised to what the adapter allows.
    const { maxBufferSize, maxStorageBufferBindingSize } = adapter.limits;
    const device = await adapter.requestDevice({ requiredLimits: { maxBufferSize, maxStorageBufferBindingSize } });
    const { WebGPUBackend } = await import('@tensorflow/tfjs-backend-webgpu');
    replaceStockKernels();
    if (tf.findBackendFactory('webgpu')) tf.removeBackend('webgpu');
    tf.registerBackend('webgpu', () => withNavigator(gpu, () => new WebGPUBackend(device, adapter.info)), 0);
    tf.findBackend('webgpu');
  }

  let starting: Promise<void> | undefined;
  return {
    load(): Promise<void> {
      starting ??= start().finally(() => {
        starting = undefined;
      });
      return starting;
    },
    async suitsAuto(): Promise<boolean> {
      if (!mayHaveGpu()) return false;
      const adapter = await open()
        .then(requestAdapter)
        .catch(() => null);
      return adapter !== null && !isSoftware(adapter);
    },
  };
}

export async function browserGpu(): Promise<GPU> {
  if (globalThis.navigator?.gpu) return navigator.gpu;
  throw new Error('this browser has no WebGPU, or the page is not served from https or localhost');
}
