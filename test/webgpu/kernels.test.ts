/** The paths that only WebGPU has. The shared suites cover the rest. */
import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { tiling } from '../../src/kernels/composite/register';
import { Gpu } from '../../src/kernels/webgpu/gpu';
import { attend } from '../../src/ops/attention';
import { linearCrossEntropy } from '../../src/ops/cross-entropy';
import { gatherRows, writeSlots } from '../../src/ops/rows';
import { argsort, topK } from '../../src/ops/selection';
import { Optimizer } from '../../src/training/optimizer';
import { complete, positions, reference, settingsOf, shapesOf } from '../support/attention';
import { describeWebgpu } from '../support/backends';
import { expectClose, expectMatchesReference, randomTensor, randomValues, read } from '../support/reference';

describeWebgpu('kernels', () => {
  it.each(['threads', 'groups'])(
    'run once for each of more %s than one dimension of a dispatch holds',
    async (kind) => {
      const gpu = Gpu.of(tf.backend());
      const out = gpu.zeros([70_003], 'int32');
      const code = `fn main(i: i32${kind === 'groups' ? ', lane: i32' : ''}) { add_out(i, 1); }`;
      gpu.run({ name: 'count', add: { out }, lanes: 1, [kind]: 70_001, code });
      expectClose(await read(out), new Int32Array(70_003).fill(1, 0, 70_001), 0);
    },
  );

  it('read floats that were cast from whole numbers', async () => {
    const table = tf.cast(tf.tensor2d([[3], [-5]], [2, 1], 'int32'), 'float32');
    expectClose(await read(gatherRows(table, Int32Array.of(1, 0))), [-5, 3], 0);
    expectClose(await read(tf.addN([table, tf.fill([2, 1], 0.5)])), [3.5, -4.5], 0);
  });

  it('add more terms than a shader can bind', async () => {
    expectClose(await read(tf.addN(Array.from({ length: 20 }, (_, i) => tf.tensor([i, 1])))), [190, 20], 0);
  });

  it('give accurate sines and cosines of large angles', async () => {
    const angles = Float32Array.of(0, ...randomValues(50, 1, 3), ...randomValues(50, 2, 30_000), 0.76, -3e7, 1e30);
    expectClose(await read(tf.sin(angles)), Array.from(angles, Math.sin), 1e-6);
    expectClose(await read(tf.cos(angles)), Array.from(angles, Math.cos), 1e-6);
  });

  it('share many keys among workgroups when queries are few', () => {
    const c = complete({
      ...{ heads: 2, keyHeads: 1, queries: 3, keys: 520, causal: true, bias: true },
      queryAt: (_, i) => [-1, 40, 519][i],
    });
    return expectMatchesReference('split', {
      shapes: shapesOf(c),
      run: (inputs) => Object.values(attend({ ...inputs, ...positions(c) }, settingsOf(c))),
      reference: (inputs) => Object.values(reference(c, inputs)).slice(0, 2),
    });
  });

  it('hide a key whose bias is -Infinity', async () => {
    const x = tf.tensor([1, 2], [1, 1, 2, 1]);
    const { out, lse } = attend({ q: x, k: x, v: x, bias: tf.tensor([[[-Infinity, 0]]]) }, { causal: true });
    expectClose(await read(out), [0, 2]);
    expectClose(await read(lse), [-Infinity, 4]);
  });

  it('give the same cross-entropy in slabs as at once', async () => {
    const inputs = [[40, 3], [9, 3], [9], [40]].map((shape, i) => randomTensor(shape, i));
    const targets = tf.tensor1d(
      Int32Array.from({ length: 40 }, (_, i) => (i % 10) - 1),
      'int32',
    );
    const loss = (x, weight, bias, own) => linearCrossEntropy({ x, weight, bias, own, targets }).sum;
    const results = () => Promise.all([loss(...inputs), ...tf.grads(loss)(inputs)].map(read));
    const whole = await results();
    tiling.elements = 1;
    for (const [i, values] of (await results()).entries()) expectClose(values, whole[i]);
  });

  it('sort infinities, and take the two zeros as equal', async () => {
    const x = tf.tensor([0, Infinity, -0, -Infinity, -1, 0]);
    expect(await argsort(x).array()).toEqual([3, 4, 0, 2, 5, 1]);
    expect(await topK(x, 3).array()).toEqual([1, 0, 2]);
  });

  it('write slots in place, even in a store that has been read', async () => {
    const store = tf.fill([1, 1, 3, 1], 1);
    await store.data();
    const { dataId } = store;
    const written = writeSlots(store, tf.fill([1, 1, 1, 1], 2), 1);
    expect(written.dataId).toBe(dataId);
    expectClose(await read(written), [1, 2, 1], 0);
  });

  it('let a tensor be given up while it is being read', async () => {
    const before = tf.memory().numDataBuffers;
    const [store, x] = [tf.fill([1, 1, 2, 1], 1), tf.fill([1, 1, 1, 1], 2)];
    const reading = store.data();
    const written = writeSlots(store, x, 0);
    x.dispose();
    expectClose(await reading, [1, 1], 0);
    expectClose(await read(written), [2, 1], 0);
    expect(tf.memory().numDataBuffers).toBe(before);
  });

  it.each([Number.NaN, Infinity])('drop a step whose gradient holds %d', async (bad) => {
    const value = tf.variable(tf.tensor([1, 2]));
    const settings = { beta1: 0.9, beta2: 0.99, epsilon: 1e-8, weightDecay: 0, clipNorm: 1 };
    const optimizer = new Optimizer(new Map([['w', value]]), settings);
    const step = (gradient) =>
      optimizer.update({ dense: new Map([['w', tf.tensor(gradient)]]), sparse: new Map() }, tf.scalar(1), 1, 1, 0.5);
    step([bad, 1]);
    expectClose(await value.data(), [1, 2], 0);
    step([1, -1]);
    expectClose(await read(value), [0.5, 2.5]);
    optimizer.dispose();
  });

  it('do not keep a buffer of every size that they have met', async () => {
    const gpu = Gpu.of(tf.backend());
    for (let i = 0; i < 24; i++) await read(tf.tidy(() => tf.slice(gpu.zeros([2 ** 22 + i]), 0, 1)));
    expect(tf.memory().numBytesAllocatedInGPU).toBeLessThan(20 * 2 ** 24);
  });
});
