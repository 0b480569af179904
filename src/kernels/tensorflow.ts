/** TensorFlow's C library, through tfjs-node-gpu or tfjs-node. Our kernels run on it in their composite forms. */
import { existsSync } from 'node:fs';
import util from 'node:util';
import { messageOf } from '../data/options';
import { requireInstalled } from './installed';
import { type Insides, keepConstants, skipIdleOps } from './tensorflow-savings';
import * as tf from './tf';

const gpuPackage = '@tensorflow/tfjs-node-gpu';
const cpuPackage = '@tensorflow/tfjs-node';
const cuda = 'CUDA 11.2 and cuDNN 8.1';

class NotInstalled extends Error {}

/** What we use of that package's backend, as it is in 4.22. */
interface Backend extends tf.KernelBackend, Insides {
  isUsingGpuDevice: boolean;
  binding: Insides['binding'] & { TF_ATTR_INT: number; TF_ATTR_TYPE: number };
  getDTypeInteger(dtype: tf.DataType): number;
  executeSingleOutput(op: string, attrs: object[], inputs: tf.TensorInfo[]): tf.Tensor;
}

const running = () => tf.findBackend('tensorflow') as Backend | null;

/** Node 23 removed these two, and tfjs-node calls them in nearly every kernel. */
function restoreUtil(): void {
  const removed = {
    isArray: Array.isArray,
    isNullOrUndefined: (value: unknown) => value === null || value === undefined,
  };
  for (const [name, value] of Object.entries(removed)) if (!(name in util)) Reflect.set(util, name, value);
}

/** The stock form copies the indices to the host to check their range, and so waits for the GPU at every call. */
const gather: tf.KernelFunc = (call) => {
  const backend = call.backend as Backend;
  const { x, indices } = call.inputs as tf.NamedTensorMap;
  const { axis, batchDims } = call.attrs as unknown as tf.GatherV2Attrs;
  const { TF_ATTR_INT, TF_ATTR_TYPE } = backend.binding;
  const types = Object.entries({ Tparams: x.dtype, Tindices: indices.dtype, Taxis: 'int32' as const });
  const attrs = [
    { name: 'batch_dims', type: TF_ATTR_INT, value: batchDims },
    ...types.map(([name, dtype]) => ({ name, type: TF_ATTR_TYPE, value: backend.getDTypeInteger(dtype) })),
  ];
  return tf.tidy(() => backend.executeSingleOutput(tf.GatherV2, attrs, [x, indices, tf.scalar(axis ?? 0, 'int32')]));
};

/** Whether the package is installed. One that is installed but does not load is an error. */
function requirePackage(name: string): boolean {
  try {
    requireInstalled(name);
    return true;
  } catch (cause) {
    const [reason] = messageOf(cause).split('\n');
    if (reason === `Cannot find module '${name}'`) return false;
    const fix = `Run \`npm rebuild ${name}\`, which downloads libtensorflow`;
    throw new Error(`${name} is installed but did not load (${reason.replace(/[.\s]+$/, '')}). ${fix}`, { cause });
  }
}

/** Loads the first of `packages` that is installed, unless the program has loaded one itself. */
async function open(packages: string[]): Promise<Backend> {
  restoreUtil();
  // Recent GPUs would otherwise round the factors of every product to 10 bits.
  process.env.NVIDIA_TF32_OVERRIDE ??= '0';
  if (!tf.findBackendFactory('tensorflow')) {
    const previous = tf.getBackend();
    if (!packages.some(requirePackage)) {
      throw new NotInstalled(
        `neither ${gpuPackage} nor ${cpuPackage} is installed. Run \`npm install ${gpuPackage}\`, which needs ${cuda}`,
      );
    }
    // The package makes itself the current backend as it loads, even if it then fails or is not wanted.
    if (previous) await tf.setBackend(previous);
  }
  const backend = running();
  if (!backend) throw new Error(`TensorFlow's binding failed to start. It needs ${cuda}`);
  if (tf.getKernel(tf.GatherV2, 'tensorflow')) tf.unregisterKernel(tf.GatherV2, 'tensorflow');
  tf.registerKernel({ kernelName: tf.GatherV2, backendName: 'tensorflow', kernelFunc: gather });
  keepConstants(backend);
  skipIdleOps();
  return backend;
}

/** Whether NVIDIA's driver is there (on Linux, under WSL or on Windows) and its devices are not hidden. */
function mayHaveCuda(): boolean {
  const { CUDA_VISIBLE_DEVICES, SystemRoot } = process.env;
  if (CUDA_VISIBLE_DEVICES === '' || CUDA_VISIBLE_DEVICES === '-1') return false;
  if (process.platform === 'win32') return existsSync(`${SystemRoot}\\System32\\nvcuda.dll`);
  return ['/dev/nvidiactl', '/usr/lib/wsl/lib/libcuda.so.1'].some(existsSync);
}

/** @param mayHaveGpu A cheap test that spares `auto` the seconds that libtensorflow takes to load. */
export function tensorflowLoader(mayHaveGpu = mayHaveCuda) {
  return {
    load: () => open([gpuPackage, cpuPackage]),
    async suitsAuto(): Promise<boolean> {
      if (!mayHaveGpu()) return false;
      const given = process.env.TF_CPP_MIN_LOG_LEVEL;
      // libtensorflow reads this once, and otherwise logs every CUDA library that it looks for.
      process.env.TF_CPP_MIN_LOG_LEVEL ??= '3';
      try {
        if ((await open([gpuPackage])).isUsingGpuDevice) return true;
        throw new Error(
          `${gpuPackage} found no GPU that it can use. It needs ${cuda}, and does not work with CUDA 12 alone`,
        );
      } catch (error) {
        if (error instanceof NotInstalled) return false;
        throw error;
      } finally {
        if (given === undefined) delete process.env.TF_CPP_MIN_LOG_LEVEL;
      }
    },
  };
}
