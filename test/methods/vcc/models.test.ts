import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { expect, it, onTestFinished } from 'vitest';
import { BERT4Rec, BERTClassifier, CausalLM, loadModel, SASRec, syntheticInteractions } from '../../../src';
import { Random } from '../../../src/data/random';
import { statesWithTargets } from '../../../src/training/objectives/tokens';
import { clusteredPicks } from '../../../src/training/objectives/vcc';
import { describeBackends, describeNative } from '../../support/backends';
import { expectClose, read } from '../../support/reference';
import { encoder, tokensOf, vocabularySize } from './support';

const sparse = { type: 'vcc', segmentSize: 3, expanded: 2, vipFirst: 0 };
const small = { dim: 8, heads: 2, ffnDim: 8, compression: sparse };

describeBackends('a model with VCC', () => {
  it('gives the same states after it is saved and loaded', async () => {
    const folder = mkdtempSync(join(tmpdir(), 'vcc-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const model = encoder({ ...sparse, vipLast: 1 }, { layers: 1 });
    await model.save(folder);
    const loaded = await loadModel(folder);
    expect(loaded.config.compression).toEqual(model.config.compression);
    expectClose(await read(loaded.hiddenStates(tokensOf(14))), await read(model.hiddenStates(tokensOf(14))), 1e-6);
  });
});

describeNative('a model with VCC', () => {
  it('takes masks, targets, marked ids and marked positions as VIP tokens alike', async () => {
    const tokens = [...Array.from({ length: 19 }, (_, i) => i + 1), 0];
    const model = encoder(sparse);
    const expected = await read(encoder({ ...sparse, vipFirst: 1, vipLast: 1 }).hiddenStates(tokens));
    expect(await read(model.hiddenStates(tokens))).not.toEqual(expected);
    expect(await read(model.hiddenStates(tokens, { vip: [0] }))).toEqual(expected);
    expect(await read(encoder({ ...sparse, vipTokens: [tokens[0]] }).hiddenStates(tokens))).toEqual(expected);
    const targets = new Int32Array(20).fill(-1).with(0, 1).with(19, 1);
    const { states } = statesWithTargets(model.network.body, [{ input: tokens, targets }], {});
    expect([...(await read(states))]).toEqual([...expected.slice(0, 8), ...expected.slice(-8)]);
  });

  it('trains as BERT, on clustered masks, and passes its compression to a classifier', async () => {
    const model = encoder(sparse, { layers: 1, maxLength: 24 });
    const documents = Array.from({ length: 4 }, (_, i) => tokensOf(20 + i, i % 2));
    const before = await model.evaluate(documents);
    await model.fit(documents, { epochs: 6, learningRate: 0.02, warmupSteps: 0, maskClusters: true });
    expect((await model.evaluate(documents)).loss).toBeLessThan(before.loss);
    expect(await model.fillMask(tokensOf(20).with(7, 0))).toHaveLength(1);

    const classifier = BERTClassifier.from(model, { labels: ['0', '1'], pooling: 'first' });
    expect(classifier.config.compression).toEqual(model.config.compression);
    const examples = documents.map((text, i) => ({ text, label: `${i % 2}` }));
    await classifier.fit(examples, { epochs: 12, learningRate: 0.02, warmupSteps: 0, validation: 0, tokenDropout: 0 });
    expect((await classifier.evaluate(examples)).accuracy).toBe(1);
  });

  it('trains and recommends as BERT4Rec', async () => {
    const data = syntheticInteractions();
    const model = new BERT4Rec({ ...small, layers: 1, items: data.items, maxLength: 20 });
    const losses = [];
    await model.fit(data, {
      maxSteps: 12,
      batchSize: 32,
      learningRate: 0.02,
      split: { type: 'none' },
      onStep: ({ loss }) => losses.push(loss),
    });
    expect(losses.at(-1)).toBeLessThan(losses[0]);
    const [history, dense] = [data.items.ids.slice(0, 19), model.withCompression('none')];
    expect(await model.recommend(history)).not.toEqual(await dense.recommend(history));
    expect(await model.recommend([])).toEqual(await dense.recommend([]));
  });

  it('continues from a dense model, repeating its learned positions', async () => {
    const before = tf.memory().numTensors;
    const dense = encoder(undefined, { positions: 'learned', maxLength: 6 });
    const longer = dense.withCompression({ type: 'vcc', vipFirst: 1 }, { maxLength: 15 });
    const learned = [...(await dense.weights.get('positions').data())];
    expect([...(await longer.weights.get('positions').data())]).toEqual([
      ...learned,
      ...learned,
      ...learned.slice(0, 3 * 8),
    ]);
    expectClose(await read(longer.hiddenStates(tokensOf(6))), await read(dense.hiddenStates(tokensOf(6))), 1e-4);
    dense.dispose();
    expect(await read(longer.hiddenStates(tokensOf(15)))).toHaveLength(15 * 8);
    longer.dispose();
    expect(tf.memory().numTensors).toBe(before);
  });

  it('masks in clusters', () => {
    const positions = [...new Array(16384).keys()];
    const picks = clusteredPicks(200, positions, new Random(1));
    expect(new Set(picks).size).toBe(200);
    // Uniform picks would touch about 50 of the 51 stretches.
    expect(new Set(picks.map((pick) => Math.floor(pick / 322))).size).toBeLessThan(33);
  });

  it('has the settings of the paper as a preset', () => {
    const { compression } = encoder({ preset: 'paper' }, { layers: 12 }).config;
    expect(compression).toMatchObject({ localLayers: 4, localSize: 512, segmentSize: [16], expanded: [44] });
  });

  it.each([
    [() => new CausalLM({ vocabularySize, compression: 'vcc' }), /cannot be causal, because .* later tokens/],
    [() => new SASRec({ items: ['a', 'b'] }).withCompression('vcc'), /cannot be causal/],
    [() => encoder(sparse).hiddenStates([1, 2, 3]), /needs a VIP token/],
    [() => encoder(sparse).hiddenStates([1, 2, 3], { vip: [3] }), /below the input's 3 tokens, but got 3/],
    [() => encoder({ type: 'zip' }), /"type" must be one of vcc/],
    [() => encoder({ localLayers: 2 }), /below the model's 2 layers/],
    [() => encoder({ segmentSize: [6, 4] }), /divide it, but got \[6, 4\]/],
    [() => encoder({ segmentSize: [4, 2], expanded: [1] }), /1 counts for 2 sizes/],
    [() => encoder({ expanded: 0 }), /"expanded" must be a whole number of at least 1/],
    [() => encoder({}, { attention: 'zeta' }), /need dense attention, but layer 0 has "zeta"/],
  ])('refuses what it cannot do (%#)', (attempt, message) => {
    expect(attempt).toThrow(message);
  });
});
