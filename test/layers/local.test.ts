import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { BERT, CausalLM, createAttention, LISARecommender, SASRec, syntheticInteractions } from '../../src';
import { describeBackends, describeNative } from '../support/backends';
import { describeLaws } from '../support/laws';
import { expectClose, randomTensor, read } from '../support/reference';

const range = (size) => Array.from({ length: size }, (_, i) => i);
const sum = (values) => values.reduce((a, b) => a + b, 0);
const dot = (a, b) => sum(a.map((x, c) => x * b[c]));

// One type that keeps keys in the cache, and one that keeps a state.
describeLaws({ type: 'treeformer', height: 1, local: 3 });
describeLaws({ type: 'lisa', local: 3 });

describeBackends('a local window', () => {
  it.each([true, false])('is one softmax over the near keys and the method (causal: %s)', async (causal) => {
    const [length, dim, heads, local, scores] = [11, 6, 2, 3, [0.5, -1]];
    const [plain, joined] = [{}, { local }].map((more) =>
      createAttention({ type: 'zeta', chunkSize: 4, dim, heads, causal, seed: 1, ...more }),
    );
    const x = randomTensor([1, length, dim], 2);
    const [far] = await plain.apply(x).array();
    joined.apply(x);
    const weight = (name) => joined.weights.find((one) => one.originalName.endsWith(`local.${name}`));
    weight('methodScore').write(tf.tensor1d(scores));
    const project = async (name, rows) => {
      const matrix = await weight(`${name}.weight`).read().array();
      return rows.map((row) => matrix.map((line) => dot(line, row)));
    };
    const [tokens] = await x.array();
    const [q, k, v] = await Promise.all(['query', 'key', 'value'].map((name) => project(name, tokens)));
    const headOf = (row, h) => row.slice(3 * h, 3 * h + 3);
    const mixed = range(length).map((i) =>
      range(heads).map((h) => {
        const near = range(length).filter((j) => Math.abs(i - j) < local && (!causal || j <= i));
        const weights = near.map((j) => Math.exp(dot(headOf(q[i], h), headOf(k[j], h)) / Math.sqrt(3)));
        const method = local * Math.exp(scores[h]);
        const total = sum(weights) + method;
        const out = range(3).map((c) => sum(near.map((j, n) => weights[n] * headOf(v[j], h)[c])) / total);
        return { out, share: method / total };
      }),
    );
    const outputs = await project(
      'output',
      mixed.map((row) => row.flatMap(({ out }) => out)),
    );
    const shares = mixed.map((row) => sum(row.map(({ share }) => share)) / heads);
    const expected = outputs.flatMap((row, i) => row.map((value, c) => value + shares[i] * far[i][c]));
    expectClose(await read(joined.apply(x)), expected);
  });
});

const small = { vocabularySize: 11, dim: 8, heads: 2, layers: 1, maxLength: 64 };
const tokens = range(40).map((j) => (j * j + (j >> 1)) % 11);

describeNative('a local window in models', () => {
  it.each(['lisa', 'treeformer', 'zeta', 'reformer', 'mra', 'prescoring'])('decodes beside %s', async (type) => {
    const model = new CausalLM({ ...small, attention: { type, local: 4 } });
    const { ids } = await model.generate(tokens, { maxTokens: 6 });
    const best = await read(tf.argMax(model.logits([...tokens, ...ids]), 1));
    expect([...ids]).toEqual([...best].slice(tokens.length - 1, -1));
  });

  it('starts from the projections of a dense model, and trains', async () => {
    const dense = new BERT({ ...small, maskToken: 0 });
    const model = dense.withAttention({ type: 'nystrom', landmarks: 4, local: 4 });
    const values = (of, name) => read(tf.clone(of.weights.get(`blocks.0.attention.${name}`)));
    expect(await values(model, 'local.key.weight')).toEqual(await values(dense, 'key.weight'));
    await model.fit(Int32Array.from(tokens), { maxSteps: 2, length: 40 });
    expect([...(await values(model, 'local.methodScore'))]).not.toContain(0);
  });

  it('is refused where it has no meaning', async () => {
    expect(() => createAttention({ type: 'stem', dim: 8, local: 4 })).toThrow(/"local"/);
    const { items } = syntheticInteractions({ users: 5, items: 9 });
    const model = new SASRec({ items, dim: 8, attention: { type: 'lisa', local: 4 } });
    await expect(LISARecommender.from(model)).rejects.toThrow(/"local" window needs the items/);
  });
});

describeNative("preset: 'long'", () => {
  it('is saved spelled out, with the options beside it winning', () => {
    const [config] = new CausalLM({ ...small, attention: { type: 'zeta', preset: 'long', neighbours: 7 } }).config
      .attention;
    expect(config).toMatchObject({ curves: 4, neighbours: 7 });
    expect(config.preset).toBeUndefined();
  });

  it("gives up a tree's height for a branching", () => {
    const attention = { type: 'treeformer', preset: 'long', branching: [4, 4] };
    const [config] = new CausalLM({ ...small, attention }).config.attention;
    expect([config.branching, config.height, config.learnFrom]).toEqual([[4, 4], undefined, 256]);
  });

  it('is named when a preset is unknown', () => {
    expect(() => createAttention({ type: 'zeta', dim: 8, preset: 'lng' })).toThrow(/one of paper, long/);
  });
});
