import { totalmem } from 'node:os';
import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { attention } from '../../src';
import { linear } from '../../src/ops/feed-forward';
import { gatherRows, scatterRows } from '../../src/ops/rows';
import { describeNative } from '../support/backends';

describeNative('the limits of the addon', () => {
  const side = 2 ** 16;
  const [column, row] = [(dtype?) => tf.ones([side, 1], dtype), (dtype?) => tf.ones([1, side / 2], dtype)];

  function expectRefusal(compute, message) {
    const before = tf.backend().numDataIds();
    expect(() => tf.tidy(compute)).toThrow(message);
    expect(tf.backend().numDataIds()).toBe(before);
  }

  it.each([
    ['a broadcast sum', () => tf.add(column(), row())],
    ['a broadcast sum of integers', () => tf.add(column('int32'), row('int32'))],
    ['a comparison', () => tf.less(column(), row())],
    ['a product', () => tf.matMul(column(), row())],
    ['a linear layer', () => linear(column(), column())],
    ['tiling', () => tf.tile(row('int32'), [side, 1])],
    ['padding', () => tf.pad(tf.ones([1]), [[0, 2 ** 32]])],
    ['gathering', () => gatherRows(row(), new Int32Array(side))],
    ['scattering', () => scatterRows(row(), tf.zeros([1], 'int32'), side)],
    ['attention', () => attention(tf.ones([1, 1, side, 1]), tf.ones([1, 1, 1, 1]), tf.ones([1, 1, 1, side]))],
  ])('refuses 2^31 elements from %s', (_, compute) => expectRefusal(compute, /fewer than 2\^31 elements/));

  it.each(['int32', 'bool'])('refuses %s where it needs floats, and floats where it needs indices', (dtype) => {
    const [wrong, right] = [tf.ones([1, 1, 2, 2], dtype), tf.ones([1, 1, 2, 2])];
    expectRefusal(() => attention(right, wrong, right), /float32/);
    expectRefusal(() => linear(tf.ones([2, 2]), tf.ones([2, 2], dtype)), /float32/);
    expectRefusal(() => gatherRows(tf.ones([2, 2]), tf.ones([2])), /int32/);
  });

  it('gives the right answers for empty tensors', () => {
    const valuesOf = (tensor) => [tensor.shape, [...tensor.dataSync()]];
    expect(valuesOf(linear(tf.ones([2, 0]), tf.ones([1, 0]), tf.fill([1], 3)))).toEqual([
      [2, 1],
      [3, 3],
    ]);
    expect(valuesOf(linear(tf.ones([0, 2]), tf.ones([3, 2])))).toEqual([[0, 3], []]);
    expect(valuesOf(gatherRows(tf.ones([0, 2]), Int32Array.of(-1)))).toEqual([
      [1, 2],
      [0, 0],
    ]);
    expect(valuesOf(scatterRows(tf.ones([0, 2]), tf.zeros([0], 'int32'), 1))).toEqual([
      [1, 2],
      [0, 0],
    ]);
  });

  it('refuses an empty tensor whose other sizes would take gigabytes of scratch', () => {
    const [x, out] = [new Float32Array(), new Float32Array()];
    const args = { x, out, rows: 0, dim: 2 ** 31 - 1, seed: 0, rate: 0.5 };
    expect(() => tf.backend().addon.call('dropout', args)).toThrow(/other sizes of an empty tensor/);
  });

  // These reserve 8 GiB of addresses and touch a few pages. A system may refuse to reserve more than it has.
  const roomy = it.runIf(totalmem() > 10 * 2 ** 30);

  roomy('reaches the end of the largest tensor', () => {
    const backend = tf.backend();
    const table = tf.engine().makeTensorFromTensorInfo(backend.allocate([2 ** 29 - 1, 4]));
    expect(backend.values(table).length).toBe(2 ** 31 - 4);
    backend.values(table).set([1, 2, 3, 4], 2 ** 31 - 8);
    expect(gatherRows(table, Int32Array.of(2 ** 29 - 2)).arraySync()).toEqual([[1, 2, 3, 4]]);
    expect(tf.slice(table, [2 ** 29 - 2, 1], [1, 2]).arraySync()).toEqual([[2, 3]]);
    table.dispose();
  });

  roomy('refuses an input of 2^31 elements', () => {
    const huge = tf.tensor(new Float32Array(2 ** 31), [2 ** 29, 4]);
    for (const compute of [() => gatherRows(huge, Int32Array.of(0)), () => tf.sum(huge), () => tf.exp(huge)])
      expectRefusal(compute, /2\^31|from 0 to 2147483647/);
    huge.dispose();
  });
});
