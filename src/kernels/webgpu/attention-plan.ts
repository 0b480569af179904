/**
 * Attention has more inputs than a shader may bind, so all that is small is packed into one int32 `plan`:
 *
 *   for each query of each head:  position, lse, rowsum(dOut ∘ out) − dLse, then [from, to) for each rule
 *   for each key of each head:    position, bias, then a mark for each rule
 *   for each run of each list:    the keys in the list up to its end, and its start minus the keys before it
 *
 * Floats are stored by their bits. Optional inputs get their defaults here, so the large shaders have no variants.
 */

import type { AttentionAttrs, ScoreInputs } from '../definitions/attention';
import type { IndexedAttrs, IndexedInputs } from '../definitions/indexed-attention';
import type * as tf from '../tf';
import type { Gpu } from './gpu';
import { asBits } from './program';
import { dropoutInts, scan } from './snippets';

export type PlanInputs = ScoreInputs & Partial<IndexedInputs & Record<'out' | 'lse' | 'dOut' | 'dLse', tf.Tensor>>;
export type PlanAttrs = AttentionAttrs & Partial<IndexedAttrs>;

export const planCode = `
  fn rowEntry(row: i32) -> i32 { return row * (3 + 2 * u.rules); }
  fn keyEntry(key: i32) -> i32 { return u.keysStart + key * (2 + u.rules); }
  fn runEntry(list: i32, run: i32) -> i32 { return u.runsStart + 2 * (list * u.runs + run); }`;

const rowsCode = `${planCode}
  fn main(row: i32) {
    let head = row / u.queries;
    let query = row % u.queries;
    let at = rowEntry(row);
    plan[at] = u.firstPosition + query;
    if (has_positions) { plan[at] = i32(positions[head / u.heads * u.queries + query]); }
    if (has_lse) { plan[at + 1] = bitcast<i32>(floatOrLowest(u32(lse[row]))); }
    if (has_dOut) {
      var mean = -dLse[row];
      for (var d = row * u.valueDim; d < (row + 1) * u.valueDim; d++) { mean += dOut[d] * out[d]; }
      plan[at + 2] = bitcast<i32>(mean);
    }
    for (var i = 0; i < 2 * u.rules; i++) {
      plan[at + 3 + i] = i32(ranges[((head * u.rules + i / 2) * u.queries + query) * 2 + i % 2]);
    }
  }`;

const keysCode = `${planCode}
  fn main(key: i32) {
    let head = key / u.keys;
    let slot = key % u.keys;
    let at = keyEntry(key);
    plan[at] = slot;
    if (has_positions) { plan[at] = i32(positions[select(head, head / u.keyHeads, u.positionHeads == 1) * u.keys + slot]); }
    plan[at + 1] = 0;
    if (has_bias) { plan[at + 1] = bitcast<i32>(floatOrLowest(u32(bias[key]))); }
    for (var rule = 0; rule < u.rules; rule++) { plan[at + 2 + rule] = i32(marks[(head * u.rules + rule) * u.keys + slot]); }
  }`;

const runsCode = `${planCode} ${scan('runningSum', 'i32', 'min(a + b, u.mostKeys)')}
  fn main(list: i32, lane: i32) {
    var before = 0;
    for (var first = 0; first < u.runs; first += LANES) {
      let run = first + lane;
      let at = 2 * (list * u.runs + min(run, u.runs - 1));
      let start = runs[at];
      let size = select(0, clamp(min(runs[at + 1], u.keys - start), 0, u.mostKeys), run < u.runs && start >= 0);
      let end = min(before + runningSum(size, lane), u.mostKeys);
      var begin = before;
      if (lane > 0) { begin += runningSumParts[lane - 1]; }
      if (run < u.runs) {
        plan[runEntry(list, run)] = end;
        plan[runEntry(list, run) + 1] = start - begin;
      }
      before = min(before + runningSumParts[LANES - 1], u.mostKeys);
    }
  }`;

/** The plan, and the uniforms that every attention shader takes. Without runs, all the queries of a head are one group. */
export function planAttention(gpu: Gpu, inputs: PlanInputs, attrs: PlanAttrs) {
  const { q, k, v, bias, queryPositions, keyPositions, runs, keyMarks, queryRanges, out, lse, dOut, dLse } = inputs;
  const [[batch, heads, queries, dim], [, keyHeads, keys]] = [q.shape, k.shape];
  const [rows, allKeys, rules] = [batch * heads * queries, batch * keyHeads * keys, keyMarks?.shape[2] ?? 0];
  const [, runHeads = 1, lists = 1, runCount = 0] = runs?.shape ?? [];
  const keysStart = rows * (3 + 2 * rules);
  const runsStart = keysStart + allKeys * (2 + rules);
  const ints = {
    ...{ rows, heads, queries, dim, keyHeads, keys, valueDim: v?.shape[3] ?? 0 },
    ...{ causal: attrs.causal, window: Math.min(attrs.window, 2 ** 30), ...dropoutInts(attrs) },
    ...{ firstPosition: Math.max(0, keys - queries), inOrder: !queryPositions && !keyPositions && !runs },
    ...{ rules, required: attrs.required ?? 0, positionHeads: keyPositions?.shape[1] ?? 1, keysStart, runsStart },
    ...{ runs: runCount, runHeads, lists, mostKeys: attrs.mostKeys ?? keys },
    groupSize: Math.min(attrs.groupSize ?? queries, queries),
  };
  const plan = gpu.output([runsStart + (runs?.size ?? 0)], 'int32');
  const common = { write: { plan }, ints };
  gpu.run({
    name: 'planQueries',
    read: { positions: queryPositions, ranges: queryRanges, lse: lse && asBits(lse), out, dOut, dLse },
    threads: rows,
    code: rowsCode,
    ...common,
  });
  gpu.run({
    name: 'planKeys',
    read: { positions: keyPositions, bias: bias && asBits(bias), marks: keyMarks },
    threads: allKeys,
    code: keysCode,
    ...common,
  });
  if (runs) gpu.run({ name: 'planRuns', read: { runs }, groups: batch * runHeads * lists, code: runsCode, ...common });
  return { plan, ints, floats: { scale: attrs.scale } };
}
