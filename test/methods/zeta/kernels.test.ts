import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { mix32, Random } from '../../../src/data/random';
import { cauchyAttention, runningMean } from '../../../src/ops/zeta/cauchy';
import { nearestKeys, sortKeys, zOrderCodes } from '../../../src/ops/zeta/z-order';
import { describeBackends, describeNative } from '../../support/backends';
import { dropoutFactor } from '../../support/dropout';
import { expectClose, expectMatchesReference, randomTensor, randomValues, read } from '../../support/reference';

const ints = (values, shape = [1, 1, values.length]) => tf.tensor(Int32Array.from(values), shape, 'int32');
const range = (size) => Array.from({ length: size }, (_, i) => i);
const sum = (values) => values.reduce((a, b) => a + b, 0);
const list = async (tensor) => [...(await read(tensor))];

/** The codes of points given by their cells. */
function codesOf(cells, bits) {
  const points = cells.map((point) => point.map((cell) => Math.atanh((2 * cell + 1) / 2 ** bits - 1)));
  return list(zOrderCodes(tf.tensor([[points]]), cells[0].length, bits));
}

/** Sorts each prefix afresh. Codes are few, so there are many ties. */
async function expectWindows({ lengths, heads, keyHeads, keys, queries = keys, first = 0, drift = 0, ...rule }) {
  const { neighbours, chunkSize, causal } = rule;
  const [batch, random] = [lengths.length, new Random(keys)];
  const draw = (rows, size) => range(rows * size).map((i) => 2 ** 29 + random.below(keys) + drift * (i % size));
  const [keyCodes, queryCodes] = [draw(batch * keyHeads, keys), draw(batch * heads, queries)];
  const lists = new Map();
  const expected = queryCodes.flatMap((code, i) => {
    const [position, head] = [first + (i % queries), Math.floor(i / queries)];
    const [length, group] = [lengths[Math.floor(head / heads)], Math.floor(head / (heads / keyHeads))];
    const count = position >= length ? 0 : causal ? position - (position % chunkSize) : length;
    const codeOf = (j) => keyCodes[group * keys + j];
    const name = `${group} ${count}`;
    const sorted = lists.get(name) ?? range(count).sort((a, b) => codeOf(a) - codeOf(b) || a - b);
    lists.set(name, sorted);
    const place = sorted.findLastIndex((j) => codeOf(j) < code) + 1;
    const start = Math.max(0, Math.min(place - Math.floor(neighbours / 2), count - neighbours));
    return range(neighbours).map((j) => sorted[start + j] ?? -1);
  });
  const sorted = sortKeys(ints(keyCodes, [batch, keyHeads, keys]));
  const codes = ints(queryCodes, [batch, heads, queries]);
  expect(await list(nearestKeys(sorted, codes, ints(lengths, [batch]), { ...rule, first }))).toEqual(expected);
}

const weightOf = {
  cauchy: (squared, _, gammaSquared) => 1 / (squared + gammaSquared),
  'negative-euclidean': (squared) => Math.exp(-squared),
  'inverse-euclidean': (squared) => 1 / (Math.sqrt(squared) + 1e-3),
  dot: (_, product) => Math.exp(product),
};

function expectAttention(given) {
  const defaults = { lengths: [19, 11], heads: 2, keyHeads: 1, keys: 19, dim: 3, valueDim: 5, neighbours: 5 };
  const rule = { first: 0, chunkSize: 4, causal: true, score: 'cauchy', rate: 0, seed: 5, mean: true };
  const { lengths, heads, keyHeads, keys, dim, valueDim, neighbours, mean, ...attrs } = {
    ...defaults,
    ...rule,
    ...given,
  };
  const { first, chunkSize, causal, score, rate, seed } = attrs;
  const [batch, queries, random] = [lengths.length, keys - first, new Random(1)];
  const means = causal ? queries : 1;
  const indices = range(batch * heads * queries * neighbours).map(() => random.below(keys + 1) - 1);
  const row = (values, i, size) => [...values.subarray(i * size, (i + 1) * size)];

  const reference = ({ q, k, v, meanK, meanV, gammaSquared }) =>
    range(batch * heads * queries).flatMap((i) => {
      const [position, head] = [first + (i % queries), Math.floor(i / queries)];
      const [length, group] = [lengths[Math.floor(head / heads)], Math.floor(head / (heads / keyHeads))];
      if (position >= length) return new Array(valueDim).fill(0);
      const from = position - (position % chunkSize);
      const own = range(chunkSize)
        .map((j) => from + j)
        .filter((j) => j < (causal ? position + 1 : length));
      const found = indices.slice(i * neighbours, (i + 1) * neighbours).map((j) => (own.includes(j) ? -1 : j));
      const token = (points, values, at) => ({ key: row(points, at, dim), value: row(values, at, valueDim) });
      const slots = [
        mean && token(meanK, meanV, group * means + (i % means)),
        ...[...found, ...own].map((j) => j >= 0 && token(k, v, group * keys + j)),
      ];
      const query = row(q, i, dim);
      const weights = slots.map((slot) => {
        if (!slot) return 0;
        const [squared, product] = [(x, c) => (x - query[c]) ** 2, (x, c) => x * query[c]].map((f) => slot.key.map(f));
        return weightOf[score](sum(squared), sum(product), gammaSquared[0]);
      });
      const total = sum(weights) || 1;
      const kept = weights.map((weight, j) => (weight / total) * dropoutFactor({ rate, seed: mix32(seed) }, i, j));
      return range(valueDim).map((c) => sum(slots.map((slot, j) => (slot ? kept[j] * slot.value[c] : 0))));
    });

  return expectMatchesReference(`cauchy ${JSON.stringify(given)}`, {
    shapes: {
      q: [batch, heads, queries, dim],
      k: [batch, keyHeads, keys, dim],
      v: [batch, keyHeads, keys, valueDim],
      meanK: mean && [batch, keyHeads, means, dim],
      meanV: mean && [batch, keyHeads, means, valueDim],
      gammaSquared: [1],
    },
    values: { gammaSquared: [0.3] },
    run(inputs) {
      const found = neighbours ? ints(indices, [batch, heads, queries, neighbours]) : undefined;
      return [cauchyAttention({ ...inputs, indices: found, lengths: ints(lengths, [batch]) }, attrs)];
    },
    reference: (inputs) => [reference(inputs)],
  });
}

describeBackends(
  'ZETA kernels',
  () => {
    it('interleaves bits, highest bit and first channel first', async () => {
      // biome-ignore format: one point a pair
      expect(await codesOf([[5, 3], [3, 3], [4, 3]], 3)).toEqual([39, 15, 37]);
      expect(await codesOf([[1, 2, 3]], 2)).toEqual([29]);
    });

    it('keeps all 30 bits of a code, caps huge values, and codes only the channels asked for', async () => {
      expect(await codesOf([[1023, 1023, 1022]], 10)).toEqual([2 ** 30 - 2]);
      const points = tf.tensor([1e30, 1e30, 1e30, -5, -1e30, -1e30, -1e30, 5], [1, 1, 2, 4]);
      expect(await list(zOrderCodes(points, 3))).toEqual([2 ** 30 - 1, 0]);
    });

    it('takes the window around a query', async () => {
      const codes = [29, 1, 39, 9, 4, 15];
      const rule = { first: 0, chunkSize: 1, causal: false, neighbours: 4 };
      const found = await list(nearestKeys(sortKeys(ints(codes)), ints([10]), ints([6], [1]), rule));
      expect(found.map((j) => codes[j])).toEqual([4, 9, 15, 29]);
    });

    it('merges a chunk into a sorted list, earlier keys first among ties', async () => {
      const { codes, order } = sortKeys(ints([5, 0, 7]), sortKeys(ints([7, 5, 9])));
      expect(await list(codes)).toEqual([0, 5, 5, 7, 7, 9]);
      expect(await list(order)).toEqual([4, 1, 3, 0, 5, 2]);
    });

    it.each([
      { lengths: [70, 33, 0], keys: 70, neighbours: 6, chunkSize: 4, causal: true },
      { lengths: [32, 3], keys: 32, neighbours: 5, chunkSize: 4, causal: false },
      { lengths: [19], keys: 16, first: 16, queries: 3, neighbours: 7, chunkSize: 8, causal: true },
      { lengths: [19], keys: 18, first: 7, queries: 12, neighbours: 1, chunkSize: 3, causal: true },
      { lengths: [1], keys: 1, neighbours: 3, chunkSize: 1, causal: false },
    ])('finds the windows of each prefix for %j', (rule) => expectWindows({ heads: 4, keyHeads: 2, ...rule }));

    it('gives the Cauchy weights and derivatives of a worked example', async () => {
      const line = (values) => tf.tensor(values, [1, 1, values.length, 1]);
      const keys = { k: line([0, 1, 2]), v: line([1, 2, 4]), indices: ints([0, 1, 2], [1, 1, 1, 3]) };
      const attrs = { first: 0, chunkSize: 0, causal: false, score: 'cauchy', rate: 0, seed: 0 };
      const out = (q, gammaSquared) => cauchyAttention({ ...keys, q, gammaSquared, lengths: ints([3], [1]) }, attrs);
      const at = [line([0]), tf.tensor1d([0.5])];
      const results = await Promise.all([out(...at), ...tf.grads(out)(at)].map(list));
      expectClose(results.flat(), [1.461538, 0.33925, 0.512821], 2e-6);
    });

    it.each([
      { rate: 0.3 },
      { causal: false, heads: 4, keyHeads: 2, dim: 7 },
      { lengths: [19], first: 13, chunkSize: 0, valueDim: 100, neighbours: 17 },
      { score: 'negative-euclidean', mean: false, chunkSize: 0, neighbours: 1 },
      { score: 'inverse-euclidean', dim: 2 },
      { score: 'dot', neighbours: 0, chunkSize: 19, mean: false },
    ])('attends as the equations do for %j', expectAttention);

    it('takes running means', () =>
      expectMatchesReference('running mean', {
        shapes: { x: [1, 2, 70, 19] },
        run: ({ x }) => [runningMean(x)],
        reference: ({ x }) => [
          x.map((_, at) => {
            const count = (Math.floor(at / 19) % 70) + 1;
            return sum(range(count).map((back) => x[at - 19 * back])) / count;
          }),
        ],
      }));
  },
  { everyInstructionSet: true },
);

describeNative('ZETA kernels on long inputs', () => {
  it.each([0, 50, -50])('finds the windows when codes drift by %i a token', (drift) => {
    const rule = { neighbours: 3, chunkSize: 500, causal: true, drift };
    return expectWindows({ lengths: [9000], heads: 1, keyHeads: 1, keys: 9000, queries: 1200, first: 300, ...rule });
  });

  it('shares the queries of one head among threads', () =>
    expectAttention({ lengths: [300], keys: 300, heads: 1, valueDim: 16, neighbours: 2, chunkSize: 50, dim: 4 }));

  it.each([
    [1, 0.91],
    [2, 0.48],
    [3, 0.36],
    [8, 0.18],
  ])('with %i channels finds about %f of the 32 nearest of 1,024 Gaussian keys', async (dim, recall) => {
    const [keys, queries] = [randomValues(1024 * dim, 1), randomValues(128 * dim, 2)];
    const [k, q] = [keys, queries].map((x) => zOrderCodes(tf.tensor(x, [1, 1, x.length / dim, dim]), dim));
    const rule = { first: 0, chunkSize: 1, causal: false, neighbours: 32 };
    const found = await list(nearestKeys(sortKeys(k), q, ints([1024], [1]), rule));
    const hits = range(128).map((i) => {
      const squared = range(1024).map((j) =>
        sum(range(dim).map((c) => (keys[j * dim + c] - queries[i * dim + c]) ** 2)),
      );
      const reach = Float64Array.from(squared).sort()[31];
      return found.slice(32 * i, 32 * (i + 1)).filter((j) => squared[j] <= reach).length;
    });
    expect(Math.abs(sum(hits) / found.length - recall)).toBeLessThan(0.04);
  });

  it('refuses an index outside the keys, and a list that repeats one', () => {
    const [x, lengths] = [randomTensor([1, 1, 2, 3], 1), ints([2], [1])];
    const rule = { first: 0, chunkSize: 1, causal: true };
    const inputs = { q: x, k: x, v: x, gammaSquared: tf.ones([1]), indices: ints([0, 2], [1, 1, 2, 1]), lengths };
    expect(() => cauchyAttention(inputs, { ...rule, score: 'cauchy', rate: 0, seed: 0 })).toThrow(/outside the range/);
    const repeating = { codes: ints([1, 2]), order: ints([1, 1]) };
    expect(() => nearestKeys(repeating, ints([1, 2]), lengths, { ...rule, neighbours: 1 })).toThrow(/each key once/);
  });
});
