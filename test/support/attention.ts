/** Attention from its equations, for a case that gives sizes, settings, and positions or visibility as functions. */
import * as tf from '@tensorflow/tfjs';
import { mix32 } from '../../src/data/random';
import { dropoutFactor } from './dropout';

const defaults = { batch: 1, heads: 1, queries: 5, dim: 4, causal: false };

export function complete(given) {
  const c = { ...defaults, ...given };
  return { keyHeads: c.heads, keys: c.queries, valueDim: c.dim, ...c };
}

/** out, lse, and the weights that each key receives. */
export function reference(c, { q, k, v, bias }) {
  const { batch, heads, keyHeads, queries, keys, dim, valueDim } = c;
  const out = new Float64Array(batch * heads * queries * valueDim);
  const lse = new Float64Array(batch * heads * queries);
  const [sums, peaks] = [new Float64Array(batch * keyHeads * keys), new Float64Array(batch * keyHeads * keys)];
  for (let row = 0; row < lse.length; row++) {
    const [b, i] = [Math.floor(row / (heads * queries)), row % queries];
    const group = Math.floor(row / queries / (heads / keyHeads));
    const at = c.queryAt?.(b, i) ?? i + Math.max(0, keys - queries);
    const scores = Array.from({ length: keys }, (_, j) => {
      const keyAt = c.keyAt?.(b, c.perHead ? group % keyHeads : 0, j) ?? j;
      if (at < 0 || keyAt < 0 || (c.causal && keyAt > at) || Math.abs(at - keyAt) >= (c.window ?? Infinity))
        return -Infinity;
      if (c.sees && !c.sees(Math.floor(row / queries), i, j)) return -Infinity;
      let dot = 0;
      for (let d = 0; d < dim; d++) dot += q[row * dim + d] * k[(group * keys + j) * dim + d];
      return dot * (c.scale ?? dim ** -0.5) + (bias?.[group * keys + j] ?? 0);
    });
    lse[row] = Math.log(scores.reduce((sum, score) => sum + Math.exp(score), 0));
    scores.forEach((score, j) => {
      if (score === -Infinity) return;
      const [slot, weight] = [group * keys + j, Math.exp(score - lse[row])];
      sums[slot] += weight;
      peaks[slot] = Math.max(peaks[slot], weight);
      const kept = c.dropout ? weight * dropoutFactor({ rate: c.dropout, seed: mix32(9) }, row, j) : weight;
      for (let d = 0; d < valueDim; d++) out[row * valueDim + d] += kept * v[slot * valueDim + d];
    });
  }
  return { out, lse, sums, peaks };
}

export function positions(c) {
  const table = (shape, at) =>
    tf.tensor(
      Array.from({ length: tf.util.sizeFromShape(shape) }, (_, i) => at(i)),
      shape,
      'int32',
    );
  const rows = c.perHead ? c.keyHeads : 1;
  return {
    queryPositions:
      c.queryAt && table([c.batch, c.queries], (i) => c.queryAt(Math.floor(i / c.queries), i % c.queries)),
    keyPositions:
      c.keyAt &&
      table([c.batch, rows, c.keys], (i) =>
        c.keyAt(Math.floor(i / c.keys / rows), Math.floor(i / c.keys) % rows, i % c.keys),
      ),
  };
}

export const shapesOf = (c) => ({
  q: [c.batch, c.heads, c.queries, c.dim],
  k: [c.batch, c.keyHeads, c.keys, c.dim],
  v: [c.batch, c.keyHeads, c.keys, c.valueDim],
  bias: c.bias ? [c.batch, c.keyHeads, c.keys] : undefined,
});
export const settingsOf = ({ causal, window, scale, dropout }) => ({ causal, window, scale, dropout, seed: 9 });
