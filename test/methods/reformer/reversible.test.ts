import * as tf from '@tensorflow/tfjs';
import { beforeAll, describe, expect, it } from 'vitest';
import { attentionTypes, BERT, CausalLM, copyTask, SASRec, useBackend } from '../../../src';
import { Random } from '../../../src/data/random';
import { Decoder } from '../../../src/inference/decoder';
import { valueAndGradients } from '../../../src/kernels/autodiff';
import { Layout } from '../../../src/layers/layout';
import { reversibleStack } from '../../../src/layers/reversible';
import { describeBackends } from '../../support/backends';
import { expectClose, randomTensor, read } from '../../support/reference';

tf.env().set('CHECK_COMPUTATION_FOR_ERRORS', false); // or profiling reads every result back

const tokensOf = (length) => Array.from({ length }, (_, i) => (i * i + (i >> 1)) % 11);
const small = { dim: 8, heads: 2, layers: 2, dropout: 0.2, embeddingNorm: true };
const sparse = { type: 'reformer', rounds: 2, buckets: 2, chunkSize: 3 };
const language = (options) => new CausalLM({ vocabularySize: 11, ...small, ...options });

/** A training loss with dropout on. A pass with hooks is never reversed, so `hooks: {}` gives plain autodiff. */
function lossOf(model, options = {}, lengths = [13, 6]) {
  const penalties = [];
  const { hidden } = model.network.body.forward(lengths.map(tokensOf), {
    random: new Random(1),
    penalties,
    ...options,
  });
  return penalties.reduce((a, b) => tf.add(a, b), tf.sum(tf.mul(hidden, randomTensor(hidden.shape, 2))));
}

/** The loss, then each weight's gradient or undefined. */
async function differentiate(model, options?) {
  const before = tf.memory().numTensors;
  const { value, gradients } = valueAndGradients(() => lossOf(model, options), [...model.weights.values()]);
  const results = await Promise.all([value, ...gradients].map((tensor) => tensor && read(tensor)));
  expect(tf.memory().numTensors, 'tensors left over').toBe(before);
  return results;
}

function expectSame(actual, expected) {
  expect(actual.map(Boolean)).toEqual(expected.map(Boolean));
  for (const [i, values] of expected.entries()) if (values) expectClose(actual[i], values, 1e-4, `result ${i}`);
}

const expectReversible = async (model) =>
  expectSame(await differentiate(model), await differentiate(model, { hooks: {} }));

/** The most bytes in tensors during one step, beyond the weights and their gradients. */
async function activationBytes(options) {
  const model = language(options);
  const before = tf.memory().numBytes;
  const { peakBytes } = await tf.profile(() => {
    tf.dispose(valueAndGradients(() => lossOf(model, {}, [128]), [...model.weights.values()]));
  });
  return peakBytes - before - 4 * model.parameterCount;
}

describeBackends('the reversible stack', () => {
  it('has the gradients of plain autodiff, with dropout and chunks', () =>
    expectReversible(language({ reversible: true, ffnChunkSize: 10, attention: ['dense', sparse] })));
});

describe('the reversible stack', () => {
  beforeAll(() => useBackend('auto'));

  it('computes eq. 9', async () => {
    const { blocks } = language({ reversible: true }).network.body;
    const [x, pass] = [randomTensor([5, 8], 1), { layout: Layout.packed([5]) }];
    let [x1, x2] = [x, x];
    for (const { attention, attentionNorm, ffn, ffnNorm } of blocks) {
      x1 = tf.add(x1, attention.forward(attentionNorm.forward(x2), pass));
      x2 = tf.add(x2, ffn.forward(ffnNorm.forward(x1), pass));
    }
    expectClose(await read(reversibleStack(0)(blocks, x, pass)), await read(tf.div(tf.add(x1, x2), 2)));
  });

  it.each(Object.keys(attentionTypes))('works with %s attention', (attention) => {
    const Kind = attentionTypes[attention].causal ? CausalLM : BERT;
    const own = Kind === BERT ? { maskToken: 10 } : {};
    return expectReversible(new Kind({ vocabularySize: 11, ...small, ...own, reversible: true, attention }));
  });

  it.each([
    { type: 'treeformer', height: 1, balance: 0.5 },
    { type: 'treeformer', height: 1, frozen: true },
    { type: 'lisa', variant: 'soft', books: 2, codewords: 4 },
  ])('follows the penalties, frozen weights and token table of %j', (attention) => {
    const items = Array.from({ length: 11 }, (_, i) => `item ${i}`);
    return expectReversible(new SASRec({ items, ...small, reversible: true, attention }));
  });

  it('hashes once, and reuses the bucket ids in the backward pass', async () => {
    const model = language({ reversible: true, attention: sparse });
    const { kernels } = await tf.profile(() => differentiate(model));
    const count = (name) => kernels.filter((kernel) => kernel.name === name).length;
    expect([count('ArgMax'), count('IndexedAttention')]).toEqual([4, 8]);
  });

  it("works under tfjs's own tape", async () => {
    const model = language({ reversible: true, ffnChunkSize: 4 });
    const variables = [...model.weights.values()];
    const { value, grads } = tf.variableGrads(() => lossOf(model), variables);
    const results = await Promise.all([value, ...variables.map(({ name }) => grads[name])].map(read));
    expectSame(results, await differentiate(model, { hooks: {} }));
  });

  it('needs no more activation memory for 12 layers than for 2', async () => {
    const growth = async (reversible) =>
      (await activationBytes({ reversible, layers: 12 })) / (await activationBytes({ reversible, layers: 2 }));
    expect(await growth(true)).toBeLessThan(1.01);
    expect(await growth(false)).toBeGreaterThan(3);
  });

  it('decodes over a cache as the full pass does', async () => {
    const [model, tokens] = [language({ reversible: true, ffnChunkSize: 4, attention: sparse }), tokensOf(15)];
    const decoder = new Decoder(model.network, [0]);
    decoder.feed([tokens.slice(0, 9)]);
    expectClose(await decoder.each([tokens.slice(9)]), (await read(model.logits(tokens))).slice(9 * 11));
  });

  it('learns', async () => {
    const model = language({ reversible: true, layers: 1, ffnChunkSize: 32, dropout: 0, attention: sparse });
    const task = copyTask({ count: 8, length: 8, symbols: 4 });
    const { epochs } = await model.fit(task, { epochs: 20, learningRate: 0.02, warmupSteps: 0 });
    expect(epochs.at(-1).loss).toBeLessThan(0.7 * epochs[0].loss);
  });

  it('refuses a norm after the residual sum', () => {
    expect(() => language({ reversible: true, normPlacement: 'post' })).toThrow(/needs normPlacement 'pre'/);
  });
});

describe('chunked feed-forward networks', () => {
  beforeAll(() => useBackend('auto'));

  it.each(['gelu', 'swiglu'])('change neither the loss nor a gradient, with %s', async (activation) => {
    const [chunked, whole] = [4, undefined].map((ffnChunkSize) => language({ activation, ffnChunkSize }));
    expectSame(await differentiate(chunked), await differentiate(whole));
  });

  it.each([true, false])('never hold all hidden rows (reversible: %s)', async (reversible) => {
    const options = { reversible, layers: 1, ffnDim: 1024 };
    const hiddenBytes = 4 * 128 * 1024;
    expect(await activationBytes(options)).toBeGreaterThan(hiddenBytes);
    expect(await activationBytes({ ...options, ffnChunkSize: 8 })).toBeLessThan(hiddenBytes);
  });
});
