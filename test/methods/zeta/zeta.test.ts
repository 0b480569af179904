import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { attention, BERT, CausalLM, createAttention, SASRec, syntheticInteractions } from '../../../src';
import { Decoder } from '../../../src/inference/decoder';
import { cauchyAttention } from '../../../src/ops/zeta/cauchy';
import { describeBackends, describeNative } from '../../support/backends';
import { describeLaws } from '../../support/laws';
import { expectClose, randomTensor, read } from '../../support/reference';

const sparse = { type: 'zeta', chunkSize: 4, neighbours: 3 };
describeLaws(sparse);
describeLaws({ ...sparse, curves: 3, neighbours: 1 });

const [length, dim] = [13, 6];
const range = (size) => Array.from({ length: size }, (_, i) => i);
const sum = (values) => values.reduce((a, b) => a + b, 0);
const dot = (a, b) => sum(a.map((x, c) => x * b[c]));
const squared = (a, b) => sum(a.map((x, c) => (x - b[c]) ** 2));
const unit = (a) => a.map((x) => x / Math.hypot(...a));
const mean = (rows) => rows[0].map((_, c) => sum(rows.map((row) => row[c])) / rows.length);
const cauchy = (q, k) => 1 / (squared(q, k) + 0.5);

/** Compares a one-head layer with attention over the keys that `sees` allows, written out from its weights. */
async function expectDense(options, sees, weight = cauchy, prepare = (point) => point) {
  const layer = createAttention({ type: 'zeta', dim, seed: 1, ...options });
  const x = randomTensor([1, length, dim], 2);
  const actual = await read(layer.apply(x));
  const project = async (name, rows) => {
    const matrix = await layer.weights
      .find((w) => w.originalName.endsWith(`${name}.weight`))
      .read()
      .array();
    return rows.map((row) => matrix.map((line) => dot(line, row)));
  };
  const [tokens] = await x.array();
  const [q, k] = (await Promise.all(['lowQuery', 'lowKey'].map((name) => project(name, tokens)))).map((points) =>
    points.map(prepare),
  );
  const v = await project('value', tokens);
  const mixed = range(length).map((i) => {
    const seen = range(length).flatMap((j) => (sees(i, j) ? [[k[j], v[j]]] : []));
    if (options.meanToken !== false)
      seen.push([k, v].map((rows) => mean(options.causal ? rows.slice(0, i + 1) : rows)));
    const weights = seen.map(([key]) => weight(q[i], key));
    return range(dim).map((c) => sum(seen.map(([, value], j) => (weights[j] / sum(weights)) * value[c])));
  });
  expectClose(actual, (await project('output', mixed)).flat());
}

const small = { vocabularySize: 11, dim: 8, heads: 2, layers: 1, maxLength: 200, embeddingNorm: true };
const tokensOf = (size, seed = 0) => range(size).map((j) => (j * j + 3 * seed + (j >> 1)) % 11);

describeBackends('ZETA', () => {
  const paper = { preset: 'paper', neighbours: length };

  it('is dense Cauchy attention when every key is a neighbour', async () => {
    await expectDense({ ...paper, meanToken: false }, () => true);
    await expectDense({ ...paper, meanToken: false, causal: true, chunkSize: 1 }, (i, j) => j < i);
  });

  it("sees earlier chunks and the mean token under the paper's rule", () =>
    expectDense({ ...paper, causal: true, chunkSize: 4 }, (i, j) => j < i - (i % 4)));

  it.each([true, false])('counts no key twice when it sees its own chunk (causal: %s)', (causal) =>
    expectDense({ causal, neighbours: length, chunkSize: 4 }, (i, j) => !causal || j <= i),
  );

  it.each([
    ['dot', (q, k) => Math.exp(dot(q, k) / Math.sqrt(3))],
    ['normalised-dot', (q, k) => Math.exp(dot(q, unit(k))), unit],
  ])('sees every key without the search, scored by %s', (scoring, weight, prepare) =>
    expectDense({ dense: true, neighbours: 1, chunkSize: 2, causal: true, scoring }, (i, j) => j <= i, weight, prepare),
  );

  it('is dot-product attention at scale 2 with the negative Euclidean score and keys of one length', async () => {
    const [q, raw, v] = [1, 2, 3].map((seed) => randomTensor([1, 2, length, 3], seed));
    const k = tf.div(raw, tf.norm(raw, 2, 3, true));
    const inputs = { q, k, v, gammaSquared: tf.zeros([1]), lengths: tf.tensor1d([length], 'int32') };
    const attrs = { first: 0, chunkSize: length, causal: true, score: 'negative-euclidean', rate: 0, seed: 0 };
    expectClose(await read(cauchyAttention(inputs, attrs)), await read(attention(q, k, v, { causal: true, scale: 2 })));
  });

  it('decodes as the full pass does after a fork and a rollback', async () => {
    const before = tf.memory().numTensors;
    const model = new CausalLM({ ...small, keyHeads: 1, attention: { ...sparse, preset: 'paper' } });
    const [tokens, other] = [tokensOf(18), tokensOf(7, 1)];
    const decoder = new Decoder(model.network, [0]);
    decoder.feed([tokens.slice(0, 14)]);
    const fork = decoder.fork([0, 0]);
    fork.truncate([6, 13]);
    const lastOf = async (all) => [...(await read(model.logits(all))).slice(-11)];
    const expected = [await lastOf([...tokens.slice(0, 6), ...other]), await lastOf([...tokens.slice(0, 13), 5])];
    expectClose(await fork.next([other, [5]]), expected.flat());
    expectClose(await decoder.next([tokens.slice(14)]), await lastOf(tokens));
    for (const owner of [decoder, fork, model]) owner.dispose();
    expect(tf.memory().numTensors).toBe(before);
  });
});

describeNative('ZETA in models', () => {
  it.each([
    { preset: 'paper', projection: 'mlp' },
    { scoring: 'normalised-dot', keyDim: 2 },
    { scoring: 'inverse-euclidean', meanToken: false },
    { dense: true, scoring: 'dot' },
    { preset: 'long' },
  ])('steps through a growing cache as the full pass does with %j', async (options) => {
    const model = new CausalLM({ ...small, attention: { ...sparse, ...options } });
    const [tokens, decoder, logits] = [tokensOf(70), new Decoder(model.network, [0]), []];
    for (const token of tokens) logits.push(...(await decoder.next([[token]])));
    expectClose(logits, await read(model.logits(tokens)));
    expect(decoder.cache.bytes).toBeGreaterThan(70 * 8 * 4);
  });

  it.each([CausalLM, BERT])('tells two orders of the same tokens apart with rotary positions', async (Model) => {
    const model = new Model({
      ...small,
      positions: 'rotary',
      attention: 'zeta',
      ...(Model === BERT && { maskToken: 0 }),
    });
    const middle = async (tokens) => (await read(model.hiddenStates(tokens))).slice(16, 24);
    const [forward, backward] = [
      await middle([1, 2, 3, 4, 5]),
      await middle(Model === BERT ? [5, 4, 3, 2, 1] : [2, 1, 3]),
    ];
    expect(Math.max(...forward.map((x, i) => Math.abs(x - backward[i])))).toBeGreaterThan(1e-3);
  });

  it('keeps the value and output weights of a dense model, and trains all of its own', async () => {
    const data = syntheticInteractions({ users: 20, items: 30 });
    const dense = new SASRec({ items: data.items, dim: 8, layers: 1, maxLength: 20, positions: 'rotary' });
    await dense.fit(data, { maxSteps: 1 });
    const model = dense.withAttention({ ...sparse, projection: 'mlp' });
    const values = (of, name) => of.weights.get(`blocks.0.attention.${name}`).data();
    for (const name of ['value.weight', 'output.weight'])
      expect(await values(model, name)).toEqual(await values(dense, name));
    const own = ['theta', 'lowQuery.weight', 'lowKey.weight', 'lowKey.hidden.weight', 'lowQuery.rotary.weight'];
    const before = await Promise.all(own.map((name) => values(model, name)));
    await model.fit(data, { maxSteps: 1, weightDecay: 0 });
    for (const [i, name] of own.entries()) expect(await values(model, name), name).not.toEqual(before[i]);
  });

  it('refuses keys too wide for a code, and a window', () => {
    expect(() => createAttention({ type: 'zeta', dim, keyDim: 31 })).toThrow(/"keyDim" must be at most 30/);
    const decoder = new Decoder(new CausalLM({ ...small, attention: 'zeta' }).network, [0]);
    expect(() => decoder.feed([[1, 2]], { window: 4 })).toThrow(/chooses its own keys/);
  });
});
