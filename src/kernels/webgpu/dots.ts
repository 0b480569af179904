import type * as tf from '../tf';
import type { Gpu } from './gpu';
import { reduction } from './snippets';

type DotInputs = { x: tf.Tensor; table: tf.Tensor; ids?: tf.Tensor; bias?: tf.Tensor };

/** [rows, picks]: x[i] · table[ids[i][j]] + bias[j], by a team of 16 lanes each. Without ids, every row is picked. */
export function dots(gpu: Gpu, { x, table, ids, bias }: DotInputs): tf.Tensor {
  const [size, dim] = table.shape;
  const [rows, picks] = ids?.shape ?? [x.shape[0], size];
  const out = gpu.output([rows, picks]);
  gpu.run({
    name: 'dots',
    read: { x, table, ids, bias },
    write: { out },
    ints: { count: out.size, picks, size, dim },
    groups: Math.ceil(out.size / 4),
    code: `${reduction('teamSum', 'f32', 'a + b', '16')}
      fn main(group: i32, lane: i32) {
        let i = min(group * 4 + lane / 16, u.count - 1);
        var id = i % u.picks;
        if (has_ids) { id = i32(ids[i]); }
        var sum = 0.0;
        if (id >= 0 && id < u.size) {
          for (var d = lane % 16; d < u.dim; d += 16) { sum += x[i / u.picks * u.dim + d] * table[id * u.dim + d]; }
        }
        sum = teamSum(sum, lane);
        if (has_bias) { sum += bias[i % u.picks]; }
        if (lane % 16 == 0 && group * 4 + lane / 16 == i) { out[i] = sum; }
      }`,
  });
  return out;
}
