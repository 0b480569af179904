import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import {
  BERT,
  bootstrapTrees,
  CausalLM,
  createAttention,
  leafStatistics,
  SASRec,
  syntheticInteractions,
  TreeformerAttention,
} from '../../../src';
import { Decoder } from '../../../src/inference/decoder';
import { describeNative } from '../../support/backends';
import { describeLaws } from '../../support/laws';
import { expectClose, randomTensor, read } from '../../support/reference';

describeLaws({ type: 'treeformer', variant: 'coarse', branching: [3, 2] });

const sizes = { vocabularySize: 11, dim: 8, heads: 2, layers: 2, maxLength: 24, dropout: 0 };
const tokens = Array.from({ length: 400 }, (_, i) => (i * i + (i >> 2)) % 10);
const prompt = tokens.slice(0, 20);
const fit = { batchSize: 4, validation: 0, warmupSteps: 0, learningRate: 0.01 };
const languageModel = (attention, more = {}) =>
  new CausalLM({ ...sizes, ...more, attention: { type: 'treeformer', ...attention } });
const splitsOf = (model, level = 0) => model.weights.get(`blocks.1.attention.tree.${level}.weight`).data();

async function kernelsOf(run) {
  return (await tf.profile(run)).kernelNames;
}

describeNative('Treeformer', () => {
  it('is dense attention at height 0', async () => {
    const [options, x] = [{ dim: 8, heads: 2, causal: true, seed: 1 }, randomTensor([2, 9, 8], 1)];
    const dense = await read(createAttention({ type: 'dense', ...options }).apply(x));
    expectClose(await read(new TreeformerAttention({ ...options, height: 0 }).apply(x)), dense);
  });

  it.each(['fine', 'coarse'])('trains the splits of %s trees, unless they are frozen', async (variant) => {
    for (const frozen of [false, true]) {
      const model = languageModel({ variant, frozen });
      const before = await splitsOf(model);
      const kernels = await kernelsOf(() => model.fit(tokens, { ...fit, maxSteps: 2, weightDecay: 0 }).then(() => {}));
      expect((await splitsOf(model)).every((value, i) => value === before[i])).toBe(frozen);
      expect(kernels.includes('TreeMembership')).toBe(!frozen);
      expect(kernels.includes('TreeCreditGrad')).toBe(!frozen && variant === 'fine');
      expect(await kernelsOf(() => model.logits(prompt))).not.toContain('TreeMembership');
    }
  });

  it('spreads tokens over the leaves with the balance loss', async () => {
    const share = async (balance) => {
      const model = languageModel({ height: 2, balance });
      model.weights.get('blocks.1.attention.tree.0.bias').assign(tf.fill([2], 0.7));
      await model.fit(tokens, { ...fit, maxSteps: 30 });
      const [, { pairs, densePairs }] = await leafStatistics(model, [prompt, tokens.slice(50, 70)]);
      return pairs / densePairs;
    };
    expect(await share(1)).toBeLessThan(0.8 * (await share(0)));
  });

  it('folds the projections into coarse splits without changing the output', async () => {
    const model = languageModel(
      { variant: 'coarse' },
      { heads: 4, keyHeads: 2, positions: 'learned', attentionBias: true },
    );
    for (const [i, weight] of [...model.weights.values()].entries()) weight.assign(randomTensor(weight.shape, i, 0.5));
    const run = async (hooks) => {
      let hidden: tf.Tensor;
      const { kernels } = await tf.profile(() => {
        hidden = model.network.body.forward([prompt], { hooks }).hidden;
      });
      return { values: await read(hidden), projections: kernels.filter(({ name }) => name === 'Linear').length };
    };
    const [folded, plain] = [await run({}), await run({ linear: (_name, _input, output) => output })];
    expectClose(folded.values, plain.values);
    expect(plain.projections - folded.projections).toBe(2 * sizes.layers);
  });

  it('decodes coarse trees from a state of fixed size, which can be forked', async () => {
    const model = languageModel({ variant: 'coarse' });
    const decoder = new Decoder(model.network, [0, 0]);
    decoder.feed([[1], prompt.slice(0, 2)]);
    const { bytes } = decoder.cache;
    decoder.feed([[2], prompt.slice(2, -1)]);
    expect(decoder.cache.bytes).toBe(bytes);
    expectClose(await decoder.fork([1]).next([prompt.slice(-1)]), (await read(model.logits(prompt))).slice(-11));
  });

  it('counts leaves and pairs', async () => {
    const inputs = [prompt, [1, 2, 3]];
    const attention = ['dense', { type: 'treeformer', height: 1 }];
    for (const [Kind, pairs] of [
      [CausalLM, 2 * (210 + 6)],
      [BERT, 2 * (400 + 9)],
    ]) {
      const model = new Kind({ ...sizes, keyHeads: 1, attention });
      model.weights.get('blocks.1.attention.tree.0.bias').assign(tf.fill([1], 100));
      const crowded = {
        layer: 1,
        queries: [
          [0, 23],
          [0, 23],
        ],
        keys: [[0, 23]],
        pairs,
        densePairs: pairs,
        unmatched: 0,
      };
      expect(await leafStatistics(model, inputs)).toEqual([crowded]);
    }
    const [{ queries, keys, pairs }] = await leafStatistics(new BERT({ ...sizes, attention: 'treeformer' }), [prompt]);
    expect(pairs).toBe(queries.flat().reduce((sum, count, i) => sum + count * keys.flat()[i], 0));
  });

  it('bootstraps from the last layers to the first, level by level, keeping earlier splits', async () => {
    const dense = new CausalLM({ ...sizes, layers: 3 });
    const before = tf.memory().numTensors;
    const options = { steps: 9, attention: { height: 2, frozen: true }, layersPerStage: 2, fit };
    const { model, stages } = await bootstrapTrees(dense, tokens, options);
    expect(stages.map(({ heights }) => heights.join(''))).toEqual(['011', '022', '122', '222']);
    expect(stages.map(({ report }) => report.steps)).toEqual([2, 2, 2, 3]);
    tf.tidy(() => model.weights.get('blocks.1.attention.tree.0.weight').assign(tf.ones([2, 1, 4])));
    const taller = model.withAttention({ type: 'treeformer', height: 3 });
    expect([...(await splitsOf(taller))]).toEqual(new Array(8).fill(1));
    expect(await splitsOf(taller, 2)).toHaveLength(32);
    for (const each of [model, taller]) each.dispose();
    expect(tf.memory().numTensors).toBe(before);
    expect(dense.config.attention.map(({ type }) => type)).toEqual(['dense', 'dense', 'dense']);
  });

  it('bootstraps SASRec and BERT, in part or in full', async () => {
    const data = syntheticInteractions({ users: 20, items: 30 });
    const sasrec = new SASRec({ items: data.items, dim: 8, maxLength: 12 });
    const { model } = await bootstrapTrees(sasrec, data, { steps: 2, layers: 1, attention: { branching: [3, 2] } });
    expect(model.config.attention.map(({ type }) => type)).toEqual(['dense', 'treeformer']);
    expect((await leafStatistics(model, [data.items.ids.slice(0, 15)]))[0].densePairs).toBe(78);

    const options = { steps: 12, attention: { variant: 'coarse' }, firstHeight: 2, fit };
    const bert = new BERT({ ...sizes, maskToken: 10 });
    const grown = await bootstrapTrees(bert, tokens, options);
    expect((await grown.model.evaluate(tokens)).loss).toBeLessThan((await bert.evaluate(tokens)).loss);
  });

  it('names what is wrong with its options', async () => {
    expect(() => languageModel({ height: 2, preset: 'lra' })).toThrow(/"height" and "preset" both/);
    expect(() => languageModel({ branching: [1] })).toThrow(/branching.0.*at least 2/);
    expect(() => languageModel({ branching: [1000, 1000] })).toThrow(/over 65536 leaves/);
    const dense = new CausalLM(sizes);
    await expect(leafStatistics(dense, [prompt])).rejects.toThrow(/no treeformer layer/);
    const encoder = { ...sizes, layers: 2, attention: ['treeformer', 'dense'] };
    await expect(leafStatistics(new BERT(encoder), [[1, 9999]])).rejects.toThrow(/9999 is not a token/);
    const compressed = new BERT({ ...encoder, compression: { type: 'vcc', localLayers: 1 } });
    await expect(leafStatistics(compressed, [prompt])).rejects.toThrow(/withCompression\('none'\)/);
    await expect(bootstrapTrees(dense, tokens, { steps: 2 })).rejects.toThrow(/at least the 3 stages/);
    await expect(bootstrapTrees(dense, tokens, { steps: 9, layers: 3 })).rejects.toThrow(/only 2/);
    await expect(bootstrapTrees(dense, tokens, { steps: 9, fit: { epochs: 1 } })).rejects.toThrow(/fit.epochs/);
  });
});
