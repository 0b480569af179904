/** One lane for each row of a result. Recommenders' histories are short, so the rows are not tiled. */
import { gapClasses } from '../../data/gaps';
import { PointwiseAttention, PointwiseAttentionGrad, type PointwiseInputs } from '../definitions/hstu';
import type * as tf from '../tf';
import type { Gpu } from './gpu';
import type { Program } from './program';
import { webgpu } from './register';

/** Each slot's position and time side by side, since a program may bind only eight tensors. A stock op would round them. */
function paired(gpu: Gpu, positions: tf.Tensor, times: tf.Tensor): tf.Tensor {
  const out = gpu.output([positions.size, 2], 'int32');
  const code = 'fn main(i: i32) { out[2 * i] = positions[i]; out[2 * i + 1] = times[i]; }';
  gpu.run({ name: 'paired', read: { positions, times }, write: { out }, threads: positions.size, code });
  return out;
}

/** @param pair Runs for each pair that is seen, with `i` and `j` at its rows' starts, `ids` of its biases, and its `score`. */
function overPairs(
  gpu: Gpu,
  inputs: PointwiseInputs & { dOut?: tf.Tensor },
  window: number,
  own: 'query' | 'key',
  pair: string,
) {
  const { q, k, v, bias, dOut } = inputs;
  const [[batch, heads, queries, dim], keys = 0] = [q.shape, k.shape[2]];
  const ofQueries = paired(gpu, inputs.queryPositions, inputs.queryTimes);
  const ofKeys = paired(gpu, inputs.keyPositions, inputs.keyTimes);
  const [rows, others] = own === 'query' ? ['u.queries', 'u.keys'] : ['u.keys', 'u.queries'];
  return {
    name: 'pointwiseAttention',
    read: { q, k, v, bias, dOut, ofQueries, ofKeys },
    ints: { heads, queries, keys, window, distances: bias.size - gapClasses },
    threads: batch * heads * (own === 'query' ? queries : keys),
    code: `const DIM = ${dim};
      fn gapClass(asked: i32, at: i32) -> i32 {
        if (asked < 0 || at < 0) { return 0; }
        let gap = max(0, asked - at);
        if (gap < 2) { return gap + 1; }
        let octave = firstLeadingBit(gap);
        return 2 * octave + ((gap >> u32(octave - 1)) & 1) + 1;
      }
      fn gateOf(score: f32) -> f32 { return 1.0 / (1.0 + exp(-max(score, -80.0))); }
      fn dScoreOf(i: i32, j: i32, score: f32) -> f32 {
        var dWeight = 0.0;
        for (var c = 0; c < DIM; c++) { dWeight += dOut[i + c] * v[j + c]; }
        let gate = gateOf(score);
        return dWeight * gate * (1.0 + score * (1.0 - gate));
      }
      fn main(row: i32) {
        let head = row / ${rows};
        let ${own} = row % ${rows};
        var total: array<f32, DIM>;
        for (var other = 0; other < ${others}; other++) {
          let ${own === 'query' ? 'key' : 'query'} = other;
          let a = 2 * (head / u.heads * u.queries + query);
          let b = 2 * (head / u.heads * u.keys + key);
          let apart = ofQueries[a] - ofKeys[b];
          if (ofKeys[b] < 0 || apart < 0 || apart >= u.window) { continue; }
          let ids = vec2i(min(apart, u.distances - 1), u.distances + gapClass(ofQueries[a + 1], ofKeys[b + 1]));
          let i = (head * u.queries + query) * DIM;
          let j = (head * u.keys + key) * DIM;
          var score = bias[ids.x] + bias[ids.y];
          for (var c = 0; c < DIM; c++) { score += q[i + c] * k[j + c]; }
          ${pair}
        }
        if (has_out) { for (var c = 0; c < DIM; c++) { out[row * DIM + c] = total[c]; } }
      }`,
  } satisfies Program;
}

const weight = 'score * gateOf(score)';
const dScore = 'dScoreOf(i, j, score)';

/** For each query or key, the sum over its pairs of `factor` times the row that starts at `row`. */
function sumOver(gpu: Gpu, inputs: PointwiseInputs, window: number, own: 'query' | 'key', factor: string, row: string) {
  const out = gpu.output((own === 'query' ? inputs.q : inputs.k).shape);
  const pair = `let factor = ${factor}; for (var c = 0; c < DIM; c++) { total[c] += factor * ${row}; }`;
  gpu.run({ ...overPairs(gpu, inputs, window, own, pair), write: { out } });
  return out;
}

webgpu(PointwiseAttention, (inputs, { window }, gpu) => sumOver(gpu, inputs, window, 'query', weight, 'v[j + c]'));

webgpu(PointwiseAttentionGrad, (inputs, { window }, gpu) => {
  const dBias = gpu.zeros(inputs.bias.shape);
  const pair = `let slope = ${dScore}; add_dBias(ids.x, slope); add_dBias(ids.y, slope);`;
  gpu.run({ ...overPairs(gpu, inputs, window, 'query', pair), write: { out: undefined }, add: { dBias } });
  return [
    sumOver(gpu, inputs, window, 'query', dScore, 'k[j + c]'),
    sumOver(gpu, inputs, window, 'key', dScore, 'q[i + c]'),
    sumOver(gpu, inputs, window, 'key', weight, 'dOut[i + c]'),
    dBias,
  ];
});
