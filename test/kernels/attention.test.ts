import * as tf from '@tensorflow/tfjs';
import { describe, expect, it } from 'vitest';
import { attention } from '../../src';
import { Random } from '../../src/data/random';
import { attend, attentionColumns } from '../../src/ops/attention';
import { complete, positions, reference, settingsOf, shapesOf } from '../support/attention';
import { describeBackends } from '../support/backends';
import { expectClose, expectMatchesReference, randomTensor, read } from '../support/reference';

function check(name, given) {
  const c = complete(given);
  return expectMatchesReference(name, {
    shapes: shapesOf(c),
    run: (inputs) => Object.values(attend({ ...inputs, ...positions(c) }, settingsOf(c))),
    reference: (inputs) => Object.values(reference(c, inputs)).slice(0, 2),
    tolerance: 4e-5,
  });
}

const leftPadded = (b, i) => Math.max(-1, i - 23 * b);
const cases = {
  'one token': { queries: 1, dim: 1, causal: true },
  'one short of a tile': { queries: 63, dim: 7, causal: true },
  'one past a tile': { queries: 65, dim: 17, heads: 2 },
  'several key blocks in one head': { queries: 197, dim: 5, causal: true, bias: true },
  'wide heads and unequal widths': { queries: 9, dim: 67, valueDim: 81 },
  'grouped heads': { batch: 2, heads: 6, keyHeads: 2, queries: 23, causal: true, bias: true },
  'queries after a prefix': { heads: 2, keyHeads: 1, queries: 3, keys: 101, causal: true },
  'one step over several chunks': { heads: 3, keyHeads: 1, queries: 1, keys: 385, dim: 9, valueDim: 5, causal: true },
  'a few steps in a window, one of them padding': {
    ...{ batch: 2, heads: 2, queries: 3, keys: 300, causal: true, window: 140 },
    queryAt: (b, i) => (b === 1 && i === 2 ? -1 : 200 + 45 * i),
  },
  'more queries than keys': { queries: 70, keys: 3, scale: 0.3 },
  'a causal window': { queries: 150, causal: true, window: 17 },
  'a two-sided window': { queries: 150, window: 5 },
  dropout: { batch: 2, heads: 2, keyHeads: 1, queries: 70, causal: true, dropout: 0.3 },
  'left padding, and a sequence of nothing else': {
    batch: 4,
    queries: 66,
    causal: true,
    queryAt: leftPadded,
    keyAt: (b, _, j) => leftPadded(b, j),
  },
  'shuffled slots with holes, per head': {
    ...{ batch: 2, heads: 4, keyHeads: 2, queries: 4, keys: 110, causal: true, perHead: true },
    queryAt: (_, i) => 30 * i,
    keyAt: (b, h, j) => ((j + h) % 7 === 0 ? -1 : 1 + ((37 * j + b + h) % 110)),
  },
};

describeBackends(
  'FusedAttention',
  () => {
    it.each(Object.keys(cases))('matches the reference with %s', (name) => check(name, cases[name]));

    it.each([1, 2, 3, 4, 5, 6])('matches the reference in random case %i', (seed) => {
      const random = new Random(seed);
      const size = (most) => 1 + random.below(most);
      const [keyHeads, queries] = [size(2), size(80)];
      const sizes = {
        batch: size(2),
        keyHeads,
        heads: keyHeads * size(2),
        queries,
        keys: queries + random.below(40),
        dim: size(9),
        valueDim: size(20),
      };
      return check(`random ${seed}`, {
        ...sizes,
        causal: seed % 2 === 0,
        bias: seed % 3 === 0,
        window: seed > 4 ? size(30) : undefined,
      });
    });

    it('reports the attention that each key receives', async () => {
      const c = complete({
        ...cases['shuffled slots with holes, per head'],
        queries: 40,
        queryAt: (_, i) => 3 * i - 1,
      });
      const [q, k, v] = Object.values(shapesOf(c))
        .slice(0, 3)
        .map((shape, i) => randomTensor(shape, i));
      const inputs = { q, k, v, ...positions(c) };
      const columns = attentionColumns(inputs, attend(inputs, settingsOf(c)).lse, settingsOf(c));
      const expected = reference(c, { q: await q.data(), k: await k.data(), v: await v.data() });
      expectClose(await read(columns.sums), expected.sums);
      expectClose(await read(columns.peaks), expected.peaks);
    });

    it('stays finite when scores are huge', async () => {
      const x = randomTensor([1, 1, 70, 4], 1, 300);
      const gradient = tf.grad((q) => attention(q, x, x, { causal: true }))(x);
      expect((await read(gradient)).every(Number.isFinite)).toBe(true);
    });

    it('gives a masked sequence the outputs it has alone, and zeros at its padding', async () => {
      const x = randomTensor([1, 2, 6, 4], 1);
      const mask = tf.tensor2d([[false, true, true, true, true, false]]);
      const real = tf.slice(x, [0, 0, 1], [-1, -1, 4]);
      for (const causal of [true, false]) {
        const alone = tf.pad(attention(real, real, real, { causal }), [
          [0, 0],
          [0, 0],
          [1, 1],
          [0, 0],
        ]);
        expectClose(await read(attention(x, x, x, { causal, mask })), await read(alone));
      }
    });
  },
  { everyInstructionSet: true },
);

describe('attention', () => {
  const x = () => tf.zeros([1, 3, 4, 8]);
  it.each([
    [() => attention(tf.zeros([4, 8]), x(), x()), /q must have the shape \[batch, heads, queries, headDim\]/],
    [() => attention(x(), tf.zeros([1, 3, 4, 7]), x()), /headDim=8\], but it has \[1, 3, 4, 7\]/],
    [() => attention(x(), tf.zeros([1, 2, 4, 8]), tf.zeros([1, 2, 4, 8])), /3 query heads must be a multiple of the 2/],
    [() => attention(x(), x(), x(), { mask: tf.ones([1, 4]) }), /mask must be bool/],
    [() => attention(x(), x(), x(), { casual: true }), /unknown option "casual"/],
    [() => attention(x(), x(), x(), { dropout: 1 }), /"dropout" must be a number from 0 up to/],
    [() => attention(tf.zeros([1, 3, 5, 8]), x(), x(), { causal: true }), /no more queries than keys/],
    [() => attention(tf.zeros([1, 3, 0, 8]), x(), x()), /"queries" is empty/],
  ])('refuses bad input %#', (call, message) => expect(call).toThrow(message));
});
