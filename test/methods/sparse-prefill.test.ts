/** What the sparse scaffold gives the three types in a language model. */
import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { calibrateAnchor, calibrateFlashPrefill } from '../../src';
import { Decoder } from '../../src/inference/decoder';
import { countPairs, pairsOfRuns } from '../../src/layers/attention/sparse/density';
import { describeNative } from '../support/backends';
import { expectClose, read } from '../support/reference';
import { range, sharpModel } from './support/sparse-prefill';

const tokens = range(96).map((i) => (i * i + (i >> 1)) % 11);
const sparse = [
  { type: 'stem', blockSize: 4, localBlocks: 1, scheduleLength: 32 },
  { type: 'flash-prefill', blockSize: 4, localBlocks: 1, threshold: 0.9 },
  { type: 'anchor', blockSize: 4, step: 1, threshold: -0.5 },
];

describeNative('sparse prefill in a language model', () => {
  it.each([
    { type: 'stem', blockShare: 1, lastShare: 1 },
    { type: 'stem', baseline: 'random', density: 1 },
    { type: 'flash-prefill', threshold: 0 },
    { type: 'anchor', threshold: 1e6 },
    ...['stem', 'flash-prefill', 'anchor'].map((type) => ({ type, preset: 'paper' })),
  ])('swaps in as %j and changes nothing at full budget', async (attention) => {
    const model = sharpModel('dense');
    const swapped = model.withAttention(attention);
    expectClose(await read(swapped.logits(tokens)), await read(model.logits(tokens)), 1e-4);
    const expected = await model.generate(tokens, { maxTokens: 3 });
    expect(expected).not.toHaveProperty('density');
    expect(await swapped.generate(tokens, { maxTokens: 3 })).toEqual({ ...expected, density: 1 });
  });

  it.each([...sparse, { type: 'stem', blockSize: 4, baseline: 'random', density: 0.5 }])(
    'decodes %j as the full pass does, after a fork and a rollback too',
    async (attention) => {
      const model = sharpModel(attention);
      const full = await read(model.logits(tokens.slice(0, 70)));
      const before = tf.memory().numTensors;
      const first = new Decoder(model.network, [0]);
      first.feed([[...tokens.slice(0, 59), 1, 1, 1]]);
      first.feed([[1]]);
      const decoder = first.fork();
      first.dispose();
      decoder.truncate([59]);
      for (let i = 59; i < 70; i++)
        expectClose(await decoder.next([[tokens[i]]]), full.slice(11 * i, 11 * i + 11), 1e-4);
      decoder.dispose();
      expect(tf.memory().numTensors).toBe(before);
    },
  );

  it.each(sparse)('with lookahead, $type prefills sparsely, decodes densely and refuses to train', async (options) => {
    const [model, dense] = [sharpModel({ ...options, lookahead: true }, 1), sharpModel('dense', 1)];
    const decoder = new Decoder(model.network, [0]);
    const prompt = tokens.slice(0, -1);
    expectClose(await decoder.each([prompt]), await read(model.logits(prompt)));
    expectClose(await decoder.next([tokens.slice(-1)]), (await read(dense.logits(tokens))).slice(-11), 1e-4);
    expect((await model.generate(prompt, { maxTokens: 2 })).density).toBeLessThan(0.8);
    await expect(model.fit(tokens)).rejects.toThrow('with lookahead lets later tokens');
    await expect(sharpModel({ type: options.type, preset: 'paper' }).fit(tokens)).rejects.toThrow(
      "with preset 'paper'",
    );
  });

  it('reports the density of each prompt and of an evaluation, and leaves no tensors', async () => {
    const model = sharpModel({ type: 'stem', baseline: 'window', blockSize: 2, localBlocks: 1 });
    const before = tf.memory().numTensors;
    const results = await model.generateBatch([tokens.slice(0, 8), tokens.slice(0, 3)], { maxTokens: 2 });
    // Each of the four blocks has 3 pairs of its own, and the last three have 4 with the sink.
    expect(results.map(({ density }) => density)).toEqual([24 / 36, 1]);
    expect((await model.evaluate(tokens.slice(0, 17), { length: 8 })).density).toBe(24 / 36);
    for await (const _ of model.stream(tokens)) break;
    expect(tf.memory().numTensors).toBe(before);
    expect(await sharpModel('dense').evaluate(tokens)).not.toHaveProperty('density');
  });

  it('draws random blocks at the density asked for', async () => {
    const model = sharpModel({ type: 'stem', baseline: 'random', density: 0.4, blockSize: 1, localBlocks: 1 });
    expect((await model.generate(tokens, { maxTokens: 1 })).density).toBeCloseTo(0.4, 1.5);
  });

  it.each([true, false])('counts pairs by arithmetic as the kernel sees them (causal: %s)', async (causal) => {
    const runs = tf.tensor([0, 2, -1, 5, 3, 9, 1, 1, 5, 2, 7, 0, 0, 3, 9, 9, 6, 3], [1, 1, 3, 3, 2], 'int32');
    const positions = tf.tensor2d([range(12).map((i) => (i < 10 ? i : -1))], [1, 12], 'int32');
    const x = tf.zeros([1, 1, 12, 1]);
    const inputs = { q: x, k: x, v: x, runs, queryPositions: positions, keyPositions: tf.expandDims(positions, 1) };
    const settings = { causal, groupSize: 4 };
    expect(await read(pairsOfRuns(runs, tf.tensor1d([10]), settings))).toEqual(
      await read(countPairs(inputs, settings)),
    );
  });

  it.each(sparse.slice(1))('calibrates the threshold of $type', async (options) => {
    const calibrate = options.type === 'anchor' ? calibrateAnchor : calibrateFlashPrefill;
    const model = sharpModel(['dense', options]);
    const before = tf.memory().numTensors;
    const { attention, density } = await calibrate(model, [tokens], { density: 0.6 });
    expect(tf.memory().numTensors).toBe(before);
    expect(density).toBeLessThanOrEqual(0.6);
    expect(density).toBeGreaterThan(0.59);
    expect((await model.withAttention(attention).generate(tokens, { maxTokens: 1 })).density).toBe(density);
    await expect(calibrate(model, [tokens], { density: 0.01 })).rejects.toThrow('the sparsest threshold');
    await expect(calibrate(sharpModel('dense'), [tokens], { density: 0.5 })).rejects.toThrow('withAttention');
    const ranked = sharpModel({ ...options, topMass: 0.5 });
    await expect(calibrate(ranked, [tokens], { density: 0.5 })).rejects.toThrow('"topMass" replaces the threshold');
  });
});
