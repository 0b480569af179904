/** Sums down the rows of a matrix, in a fixed order. */
import type * as tf from '../tf';
import type { Gpu } from './gpu';

const rowsPerThread = 32;

/** The sum of the `rows` equal parts of x, with the shape `shape`. Each pass leaves a 32nd of the rows. */
export function sumRows(gpu: Gpu, x: tf.Tensor, rows: number, shape: number[]): tf.Tensor {
  if (rows === 0) return gpu.zeros(shape);
  const width = x.size / rows;
  const left = Math.ceil(rows / rowsPerThread);
  const out = gpu.output(left === 1 ? shape : [left, width]);
  gpu.run({
    name: 'sumRows',
    read: { x },
    write: { out },
    ints: { size: x.size, stride: out.size },
    threads: out.size,
    code: `fn main(i: i32) {
      var sum = 0.0;
      for (var at = i; at < u.size; at += u.stride) { sum += x[at]; }
      out[i] = sum;
    }`,
  });
  return left === 1 ? out : sumRows(gpu, out, left, shape);
}
