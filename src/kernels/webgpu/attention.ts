/**
 * Exact attention in tiles, with a running softmax (Dao et al., 2022), over all keys or over listed runs of them.
 * Scores live only in registers and workgroup memory, and a pair of tiles in which nothing is visible is skipped.
 */

import { AttentionColumns, FusedAttention } from '../definitions/attention';
import { IndexedAttention } from '../definitions/indexed-attention';
import type * as tf from '../tf';
import { type PlanAttrs, type PlanInputs, planAttention } from './attention-plan';
import {
  byQueriesCode,
  keyRow,
  keyTiles,
  overQueriesCode,
  pairsCode,
  queryRow,
  queryTiles,
  widths,
} from './attention-tiles';
import type { Gpu } from './gpu';
import { webgpu } from './register';
import { blockStorer, tileLoader } from './tiles';

const forwardCode = `${pairsCode} ${byQueriesCode}
  var<private> firstRow: i32;
  ${tileLoader('v', 'B', 'u.valueDim', keyRow)}
  ${blockStorer('out', 'u.valueDim', queryRow, 'out[firstRow * u.valueDim + at] = value;')}

  fn main(group: i32, lane: i32) {
    let walk = startWalk(group / u.splits, lane);
    let split = group % u.splits;
    var peak = vec4f(LOWEST);
    var total = vec4f();
    var mixed: array<mat4x4f, VALUE_TILES>;
    for (var first = walk.begin + split * TILE; first < walk.end; first += u.splits * TILE) {
      walkTo(walk, first, lane);
      if (!maskPairs(lane)) { continue; }
      var block = scorePairs(lane);
      let columns = transpose(block);
      let next = max(peak, acrossLanes(max(max(columns[0], columns[1]), max(columns[2], columns[3])), false, lane / 8 * 8, 1, lane));
      let fade = exp(max(peak - next, vec4f(-100)));
      peak = next;
      for (var i = 0; i < 4; i++) {
        let weights = weigh(block[i], peak[i], i);
        total[i] = total[i] * fade[i] + dot(weights, vec4f(1));
        block[i] = weights * dropoutFactors(i, lane);
      }
      storeA(block, lane);
      for (var t = 0; t < VALUE_TILES; t++) {
        load_v(t * TILE, lane);
        mixed[t] = scaleRows(mixed[t], fade) + productAB(walk.end - first, lane);
      }
    }

    total = acrossLanes(total, true, lane / 8 * 8, 1, lane);
    let divisor = max(total, vec4f(0.5));
    firstRow = split * u.rows;
    for (var t = 0; t < VALUE_TILES; t++) { store_out(scaleRows(mixed[t], 1 / divisor), t * TILE, lane); }
    let i = lane % 4;
    let row = rowOf[lane / 8 * 4 + i];
    if (lane % 8 < 4 && row >= 0) {
      lse[firstRow + row] = select(LOWEST, peak[i] + log(divisor[i]), total[i] > 0);
    }
  }

  fn scaleRows(block: mat4x4f, by: vec4f) -> mat4x4f {
    return mat4x4f(block[0] * by.x, block[1] * by.y, block[2] * by.z, block[3] * by.w);
  }`;

const mergeCode = `fn main(i: i32) {
  let row = i / u.valueDim;
  var peak = LOWEST;
  for (var split = 0; split < u.splits; split++) { peak = max(peak, levels[split * u.rows + row]); }
  var sums = vec2f();
  for (var split = 0; split < u.splits; split++) {
    let level = levels[split * u.rows + row];
    if (level > LOWEST) {
      sums += exp(level - peak) * vec2f(1, pieces[split * u.rows * u.valueDim + i]);
    }
  }
  let divisor = max(sums.x, 0.5);
  out[i] = sums.y / divisor;
  if (i % u.valueDim == 0) { lse[row] = select(LOWEST, peak + log(divisor), sums.x > 0); }
}`;

function attend(inputs: PlanInputs & { v: tf.Tensor }, attrs: PlanAttrs, gpu: Gpu): tf.Tensor[] {
  const { q, k, v } = inputs;
  const { plan, ints, floats } = planAttention(gpu, inputs, attrs);
  const { rows, valueDim } = ints;
  const [out, lse] = [gpu.output([...q.shape.slice(0, 3), valueDim]), gpu.output(q.shape.slice(0, 3))];
  // A few queries over many keys, as in decoding, would leave most of a GPU idle, so several workgroups share the keys.
  const tiles = queryTiles(ints);
  const splits = Math.max(1, Math.floor(Math.min(256 / tiles, ints.mostKeys / 128, 64)));
  const [pieces, levels] = splits > 1 ? [gpu.output([splits, rows, valueDim]), gpu.output([splits, rows])] : [out, lse];
  gpu.run({
    name: 'attention',
    read: { q, k, v, plan },
    write: { out: pieces, lse: levels },
    ints: { ...ints, splits },
    floats,
    groups: tiles * splits,
    code: widths(ints) + forwardCode,
  });
  if (splits > 1) {
    gpu.run({
      name: 'mergeAttention',
      read: { pieces, levels },
      write: { out, lse },
      ints: { rows, valueDim, splits },
      threads: out.size,
      code: mergeCode,
    });
  }
  return [out, lse];
}

webgpu(FusedAttention, attend);
webgpu(IndexedAttention, attend);

const columnsCode = `${pairsCode}
  fn main(group: i32, lane: i32) {
    var sum = vec4f();
    var peak = vec4f();
    ${overQueriesCode(`
      let scores = scorePairs(lane);
      for (var i = 0; i < 4; i++) {
        let weights = weigh(scores[i], rowValue(1, i, lane), i);
        sum += weights;
        peak = max(peak, weights);
      }`)}
    sum = acrossLanes(sum, true, lane % 8, 8, lane);
    peak = acrossLanes(peak, false, lane % 8, 8, lane);
    let j = lane / 8 % 4;
    let key = keyOf[lane % 8 * 4 + j];
    if (lane < TILE && key >= 0) {
      sums[key] = sum[j];
      peaks[key] = peak[j];
    }
  }`;

webgpu(AttentionColumns, (inputs, attrs, gpu) => {
  const { q, k } = inputs;
  const { plan, ints, floats } = planAttention(gpu, inputs, attrs);
  const [sums, peaks] = [gpu.output(k.shape.slice(0, 3)), gpu.output(k.shape.slice(0, 3))];
  gpu.run({
    name: 'attentionColumns',
    read: { q, k, plan },
    write: { sums, peaks },
    ints,
    floats,
    groups: keyTiles(k),
    code: columnsCode,
  });
  return [sums, peaks];
});
