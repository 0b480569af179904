/** A scan in blocks: sum each block, scan those sums in the same way, then walk each block from the sum before it. */

import { RunningMean } from '../../definitions/zeta/cauchy';
import type * as tf from '../../tf';
import type { Gpu } from '../gpu';
import { webgpu } from '../register';

const block = 32;

// A thread has one channel of one block. With `has_out` it writes every running total, and otherwise only the last.
const code = `fn main(thread: i32) {
  let c = thread % u.dim;
  let block = thread / u.dim % u.blocks;
  let row = thread / u.dim / u.blocks;
  var total = 0f;
  if (has_carried && block > 0) { total = carried[thread - u.dim]; }
  for (var step = block * ${block}; step < min((block + 1) * ${block}, u.length); step++) {
    let i = select(step, u.length - 1 - step, u.transposed != 0);
    let at = (row * u.length + i) * u.dim + c;
    total += x[at] / select(1, f32(i + 1), u.transposed != 0);
    if (has_out) { out[at] = total / select(1, f32(i + 1), u.averaged != 0); }
  }
  if (has_sums) { sums[thread] = total; }
}`;

function scanTokens(gpu: Gpu, x: tf.Tensor, mode: { transposed: boolean; averaged: boolean }): tf.Tensor {
  const [batch, heads, length, dim] = x.shape;
  const blocks = Math.ceil(length / block);
  const walk = (carried: tf.Tensor | undefined, { out, sums }: { out?: tf.Tensor; sums?: tf.Tensor }) =>
    gpu.run({
      name: 'runningMean',
      read: { x, carried },
      write: { out, sums },
      ints: { length, dim, blocks, ...mode },
      threads: (x.size / length) * blocks,
      code,
    });
  const sums = blocks > 1 ? gpu.output([batch, heads, blocks, dim]) : undefined;
  if (sums) walk(undefined, { sums });
  const out = gpu.output(x.shape);
  walk(sums && scanTokens(gpu, sums, { transposed: false, averaged: false }), { out });
  return out;
}

webgpu(RunningMean, ({ x }, { transposed }, gpu) => scanTokens(gpu, x, { transposed, averaged: !transposed }));
