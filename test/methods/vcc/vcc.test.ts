import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { Random } from '../../../src/data/random';
import { buildAttention } from '../../../src/layers/attention/registry';
import { Layout } from '../../../src/layers/layout';
import { Parameters } from '../../../src/layers/parameters';
import { vccStack } from '../../../src/layers/vcc';
import { levelsOf } from '../../../src/layers/vcc/levels';
import { resolveVCC } from '../../../src/layers/vcc/options';
import { childrenOf, tokensOf as rebuilt, storeOf, updated } from '../../../src/layers/vcc/tree';
import { describeBackends, describeNative } from '../../support/backends';
import { expectClose, randomTensor, read } from '../../support/reference';
import official from './official.json';
import { encoder, expectAllClose, explicitly, inTraining, statesAndGradients, tokensOf } from './support';

const states = (model, sequences, options = {}) =>
  read(tf.tidy(() => model.network.body.forward(sequences, options).hidden));
const distance = (a, b) => Math.max(...a.map((value, i) => Math.abs(value - b[i])));
const sparse = { segmentSize: 3, expanded: 2 };
const tree = { segmentSize: [8, 4, 2], expanded: [1, 1, 1] };

describeBackends('VCC', () => {
  it('gives the values and gradients of the official code', async () => {
    const formula = (shape, key, scale, shift = 0) =>
      tf.tensor(
        Float32Array.from(
          { length: tf.util.sizeFromShape(shape) },
          (_, i) => shift + scale * Math.sin(key + 0.37 * i * i + 1.3 * key * i),
        ),
        shape,
      );
    const model = encoder(
      { localLayers: 1, localSize: 8, segmentSize: 2, expanded: 2, vipFirst: 0, vipTokens: [3, 10] },
      { vocabularySize: 16, dim: 4, ffnDim: 6, layers: 3, positions: 'learned', embeddingNorm: false },
    );
    const names = [...model.weights.keys()].filter((name) => /^(blocks|finalNorm)/.test(name)).sort();
    for (const [i, name] of names.entries()) {
      const weight = model.weights.get(name);
      weight.assign(formula(weight.shape, i + 1, 0.8, +name.endsWith('Norm.weight')));
    }
    model.weights.get('tokens').assign(formula([16, 4], 100, 1));
    model.weights.get('positions').assign(tf.zeros([128, 4]));
    const results = await inTraining(model, [[...new Array(16).keys()]], formula([16, 4], 101, 1));
    expectAllClose(results, { states: official.output, ...official.gradients }, 5e-4);
  });

  it('is unchanged by batch neighbours and the padding that they bring', async () => {
    const model = encoder({ ...tree, localLayers: 1, localSize: 8, vipTokens: [9] });
    const [one, longer] = [tokensOf(14), tokensOf(27, 1)];
    const together = await states(model, [[4], longer, [], one]);
    expectClose(together.subarray(28 * 8), await states(model, [one]), 1e-4);
    expectClose(together.subarray(0, 8), await states(model, [[4]]), 1e-4);
  });

  it('gives finite states and gradients at any length, and leaks nothing', async () => {
    const before = tf.memory().numTensors;
    const model = encoder({ ...sparse, localLayers: 1, localSize: 8, explore: 0.5 }, { dropout: 0.1 });
    const results = await inTraining(model, [1, 2, 35].map(tokensOf));
    expect(results.states).toHaveLength(38 * 8);
    for (const values of Object.values(results)) expect(values.every(Number.isFinite)).toBe(true);
    expect(results['blocks.1.attention.key.weight'].some((value) => value !== 0)).toBe(true);
    model.dispose();
    expect(tf.memory().numTensors).toBe(before);
  });
});

describeNative('VCC', () => {
  const batch = [tokensOf(21), tokensOf(9, 1), [5]];

  it.each([
    ['every segment is split', { segmentSize: 3, expanded: 7 }, {}],
    ['segments are single tokens', { segmentSize: 1, expanded: 2 }, { normPlacement: 'post' }],
    ['every token is VIP', { ...sparse, vipLast: 21 }, {}],
    ['a whole tree is split', { segmentSize: [32, 16, 4, 2], expanded: 16 }, { keyHeads: 1, positions: 'learned' }],
    ['one piece holds each sequence', { expanded: 3, localLayers: 1, localSize: 21 }, {}],
  ])('equals the dense stack, gradients included, when %s', async (_, compression, more) => {
    expectAllClose(
      await inTraining(encoder(compression, more), batch),
      await inTraining(encoder(undefined, more), batch),
    );
  });

  it('equals the dense stack when segments hold identical vectors, a short one included', async () => {
    const [model, dense] = [encoder({ segmentSize: 3, expanded: 1 }), encoder(undefined)];
    const everywhereAlike = { positionOf: () => 0 };
    for (const last of [5, 6, 7]) {
      const tokens = [[1, 2, 2, 2, 3, 3, 3, 4, 4, 4, last, last]];
      expectClose(await states(model, tokens, everywhereAlike), await states(dense, tokens, everywhereAlike), 1e-4);
    }
    expect(distance(await states(model, batch), await states(dense, batch))).toBeGreaterThan(0.01);
  });

  it.each([
    ['two levels', sparse, {}],
    ['two levels without the gate', { ...sparse, gate: false }, { normPlacement: 'post', positions: 'learned' }],
    [
      'a binary tree from its root',
      { segmentSize: [32, 16, 8, 4, 2], expanded: [1, 2, 2, 2, 3] },
      { heads: 4, keyHeads: 2 },
    ],
    ['a wide tree', { segmentSize: [6, 2], expanded: 2 }, {}],
  ])('matches explicit compression matrices with %s', async (_, compression, more) => {
    const [model, tokens] = [encoder(compression, more), tokensOf(24)];
    expectAllClose(await inTraining(model, [tokens]), await statesAndGradients(model, () => explicitly(model, tokens)));
  });

  it('gives the numbers of an example worked by hand', async () => {
    const host = { dim: 1, heads: 1, keyHeads: 1, headDim: 1, causal: false, layer: 0, dropout: 0 };
    const identity = new Parameters({ seed: 0, source: (_, shape) => tf.fill(shape, shape.length - 1) });
    const attention = buildAttention(identity, host, { type: 'dense' });
    const block = { layer: 0, attention, forward: (x, pass) => tf.add(x, attention.forward(x, pass)) };
    const options = { type: 'vcc', segmentSize: 2, expanded: 1, vipFirst: 1 };
    const config = resolveVCC(options, { name: 'example', causal: false, attention: [{ type: 'dense' }] });
    const stack = vccStack(config, { ...host, normPlacement: 'post', seed: 0 });
    const y = stack([block], tf.tensor2d([1, 0, 2, -1, 0], [5, 1]), { layout: Layout.packed([5]) });
    expectClose(await read(y), [2.3709, 0.4, 3.8238, -0.9872, 0.0128], 2e-5);
  });

  it('keeps differences that sum to zero, and rewrites only those of split segments', async () => {
    const { levels, roots } = levelsOf([[0, 1, 2, 3, 4]], { segmentSize: [3], expanded: [1] });
    const x = randomTensor([5, 1], 1);
    const store = storeOf(levels, x);
    expectClose(await read(rebuilt(levels, store)), await x.data());
    const top = { nodes: roots, states: store[0], gates: tf.zeros([2, 1]) };
    const visits = [top, childrenOf(top, levels[0], levels[1].link, store[1])];
    const next = updated(levels, store, visits, [tf.tensor2d([[0], [10]]), tf.tensor2d([[1], [2], [6]])]);
    expectClose(await read(tf.sub(rebuilt(levels, next), x)), [1, 2, 6, 10, 10]);
    const [before, after] = [await store[1].data(), await next[1].data()];
    expect(after.slice(3)).toEqual(before.slice(3));
    expectClose([after[0] + after[1] + after[2], after[3] + after[4]], [0, 0]);
  });

  it('keeps local layers within their pieces', async () => {
    const model = encoder({ localLayers: 1, localSize: 8 });
    const [a, b] = await Promise.all([1, 2].map((first) => states(model, [[first, ...tokensOf(19)]], { layers: 1 })));
    expect(a.slice(8 * 8)).toEqual(b.slice(8 * 8));
    expect(distance(a.slice(7 * 8), b.slice(7 * 8))).toBeGreaterThan(1e-3);
  });

  it('gates gradients and not values', async () => {
    const [on, off] = [
      await inTraining(encoder(sparse), batch),
      await inTraining(encoder({ ...sparse, gate: false }), batch),
    ];
    expect(on.states).toEqual(off.states);
    expect(distance(on['blocks.0.attention.key.weight'], off['blocks.0.attention.key.weight'])).toBeGreaterThan(1e-3);
  });

  it('explores in training only', async () => {
    const [guided, exploring] = [encoder(sparse), encoder({ ...sparse, explore: 1 })];
    const expected = await states(guided, batch);
    expect(await states(exploring, batch)).toEqual(expected);
    expect(distance(await states(exploring, batch, { random: new Random(1) }), expected)).toBeGreaterThan(0.01);
  });

  it('selects at random without regard to the batch, and never an empty segment', async () => {
    const [guided, random] = [encoder(sparse), encoder({ ...sparse, selection: 'random' })];
    const sequences = [tokensOf(40, 2), tokensOf(21), tokensOf(7, 1)];
    const together = await states(random, sequences);
    expectClose(together.slice(40 * 8, 61 * 8), await states(random, [sequences[1]]), 1e-4);
    expectClose(together.slice(61 * 8), await states(encoder(undefined), [sequences[2]]), 1e-4);
    expect(distance(together, await states(guided, sequences))).toBeGreaterThan(0.01);
  });
});
