import { GatedScan, GatedScanGrad, LowRankUpdate, LowRankUpdateGrad } from '../definitions/sada';
import * as tf from '../tf';
import type { Gpu } from './gpu';
import { sumRows } from './reduce';
import { webgpu } from './register';
import { sizeClass } from './snippets';

const lanes = 256;

/**
 * A workgroup takes neighbouring channels of one sequence, and cuts the steps into spans with a lane for each.
 * A span is an affine map of the state. `fold` composes the lane's own into `map`, as (factor, offset); `walk` then
 * goes through it again, and `entering(state)` carries a state through the spans before it.
 */
function overSpans([batch, steps, width]: number[], tau: number, code: { fold: string; walk: string }) {
  const spans = sizeClass(steps / 4, 1, 32);
  return {
    lanes,
    ints: { steps, width },
    floats: { power: 1 / tau },
    groups: batch * Math.ceil((width * spans) / lanes),
    code: `const SPANS = ${spans};
      const CHANNELS = LANES / SPANS;
      var<workgroup> maps: array<vec2f, LANES>;
      fn logSigmoid(z: f32) -> f32 { return min(z, 0.0) - log(1.0 + exp(-abs(z))); }
      fn gateAt(at: i32, real: bool) -> f32 { return select(1.0, exp(logSigmoid(logits[at]) * u.power), real); }
      fn entering(state: f32, lane: i32) -> f32 {
        var carried = state;
        for (var i = lane % CHANNELS; i < lane; i += CHANNELS) { carried = maps[i].x * carried + maps[i].y; }
        return carried;
      }
      fn main(group: i32, lane: i32) {
        let strips = ceilDiv(u.width, CHANNELS);
        let sequence = group / strips;
        let channel = group % strips * CHANNELS + lane % CHANNELS;
        let count = counts[sequence];
        let origin = sequence * u.steps * u.width + channel;
        let size = ceilDiv(u.steps, SPANS);
        let begin = lane / CHANNELS * size;
        let end = min(begin + size, u.steps);
        var map = vec2f(1, 0);
        if (channel < u.width) { for (var i = begin; i < end; i++) { ${code.fold} } }
        maps[lane] = map;
        workgroupBarrier();
        if (channel < u.width) { ${code.walk} }
      }`,
  };
}

webgpu(GatedScan, (inputs, { tau }, gpu) => {
  const states = gpu.output(inputs.logits.shape);
  const step = `let at = origin + i * u.width;
    let gate = gateAt(at, i < count);
    let update = select(0.0, updates[at], i < count);`;
  const fold = `${step} map = gate * map + vec2f(0, update);`;
  const walk = `var state = entering(initial[sequence * u.width + channel], lane);
    for (var i = begin; i < end; i++) {
      ${step}
      state = gate * state + update;
      states[at] = state;
    }`;
  gpu.run({ name: 'gatedScan', read: inputs, write: { states }, ...overSpans(states.shape, tau, { fold, walk }) });
  return states;
});

webgpu(GatedScanGrad, (inputs, { tau }, gpu) => {
  const { shape } = inputs.logits;
  const [dUpdates, dLogits, dInitial] = [shape, shape, inputs.initial.shape].map((size) => gpu.output(size));
  const step = `let k = u.steps - 1 - i;
    let at = origin + k * u.width;
    let gate = gateAt(at, k < count);`;
  const fold = `${step} map = gate * (map + vec2f(0, dOut[at]));`;
  const walk = `var carried = entering(0.0, lane);
    for (var i = begin; i < end; i++) {
      ${step}
      let dState = carried + dOut[at];
      carried = gate * dState;
      var before = initial[sequence * u.width + channel];
      if (k > 0) { before = states[at - u.width]; } else { dInitial[sequence * u.width + channel] = carried; }
      dUpdates[at] = select(0.0, dState, k < count);
      dLogits[at] = select(0.0, carried * before * exp(logSigmoid(-logits[at])) * u.power, k < count);
    }`;
  const write = { dUpdates, dLogits, dInitial };
  gpu.run({ name: 'gatedScanGrad', read: inputs, write, ...overSpans(shape, tau, { fold, walk }) });
  return [dUpdates, dLogits, dInitial];
});

/** The most terms that one lane adds up in a product that runs along the tokens. */
const longestSum = 256;

interface Product {
  /** [batch, m, k], or [batch, k, m] if `turnA` */
  a: tf.Tensor;
  /** [batch, k, n], or [batch, n, k] if `turnB`. A matrix is shared by the batch. */
  b: tf.Tensor;
  turnA?: boolean;
  turnB?: boolean;
  scale?: number;
  addend?: tf.Tensor;
}

/** scale · a · b + addend, in 16 × 16 tiles, which is the usual rank. Sums over tokens (`turnA`) are split. */
function product(gpu: Gpu, { a, b, turnA = false, turnB = false, scale = 1, addend }: Product): tf.Tensor {
  const [batch, ...sides] = a.shape;
  const [m, k] = turnA ? sides.reverse() : sides;
  const n = b.shape[b.rank - (turnB ? 2 : 1)];
  const depth = turnA ? longestSum : k;
  const pieces = Math.ceil(k / depth);
  const out = gpu.output([pieces * batch, m, n]);
  gpu.run({
    name: 'lowRankProduct',
    read: { a, b, addend },
    write: { out },
    lanes,
    ints: { batch, m, n, k, depth, turnA, turnB, bStride: b.rank === 2 ? 0 : k * n },
    floats: { scale },
    groups: pieces * batch * Math.ceil(m / 16) * Math.ceil(n / 16),
    code: `var<workgroup> left: array<array<f32, 17>, 16>;
      var<workgroup> right: array<array<f32, 17>, 16>;
      fn main(group: i32, lane: i32) {
        let across = ceilDiv(u.n, 16);
        let down = ceilDiv(u.m, 16);
        let matrix = group / (across * down);
        let example = matrix % u.batch;
        let corner = vec2i(group / across % down, group % across) * 16;
        let own = vec2i(lane / 16, lane % 16);
        // Neighbouring lanes load neighbouring floats, whichever way a factor lies.
        let inA = select(own, own.yx, u.turnA == 1);
        let inB = select(own, own.yx, u.turnB == 1);
        let begin = matrix / u.batch * u.depth;
        let end = min(begin + u.depth, u.k);
        var sum = 0.0;
        for (var start = begin; start < end; start += 16) {
          let p = vec2i(corner.x, start) + inA;
          let q = vec2i(start, corner.y) + inB;
          var pair = vec2f();
          if (p.x < u.m && p.y < end) { pair.x = a[example * u.m * u.k + select(p.x * u.k + p.y, p.y * u.m + p.x, u.turnA == 1)]; }
          if (q.x < end && q.y < u.n) { pair.y = b[example * u.bStride + select(q.x * u.n + q.y, q.y * u.k + q.x, u.turnB == 1)]; }
          left[inA.x][inA.y] = pair.x;
          right[inB.x][inB.y] = pair.y;
          workgroupBarrier();
          for (var i = 0; i < 16; i++) { sum += left[own.x][i] * right[i][own.y]; }
          workgroupBarrier();
        }
        let cell = corner + own;
        if (cell.x < u.m && cell.y < u.n) {
          let at = (matrix * u.m + cell.x) * u.n + cell.y;
          sum *= u.scale;
          if (has_addend) { sum += addend[at]; }
          out[at] = sum;
        }
      }`,
  });
  return pieces === 1 ? out : sumRows(gpu, out, pieces, [batch, m, n]);
}

webgpu(LowRankUpdate, ({ base, x, memory, up }, { alpha }, gpu) => {
  const coefficients = product(gpu, { a: x, b: memory, turnB: true, scale: alpha });
  return product(gpu, { a: coefficients, b: up, addend: base });
});

webgpu(LowRankUpdateGrad, ({ x, memory, up, dOut }, { alpha }, gpu) => {
  const coefficients = product(gpu, { a: x, b: memory, turnB: true, scale: alpha });
  const dScores = product(gpu, { a: dOut, b: up, turnB: true, scale: alpha });
  const allRows = (rows: tf.Tensor) => tf.reshape(rows, [1, -1, rows.shape[2] ?? 1]);
  return [
    product(gpu, { a: dScores, b: memory }),
    product(gpu, { a: dScores, b: x, turnA: true }),
    tf.reshape(product(gpu, { a: allRows(coefficients), b: allRows(dOut), turnA: true }), up.shape),
  ];
});
