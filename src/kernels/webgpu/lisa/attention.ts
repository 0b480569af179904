/**
 * The running histograms are a parallel scan: each chunk of slots is summed, the chunks' sums are scanned, and each
 * chunk then counts on from its own start. The backward pass is the same scan in reverse.
 */

import { overTiles } from '../../composite/register';
import { Linear } from '../../definitions/linear';
import {
  gainCeiling,
  type HistogramAttrs,
  type HistogramInputs,
  LisaAttention,
  LisaAttentionGrad,
} from '../../definitions/lisa';
import { ScatterRows } from '../../definitions/rows';
import * as tf from '../../tf';
import type { Gpu } from '../gpu';
import { webgpu } from '../register';
import { scan } from '../snippets';
import { overBooks } from './quantize';

const chunkSize = 32;
/** Sequences are taken a few at a time, so that their histograms stay within half of the default binding size. */
const mostCounts = 2 ** 24;

/** One thread for each sequence, chunk and column. `step` runs at each real slot, after `sum` has taken it in. */
const overChunk = (first: string, step: string, after = '') => `fn main(i: i32) {
  let column = i % u.width;
  let chunk = i / u.width % u.chunks;
  let sequence = i / u.width / u.chunks;
  var sum = ${first};
  var kept = 1.0;
  for (var t = chunk * ${chunkSize}; t < min(u.length, (chunk + 1) * ${chunkSize}); t++) {
    let slot = sequence * u.length + select(t, u.length - 1 - t, u.reverse == 1);
    if (ids[slot] < 0) { continue; }
    sum = sum * u.keep + x[slot * u.width + column];
    kept *= u.keep;
    ${step}
  }
  ${after}
}`;

/** Turns `sums` from each chunk's own sum into that of all before it. */
const scanChunks = `${scan('chain', 'vec2f', 'vec2f(a.x * b.x, a.y * b.x + b.y)')}
  fn main(group: i32, lane: i32) {
    let sequence = group / u.width;
    var carry = 0.0;
    if (has_initial) { carry = initial[group]; }
    for (var base = 0; base < u.chunks; base += LANES) {
      let chunk = sequence * u.chunks + base + lane;
      let at = chunk * u.width + group % u.width;
      var own = vec2f(1, 0);
      if (base + lane < u.chunks) { own = vec2f(keeps[chunk], sums[at]); }
      _ = chain(own, lane);
      let before = select(chainParts[max(lane - 1, 0)], vec2f(1, 0), lane == 0);
      if (base + lane < u.chunks) { sums[at] = carry * before.x + before.y; }
      carry = carry * chainParts[LANES - 1].x + chainParts[LANES - 1].y;
    }
    if (lane == 0) { last[group] = carry; }
  }`;

/** Replaces each real slot of x [slots, width] by the decayed sum that it sees, and gives the totals [batch, width]. */
function accumulate(
  gpu: Gpu,
  { x, ids, initial }: { x: tf.Tensor; ids: tf.Tensor; initial?: tf.Tensor },
  { causal, decay }: HistogramAttrs,
  reverse: boolean,
): tf.Tensor {
  const [batch, length] = ids.shape;
  const [, width] = x.shape;
  const chunks = Math.ceil(length / chunkSize);
  const [sums, keeps] = [gpu.output([batch, chunks, width]), gpu.output([batch, chunks])];
  const last = gpu.output([batch, width]);
  const ints = { length, width, chunks, reverse, causal };
  const each = { ints, floats: { keep: Math.exp(-decay) }, threads: sums.size };
  const save = 'sums[i] = sum; if (column == 0) { keeps[i / u.width] = kept; }';
  gpu.run({ name: 'lisaChunks', read: { x, ids }, write: { sums, keeps }, ...each, code: overChunk('0.0', '', save) });
  gpu.run({
    name: 'lisaScan',
    read: { keeps, initial },
    write: { sums, last },
    ints,
    groups: last.size,
    code: scanChunks,
  });
  const put = 'x[slot * u.width + column] = select(last[sequence * u.width + column], sum, u.causal == 1);';
  gpu.run({ name: 'lisaCounts', read: { ids, sums, last }, write: { x }, ...each, code: overChunk('sums[i]', put) });
  return last;
}

/** The histograms that each slot sees, [slots, width] with zeros at padding, and the final ones. */
function histograms(gpu: Gpu, { ids, codes, shares, values, initial }: HistogramInputs, attrs: HistogramAttrs) {
  const [count, words] = values.shape;
  const x = gpu.output([ids.size, count * words]);
  gpu.run({
    name: 'lisaShares',
    read: { ids, codes, shares: attrs.soft ? shares : undefined },
    write: { x },
    ints: { count, words },
    threads: x.size,
    code: `fn main(i: i32) {
      let id = ids[i / u.words / u.count];
      let at = id * u.count + i / u.words % u.count;
      if (id < 0) { x[i] = 0; }
      else if (has_shares) { x[i] = shares[at * u.words + i % u.words]; }
      else { x[i] = f32(codes[at] == i % u.words); }
    }`,
  });
  return { counts: x, last: accumulate(gpu, { x, ids, initial }, attrs, false) };
}

const weighBody = `
  var scoreRow = -1;
  if (end > 0 && ids[row / u.count] >= 0) { scoreRow = row % u.count * u.words + codes[ids[row / u.count] * u.count + row % u.count]; }
  if (has_scoreRows && place == 0 && end > 0) { scoreRows[row] = f32(scoreRow); }
  let inScores = max(scoreRow, 0) * u.words;
  var own = vec2f(LOWEST, 0);
  for (var w = place; w < end; w += TEAM) {
    if (counts[start + w] > 1e-20) { own.x = max(own.x, scores[inScores + w]); } else { counts[start + w] = 0; }
  }
  let peak = teamBest(own, lane).x;
  var sums = vec2f();
  for (var w = place; w < end; w += TEAM) {
    let term = counts[start + w] * exp(min(scores[inScores + w] - peak, 0));
    sums.x += term;
    if (has_dCounts) { sums.y += term * dCounts[start + w]; }
  }
  let totals = teamSum(sums, lane);
  let total = max(totals.x, 1e-30);
  for (var w = place; w < end; w += TEAM) {
    let gap = scores[inScores + w] - peak;
    counts[start + w] *= exp(min(gap, 0)) / total;
    if (has_dCounts) {
      let excess = select(0, dCounts[start + w] - totals.y / total, scoreRow >= 0);
      dLogits[start + w] = counts[start + w] * excess;
      dCounts[start + w] = exp(min(gap - log(total), ${Math.log(gainCeiling)})) * excess;
    }
  }`;

type Backward = Record<'dCounts' | 'dLogits' | 'scoreRows', tf.Tensor>;

/** Turns counts into weights in place, and `dCounts` from the gradient of the weights into that of the counts. */
function weigh(gpu: Gpu, { ids, codes, scores }: HistogramInputs, counts: tf.Tensor, backward?: Backward): void {
  const [count, words] = scores.shape;
  const rows = ids.size * count;
  gpu.run({
    name: 'lisaWeights',
    read: { ids, codes, scores },
    write: { counts, dCounts: backward?.dCounts, dLogits: backward?.dLogits, scoreRows: backward?.scoreRows },
    ints: { rows, count, words },
    ...overBooks(rows, words, weighBody),
  });
}

function overSequences(
  inputs: HistogramInputs,
  compute: (some: HistogramInputs, take: (all: tf.Tensor) => tf.Tensor) => { joined: tf.Tensor[]; summed: tf.Tensor[] },
) {
  const [batch, length] = inputs.ids.shape;
  const [count, words] = inputs.values.shape;
  const step = Math.max(1, Math.floor(mostCounts / (length * count * words)));
  return overTiles({ rows: batch, step, axis: 0 }, (start, size) => {
    const take = (all: tf.Tensor) => (size === batch ? all : tf.slice(all, start, size));
    return compute({ ...inputs, ids: take(inputs.ids), initial: inputs.initial && take(inputs.initial) }, take);
  });
}

webgpu(LisaAttention, (inputs, attrs, gpu) => {
  const [, , dim] = inputs.values.shape;
  const values = tf.reshape(inputs.values, [-1, dim]);
  return overSequences(inputs, (some) => {
    const { counts, last } = histograms(gpu, some, attrs);
    weigh(gpu, some, counts);
    return { joined: [tf.reshape(tf.matMul(counts, values), [...some.ids.shape, dim]), last], summed: [] };
  }).joined;
});

webgpu(LisaAttentionGrad, ({ dOut, ...inputs }, attrs, gpu) => {
  const { scores, values, shares } = inputs;
  const [count, words, dim] = values.shape;
  return overSequences(inputs, (some, take) => {
    const { ids } = some;
    const { counts } = histograms(gpu, some, attrs);
    const dRows = tf.reshape(take(dOut), [-1, dim]);
    const dCounts = Linear.run({ x: dRows, weight: tf.reshape(values, [-1, dim]) }, {});
    const [dLogits, scoreRows] = [gpu.output([ids.size * count, words]), gpu.output([ids.size * count])];
    weigh(gpu, some, counts, { dCounts, dLogits, scoreRows });
    const dScores = ScatterRows.run({ x: dLogits, ids: tf.cast(scoreRows, 'int32') }, { size: count * words });
    const summed = [tf.reshape(dScores, scores.shape), tf.reshape(tf.matMul(counts, dRows, true), values.shape)];
    if (shares) {
      accumulate(gpu, { x: dCounts, ids }, attrs, true);
      summed.push(ScatterRows.run({ x: dCounts, ids: tf.reshape(ids, [-1]) }, { size: shares.shape[0] }));
    }
    return { joined: [], summed };
  }).summed;
});
