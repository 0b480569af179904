import * as tf from '@tensorflow/tfjs';
import { expect, it, onTestFinished } from 'vitest';
import { parseOptions } from '../../../src/data/options';
import { cluster, euclidean, manhattan, minkowski } from '../../../src/layers/attention/prescoring/clustering';
import { AngularHash, grayRank, listKeys, matchBlocks } from '../../../src/layers/attention/prescoring/hyper';
import { drawing } from '../../../src/layers/attention/prescoring/indices';
import { prescoringEntries, prescoringSettings } from '../../../src/layers/attention/prescoring/options';
import { attendPlans } from '../../../src/layers/attention/prescoring/plan';
import { keepBest, scoreKeys } from '../../../src/layers/attention/prescoring/scores';
import { describeBackends, describeNative } from '../../support/backends';
import { expectClose, randomTensor, read } from '../../support/reference';

const settingsOf = (options, headDim = 1) =>
  prescoringSettings(parseOptions('test', prescoringEntries, options), { headDim, causal: true });
const ints = (values) => tf.tensor(values, undefined, 'int32');

/** The same keys in each row. Each row draws its own random numbers. */
function pointsOf(keys, rows = 1) {
  const x = tf.tile(tf.tensor3d([keys.map((key) => [key].flat())]), [rows, 1, 1]);
  return { x, real: tf.ones([rows, keys.length]), draw: drawing(1, 1, rows, ['']) };
}

function scores(keys, options, rows = 1) {
  const points = pointsOf(keys, rows);
  return scoreKeys(points, settingsOf(options, points.x.shape[2]), points.draw);
}

/** How often each key is the one kept. */
function keptShares(keys, options, rows = 1) {
  const { real, draw } = pointsOf(keys, rows);
  return read(tf.mean(keepBest(scores(keys, options, rows), real, 1, draw), 0));
}

describeNative('pre-scoring', () => {
  const flat = [
    [2, 0],
    [2, 0],
    [0, 1],
  ];

  it('tells leverage from the squared norm', async () => {
    expectClose(await read(scores(flat, { scoring: 'leverage' })), [0.5, 0.5, 1], 1e-4);
    expectClose(await read(scores(flat, { scoring: 'norm' })), [4, 4, 1]);
  });

  it('gives finite leverage when products round their factors to 10 bits, as TF32 does', async () => {
    const { addon } = tf.backend();
    const { call } = addon;
    const rounded = (values) =>
      new Float32Array(new Int32Array(values.slice().buffer).map((bits) => (bits + 0x1000) & ~0x1fff).buffer);
    const keys = await tf.matMul(randomTensor([200, 3], 1), randomTensor([3, 10], 2)).array();
    addon.call = (name, args) =>
      call(name, name === 'matMul' ? { ...args, a: rounded(args.a), b: rounded(args.b) } : args);
    onTestFinished(() => void Object.assign(addon, { call }));
    expect((await read(scores(keys, { scoring: 'leverage' }))).every((score) => score > 0 && score < Infinity)).toBe(
      true,
    );
  });

  it.each([0, 3, 8])('gives leverage that sums to the rank, %i', async (rank) => {
    const keys = rank ? tf.matMul(randomTensor([200, rank], 1), randomTensor([rank, 10], 2)) : tf.zeros([200, 10]);
    expectClose(await read(tf.sum(scores(await keys.array(), { scoring: 'leverage' }))), [rank], 1e-3);
  });

  it('estimates leverage from a sketch', async () => {
    const keys = await tf.mul(randomTensor([600, 3], 1), [1, 5, 0.2]).array();
    const [exact, sketched] = [undefined, 200].map((sketch) => scores(keys, { scoring: 'leverage', sketch }));
    const [worst] = await read(tf.max(tf.abs(tf.log(tf.div(sketched, exact)))));
    expect(worst).toBeGreaterThan(0.01);
    expect(worst).toBeLessThan(0.4);
  });

  it('keeps opposite keys under the nearest and the share rule', async () => {
    expectClose(await read(scores([0, 1, 5], { clusters: 1 })), [1 / 3, 1 / 6, 1 / 2]);
    expectClose(await keptShares([0, 1, 5], { clusters: 1 }), [0, 0, 1]);
    expectClose(await keptShares([0, 1, 5], { clusters: 1, selection: 'nearest' }), [0, 1, 0]);
  });

  it('samples in proportion to distance', async () => {
    expectClose(await keptShares([0, 1, 5], { clusters: 1, selection: 'sample' }, 3000), [1 / 3, 1 / 6, 1 / 2], 0.03);
  });

  it('scores by a Gaussian kernel as wide as 1.3 mean distances', async () => {
    const kernel = [2, 1, 3].map((distance) => Math.exp(-(distance ** 2) / (2 * 2.6 ** 2)));
    expectClose(await read(scores([0, 1, 5], { clusters: 1, scoring: 'gaussian' })), kernel);
  });

  it('adds noise of the given size', async () => {
    expectClose(await read(tf.mean(scores(new Array(3000).fill(0), { scoring: 'norm', noise: 0.5 }))), [0.25], 0.02);
  });

  // The centre of {0, 1, 5} under p = 3 solves c² + (c − 1)² = (5 − c)².
  const cubic = Math.sqrt(40) - 4;
  it.each([
    ['k-means', euclidean, [2, 1, 3]],
    ['k-median', manhattan, [1, 0, 4]],
    ['Minkowski', (points) => minkowski(points, 3), [cubic ** 3, (cubic - 1) ** 3, (5 - cubic) ** 3]],
  ])('finds the centres of %s from a poor start, and leaves padding out', async (_, metric, distances) => {
    const points = { ...pointsOf([0, 1, 5, 0, 100, 101, 105]), real: tf.tensor2d([[1, 1, 1, 0, 1, 1, 1]]) };
    const found = cluster(points, metric(points), ints([[3, 0, 1]]), 10);
    expectClose(await read(found.distances), [...distances, 0, ...distances], 1e-4);
  });

  it('assigns by L1 for k-median', async () => {
    // The last key is nearer the first centre by L1, and the second by L2.
    const points = pointsOf([
      [3, 0],
      [-2, 2],
      [0, 0],
    ]);
    const last = async (metric) => (await read(cluster(points, metric(points), ints([[0, 1]]), 1).assigned))[2];
    expect([await last(manhattan), await last(euclidean)]).toEqual([0, 1]);
  });
});

describeBackends('the scorers', () => {
  it.each([
    [{ scoring: 'leverage' }, [0, 1 / 26, 25 / 26]],
    [{ scoring: 'k-median' }, [1 / 5, 0, 4 / 5]],
    [{ scoring: 'minkowski', power: 2 }, [4 / 14, 1 / 14, 9 / 14]],
  ])('score three keys with %j', async (options, expected) => {
    expectClose(await read(scores([0, 1, 5], { ...options, clusters: 1, iterations: 1 })), expected, 1e-4);
  });
});

describeNative('HyperAttention', () => {
  it('orders buckets so that neighbours differ in one sign', () => {
    expect([0, 1, 3, 2, 6, 7, 5, 4].map(grayRank)).toEqual([0, 1, 2, 3, 4, 5, 6, 7]);
  });

  it('hashes by direction alone', async () => {
    const [hash, x] = [new AngularHash(6, 3, 1), randomTensor([400, 6], 1)];
    const buckets = await read(hash.of(x));
    expect(new Set(buckets).size).toBe(8);
    expect(await read(hash.of(tf.mul(x, 8)))).toEqual(buckets);
  });

  it('drops a sample from its own block and weighs the other', async () => {
    const list = {
      keys: ints([[0, 1, 2, 3, 1, 3]]),
      bias: tf.log([[1, 1, 1, 1, 2, 2]]),
      buckets: tf.tensor2d([[0, 0, 1, 1]]),
      count: tf.tensor2d([[4]]),
      sampled: tf.tensor2d([[1, 3]]),
    };
    const queries = { ids: ints([[0]]), buckets: tf.zeros([1, 1]), heads: 1 };
    const plan = matchBlocks(queries, list, settingsOf({ blockSize: 2 }), 1);
    const [q, k, v] = [[1], [1, 0, 0, 0], [1, 2, 3, 4]].map((values) => tf.tensor2d(values, [values.length, 1]));
    const tables = { q, k, v, queryPositions: ints([0]), keyPositions: ints([0, 1, 2, 3]) };
    expectClose(await read(attendPlans(tables, [plan], 1, { groupSize: 1 })), [(Math.E + 10) / (Math.E + 3)]);
  });

  // The numerator and the denominator are linear in these weights, so each is unbiased over the kept keys.
  it.each(['gather', 'mask'])('gives each kept key a mean weight of 1, with the %s coupling', async (coupling) => {
    const [rows, values] = [3000, [3, -0.1, -4, 5, 0.2, -6, 0.3, 7, -8]];
    const points = pointsOf(values, rows);
    const settings = settingsOf({ scoring: 'norm', topKeys: 6, blockSize: 2, samples: 8, coupling });
    const list = listKeys(points, new AngularHash(1, 2, 1), settings, points.draw);
    const queries = { ids: tf.zeros([rows, 1], 'int32'), buckets: tf.zeros([rows, 1]), heads: 1 };
    const plan = matchBlocks(queries, list, settings, 1);
    const [keys, bias, starts, ends] = await Promise.all(
      [plan.keys, plan.bias, plan.starts, plan.ends].map((x) => x.array()),
    );
    const weights = values.map(() => 0);
    for (let row = 0; row < rows; row++) {
      for (const [run, start] of starts[row].entries())
        for (let i = start; i < ends[row][run]; i++)
          if (keys[row][i] >= 0) weights[keys[row][i]] += Math.exp(bias[row][i]) / rows;
    }
    expectClose(weights, [1, 0, 1, 1, 0, 1, 0, 1, 1], 0.05);
  });
});
