import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { Decoder } from '../../src/inference/decoder';
import { checkTensors, own } from '../api/support';
import { describeNative } from '../support/backends';
import { expectClose, randomTensor } from '../support/reference';
import { createModel, tokens } from './support';

const llama = { norm: 'rms', activation: 'swiglu', attentionBias: false, ffnBias: false };
const gpt2 = { positions: 'learned', activation: 'gelu-tanh' };
/** Any hook that looks inside a block makes it run as separate kernels. */
const separate = { hooks: { tap() {} } };

async function stepOf(decoder, step, options) {
  let logits: unknown;
  const { kernelNames } = await tf.profile(async () => {
    logits = await decoder.each(step, options);
  });
  return { logits, fused: kernelNames.includes('FusedBlock'), kernelNames };
}

function started(options) {
  const model = createModel(options);
  [...model.weights.values()].forEach((variable, seed) => {
    if (variable.rank === 1) tf.tidy(() => variable.assign(randomTensor(variable.shape, seed)));
  });
  const decoder = own(new Decoder(model.network, [0, 0]));
  decoder.feed([tokens(5), tokens(2, 1)]);
  return decoder;
}

describeNative('the fused block', () => {
  checkTensors('native');

  it.each([
    ['Llama with grouped heads', { ...llama, dim: 36, heads: 6, keyHeads: 2, ffnDim: 19 }, {}],
    ['GPT-2 with an odd head size', { ...gpt2, dim: 21, heads: 3, maxLength: 128 }, {}],
    ['heads wider than the model', { headDim: 34, activation: 'relu' }, {}],
    ['norms on heads and after branches', { ...llama, queryKeyNorm: true, branchOutputNorm: true }, {}],
    ['a window of the layer', { attention: { type: 'dense', window: 3 } }, {}],
    ['a window of the pass', { ...llama, ffnBias: true }, { window: 4 }],
  ])('equals the separate kernels for %s, as the cache grows', async (_, options, feed) => {
    const decoder = started(options);
    const twin = own(decoder.fork());
    for (const length of [1, 3, 32, 30, 1]) {
      const step = [tokens(length, 2), tokens(length, 3)];
      const [fast, plain] = [await stepOf(decoder, step, feed), await stepOf(twin, step, { ...feed, ...separate })];
      expect([fast.fused, plain.fused]).toEqual([true, false]);
      expectClose(fast.logits, plain.logits, 1e-5);
    }
  });

  it.each([
    ['treeformer', { ...llama, dim: 36, heads: 6, keyHeads: 2, ffnDim: 19 }],
    ['reformer', { ...gpt2, dim: 21, heads: 3, maxLength: 128 }],
    ['zeta', { ...llama, branchOutputNorm: true }],
    [{ type: 'mra', blockSize: 4, local: 3 }, {}],
  ])('projects and finishes in a call each around %j', async (attention, options) => {
    const decoder = started({ ...options, attention });
    const twin = own(decoder.fork());
    const shortcuts = ({ kernelNames }) => ['ProjectHeads', 'FinishBlock'].filter((name) => kernelNames.includes(name));
    for (const length of [1, 3, 32, 1]) {
      const step = [tokens(length, 2), tokens(length, 3)];
      const [fast, plain] = [await stepOf(decoder, step), await stepOf(twin, step, separate)];
      expect([shortcuts(fast).length, shortcuts(plain).length]).toEqual([2, 0]);
      expectClose(fast.logits, plain.logits, 1e-5);
    }
  });

  it('sees weights that have changed since its last step', async () => {
    const decoder = started(llama);
    await stepOf(decoder, [[1], [2]]);
    const { weight } = decoder.network.body.blocks[0].ffn.up;
    tf.tidy(() => weight.assign(randomTensor(weight.shape, 9)));
    const plain = await stepOf(own(decoder.fork()), [[3], [4]], separate);
    expectClose((await stepOf(decoder, [[3], [4]])).logits, plain.logits);
  });

  it('tells a hook where the attention went', async () => {
    const decoder = started(llama);
    const sums = async (one, more) => {
      const all = [];
      const columns = (_, compute) => void all.push(...compute().sums.dataSync());
      return { ...(await stepOf(one, [[1], [2]], { hooks: { columns, ...more } })), all };
    };
    const [plain, fast] = [await sums(own(decoder.fork()), separate.hooks), await sums(decoder)];
    expect([fast.fused, plain.fused, fast.all.length > 0]).toEqual([true, false, true]);
    expectClose(fast.all, plain.all);
  });

  it('keeps a cache of 16 bits in half the memory, through growth, forks and shifts', async () => {
    const { network } = createModel(llama);
    const decoders = [32, 16].map((cacheBits) =>
      own(new Decoder(Object.assign(Object.create(network), { cacheBits }), [0])),
    );
    const logits = [];
    for (const first of decoders) {
      for (const length of [5, 1, 70, 1]) first.feed([tokens(length)]);
      const decoder = own(first.fork());
      for (const [layer, slots] of decoder.cache.slots) slots.shift((at) => at >> 1, network.body.frequenciesOf(layer));
      logits.push([...(await stepOf(decoder, [[3]])).logits, ...(await stepOf(decoder, [[4]], separate)).logits]);
      expect(decoder.cache.slots.get(0).stores.map((store) => Boolean(tf.backend().halves(store)))).toEqual(
        Array(2).fill(logits.length === 2),
      );
    }
    expectClose(logits[1], logits[0], 3e-3);
    // A slot's position and score take 8 bytes in both.
    const { headDim } = network.body.config;
    expect(decoders[1].cache.bytes / decoders[0].cache.bytes).toBeCloseTo((4 * headDim + 8) / (8 * headDim + 8));
  });

  it('leaves alone a tensor that shares the cache', async () => {
    const decoder = started(llama);
    const shared = own(tf.clone(decoder.cache.slots.get(0).stores[0]));
    const before = shared.dataSync();
    expect((await stepOf(decoder, [[1], [2]])).fused).toBe(true);
    expect(shared.dataSync()).toEqual(before);
    expect(decoder.cache.slots.get(0).stores[0].dataSync()).not.toEqual(before);
  });

  it.each([
    ['post-norm', { normPlacement: 'post' }, [[1], [2]]],
    ['other attention', { attention: 'zeta' }, [[1], [2]]],
    ['sequences that step unevenly', {}, [[1], []]],
  ])('stands aside for %s', async (_, options, step) => {
    expect((await stepOf(started(options), step)).fused).toBe(false);
  });
});
