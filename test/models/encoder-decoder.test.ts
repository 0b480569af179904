import * as tf from '@tensorflow/tfjs';
import { describe, expect, it } from 'vitest';
import { attentionTypes, BERT, EncoderDecoder, loadModel, Tokenizer } from '../../src';
import { Random } from '../../src/data/random';
import { afterSources } from '../../src/inference/source';
import { valueAndGradients } from '../../src/kernels/autodiff';
import { checkTensors, own, temporaryFolder } from '../api/support';
import { createModel, tokens, vocabularySize } from '../inference/support';
import { describeBackends } from '../support/backends';
import { expectClose, randomTensor, read } from '../support/reference';
import { referenceLogits } from './encoder-decoder-reference';

tf.env().set('CHECK_COMPUTATION_FOR_ERRORS', false); // or profiling reads every result back

const endToken = 12;
const small = { vocabularySize, endToken, dim: 8, heads: 2, layers: 1, decoderLayers: 2, maxLength: 16, dropout: 0 };
const vcc = { type: 'vcc', segmentSize: 2, expanded: 1 };
const [sources, targets] = [
  [tokens(9), tokens(4, 1)],
  [tokens(3, 2), tokens(5, 3)],
];

function pairModel(options = {}) {
  const model = own(new EncoderDecoder({ ...small, tieEmbeddings: false, ...options }));
  for (const [seed, variable] of [...model.weights.values()].entries())
    tf.tidy(() => variable.assign(tf.add(variable, randomTensor(variable.shape, seed, 0.3))));
  return model;
}

/** The loss and each weight's gradient, with dropout on. A pass with hooks stores its activations. */
async function differentiate({ stacks, weights }, hooks?) {
  const { value, gradients } = valueAndGradients(() => {
    const options = { random: new Random(1), hooks };
    const { hidden } = stacks.body.forward(targets, { ...options, source: stacks.encode(sources, options) });
    return tf.sum(tf.mul(hidden, randomTensor(hidden.shape, 2)));
  }, [...weights.values()]);
  const results = await Promise.all([value, ...gradients].map((tensor) => tensor && read(tensor)));
  return Object.fromEntries(['loss', ...weights.keys()].map((name, i) => [name, results[i]]));
}

async function expectReversible(options) {
  const model = pairModel({ reversible: true, dropout: 0.2, tieEmbeddings: true, ...options });
  const [reversed, stored] = [await differentiate(model), await differentiate(model, {})];
  for (const name of Object.keys(stored)) expectClose(reversed[name], stored[name], 1e-4, name);
  expect(Math.max(...stored['blocks.0.ffn.up.weight'])).toBeGreaterThan(0.01);
}

/** Decodes a padded batch over the cache, and compares each step with a full pass over that pair alone. */
async function expectCachedAsFull(model) {
  const inputs = targets.map((target) => [endToken, ...target]);
  const reader = own(afterSources(model.stacks, sources).open(model.stacks, inputs, 6));
  const steps = inputs.map(() => []);
  for (let step = 0; step < 5; step++) {
    const logits = await reader.read(inputs.map((input) => input.slice(step, step + 1)));
    for (const [i, { length }] of inputs.entries())
      if (step < length) steps[i].push(...logits.subarray(i * vocabularySize, (i + 1) * vocabularySize));
  }
  for (const [i, source] of sources.entries())
    expectClose(steps[i], await read(model.logits(source, targets[i].slice(0, 4))), 1e-4);
}

describeBackends('EncoderDecoder', (backend) => {
  checkTensors(backend);

  it('decodes a padded batch over its cache as a full pass does', () =>
    expectCachedAsFull(pairModel({ decoderLayers: 1 })));
  it('has the same gradients reversed as stored, in the encoder too', () => expectReversible({ positions: 'axial' }));
});

describe('EncoderDecoder', () => {
  checkTensors();

  it.each([
    { positions: 'learned' },
    { positions: 'axial', keyHeads: 1 },
    { positions: 'axial', axialPeriod: 3, reversible: true, layers: 2 },
  ])('matches a plain reference with %j', async (options) => {
    const model = pairModel({ activation: 'relu', ...options });
    const expected = referenceLogits(model, sources[0], [endToken, ...targets[1]]);
    expectClose(await read(model.logits(sources[0], targets[1])), expected, 1e-4);
  });

  it('sees all of the source, and none of the target that follows', async () => {
    const model = pairModel();
    const firstTwo = async (source, target) => (await read(model.logits(source, target))).slice(0, 2 * vocabularySize);
    const logits = await firstTwo([1, 2, 3], [4, 5, 6]);
    expectClose(await firstTwo([1, 2, 3], [4, 7]), logits);
    expect(Math.abs((await firstTwo([1, 2, 9], [4, 5, 6]))[0] - logits[0])).toBeGreaterThan(1e-3);
  });

  it('scores a batch as its pairs alone', async () => {
    const [model, pairs] = [pairModel(), sources.map((source, i) => ({ source, target: targets[i] }))];
    const [all, first, second] = await Promise.all([pairs, [pairs[0]], [pairs[1]]].map((some) => model.evaluate(some)));
    expect([first.targets, second.targets]).toEqual([4, 6]);
    expect(10 * all.loss).toBeCloseTo(4 * first.loss + 6 * second.loss, 3);
  });

  it.each([{ compression: vcc }, { reversible: true, decoderAttention: 'reformer' }, { normPlacement: 'post' }])(
    'decodes over its cache with %j',
    (options) => expectCachedAsFull(pairModel(options)),
  );

  const bidirectional = Object.keys(attentionTypes).filter((type) => attentionTypes[type].bidirectional);
  it.each(bidirectional)('trains a reversible encoder with %s attention', (attention) =>
    expectReversible({ attention, decoderLayers: 1 }),
  );

  it('trains a VCC encoder, which with every segment split is the dense one', async () => {
    const dense = pairModel();
    const [whole, coarse] = [99, 1].map((expanded) => own(dense.withCompression({ ...vcc, expanded, explore: 0 })));
    const [expected, ...actual] = await Promise.all([dense, whole, coarse].map((model) => differentiate(model)));
    const name = 'blocks.0.ffn.up.weight';
    expectClose(actual[0][name], expected[name], 1e-4);
    expect(Math.abs(actual[1].loss[0] - expected.loss[0])).toBeGreaterThan(1e-3);
    expect(Math.max(...actual[1][name])).toBeGreaterThan(0.01);
  });

  it('keeps no more activations for 4 reversible layers than for 2', async () => {
    const peak = async (layers) => {
      const { stacks, weights, parameterCount } = pairModel({ reversible: true, layers, decoderLayers: layers });
      const [before, ids] = [tf.memory().numBytes, [tokens(256)]];
      const loss = () => tf.sum(stacks.body.forward(ids, { source: stacks.encode(ids) }).hidden);
      const { peakBytes } = await tf.profile(() => tf.dispose(valueAndGradients(loss, [...weights.values()])));
      return peakBytes - before - 4 * parameterCount;
    };
    expect(await peak(4)).toBeLessThan(1.01 * (await peak(2)));
  });

  it('learns to reverse words, and is the same after loading', async () => {
    const words = ['ab', 'ba', 'c', 'abc', 'cab'];
    const pairs = words.map((source) => ({ source, target: [...source].reverse().join('') }));
    const tokenizer = Tokenizer.characters('abc', { special: 'causal' });
    const sizes = { dim: 16, heads: 2, layers: 1, maxLength: 4, decoderMaxLength: 5, dropout: 0 };
    const model = own(new EncoderDecoder({ tokenizer, ...sizes, positions: 'axial' }));
    await model.fit(pairs, { epochs: 60, learningRate: 0.01, warmupSteps: 0, schedule: 'constant', progress: false });
    const folder = temporaryFolder();
    await model.save(folder);
    const loaded = own(await loadModel(folder, { kind: 'EncoderDecoder' }));
    expect(await loaded.evaluate(pairs)).toEqual(await model.evaluate(pairs));
    expect(await loaded.generateBatch(words)).toMatchObject(
      pairs.map(({ target }) => ({ text: target, stopped: 'stop-token' })),
    );
    for await (const { text } of loaded.stream('abc')) if (text) break;
  });

  it('validates on a share of the pairs', async () => {
    const pairs = [0, 1, 2, 3].map((seed) => ({ source: tokens(3, seed), target: [seed] }));
    const { epochs } = await pairModel().fit(pairs, { epochs: 1, validation: 0.25, progress: false });
    expect(epochs[0].validation.targets).toBe(2);
  });

  it('stops where its learned positions end', async () => {
    const model = pairModel({ positions: 'learned', decoderMaxLength: 3 });
    expect(await model.generate([1], { stopTokens: [] })).toMatchObject({ ids: { length: 3 }, stopped: 'max-tokens' });
  });

  const pair = { source: [1], target: [2] };
  it.each([
    [{ endToken: undefined }, [pair], /give an "endToken"/],
    [{ endToken: 13 }, [pair], /from 0 to 12/],
    [{ decoderAttention: 'nystrom' }, [pair], /cannot be causal/],
    [{ decoderAttention: { type: 'reformer', layout: 'paper' } }, [pair], /lets later tokens change/],
    [{}, [], /array of \{ source, target \}/],
    [{}, [pair, { source: [1] }], /Pair 1 needs/],
    [{}, [{ source: [], target: [1] }], /source of pair 0 is empty/],
    [{ positions: 'axial', maxLength: 2 }, [{ ...pair, source: [1, 2, 3] }], /encoder has learned 2 positions/],
    [{ positions: 'learned', decoderMaxLength: 1 }, [pair], /larger decoderMaxLength/],
  ])('refuses %j with %j', async (options, pairs, message) => {
    await expect(async () => pairModel(options).fit(pairs)).rejects.toThrow(message);
  });
});

describe('axial positions', () => {
  checkTensors();

  it('take two tables of about the root of the length', () => {
    const { weights } = createModel({ positions: 'axial', maxLength: 1000 });
    expect(['positions.coarse', 'positions.fine'].map((name) => weights.get(name).shape)).toEqual([
      [32, 8],
      [32, 8],
    ]);
    expect(weights.has('positions')).toBe(false);
  });

  it('end at maxLength, so generation slides', async () => {
    const model = createModel({ positions: 'axial', maxLength: 6, layers: 1 });
    expect((await model.generate(tokens(4), { maxTokens: 6 })).ids).toHaveLength(6);
    await expect(model.generate(tokens(7))).rejects.toThrow(/learned 6 positions/);
    expect(() => createModel({ axialPeriod: 4 })).toThrow(/needs positions 'axial'/);
  });

  it('are repeated to fill a longer model', () => {
    const short = own(new BERT({ vocabularySize, dim: 4, layers: 1, maxLength: 4, positions: 'axial' }));
    const long = own(short.withCompression('none', { maxLength: 8 }));
    const [coarse, fine] = ['coarse', 'fine'].map((name) => short.weights.get(`positions.${name}`).arraySync());
    expect(long.weights.get('positions.coarse').arraySync()).toEqual([...coarse, ...coarse]);
    expect(long.weights.get('positions.fine').arraySync()).toEqual(fine);
  });
});

describe('local layers between LSH layers', () => {
  checkTensors();

  it('see only their window, while the others reach further', () => {
    const attention = [
      { type: 'dense', window: 3 },
      { type: 'reformer', buckets: 1 },
    ];
    const { body } = createModel({ attention, positions: 'axial', reversible: true }).network;
    const change = (layers, place) =>
      tf.tidy(() => {
        const [a, b] = [1, 2].map((id) => body.forward([tokens(8).with(place, id)], { layers }).hidden.arraySync()[7]);
        return Math.abs(a[0] - b[0]);
      });
    expect([change(1, 4), change(1, 5) > 0, change(2, 0) > 0]).toEqual([0, true, true]);
  });
});
