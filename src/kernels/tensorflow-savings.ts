/**
 * tfjs-node uploads every shape, axis and constant for each op that it runs, and runs ops that change nothing. On a GPU
 * each upload waits for the device. These changes to its backend spare both.
 */
import * as tf from './tf';

interface Entry {
  shape: number[];
  dtype: number;
  /** Set until the tensor is uploaded. */
  values: unknown;
}

/** What we use of the backend's insides, as they are in 4.22. */
export interface Insides {
  binding: { createTensor(shape: number[], dtype: number, values: unknown): number; deleteTensor(id: number): void };
  tensorMap: tf.DataStorage<Entry>;
  getInputTensorIds(tensors: Partial<tf.TensorInfo>[]): number[];
  /** Ours: the handles of small values, the least recently used first. */
  constants?: Map<string, number>;
}

const [largestConstant, mostConstants] = [8, 1024];

export function keepConstants(backend: Insides): void {
  if (backend.constants) return;
  const { binding, getInputTensorIds } = backend;
  const constants = new Map<string, number>();
  const idOf = (tensor: Partial<tf.TensorInfo>) => {
    const { values, shape = [], dtype = 0 } = (tensor.dataId && backend.tensorMap.get(tensor.dataId)) ?? {};
    const isSmall =
      (values instanceof Float32Array || values instanceof Int32Array) && values.length <= largestConstant;
    if (!isSmall) return getInputTensorIds.call(backend, [tensor])[0];
    const key = `${dtype} ${shape} ${new Int32Array(values.buffer, values.byteOffset, values.length)}`;
    const id = constants.get(key) ?? binding.createTensor(shape, dtype, values.slice());
    constants.delete(key);
    constants.set(key, id);
    return id;
  };
  backend.constants = constants;
  backend.getInputTensorIds = (tensors) => {
    // Before any is looked up, so that this op's own are safe.
    for (const [key, id] of constants) {
      if (constants.size <= mostConstants) break;
      constants.delete(key);
      binding.deleteTensor(id);
    }
    return tensors.map(idOf);
  };
}

const same = tf.util.arraysEqual;
type Attrs = Record<string, number[]>;

/** Whether the op would give back its input. */
const idle: Record<string, (shape: number[], attrs: Attrs) => boolean> = {
  [tf.Reshape]: (shape, attrs) => same(shape, attrs.shape),
  [tf.Tile]: (_, { reps }) => reps.every((times) => times === 1),
  [tf.Slice]: (shape, { begin, size }) =>
    same(tf.slice_util.parseSliceParams({ shape } as tf.TensorInfo, begin, size)[1], shape),
};
const wrapped = new WeakSet<tf.KernelFunc>();

export function skipIdleOps(): void {
  for (const [kernelName, isIdle] of Object.entries(idle)) {
    const stock = tf.getKernel(kernelName, 'tensorflow')?.kernelFunc;
    if (!stock || wrapped.has(stock)) continue;
    const kernelFunc: tf.KernelFunc = (call) => {
      const { x } = call.inputs as tf.NamedTensorMap;
      return isIdle(x.shape, call.attrs as Attrs) ? tf.clone(x) : stock(call);
    };
    wrapped.add(kernelFunc);
    tf.unregisterKernel(kernelName, 'tensorflow');
    tf.registerKernel({ kernelName, backendName: 'tensorflow', kernelFunc });
  }
}
