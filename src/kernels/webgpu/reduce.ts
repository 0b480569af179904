/** Sums down the rows of a matrix and over a whole tensor, in a fixed order. */
import type * as tf from '../tf';
import type { Gpu } from './gpu';
import { reduction } from './snippets';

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

const [lanes, valuesPerLane] = [256, 64];

/** Each pass leaves one sum of every `lanes · valuesPerLane` values. */
export function sumAll(gpu: Gpu, x: tf.Tensor, squared = false): tf.Tensor {
  const groups = Math.max(1, Math.ceil(x.size / (lanes * valuesPerLane)));
  const out = gpu.output(groups === 1 ? [] : [groups]);
  gpu.run({
    name: 'sumAll',
    read: { x },
    write: { out },
    ints: { size: x.size, squared, groups },
    lanes,
    groups,
    code: `${reduction('total')}
      fn main(group: i32, lane: i32) {
        var sum = 0.0;
        for (var at = group * LANES + lane; at < u.size; at += u.groups * LANES) {
          sum += x[at] * select(1.0, x[at], u.squared != 0);
        }
        let whole = total(sum, lane);
        if (lane == 0) { out[group] = whole; }
      }`,
  });
  return groups === 1 ? out : sumAll(gpu, out);
}
