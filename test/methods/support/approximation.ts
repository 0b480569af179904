import * as tf from '@tensorflow/tfjs';
import { align } from '../../../src/layers/attention/sparse/aligned';
import { Layout } from '../../../src/layers/layout';
import { expectClose, randomTensor, read } from '../../support/reference';

/** Runs `compute` on the aligned form of heads whose sequences have these lengths. Slots after them become zeros. */
export function onTokens({ q, k, v }, size, compute, lengths?) {
  const [batch, , length] = q.shape;
  const mask = lengths && tf.tensor2d(lengths.map((real) => Array.from({ length }, (_, i) => i < real)));
  const { tokens, restore } = align({ q, k, v }, Layout.padded(batch, length, mask), size);
  return restore(compute(tokens));
}

/** One head of one channel. */
export const column = (values) => tf.tensor(values, [1, 1, values.length, 1]);

/** Each token of x [batch, heads, length, dim] that many times in a row. */
export function repeated(x, times) {
  const [batch, heads, , dim] = x.shape;
  return tf.reshape(tf.tile(tf.reshape(x, [-1, 1, dim]), [1, times, 1]), [batch, heads, -1, dim]);
}

const withGradients = (run, inputs, upstream) => {
  const { value, grads } = tf.valueAndGrads(run)(inputs, upstream);
  return Promise.all([value, ...grads].map(read));
};

/** Two functions of the same inputs agree in their values and all gradients. */
export async function expectSameFunction(actual, expected, inputs, tolerance = 2e-5) {
  const upstream = randomTensor(expected(...inputs).shape, 9);
  const [ours, theirs] = [
    await withGradients(actual, inputs, upstream),
    await withGradients(expected, inputs, upstream),
  ];
  for (const [i, values] of theirs.entries()) expectClose(ours[i], values, tolerance, `result ${i}`);
}

/** The inputs of the recorded cases, [1, heads, length, dim]: seeds 1 to 3 are Q, K and V, 4 is dOut, 5 the filters. */
export function wave(seed, heads, length, dim) {
  const values = Array.from({ length: heads * length * dim }, (_, i) => {
    const [h, t, c] = [Math.floor(i / (length * dim)), Math.floor(i / dim) % length, i % dim];
    const slow = Math.sin(1.7 * seed + 2.3 * h + 0.9 * c + (0.031 * seed + 0.013 * c) * t);
    return 1.5 * slow + 0.5 * Math.sin(0.37 * t * t + c * seed + h);
  });
  return tf.tensor(values, [1, heads, length, dim]);
}

/** Compares with a recorded case, which keeps one value in `every`. Returns the gradients of any further inputs. */
export async function expectRecorded(recorded, run, further = []) {
  const { heads, length, dim, every } = recorded;
  const [q, k, v, upstream] = [1, 2, 3, 4].map((seed) => wave(seed, heads, length, dim));
  const results = await withGradients(run, [q, k, v, ...further], upstream);
  for (const [i, name] of ['out', 'dq', 'dk', 'dv'].entries()) {
    expectClose(
      results[i].filter((_, at) => at % every === 0),
      recorded[name],
      1e-4,
      name,
    );
  }
  return results.slice(4);
}

export const range = (count) => Array.from({ length: count }, (_, i) => i);
export const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);
export const mean = (rows) => rows[0].map((_, c) => rows.reduce((sum, row) => sum + row[c], 0) / rows.length);

/** A float64 reference over flat inputs, from one over the rows of a head's real tokens. Padding gives zeros. */
export function byHead({ heads, keyHeads, length, dim, lengths }, reference) {
  return (inputs) => [
    lengths.flatMap((real, sequence) =>
      range(heads).flatMap((head) => {
        const rows = (x, at) =>
          range(real).map((i) => [...x.subarray((at * length + i) * dim, (at * length + i + 1) * dim)]);
        const shared = sequence * keyHeads + Math.floor((head * keyHeads) / heads);
        const out = reference(
          rows(inputs.q, sequence * heads + head),
          rows(inputs.k, shared),
          rows(inputs.v, shared),
          head,
          inputs,
        );
        return [...out.flat(), ...new Array((length - real) * dim).fill(0)];
      }),
    ),
  ];
}

export function shapesOf({ heads, keyHeads, length, dim, lengths }) {
  const shape = (count) => [lengths.length, count, length, dim];
  return { q: shape(heads), k: shape(keyHeads), v: shape(keyHeads) };
}
