import * as tf from '@tensorflow/tfjs';
import { describe, expect, it } from 'vitest';
import { createAttention, SASRec, syntheticInteractions } from '../../../src';
import { Random } from '../../../src/data/random';
import { Decoder } from '../../../src/inference/decoder';
import { valueAndGradients } from '../../../src/kernels/autodiff';
import { DensityMeter } from '../../../src/layers/attention/sparse/density';
import { checkTensors, cycle, own } from '../../api/support';
import { createModel, tokens } from '../../inference/support';
import { describeBackends } from '../../support/backends';
import { expectClose, randomTensor, read } from '../../support/reference';

/** Whether token i sees token j, from the definition. */
function sees(i, j, { a, b, L, causal }) {
  if (causal && j > i) return false;
  if (i >= L) return true;
  if (j >= L || (i < a && j >= a)) return false;
  return j < a || Math.floor(i / b) === Math.floor(j / b);
}

/** One head of attention under a whole mask, in stock ops. The weights are a layer's matrices; its biases start at 0. */
function masked(x, weights, pattern) {
  const [, length, dim] = x.shape;
  const [q, k, v] = weights.slice(0, 3).map((weight) => tf.matMul(tf.reshape(x, [length, dim]), weight, false, true));
  const mask = Array.from({ length }, (_, i) => Array.from({ length }, (_, j) => (sees(i, j, pattern) ? 0 : -1e9)));
  const scores = tf.add(tf.mul(tf.matMul(q, k, false, true), dim ** -0.5), mask);
  return tf.reshape(tf.matMul(tf.matMul(tf.softmax(scores), v), weights[3], false, true), x.shape);
}

async function expectPattern(options, length, pattern) {
  const layer = createAttention({ type: 'star', dim: 4, heads: 1, causal: pattern.causal, ...options });
  const [x, upstream] = [randomTensor([1, length, 4], 1), randomTensor([1, length, 4], 2)];
  tf.dispose(layer.apply(x));
  const weights = layer.trainableWeights
    .filter(({ shape }) => shape.length === 2)
    .map((weight, i) => weight.write(randomTensor([4, 4], 3 + i)).read());
  const [actual, expected] = [() => layer.apply(x), () => masked(x, weights, pattern)].map((run) => [
    tf.tidy(run),
    ...valueAndGradients(() => tf.sum(tf.mul(run(), upstream)), [x, ...weights]).gradients,
  ]);
  for (const [i, tensor] of actual.entries()) expectClose(await read(tensor), await read(expected[i]), 1e-3);
  layer.dispose();
}

describeBackends('star attention', () => {
  it('matches its mask in values and gradients', () =>
    expectPattern({ blockSize: 4, anchorSize: 2, contextLength: 17 }, 21, { a: 2, b: 4, L: 17, causal: true }));
});

describe('the star pattern', () => {
  checkTensors();
  const star = (model, options) => own(model.withAttention({ type: 'star', ...options }));

  describe.each([true, false])('causal %s', (causal) => {
    it.each([
      [{ blockSize: 5 }, 23, { a: 5, b: 5, L: 23 }],
      [{ blockSize: 5, anchorSize: 0, contextLength: 15 }, 23, { a: 0, b: 5, L: 15 }],
      [{ blockSize: 5, contextLength: 3 }, 9, { a: 5, b: 5, L: 3 }],
      [{ blockSize: 70, anchorSize: 9 }, 290, { a: 9, b: 70, L: 290 }],
      [{ blockSize: 128, anchorSize: 64 }, 390, { a: 64, b: 128, L: 390 }],
      [{ preset: 'paper' }, 201, { a: 35, b: 35, L: 137 }],
      [{ blocks: 3, anchorSize: 50, queryLength: 2 }, 20, { a: 6, b: 6, L: 18 }],
    ])('is as defined for %j', async (options, length, pattern) => {
      tf.engine().startScope();
      await expectPattern(options, length, { ...pattern, causal }).finally(() => tf.engine().endScope());
    });
  });

  it.each([
    ['one block', { blockSize: 20, anchorSize: 0, contextLength: 20 }, 24],
    ['no context', { blockSize: 3, contextLength: 0 }, 24],
    ['two blocks', { blockSize: 8, contextLength: 16 }, 24],
    ['the first two of many blocks', { blockSize: 5 }, 10],
  ])('is dense for %s', async (_, options, count) => {
    const dense = createModel();
    const [actual, expected] = await Promise.all([star(dense, options), dense].map((m) => read(m.logits(tokens(24)))));
    expectClose(actual.slice(0, 13 * count), expected.slice(0, 13 * count), 1e-4);
    if (count < 24) expect(Math.abs(actual[13 * count] - expected[13 * count])).toBeGreaterThan(1e-3);
  });

  it('keeps 43 of 55 pairs for a context of 8 in blocks of 2 and a query of 2', async () => {
    const [model, meter] = [star(createModel(), { blockSize: 2, contextLength: 8 }), new DensityMeter()];
    tf.tidy(() => void model.network.body.forward([tokens(10)], { hooks: meter.hooks }));
    expect(await meter.read()).toBeCloseTo(43 / 55, 6);
  });

  it('takes the query from the end of each prompt, and decodes as part of it', async () => {
    const dense = createModel();
    const decoder = own(new Decoder(star(dense, { blocks: 4, queryLength: 2 }).network, [0, 0]));
    const sequences = [tokens(23), tokens(15, 1)];
    decoder.feed(sequences.map((ids) => ids.slice(0, -1)));
    const actual = await decoder.next(sequences.map((ids) => ids.slice(-1)));
    for (const [i, ids] of sequences.entries()) {
      const fixed = star(dense, { blockSize: (ids.length - 3) / 4, contextLength: ids.length - 3 });
      expectClose(actual.slice(13 * i, 13 * i + 13), (await read(fixed.logits(ids))).slice(-13), 1e-4);
    }
  });

  it('draws a boundary for each sequence in training only', async () => {
    const model = star(createModel(), { blockSize: 2, sampleBoundary: true });
    const densities = async (random) => {
      const meter = new DensityMeter();
      tf.tidy(() => void model.network.body.forward(new Array(8).fill(tokens(24)), { hooks: meter.hooks, random }));
      const all = [];
      for (let i = 0; i < 8; i++) all.push(await meter.read(i));
      return new Set(all);
    };
    expect((await densities(undefined)).size).toBe(1);
    expect((await densities(new Random(1))).size).toBeGreaterThan(4);
  });

  it('trains with a length-dependent pattern only if the boundary is sampled', async () => {
    const dense = createModel();
    await expect(star(dense, { queryLength: 2 }).fit(cycle(64))).rejects.toThrow(/queryLength.*sampleBoundary/);
    await expect(star(dense, { preset: 'paper' }).fit(cycle(64))).rejects.toThrow(/preset/);
    const data = syntheticInteractions({ users: 40 });
    const attention = { type: 'star', blockSize: 4, queryLength: 3, sampleBoundary: true };
    const { epochs } = await own(new SASRec({ items: data.items, dim: 16, maxLength: 20, attention })).fit(data, {
      epochs: 3,
    });
    expect(epochs[2].loss).toBeLessThan(epochs[0].loss);
  });

  it.each([
    [{ blockSize: 4, blocks: 2 }, /"blockSize" or "blocks"/],
    [{ contextLength: 4, queryLength: 2 }, /"contextLength" or "queryLength"/],
    [{ blockSize: 4, anchorSize: 5 }, /"anchorSize" must be at most "blockSize" \(4\)/],
  ])('refuses %j', (options, message) => {
    expect(() => star(createModel(), options)).toThrow(message);
  });
});
