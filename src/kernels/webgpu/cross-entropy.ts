/** A slab of rows at a time: its logits, then a workgroup for each row turns them into their gradient in place. */

import { tileRows } from '../composite/register';
import { LinearCrossEntropy } from '../definitions/cross-entropy';
import { Linear } from '../definitions/linear';
import * as tf from '../tf';
import { addWeightGradients } from './linear';
import { sumAll, sumRows } from './reduce';
import { webgpu } from './register';
import { reduction } from './snippets';

const code = `
  ${reduction('largest', 'f32', 'max(a, b)')}
  ${reduction('total')}
  fn main(row: i32, lane: i32) {
    let start = row * u.classes;
    let given = targets[u.first + row];
    let hit = select(-1, given, given < u.classes);
    let counted = has_own || hit >= 0;
    var wanted = 0.0;
    if (has_own) { wanted = own[u.first + row]; } else if (counted) { wanted = logits[start + hit]; }
    storageBarrier();

    // The target's logit is counted apart, so its column is left out, with or without \`own\`.
    var peak = wanted;
    for (var j = lane; j < u.classes; j += LANES) { peak = max(peak, select(logits[start + j], wanted, j == hit)); }
    peak = largest(peak, lane);
    var sum = 0.0;
    for (var j = lane; j < u.classes; j += LANES) {
      if (j != hit) { sum += exp(logits[start + j] - peak); }
    }
    let others = total(sum, lane);
    sum = others + exp(wanted - peak);

    if (lane == 0) {
      losses[u.first + row] = select(0, peak - wanted + log(sum), counted);
      if (has_dOwn) { dOwn[u.first + row] = -others / sum; }
    }
    if (u.gradients == 0) { return; }
    for (var j = lane; j < u.classes; j += LANES) {
      var slope = select(-others, 0, has_own);
      if (j != hit) { slope = exp(logits[start + j] - peak); }
      logits[start + j] = select(0, slope / sum, counted);
    }
  }`;

webgpu(LinearCrossEntropy, ({ x, weight, bias, targets, own }, { gradients, frozenWeight }, gpu) => {
  const [[rows, dim], [classes]] = [x.shape, weight.shape];
  const [losses, dx, dOwn] = [
    gpu.output([rows]),
    gradients && gpu.output(x.shape),
    gradients && own ? gpu.output([rows]) : undefined,
  ];
  const dWeight = gradients && !frozenWeight && gpu.zeros(weight.shape);
  let dBias = gradients && bias ? gpu.zeros([classes]) : undefined;
  // Eight times the composite form's tile is 64 MiB: enough to fill a GPU, and half of the default binding size.
  const step = tileRows(classes / 8);
  for (let first = 0; first < rows; first += step) {
    dBias = tf.tidy(() => {
      const size = Math.min(step, rows - first);
      const slab = size === rows ? x : gpu.output([size, dim]);
      if (slab !== x) gpu.copy(x, first * dim, slab, 0, slab.size);
      const logits = Linear.run({ x: slab, weight, bias }, {});
      gpu.run({
        name: 'crossEntropy',
        read: { targets, own },
        write: { logits, losses, dOwn },
        ints: { first, classes, gradients },
        lanes: classes > 2048 ? 256 : 32,
        groups: size,
        code,
      });
      if (dx) gpu.copy(tf.matMul(logits, weight), 0, dx, first * dim, slab.size);
      if (dWeight) addWeightGradients(gpu, slab, logits, dWeight, dBias);
      return dBias && !dWeight ? tf.add(dBias, sumRows(gpu, logits, size, [classes])) : dBias;
    });
  }
  return [sumAll(gpu, losses), losses, ...[dx, dWeight, dBias, dOwn].flatMap((gradient) => gradient || [])];
});
