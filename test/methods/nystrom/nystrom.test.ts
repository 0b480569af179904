import * as tf from '@tensorflow/tfjs';
import { beforeAll, describe, expect, it } from 'vitest';
import {
  attention,
  BERT4Rec,
  createAttention,
  NystromAttention,
  SASRec,
  syntheticInteractions,
  useBackend,
} from '../../../src';
import { landmarkValues, nystromAttention, pseudoinverse } from '../../../src/layers/attention/nystrom';
import { convolve } from '../../../src/layers/attention/nystrom/convolution';
import { describeBackends } from '../../support/backends';
import { describeLaws } from '../../support/laws';
import { expectClose, expectMatchesReference, randomTensor, read } from '../../support/reference';
import {
  byHead,
  column,
  dot,
  expectRecorded,
  expectSameFunction,
  mean,
  onTokens,
  range,
  repeated,
  shapesOf,
  wave,
} from '../support/approximation';
import official from './official.json';

const nystrom =
  (landmarks, { iterations = 6, lengths = undefined } = {}) =>
  (q, k, v, filters?) => {
    const compute = (tokens) => {
      const out = nystromAttention(tokens, { landmarks, iterations });
      return filters ? tf.add(out, convolve(tokens.v, filters)) : out;
    };
    return onTokens({ q, k, v }, 1, compute, lengths);
  };

const transpose = (a) => a[0].map((_, j) => a.map((row) => row[j]));
const times = (a, b) => a.map((row) => transpose(b).map((other) => dot(row, other)));
const less = (diagonal, a) => a.map((row, i) => row.map((value, j) => (i === j ? diagonal : 0) - value));
const over = (a, divisor) => a.map((row) => row.map((value) => value / divisor));
const softmax = (q, k) =>
  q.map((query) => {
    const weights = k.map((key) => Math.exp(dot(query, key) / Math.sqrt(key.length)));
    return over(
      [weights],
      weights.reduce((a, b) => a + b),
    )[0];
  });

function reference(q, k, v, m) {
  if (q.length <= m) return times(softmax(q, k), v);
  const start = (j) => j * Math.floor(q.length / m) + Math.max(0, j - m + (q.length % m));
  const [qs, ks] = [q, k].map((x) => range(m).map((j) => mean(x.slice(start(j), start(j + 1)))));
  const a = softmax(qs, ks);
  let z = over(transpose(a), Math.max(...transpose(a).map((values) => values.reduce((x, y) => x + y))));
  for (let step = 0; step < 6; step++) {
    const p = times(a, z);
    z = over(times(z, less(13, times(p, less(15, times(p, less(7, p)))))), 4);
  }
  return times(softmax(q, ks), times(z, times(softmax(qs, k), v)));
}

describeBackends('Nyström attention', () => {
  it('matches its equations on uneven segments, shared key heads and a sequence too short to pool', () => {
    const sizes = { heads: 4, keyHeads: 2, length: 35, dim: 2, lengths: [35, 10, 3] };
    return expectMatchesReference('uneven', {
      shapes: { ...shapesOf(sizes), filters: [4, 5] },
      run: ({ q, k, v, filters }) => [nystrom(4, sizes)(q, k, v, filters)],
      reference: byHead(sizes, (q, k, v, head, { filters }) =>
        reference(q, k, v, 4).map((row, i) =>
          row.map(
            (value, c) =>
              value +
              dot(
                range(5).map((j) => v[i + j - 2]?.[c] ?? 0),
                filters.subarray(5 * head),
              ),
          ),
        ),
      ),
      tolerance: 2e-4,
    });
  });
});

describeLaws({ type: 'nystrom', landmarks: 4, iterations: 2, convolution: 3 });

describe('Nyströmformer', () => {
  beforeAll(() => useBackend('auto'));
  const dense = (q, k, v) => attention(q, k, v);
  const random = (length, seed) => randomTensor([1, 2, length, 4], seed);
  /** Near one-hot rows, which as queries and keys give a well-conditioned A. */
  const distinct = (seed) => tf.add(tf.mul(tf.eye(4), 2), tf.mul(random(4, seed), 0.3));

  it.each(official.cases)('agrees with the official code for $options', async (recorded) => {
    const { landmarks, convolution } = recorded.options;
    const filters = convolution ? [tf.mul(tf.reshape(wave(5, 2, convolution, 1), [2, -1]), 0.2)] : [];
    const [dFilters = []] = await expectRecorded(recorded, nystrom(landmarks), filters);
    expectClose(dFilters, recorded.dFilters ?? []);
  });

  it('is dense attention, gradients included, with every token a landmark and a converged inverse', () => {
    const unpooled = (q, k, v) =>
      onTokens({ q, k, v }, 1, (tokens) => attention(q, k, landmarkValues(q, k, tokens, 12)));
    return expectSameFunction(unpooled, dense, [distinct(1), distinct(2), random(4, 3)]);
  });

  it('is dense attention when the queries, or the keys, are constant within segments', async () => {
    const varied = tf.add(repeated(distinct(1), 3), tf.mul(random(12, 4), 0.3));
    const inputs = [distinct(2), varied, random(12, 3)];
    const ofQueries = (run) => (constant, k, v) => run(repeated(constant, 3), k, v);
    const ofKeys = (run) => (constant, q, v) => run(q, repeated(constant, 3), v);
    for (const of of [ofQueries, ofKeys])
      await expectSameFunction(of(nystrom(4, { iterations: 12 })), of(dense), inputs);
  });

  it('gives every row the attention of the mean query with one landmark', async () => {
    const [q, k, v] = [1, 2, 3].map((seed) => random(7, seed));
    expectClose(await read(nystrom(1)(q, k, v)), await read(dense(repeated(tf.mean(q, 2, true), 7), k, v)));
  });

  it('steps towards the inverse as Eq. 14 should', async () => {
    const a = tf.tensor([0.75, 0.25, 0.25, 0.75], [1, 2, 2]);
    const corners = await Promise.all([1, 2, 3, 6].map(async (steps) => (await read(pseudoinverse(a, steps)))[0]));
    expectClose(corners, [1.104492, 1.447482, 1.499889, 1.5], 2e-6);
  });

  it('gives the worked example, whose weights sum to 1 but can be negative', async () => {
    const outputs = (values) => read(nystrom(2)(column([-2, 0, 1, 2]), column([-1, 0, 2, 1]), column(values)));
    expectClose(await outputs([1, 2, 3, 4]), [1.373539, 2.273088, 2.983744, 3.172637]);
    expectClose(await outputs([1, 1, 1, 1]), [1, 1, 1, 1]);
    expect((await outputs([0, 0, 1, 0]))[0]).toBeCloseTo(-0.058637, 5);
  });

  it('takes over a dense model unchanged up to its number of landmarks, and approximates beyond', async () => {
    const { items } = syntheticInteractions({ users: 8, items: 30 });
    const model = new BERT4Rec({ items, dim: 8, layers: 1, maxLength: 16 });
    const swapped = model.withAttention({ type: 'nystrom', landmarks: 6 });
    // The mask after the history is one more token.
    const scores = async (of, length) => (await of.recommend(items.ids.slice(0, length))).map(({ score }) => score);
    expectClose(await scores(swapped, 5), await scores(model, 5));
    expect(await scores(swapped, 15)).not.toEqual(await scores(model, 15));
  });

  it('refuses to be causal, with the reason, and refuses an even filter', () => {
    const reason = /nystrom attention cannot be causal: its landmarks.*later tokens/;
    expect(() => createAttention({ type: 'nystrom', dim: 8, causal: true })).toThrow(reason);
    expect(() => new SASRec({ items: syntheticInteractions({ users: 4 }).items, attention: 'nystrom' })).toThrow(
      reason,
    );
    expect(() => new NystromAttention({ dim: 8, convolution: 4 })).toThrow(
      /"convolution" must be an odd number.*got 4/,
    );
  });
});
