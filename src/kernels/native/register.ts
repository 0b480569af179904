import { givenInputs, type Inputs, type Kernel, type Outputs } from '../kernel';
import * as tf from '../tf';
import type { NativeBackend } from './backend';

/** Makes one of a kernel's outputs. Its contents are arbitrary, so the kernel must write all of it. */
export type Output = NativeBackend['allocate'];
type Result = tf.TensorInfo | tf.TensorInfo[];

/** The kernels that have a form of their own on `native`. It inherits the rest from `cpu`. */
export const nativeForms = new Map<string, tf.KernelFunc>();

/** Runs `compute`, and frees the outputs it has made if it throws. */
function guarded<T>(backend: NativeBackend, compute: (output: Output) => T): T {
  const made: tf.TensorInfo[] = [];
  try {
    return compute((shape, dtype) => {
      made.push(backend.allocate(shape, dtype));
      return made[made.length - 1];
    });
  } catch (error) {
    for (const { dataId } of made) backend.disposeData(dataId);
    throw error;
  }
}

/** Gives one of the library's kernels its native form. */
export function native<I extends Inputs, A extends object, O extends Outputs>(
  kernel: Kernel<I, A, O>,
  compute: (inputs: I, attrs: A, backend: NativeBackend, output: Output) => Result,
): void {
  nativeForms.set(kernel.name, ({ inputs, attrs, backend }) =>
    guarded(backend as NativeBackend, (output) =>
      compute(givenInputs<I>(inputs, attrs), attrs as A, backend as NativeBackend, output),
    ),
  );
}

/** Speeds up a stock kernel. Where `compute` returns undefined, an earlier override runs, or else the `cpu` form. */
export function override<I, A>(
  kernelName: string,
  compute: (inputs: I, attrs: A, backend: NativeBackend, output: Output) => Result | undefined,
): void {
  const stock = nativeForms.get(kernelName) ?? tf.getKernel(kernelName, 'cpu').kernelFunc;
  nativeForms.set(kernelName, (args) => {
    const backend = args.backend as NativeBackend;
    return guarded(backend, (output) => compute(args.inputs as I, args.attrs as A, backend, output)) ?? stock(args);
  });
}

/** Whether the addon can take these: it has nothing to gain on other types or on empty tensors. */
export function areFloats(...tensors: tf.TensorInfo[]): boolean {
  return tensors.every(({ dtype, shape }) => dtype === 'float32' && !shape.includes(0));
}

/** Whether these hold numbers or booleans, at least one each. */
export function arePlain(...tensors: tf.TensorInfo[]): boolean {
  return tensors.every(({ dtype, shape }) => dtype !== 'string' && dtype !== 'complex64' && !shape.includes(0));
}
