import * as tf from '@tensorflow/tfjs';
import { describe, expect, it } from 'vitest';
import { attentionTypes, createAttention, DenseAttention } from '../../src';
import { Random } from '../../src/data/random';
import { describeBackends } from '../support/backends';
import { reloaded } from '../support/laws';
import { expectClose, randomTensor, read } from '../support/reference';

describeBackends('attention inside a tf.model', (backend) => {
  it.runIf(['native', 'wasm'].includes(backend)).each(Object.keys(attentionTypes))(
    'fits, saves and loads with %s',
    async (type) => {
      const random = new Random(1);
      const ids = Array.from({ length: 16 }, () =>
        Array.from({ length: 6 }, (_, i) => (i < 4 || random.below(2) ? 1 + random.below(5) : 0)),
      );
      const [x, y] = [
        tf.tensor2d(ids),
        tf.tensor(ids.map((row) => row.map(() => [row.filter((id) => id === 1).length / 2]))),
      ];
      const input = tf.input({ shape: [6] });
      const layer = createAttention({ type, dim: 8, heads: 2, seed: 1, causal: !attentionTypes[type].bidirectional });
      const embedded = tf.layers
        .embedding({ inputDim: 6, outputDim: 8, maskZero: true, weights: [randomTensor([6, 8], 1)] })
        .apply(input);
      const head = tf.layers.dense({ units: 1, weights: [randomTensor([8, 1], 2, 0.3), tf.zeros([1])] });
      const model = tf.model({ inputs: input, outputs: head.apply(layer.apply(embedded)) });
      const start = await layer.getWeights()[0].data();
      model.compile({ optimizer: tf.train.adam(0.02), loss: 'meanSquaredError' });
      const { history } = await model.fit(x, y, { epochs: 40, verbose: 0, shuffle: false });
      expect(history.loss.at(-1)).toBeLessThan(history.loss[0] / 2);
      expect(await layer.getWeights()[0].data()).not.toEqual(start);
      expectClose(await read((await reloaded(model)).predict(x)), await read(model.predict(x)), 1e-6);
    },
  );

  it('takes its mask from an embedding, or as a second input', async () => {
    const embedding = tf.layers.embedding({ inputDim: 5, outputDim: 4, maskZero: true, inputShape: [null] });
    const layer = new DenseAttention({ dim: 4, seed: 1 });
    const model = tf.sequential({ layers: [embedding, layer] });
    const alone = await read(model.predict(tf.tensor2d([[3, 1]])));
    const ids = tf.tensor2d([[3, 1, 0, 0]]);
    expectClose((await read(model.predict(ids))).slice(0, 8), alone, 1e-6);
    expectClose((await read(layer.apply([embedding.apply(ids), tf.greater(ids, 0)]))).slice(0, 8), alone, 1e-6);
  });

  it('draws a new dropout mask for each training call, and none otherwise', async () => {
    const [layer, x] = [createAttention({ type: 'dense', dim: 4, dropout: 0.5, seed: 1 }), randomTensor([1, 9, 4], 1)];
    const run = (training) => read(layer.apply(x, { training }));
    expect(await run(true)).not.toEqual(await run(true));
    expect(await run(false)).toEqual(await run(false));
  });
});

describe('createAttention', () => {
  it.each([
    [{ type: 'flash', dim: 8 }, /must be one of dense.*but got "flash"/],
    [{ type: 'dense' }, /"dim" is required/],
    [{ type: 'dense', dim: 8, heads: 3 }, /dim \(8\) must be a multiple of heads \(3\)/],
    [{ type: 'dense', dim: 8, heads: 4, keyHeads: 3 }, /heads \(4\) must be a multiple of keyHeads \(3\)/],
    [{ type: 'dense', dim: 8, windw: 3 }, /unknown option "windw"/],
  ])('refuses %j', (options, message) => expect(() => createAttention(options)).toThrow(message));

  it('names the shape that it wants', () => {
    expect(() => createAttention({ type: 'dense', dim: 8 }).apply(tf.zeros([2, 3, 4]))).toThrow(
      /\[batch, length, 8\], but it has \[2, 3, 4\]/,
    );
  });
});
