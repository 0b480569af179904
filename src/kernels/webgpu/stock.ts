/** Stock kernels whose WebGPU form in tfjs 4.22 does not hold up in training. */

import type { Inputs } from '../kernel';
import * as tf from '../tf';
import type { Gpu } from './gpu';
import { asBits } from './program';
import { webgpu } from './register';

/** The stock form binds every term at once, which is past the limit from eight on. */
function addN(inputs: Inputs, _: object, gpu: Gpu): tf.Tensor {
  const [first, ...rest] = Object.values(inputs) as tf.Tensor[];
  let sum = tf.clone(first);
  for (let i = 0; i < rest.length; i += 6) {
    const terms = [sum, ...rest.slice(i, i + 6)];
    const out = gpu.output(sum.shape, sum.dtype as 'float32');
    gpu.run({
      name: 'addN',
      read: Object.fromEntries(terms.map((term, j) => [`x${j}`, term])),
      write: { out },
      threads: out.size,
      code: `fn main(i: i32) { out[i] = ${terms.map((_, j) => `x${j}[i]`).join(' + ')}; }`,
    });
    sum.dispose();
    sum = out;
  }
  return sum;
}

/** The stock form compares with infinity, which a compiler may take to be always false. */
function finite({ x }: { x: tf.Tensor }, _: object, gpu: Gpu): tf.Tensor {
  const out = gpu.output(x.shape, 'bool');
  gpu.run({
    name: 'isFinite',
    read: { x: asBits(x) },
    write: { out },
    threads: x.size,
    code: 'fn main(i: i32) { out[i] = i32(isFiniteBits(x[i])); }',
  });
  return out;
}

/** A word of zeros, and then the first bits of 2/π. */
const twoOverPi = [0, 0xa2f9836e, 0x4e441529, 0xfc2757d1, 0xf534ddc0, 0xdb629599, 0x3c439041, 0xfe5163ab];

/**
 * sin(x + quarterTurns · π/2). WGSL's own is held only to 2⁻¹¹, and only between -π and π, which is too little for
 * rotary angles. This finds the fraction of a turn in whole numbers (Payne and Hanek, 1983), which a compiler may regroup
 * as it likes, and then sums the Taylor series.
 */
function sine(x: tf.Tensor, quarterTurns: number, gpu: Gpu): tf.Tensor {
  const out = gpu.output(x.shape);
  gpu.run({
    name: 'sine',
    read: { x },
    write: { out },
    ints: { quarterTurns },
    threads: x.size,
    code: `var<private> digits = array(${twoOverPi.map((word) => `${word}u`).join(', ')});
    fn digitsFrom(bit: u32) -> u32 {
      return (digits[bit / 32] << (bit % 32)) | ((digits[bit / 32 + 1] >> 1) >> (31 - bit % 32));
    }
    fn main(i: i32) {
      var r = f32(x[i]);
      var quadrant = u.quarterTurns;
      if (abs(r) > 0.75) {
        let bits = bitcast<u32>(abs(r));
        let mantissa = (bits & 0x7fffffu) | 0x800000u;
        let low = digitsFrom((bits >> 23) - 88);
        let carried = (mantissa >> 16) * (low >> 16) + (((mantissa >> 16) * (low & 0xffffu)) >> 16) + (((mantissa & 0xffffu) * (low >> 16)) >> 16);
        let size = mantissa * digitsFrom((bits >> 23) - 120) + carried;
        let turn = select(size, 0u - size, r < 0);
        let nearest = (turn + 0x20000000u) >> 30;
        r = f32(bitcast<i32>(turn - (nearest << 30))) * ${(2 * Math.PI) / 2 ** 32};
        quadrant += i32(nearest);
      }
      let s = r * r;
      let odd = r * (1 - s / 6 * (1 - s / 20 * (1 - s / 42 * (1 - s / 72))));
      let even = 1 - s / 2 * (1 - s / 12 * (1 - s / 30 * (1 - s / 56)));
      out[i] = select(odd, even, (quadrant & 1) != 0) * f32(1 - (quadrant & 2));
    }`,
  });
  return out;
}

/** The stock form does not compile for whole numbers, except between the two axes of a matrix. */
function transposeWhole(x: tf.Tensor, perm: number[], gpu: Gpu): tf.Tensor {
  const out = gpu.output(
    perm.map((axis) => x.shape[axis]),
    x.dtype as 'int32',
  );
  const strides = [...tf.util.computeStrides(x.shape), 1];
  const steps = perm.map((_, i) => `at += rest % u.size${i} * u.stride${i}; rest /= u.size${i};`).reverse();
  gpu.run({
    name: 'transposeWhole',
    read: { x },
    write: { out },
    ints: Object.fromEntries(
      perm.flatMap((axis, i) => [
        [`size${i}`, x.shape[axis]],
        [`stride${i}`, strides[axis]],
      ]),
    ),
    threads: x.size,
    code: `fn main(i: i32) { var rest = i; var at = 0; ${steps.join(' ')} out[i] = x[at]; }`,
  });
  return out;
}

let stockTranspose: tf.KernelFunc | undefined;
let stockFill: tf.KernelFunc | undefined;

/** Call this once tfjs has registered its own. */
export function replaceStockKernels(): void {
  stockTranspose ??= tf.getKernel(tf.Transpose, 'webgpu').kernelFunc;
  const stock = stockTranspose;
  webgpu({ name: tf.Transpose }, ({ x }: { x: tf.Tensor }, { perm }: tf.TransposeAttrs, gpu) => {
    if (x.dtype === 'int32') return transposeWhole(x, perm, gpu);
    const result = stock({ inputs: { x }, attrs: { perm }, backend: tf.backend() }) as tf.TensorInfo;
    return tf.engine().makeTensorFromTensorInfo(result);
  });
  stockFill ??= tf.getKernel(tf.Fill, 'webgpu').kernelFunc;
  const fill = stockFill;
  // Clearing takes no dispatch.
  webgpu({ name: tf.Fill }, (_, attrs: tf.FillAttrs, gpu) => {
    if (Object.is(attrs.value, 0) && attrs.dtype === 'float32') return gpu.zeros(attrs.shape);
    const result = fill({ inputs: {}, attrs: { ...attrs }, backend: tf.backend() }) as tf.TensorInfo;
    return tf.engine().makeTensorFromTensorInfo(result);
  });
  webgpu({ name: tf.AddN }, addN);
  webgpu({ name: tf.IsFinite }, finite);
  webgpu({ name: tf.Sin }, ({ x }: { x: tf.Tensor }, _, gpu) => sine(x, 0, gpu));
  webgpu({ name: tf.Cos }, ({ x }: { x: tf.Tensor }, _, gpu) => sine(x, 1, gpu));
}
