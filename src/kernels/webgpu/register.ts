/**
 * How a kernel gets its WGSL form. `rotary.ts` is the shortest example, and `norm.ts` shows a reduction.
 *
 *   webgpu(Scale, ({ x, bias }, { factor }, gpu) => {
 *     const out = gpu.output(x.shape);
 *     gpu.run({
 *       name: 'scale',
 *       read: { x, bias },
 *       write: { out },
 *       ints: { dim: x.shape[1] },
 *       floats: { factor },
 *       threads: x.size,
 *       code: `fn main(i: i32) {
 *         out[i] = x[i] * u.factor;
 *         if (has_bias) { out[i] += bias[i % u.dim]; }
 *       }`,
 *     });
 *     return out;
 *   });
 *
 * A form may run any number of programs, stock ops and other kernels. Whatever it makes and does not return is freed,
 * so a scratch buffer is just another `gpu.output`. `Program` in `program.ts` lists what a shader is given, and
 * `snippets.ts` has reductions, scans and dropout. Add the file to `index.ts`; until then the composite form runs.
 *
 * - Each distinct text is compiled once. Sizes that vary between calls (batch, length) go in `ints`, never in `code`.
 * - A program binds at most 8 tensors, and has at most 256 lanes and 16 KiB of workgroup memory: WebGPU's defaults.
 * - `workgroupBarrier()` must be reached by every lane. Loop on `group`, on `u` or on a `workgroupUniformLoad`, and
 *   guard loads and stores instead of returning early.
 * - A shader may assume that no float is infinite or NaN. Use `LOWEST` for a hidden score, and bind a tensor that may
 *   hold -Infinity through `asBits`.
 * - There are no float atomics. Gather where you can; to scatter, list a `gpu.zeros` tensor under `add`.
 * - Stock arithmetic on int32 goes through float32 on this backend, so it is exact only up to 2²⁴.
 * - WGSL reserves many plain words, among them `active`, `common`, `filter`, `final`, `from`, `match`, `meta`, `mod`,
 *   `move`, `new`, `of`, `partition`, `pass`, `ref`, `self`, `set`, `shared`, `target`, `type`, `use` and `where`.
 */

import { givenInputs, type Inputs, type Kernel, type Outputs } from '../kernel';
import * as tf from '../tf';
import { Gpu } from './gpu';

/** The kernels that have a WGSL form. */
export const webgpuForms = new Map<string, tf.KernelFunc>();

/** Gives a kernel its WGSL form, in place of any form that it has on `webgpu`. */
export function webgpu<I extends Inputs, A extends object, O extends Outputs>(
  { name }: Pick<Kernel<I, A, O>, 'name'> & Partial<Kernel<I, A, O>>,
  compute: (inputs: I, attrs: A, gpu: Gpu) => O,
): void {
  const kernelFunc: tf.KernelFunc = ({ inputs, attrs, backend }) =>
    tf.tidy(() => compute(givenInputs<I>(inputs, attrs), attrs as A, Gpu.of(backend)));
  webgpuForms.set(name, kernelFunc);
  if (tf.getKernel(name, 'webgpu')) tf.unregisterKernel(name, 'webgpu');
  tf.registerKernel({ kernelName: name, backendName: 'webgpu', kernelFunc, setupFunc: (backend) => Gpu.of(backend) });
}
