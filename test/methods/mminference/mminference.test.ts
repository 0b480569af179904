import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { createAttention, MMInferenceAttention } from '../../../src';
import { valueAndGradients } from '../../../src/kernels/autodiff';
import { bestLines, lineScores } from '../../../src/layers/attention/mminference/estimate';
import { describeBackends, describeNative } from '../../support/backends';
import { describeLaws, reloaded } from '../../support/laws';
import { expectClose, randomTensor, read } from '../../support/reference';
import { dense, randomHeads, range } from '../support/sparse-prefill';
import { attendWith, masksOf, run, underMasks } from './support';

const small = { blockSize: 4, lastQueries: 5, chunkSize: 12 };
const patterns = {
  aShape: { pattern: 'a-shape', sinks: 2, window: 3 },
  verticalSlash: { pattern: 'vertical-slash', sinks: 1, window: 2, columns: 3, diagonals: 1 },
  grid: { pattern: 'grid', sinks: 1, window: 2, minStride: 3, maxStride: 7 },
  slashes: { pattern: 'grid', lines: ['slashes'], window: 1, minStride: 2, maxStride: 5 },
  frames: { pattern: 'grid', lines: ['rows', 'columns'], window: 3, stride: 5 },
  fixed: { pattern: 'fixed', stride: 6 },
  strided: { pattern: 'strided', stride: 5 },
};
const { aShape, verticalSlash, grid, slashes, frames } = patterns;
const byQueries = { boundary: 'q', patterns: [[verticalSlash], [grid], [aShape]] };
const byPairs = {
  boundary: '2d',
  patterns: [
    [aShape, verticalSlash, slashes],
    [frames, grid, aShape],
    [grid, slashes, verticalSlash],
  ],
};

const idsOf = (text) => [...text].map(Number);
const interleaved = idsOf('11111001111111022211111011110000011111110');
const plain = (length) => [range(length).fill(0)];

/** Compares outputs and density with the plain twin, on a batch whose second sequence is shorter and lacks modality 2. */
async function expectMasked(options, causal) {
  const modalities = [interleaved, idsOf('00011111111101111111001')];
  const heads = {
    q: randomTensor([2, 4, interleaved.length, 4], 1, 1.5),
    k: randomTensor([2, 2, interleaved.length, 4], 2, 1.5),
    v: randomTensor([2, 2, interleaved.length, 4], 3),
  };
  const [q, k, v] = await Promise.all(Object.values(heads).map((x) => x.array()));
  const masks = modalities.map((ids, i) => masksOf(options, q[i], k[i], ids, causal));
  const { out, density } = await run(options, heads, modalities, causal);
  expectClose(out, masks.map((own, i) => underMasks(own, q[i], k[i], v[i])).flat(3), 1e-4);
  const all = modalities.reduce((total, { length: n }) => total + 4 * (causal ? (n * (n + 1)) / 2 : n * n), 0);
  expect(density).toBeCloseTo(masks.flat(3).filter(Boolean).length / all, 6);
  expect(density).toBeLessThan(0.95);
}

describeNative('mminference', () => {
  const forms = [
    { causal: true, lookahead: true },
    { causal: true, lookahead: false },
    { causal: false, lookahead: false },
  ];
  for (const { causal, lookahead } of forms) {
    const form = JSON.stringify({ causal, lookahead });
    it.each(Object.entries(patterns))(`equals a masked softmax in the original order: %s, ${form}`, async (_, one) => {
      for (const boundary of ['none', '2d']) await expectMasked({ ...small, ...one, boundary, lookahead }, causal);
    });

    it(`gives each head and region its own pattern, ${form}`, async () => {
      const headPatterns = [byPairs, { boundary: 'k', patterns: [[grid]] }, byQueries, byPairs];
      await expectMasked({ ...small, headPatterns, lookahead }, causal);
    });
  }

  it.each(['none', 'q', '2d'])('lets the last rows of a tri-shape see everything, with the boundary %s', (boundary) =>
    expectMasked({ ...small, ...aShape, pattern: 'tri-shape', lastRows: 3, boundary, lookahead: true }, true),
  );

  it.each([
    ...['rows', 'columns', 'slashes'].map((line) => ({ pattern: 'grid', lines: [line], stride: 1, window: 1 })),
    { pattern: 'a-shape', sinks: 0, window: 41 },
    { sinks: 0, window: 1, columns: 41, diagonals: 0 },
    { preset: 'paper' },
  ])('is dense with %j, under every boundary', async (options) => {
    const heads = randomHeads(interleaved.length);
    const expected = await dense(heads);
    for (const boundary of ['none', 'k', 'q', '2d']) {
      const { out, density } = await run({ ...small, ...options, boundary }, heads, [interleaved]);
      expectClose(out, expected, 1e-4);
      expect(density).toBe(1);
    }
  });

  it('has boundary types that agree on one modality, and differ on several', async () => {
    const heads = randomHeads(interleaved.length);
    const outputs = (ids) =>
      Promise.all(
        ['none', 'k', 'q', '2d'].map(async (boundary) =>
          String((await run({ ...small, ...grid, boundary }, heads, [ids])).out),
        ),
      );
    expect(new Set(await outputs(interleaved.map(() => 1))).size).toBe(1);
    expect(new Set(await outputs(interleaved)).size).toBe(3);
  });

  it('counts each pair of a grid once', async () => {
    const pairs = async (lines) =>
      36 * (await run({ pattern: 'grid', stride: 4, phase: 1, window: 1, lines }, randomHeads(8), plain(8))).density;
    // Columns have 10 pairs and rows 8, and the window adds the six of the diagonal that each lacks.
    expect(await pairs(['columns'])).toBeCloseTo(10 + 6);
    expect(await pairs(['rows'])).toBeCloseTo(8 + 6);
    expect(await pairs(['slashes'])).toBeCloseTo(12);
    expect(await pairs(['rows', 'columns', 'slashes'])).toBeCloseTo(24);
  });

  it('prefers the true stride to its divisors, and the smaller of two that tie', async () => {
    const mass = tf.tensor2d([range(12).map((j) => (j % 4 === 1 ? 0.82 / 3 : 0.02))]);
    const best = await Promise.all([2, 3, 4, 6].map((stride) => read(tf.max(lineScores(mass, [stride])))));
    expectClose(
      best.flatMap((x) => [...x]),
      [0.38, 0, 0.57, 0.127],
      1e-3,
    );
    expect([...(await read(tf.concat(bestLines(mass, [2, 3, 4, 6]))))]).toEqual([4, 1]);
    expect([...(await read(tf.concat(bestLines(tf.fill([1, 8], 0.125), [2, 4]))))]).toEqual([2, 0]);
  });

  it.each([verticalSlash, grid])('lets the last token change early rows only with lookahead: $pattern', async (one) => {
    const heads = randomHeads(41);
    const edited = { ...heads, q: tf.concat([tf.slice(heads.q, 0, [1, 4, 40]), randomTensor([1, 4, 1, 4], 9, 3)], 2) };
    const change = async (lookahead) => {
      const options = { ...small, ...one, lastQueries: 1, lookahead };
      const [a, b] = [heads, edited].map((given) => attendWith(options, given, plain(41)));
      return (await read(tf.max(tf.abs(tf.slice(tf.sub(a, b), 0, [1, 4, 40])))))[0];
    };
    expect(await change(true)).toBeGreaterThan(0.1);
    expect(await change(false)).toBe(0);
  });

  it('takes modalities as a layer, and saves its patterns with it', async () => {
    const layer = new MMInferenceAttention({
      dim: 8,
      heads: 2,
      causal: true,
      ...small,
      headPatterns: [byPairs, byQueries],
    });
    const input = tf.input({ shape: [null, 8] });
    const again = (await reloaded(tf.model({ inputs: input, outputs: layer.apply(input) }))).layers[1];
    const [x, modalities] = [randomTensor([1, 41, 8], 1), [interleaved]];
    const expected = await read(layer.apply(x, { modalities }));
    expectClose(await read(again.apply(x, { modalities })), expected);
    expect(await read(layer.apply(x))).not.toEqual(expected);
    expect(() => layer.apply(x, { modalities: [[0]] })).toThrow('1 arrays of 41 whole numbers');
    expect(() => layer.apply(x, { modalities, mask: tf.ones([1, 41], 'bool') })).toThrow('not both');
    expect(() => layer.apply(x, { modalities: [interleaved.with(0, 3)] })).toThrow('has modality 3');
  });

  it.each([
    [{ pattern: 'a-shape', stride: 4 }, 'the a-shape pattern has no "stride"'],
    [{ pattern: 'grid', phase: 1 }, '"phase" (1) needs a "stride" above it'],
    [{ pattern: 'grid', stride: 4, maxStride: 8 }, 'nothing to search'],
    [{ pattern: 'grid', maxStride: 2 }, 'minStride (4) must not be above maxStride (2)'],
    [{ pattern: 'grid', lines: [] }, 'one or more'],
    [{ pattern: 'tri-shape' }, 'needs lookahead'],
    [{ headPatterns: [byQueries] }, 'lists 1 heads, but the layer has 2'],
    [{ headPatterns: [byQueries, byQueries], window: 3 }, 'leave "window" out'],
    [{ headPatterns: [byQueries, { ...byQueries, boundary: '2d' }] }, 'a table of 3 by 3'],
  ])('refuses %j', (options, message) => {
    const make = () => createAttention({ type: 'mminference', dim: 8, heads: 2, causal: true, ...options });
    expect(() => make().apply(tf.zeros([1, 2, 8]))).toThrow(message);
  });
});

describeBackends('mminference', () => {
  it('has the values and gradients of a masked softmax', async () => {
    const modalities = idsOf('1110011111101110');
    const table = [
      [aShape, verticalSlash],
      [verticalSlash, { ...grid, maxStride: 4 }],
    ];
    const options = { ...small, lookahead: true, headPatterns: [{ boundary: '2d', patterns: table }] };
    const [q, k, v, weights] = [1, 2, 3, 4].map((seed) => randomTensor([1, 1, 16, 4], seed));
    const [mask] = masksOf(options, (await q.array())[0], (await k.array())[0], modalities, true);
    const masked = () => {
      const [queries, keys, values] = [q, k, v].map((x) => tf.reshape(x, [16, 4]));
      const scores = tf.add(tf.mul(tf.matMul(queries, keys, false, true), 0.5), tf.mul(tf.sub(mask, 1), 1e4));
      return tf.reshape(tf.matMul(tf.softmax(scores), values), q.shape);
    };
    const [actual, expected] = [() => attendWith(options, { q, k, v }, [modalities]), masked].map((compute) => {
      const { value, gradients } = valueAndGradients(() => tf.sum(tf.mul(compute(), weights)), [q, k, v]);
      return [value, ...gradients];
    });
    for (const [i, x] of actual.entries()) expectClose(await read(x), await read(expected[i]), 1e-4);
  });
});

const lawful = [verticalSlash, { ...grid, maxStride: 4 }].map((one) => ({ boundary: 'q', patterns: [[one]] }));
describeLaws({ type: 'mminference', blockSize: 8, lastQueries: 4, chunkSize: 14, headPatterns: lawful });
