import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { attention } from '../../../src';
import { Random } from '../../../src/data/random';
import { attendHistograms, encode, quantize } from '../../../src/ops/lisa';
import { describeBackends } from '../../support/backends';
import { expectClose, expectMatchesReference, randomTensor, randomValues, read } from '../../support/reference';

const range = (n) => Array.from({ length: n }, (_, i) => i);
const ints = (values, shape) => tf.tensor(values, shape, 'int32');

/** Hard shares are one-hot plus the softmax's change since the first call, which is what straight-through means. */
function quantizeReference({ rows, count, words, dim, soft }) {
  const first = new Map();
  return ({ x, books, selectors }) => {
    const [shares, vectors] = [new Float64Array(rows * count * words), new Float64Array(rows * dim)];
    for (let i = 0; i < rows; i++) {
      for (let b = 0; b < count; b++) {
        const residual = range(dim).map((d) => x[i * dim + d] - vectors[i * dim + d]);
        const logits = range(words).map((w) =>
          residual.reduce((sum, r, d) => sum + r * selectors[(b * words + w) * dim + d], 0),
        );
        const total = logits.reduce((sum, logit) => sum + Math.exp(logit), 0);
        const p = logits.map((logit) => Math.exp(logit) / total);
        if (!first.has(i * count + b)) first.set(i * count + b, { p, code: logits.indexOf(Math.max(...logits)) });
        const base = first.get(i * count + b);
        for (let w = 0; w < words; w++) {
          const share = soft ? p[w] : Number(w === base.code) + p[w] - base.p[w];
          shares[(i * count + b) * words + w] = share;
          for (let d = 0; d < dim; d++) vectors[i * dim + d] += share * books[(b * words + w) * dim + d];
        }
      }
    }
    return [shares, vectors];
  };
}

function attentionReference({ batch, length, count, words, dim, causal, decay }, ids, codes, initial) {
  return ({ shares, scores, values }) => {
    const out = new Float64Array(batch * length * dim);
    for (let s = 0; s < batch; s++) {
      const slots = range(length)
        .map((i) => s * length + i)
        .filter((slot) => ids[slot] >= 0);
      for (let b = 0; b < count; b++) {
        let counts = range(words).map((w) => initial?.[(s * count + b) * words + w] ?? 0);
        const add = (slot) => {
          counts = counts.map((n, w) => n * Math.exp(-decay) + shares[(ids[slot] * count + b) * words + w]);
        };
        if (!causal) slots.forEach(add);
        for (const slot of slots) {
          if (causal) add(slot);
          const row = (b * words + codes[ids[slot] * count + b]) * words;
          const terms = counts.map((n, w) => n * Math.exp(scores[row + w]));
          const total = terms.reduce((a, c) => a + c);
          for (let w = 0; w < words; w++)
            for (let d = 0; d < dim; d++) out[slot * dim + d] += (terms[w] / total) * values[(b * words + w) * dim + d];
        }
      }
    }
    return [out];
  };
}

/** One sequence of hard codes, with identity projections. */
function attendCodes(books, codes, attrs) {
  const [count, , dim] = books.shape;
  const length = codes.length / count;
  const scores = tf.mul(tf.matMul(books, books, false, true), dim ** -0.5);
  const inputs = { ids: ints(range(length), [1, length]), codes: ints(codes, [length, count]), scores, values: books };
  return attendHistograms(inputs, { soft: false, causal: true, decay: 0, ...attrs });
}

describeBackends(
  'LISA kernels',
  (backend) => {
    const quantizeCases = [
      { rows: 1, count: 1, words: 2, dim: 1 },
      { rows: 101, count: 3, words: 19, dim: 17 },
      ...(backend === 'native' ? [{ rows: 200, count: 2, words: 70, dim: 66 }] : []),
    ].flatMap((sizes) => [false, true].map((soft) => ({ ...sizes, soft })));

    it.each(quantizeCases)('quantises %j', (sizes) => {
      const { rows, count, words, dim, soft } = sizes;
      const book = (seed) => randomValues(count * words * dim, seed, dim ** -0.5);
      return expectMatchesReference(`lisa quantize ${JSON.stringify(sizes)}`, {
        shapes: { x: [rows, dim], books: [count, words, dim], selectors: [count, words, dim] },
        values: { books: book(1), selectors: book(2) },
        reference: quantizeReference(sizes),
        run(inputs) {
          const { shares, vectors } = quantize(inputs, soft);
          return [shares, vectors];
        },
      });
    });

    it('gives the same codes without shares, and the lowest of tied codes', async () => {
      const half = randomTensor([2, 9, 5], 1);
      const inputs = {
        x: randomTensor([50, 5], 2),
        books: tf.tile(half, [1, 2, 1]),
        selectors: tf.tile(half, [1, 2, 1]),
      };
      const codes = await read(encode(inputs, false).codes);
      expect(codes).toEqual(await read(quantize({ ...inputs, books: half, selectors: half }, false).codes));
      expect(new Set(codes).size).toBeGreaterThan(4);
    });

    const attentionCases = [
      { batch: 1, length: 1, count: 1, words: 2, dim: 1 },
      { batch: 3, length: 70, count: 2, words: 19, dim: 5 },
      ...(backend === 'native' ? [{ batch: 1, length: 530, count: 3, words: 48, dim: 18 }] : []),
    ].flatMap((sizes) => [
      { ...sizes, causal: true, decay: 0, soft: false },
      { ...sizes, causal: true, decay: 0.1, soft: false, resumed: true },
      { ...sizes, causal: true, decay: 0.1, soft: true },
      { ...sizes, causal: false, decay: 0, soft: false },
      { ...sizes, causal: false, decay: 0, soft: true },
    ]);

    it.each(attentionCases)('attends %j', (sizes) => {
      const { batch, length, count, words, dim, causal, decay, soft, resumed } = sizes;
      const [size, width, random] = [23, count * words, new Random(5)];
      // The first sequence has a gap, the second is padded on the left, and the third is empty.
      const isPad = (s, i) => [i === 3, i < 9, true][s];
      const ids = range(batch * length).map((i) =>
        isPad(Math.floor(i / length), i % length) ? -1 : random.below(size),
      );
      const codes = range(size * count).map(() => random.below(words));
      const shares = range(size * width).map((i) =>
        soft ? 0.01 + random.uniform() : Number(codes[Math.floor(i / words)] === i % words),
      );
      const initial = resumed ? range(batch * width).map(() => random.below(3)) : undefined;
      return expectMatchesReference(`lisa attention ${JSON.stringify(sizes)}`, {
        shapes: { shares: [size, width], scores: [count, words, words], values: [count, words, dim] },
        values: { shares },
        reference: attentionReference(sizes, ids, codes, initial),
        run(inputs) {
          const indices = { ids: ints(ids, [batch, length]), codes: ints(codes, [size, count]) };
          const before = initial && tf.tensor(initial, [batch, width]);
          return [attendHistograms({ ...inputs, ...indices, initial: before }, { soft, causal, decay }).out];
        },
      });
    });

    it('gives the outputs of a case worked by hand', async () => {
      const books = tf.tensor([1, 2], [1, 2, 1]);
      expectClose(await read(attendCodes(books, [0, 1, 0]).out), [1, 1.880797, 1.576117], 1e-6);
      expectClose(await read(attendCodes(books, [0, 1, 0], { decay: 0.1 }).out), [1, 1.890903, 1.574897], 1e-6);
    });

    it.each([
      { count: 1, causal: true },
      { count: 3, causal: true },
      { count: 3, causal: false },
    ])('is the sum of one dense attention for each book: %j', async ({ count, causal }) => {
      const [books, random] = [randomTensor([count, 5, 4], 1), new Random(2)];
      const codes = range(12 * count).map(() => random.below(5));
      const rows = range(count).flatMap((b) => range(12).map((i) => 5 * b + codes[i * count + b]));
      const x = tf.reshape(tf.gather(tf.reshape(books, [-1, 4]), rows), [1, count, 12, 4]);
      const expected = await read(tf.sum(attention(x, x, x, { causal }), 1));
      expectClose(await read(attendCodes(books, codes, { causal }).out), expected);
    });

    it('decays as a bias of -decay · distance on the logits does', async () => {
      const [books, codes] = [randomTensor([1, 5, 4], 1), [0, 3, 3, 1, 4, 0, 2]];
      const x = tf.gather(tf.reshape(books, [5, 4]), codes);
      const bias = range(7).map((i) => range(7).map((j) => (j > i ? -1e4 : -0.3 * (i - j))));
      const expected = tf.matMul(tf.softmax(tf.add(tf.mul(tf.matMul(x, x, false, true), 0.5), bias)), x);
      expectClose(await read(attendCodes(books, codes, { decay: 0.3 }).out), await read(expected));
    });

    it.each([false, true])('counts each real token once in each book, with soft %s', async (soft) => {
      const books = randomTensor([2, 5, 4], 1);
      const coded = encode({ x: randomTensor([4, 4], 2), books, selectors: books }, soft);
      const ids = ints([-1, 0, 1, 2, 3, -1, 3, -1], [2, 4]);
      const inputs = { ...coded, ids, scores: tf.zeros([2, 5, 5]), values: books };
      const { last } = attendHistograms(inputs, { soft, causal: true, decay: 0 });
      expectClose(await read(tf.sum(tf.reshape(last, [4, 5]), 1)), [3, 3, 2, 2]);
    });

    it('stays finite over 4096 tokens with decay', async () => {
      const codes = range(4096).map((i) => (i === 0 ? 0 : 1));
      const out = await read(attendCodes(tf.tensor([3, 2], [1, 2, 1]), codes, { decay: 0.1 }).out);
      expect(out.every(Number.isFinite)).toBe(true);
      expect(out[4095]).toBeCloseTo(2, 5);
    });

    it('ignores an absent codeword that outscores the rest by far, and keeps its gradient finite', async () => {
      const rest = {
        ids: ints([0, 1], [1, 2]),
        codes: ints([0, 1], [2, 1]),
        scores: tf.tensor([0, 0, 500, 0, Math.log(3), 500, 0, 0, 0], [1, 3, 3]),
        values: tf.tensor([4, 8, 100], [1, 3, 1]),
      };
      const run = (shares) => attendHistograms({ ...rest, shares }, { soft: false, causal: true, decay: 0 }).out;
      const shares = tf.tensor([1, 0, 0, 0, 1, 0], [2, 3]);
      expectClose(await read(run(shares)), [4, 7]);
      const gradient = await read(tf.grad(run)(shares));
      expect(gradient.every(Number.isFinite)).toBe(true);
      expect(gradient[2]).toBeGreaterThan(0);
    });

    it.runIf(backend === 'native')('refuses a code outside its book', () => {
      for (const code of [2, -1]) expect(() => attendCodes(tf.ones([1, 2, 1]), [0, code])).toThrow(/code/);
    });
  },
  { everyInstructionSet: true },
);
