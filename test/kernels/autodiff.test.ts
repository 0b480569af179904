import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { valueAndGradients, withoutGradient } from '../../src/kernels/autodiff';
import { describeBackends } from '../support/backends';
import { expectClose, randomTensor, read } from '../support/reference';

describeBackends('valueAndGradients', () => {
  it('agrees with tf.grads when tensors are used many times, and leaks nothing', async () => {
    const [a, b, unused] = [1, 2, 3].map((seed) => randomTensor([4, 4], seed));
    const loss = (x, y) => {
      const [left, right] = tf.split(tf.matMul(x, y), 2, 1);
      return tf.add(tf.sum(tf.mul(tf.add(x, x), tf.tanh(y))), tf.sum(tf.mul(left, tf.exp(tf.mul(right, 0.1)))));
    };
    const before = tf.memory().numTensors;
    const { value, gradients } = valueAndGradients(() => loss(a, b), [a, b, unused]);
    expect(gradients[2]).toBeUndefined();
    for (const [i, expected] of tf.grads(loss)([a, b]).entries())
      expectClose(await read(gradients[i]), await read(expected));
    expectClose(await read(value), await read(tf.tidy(() => loss(a, b))));
    expect(tf.memory().numTensors).toBe(before);
  });

  it('gives a running sum its gradient along any axis', async () => {
    const gradientOf = (axis) =>
      tf.tidy(() =>
        tf.grad((x) => tf.sum(tf.mul(tf.cumsum(x, axis), tf.tensor2d([1, 2, 3, 4], [2, 2]))))(tf.ones([2, 2])),
      );
    expectClose(await read(gradientOf(0)), [4, 6, 3, 4]);
    expectClose(await read(gradientOf(1)), [3, 2, 7, 4]);
  });

  it('passes nothing through withoutGradient or through indices', async () => {
    const x = tf.tensor1d([1, 3, 2]);
    const loss = () =>
      tf.sum(
        tf.mul(
          tf.gather(x, tf.expandDims(tf.argMax(x))),
          withoutGradient(() => tf.sum(x)),
        ),
      );
    expectClose(await read(valueAndGradients(loss, [x]).gradients[0]), [0, 6, 0]);
  });

  it('frees the tape when the loss throws', () => {
    const x = tf.scalar(1);
    const before = tf.memory().numTensors;
    const loss = () => {
      tf.square(tf.exp(x));
      throw new Error('on purpose');
    };
    expect(() => valueAndGradients(loss, [x])).toThrow('on purpose');
    expect(tf.memory().numTensors).toBe(before);
  });
});
