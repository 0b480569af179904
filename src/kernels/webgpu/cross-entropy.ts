/** A slab of rows at a time: its logits, then a workgroup for each row turns them into their gradient in place. */

import { overTiles, tileRows } from '../composite/register';
import { LinearCrossEntropy } from '../definitions/cross-entropy';
import { Linear } from '../definitions/linear';
import * as tf from '../tf';
import { sumRows } from './reduce';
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
      losses[row] = select(0, peak - wanted + log(sum), counted);
      if (has_dOwn) { dOwn[row] = -others / sum; }
    }
    if (u.gradients == 0) { return; }
    for (var j = lane; j < u.classes; j += LANES) {
      var slope = select(-others, 0, has_own);
      if (j != hit) { slope = exp(logits[start + j] - peak); }
      logits[start + j] = select(0, slope / sum, counted);
    }
  }`;

webgpu(LinearCrossEntropy, ({ x, weight, bias, targets, own }, { gradients, frozenWeight }, gpu) => {
  const [[rows], [classes]] = [x.shape, weight.shape];
  // Eight times the composite form's tile is 64 MiB: enough to fill a GPU, and half of the default binding size.
  const { joined, summed } = overTiles({ rows, step: tileRows(classes / 8), axis: 0 }, (first, size) => {
    const slab = size === rows ? x : tf.slice(x, first, size);
    const logits = Linear.run({ x: slab, weight, bias }, {});
    const [losses, dOwn] = [gpu.output([size]), gradients && own ? gpu.output([size]) : undefined];
    gpu.run({
      name: 'crossEntropy',
      read: { targets, own },
      write: { logits, losses, dOwn },
      ints: { first, classes, gradients },
      lanes: classes > 2048 ? 256 : 32,
      groups: size,
      code,
    });
    if (!gradients) return { joined: [losses], summed: [] };
    return {
      joined: [losses, tf.matMul(logits, weight), ...(dOwn ? [dOwn] : [])],
      summed: [
        ...(frozenWeight ? [] : [tf.matMul(logits, slab, true)]),
        ...(bias ? [sumRows(gpu, logits, size, [classes])] : []),
      ],
    };
  });
  const [losses, dx, ...dOwn] = joined;
  return [sumRows(gpu, losses, rows, []), losses, ...(gradients ? [dx, ...summed, ...dOwn] : [])];
});
