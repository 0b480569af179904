import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { treeShape } from '../../../src/kernels/definitions/treeformer';
import { attention, positionsOfMask } from '../../../src/ops/attention';
import { attendInLeaves, imbalance, mixNodeMeans, route } from '../../../src/ops/treeformer';
import { describeBackends } from '../../support/backends';
import { expectClose, expectMatchesReference, randomTensor, randomValues, read } from '../../support/reference';
import { treeformerReference } from './reference';

function treeformer(
  { q, k, v, weight, bias, alpha = undefined },
  { branching, causal = false, real = undefined, learning = false, sample = {} },
) {
  const positions = positionsOfMask(real ? tf.tensor2d(real) : tf.ones([q.shape[0], q.shape[2]], 'bool'));
  const keyPositions = tf.expandDims(positions, 1);
  const [queries, keys] = [q, k].map((x) => route(x, keyPositions, { branching, weight, bias }, learning));
  return alpha
    ? mixNodeMeans({ v, alpha }, { queries, keys }, { branching, causal }).out
    : attendInLeaves({ q, k, v, queryPositions: positions, keyPositions }, { queries, keys }, { causal, ...sample });
}

const cases = [
  { branching: [2], lengths: [1], heads: 1, keyHeads: 1, dim: 3, causal: true },
  { branching: [2, 2, 2], lengths: [13, 9], heads: 4, keyHeads: 2, dim: 5, causal: true },
  { branching: [3, 2, 4], lengths: [11, 7], heads: 2, keyHeads: 2, dim: 17, causal: false },
  { branching: [2, 2], lengths: [99], heads: 1, keyHeads: 1, dim: 3, causal: false },
  { branching: [3], lengths: [131], heads: 1, keyHeads: 1, dim: 2, causal: true },
];

const column = (values) => tf.tensor(values, [1, 1, values.length, 1]);

describeBackends(
  'Treeformer kernels',
  () => {
    it('learns from a sample of the queries a gradient whose mean is that of them all', async () => {
      const [q, k, v, upstream] = [1, 2, 3, 4].map((seed) => randomTensor([2, 2, 23, 3], seed));
      const [weight, bias] = [randomTensor([2, 3, 3], 5), tf.zeros([2, 3])];
      const real = [23, 16].map((size) => Array.from({ length: 23 }, (_, i) => i < size));
      const gradient = (sample) => {
        const setting = { branching: [2, 2], causal: true, learning: true, real, sample };
        return tf.grad((weight) => tf.mul(treeformer({ q, k, v, weight, bias }, setting), upstream))(weight);
      };
      const [whole, parts] = [await read(gradient({})), [0, 1, 2].map((seed) => gradient({ stride: 3, seed }))];
      expectClose(await read(tf.div(tf.addN(parts), 3)), whole);
      const first = await read(parts[0]);
      expect(Math.max(...whole.map((x, i) => Math.abs(x - first[i])))).toBeGreaterThan(0.01);
    });

    for (const variant of ['fine', 'coarse']) {
      it.each(cases)(`${variant} matches the equations and the surrogate's gradients: %j`, async (given) => {
        const { branching, lengths, heads, keyHeads, dim } = given;
        const [batch, length, { splits }] = [lengths.length, lengths[0], treeShape(branching)];
        const setting = { ...given, real: lengths.map((size) => Array.from({ length }, (_, i) => i >= length - size)) };
        const shapes = {
          q: [batch, heads, length, dim],
          k: [batch, keyHeads, length, dim],
          v: [batch, keyHeads, length, dim],
          weight: [keyHeads, splits, dim],
          bias: [keyHeads, splits],
          ...(variant === 'coarse' && { alpha: [heads, branching.length + 1] }),
        };
        const values = Object.fromEntries(
          Object.entries(shapes).map(([name, shape], i) => [
            name,
            randomValues(tf.util.sizeFromShape(shape), i, { weight: dim ** -0.5, bias: 0.3 }[name]),
          ]),
        );
        await expectMatchesReference(`${variant} ${JSON.stringify(given)}`, {
          shapes,
          values,
          run: (inputs) => [treeformer(inputs, { ...setting, learning: true })],
          reference: (inputs) => [treeformerReference(inputs, values, setting)],
        });
      });
    }

    it('gives the outputs worked by hand for one split', async () => {
      const inputs = {
        q: column([1, -1, 1, -1]),
        k: column([-2, -1, 1, 3]),
        v: column([1, 2, 3, 4]),
        weight: tf.ones([1, 1, 1]),
        bias: tf.zeros([1, 1]),
      };
      const run = (more) => read(treeformer({ ...inputs, ...more }, { branching: [2] }));
      expectClose(await run({}), [3.880797, 1.268941, 3.880797, 1.268941]);
      expectClose(await run({ alpha: tf.tensor2d([[0.5, 0.5]]) }), [3, 2, 3, 2]);
    });

    it('is dense attention, or the mean, when every token goes right', async () => {
      const [q, k, v] = [1, 2, 3].map((seed) => randomTensor([1, 1, 9, 4], seed));
      const inputs = { q, k, v, weight: tf.zeros([1, 3, 4]), bias: tf.ones([1, 3]) };
      expectClose(await read(treeformer(inputs, { branching: [2, 2] })), await read(attention(q, k, v)));
      expectClose(
        await read(treeformer({ ...inputs, alpha: tf.tensor2d([[1, 2, -0.5]]) }, { branching: [2, 2] })),
        await read(tf.tile(tf.mul(tf.mean(v, 2, true), 2.5), [1, 1, 9, 1])),
      );
    });

    it('goes right at 0, and gives a gradient to a split off the path only within its margin', async () => {
      const descend = (bias) =>
        route(
          column([1]),
          tf.zeros([1, 1, 1], 'int32'),
          { branching: [2, 2], weight: tf.zeros([1, 3, 1]), bias },
          true,
        );
      expect([...(await read(descend(tf.tensor2d([[0, -0.5, 0]])).leaves))]).toEqual([3]);
      const slopes = (values) =>
        read(tf.grad((bias) => tf.sum(tf.mul(descend(bias).member, [1, 0, 0, 0])))(tf.tensor2d([values])));
      const p = [0.104994, 0.014209, 0.104994, 0.775803];
      const expected = [p[2] + p[3], p[1], p[3]].map(
        (right, i) => -p[0] * (right - [p[0] + p[1] - 1, p[0] - 1, p[2]][i]),
      );
      expectClose(await slopes([0.5, -0.5, 0.5]), expected);
      expectClose(await slopes([0.5, -1.5, 0.5]), [expected[0], 0, expected[2]]);
    });

    it("keeps a parent's totals equal to its children's, and is unchanged by an idle level", async () => {
      const [q, k, v] = [1, 2, 3].map((seed) => randomTensor([1, 1, 9, 2], seed));
      const short = {
        q,
        k,
        v,
        weight: randomTensor([1, 1, 2], 4),
        bias: tf.zeros([1, 1]),
        alpha: tf.tensor2d([[0.3, 0.9]]),
      };
      const tall = {
        ...short,
        weight: tf.concat([short.weight, tf.zeros([1, 2, 2])], 1),
        bias: tf.tensor2d([[0, 1, 1]]),
        alpha: tf.tensor2d([[0.3, 0.9, 0]]),
      };
      for (const more of [{}, { alpha: undefined }]) {
        const grown = await read(treeformer({ ...tall, ...more }, { branching: [2, 2] }));
        expectClose(grown, await read(treeformer({ ...short, ...more }, { branching: [2] })));
      }
      const keys = route(k, tf.zeros([1, 1, 9], 'int32'), { ...short, branching: [2] });
      const totals = await read(mixNodeMeans(short, { queries: keys, keys }, { branching: [2], causal: true }).totals);
      expectClose(
        totals.slice(0, 3),
        [0, 1, 2].map((i) => totals[3 + i] + totals[6 + i]),
      );
      expect(totals[2]).toBe(9);
    });

    it('measures imbalance from 0 for even leaves up to leaves − 1 a token', async () => {
      const of = (rows) => read(imbalance(tf.tensor([[rows]])));
      const [left, right, padding] = [
        [1, 0],
        [0, 1],
        [0, 0],
      ];
      expectClose(await of([left, right, padding]), [0]);
      expectClose(await of([left, left, left, padding]), [3]);
    });
  },
  { everyInstructionSet: true },
);
