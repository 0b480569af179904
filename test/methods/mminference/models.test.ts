/** Mixed inputs, and MMInference in a language model. */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { expect, it, onTestFinished } from 'vitest';
import { plantedBoundaries, plantedHeads } from '../../../experiments/mminference/planted';
import { CausalLM, calibrateMMInference, loadModel } from '../../../src';
import { MixedEncoder } from '../../../src/api/text/mixed-input';
import { Decoder } from '../../../src/inference/decoder';
import { LayerSearch } from '../../../src/layers/attention/mminference/search';
import { withInserts } from '../../../src/models/language';
import { describeNative } from '../../support/backends';
import { expectClose, randomTensor, read } from '../../support/reference';
import { range, sharpModel } from '../support/sparse-prefill';
import { hostOf, settingsOf } from './support';

const tokens = range(96).map((i) => (i * i + (i >> 1)) % 11);
const sparse = { type: 'mminference', blockSize: 4, lastQueries: 4, chunkSize: 8, boundary: '2d' };
const verticalSlash = { ...sparse, sinks: 1, window: 2, columns: 3, diagonals: 1 };
const grid = { ...sparse, pattern: 'grid', window: 2, maxStride: 8 };

/** Text, frames, text, frames, text: 70 tokens. */
const mixed = ({ config: { dim } }) => ({
  segments: [
    { tokens: tokens.slice(0, 5) },
    { embeddings: randomTensor([24, dim], 1, 0.4) },
    { tokens: tokens.slice(5, 12) },
    { embeddings: randomTensor([24, dim], 2, 0.4) },
    { tokens: tokens.slice(12, 22) },
  ],
});

describeNative('mixed inputs', () => {
  it.each([{}, { positions: 'learned', scaleEmbeddings: true }])(
    'reads embeddings as rows of the table: %j',
    async (more) => {
      const model = new CausalLM({ vocabularySize: 11, dim: 8, heads: 2, layers: 1, maxLength: 16, ...more });
      const rows = (from, to) => tf.gather(model.weights.get('tokens'), tokens.slice(from, to));
      const segments = [
        { embeddings: rows(0, 4) },
        { tokens: tokens.slice(4, 7), modality: 2 },
        { embeddings: rows(7, 10), modality: 0 },
        { tokens: tokens.slice(10, 12) },
      ];
      const before = tf.memory().numTensors;
      const ids = tokens.slice(0, 12);
      expectClose(await read(model.logits({ segments })), await read(model.logits(ids)));
      // Twelve more tokens make the context slide, which reads embeddings again.
      const options = { maxTokens: 12, temperature: 0.05, seed: 1 };
      expect(await model.generateBatch([[1], { segments }], options)).toEqual(
        await model.generateBatch([[1], ids], options),
      );
      for await (const _ of model.stream({ segments })) break;
      expect(tf.memory().numTensors).toBe(before);
    },
  );

  it('passes gradients to the embeddings', async () => {
    const model = sharpModel('dense');
    const embeddings = randomTensor([3, model.config.dim], 1);
    const loss = (x) =>
      tf.sum(tf.slice(model.logits({ segments: [{ embeddings: x }, { tokens: [1] }] }), [3, 0], [1, 1]));
    const direction = randomTensor(embeddings.shape, 2, 0.005);
    const rise = tf.sub(loss(tf.add(embeddings, direction)), loss(tf.sub(embeddings, direction)));
    const [slope] = await read(tf.sum(tf.mul(tf.grad(loss)(embeddings), direction)));
    expect((await read(rise))[0] / (2 * slope)).toBeCloseTo(1, 1);
  });

  it('names what is wrong with a segment', async () => {
    const model = sharpModel('dense');
    const logits = (segment) => () => model.logits({ segments: [{ tokens: [1] }, segment] });
    expect(logits({})).toThrow('Segment 1 needs either "tokens" or "embeddings"');
    expect(logits({ embeddings: tf.zeros([2, 3]) })).toThrow('but it has [2, 3]');
    expect(logits({ tokens: [1], modality: 16 })).toThrow('at most 15');
    expect(logits({ tokens: [11] })).toThrow('11 is not a token');
    await expect(model.generate(mixed(model), { context: 'star' })).rejects.toThrow(
      'cannot have a "draft" or a "context"',
    );
  });
});

describeNative('mminference in a language model', () => {
  it.each([verticalSlash, grid, { ...grid, boundary: 'q' }])(
    'decodes frames and text as the full pass does, after a fork and a rollback too: %j',
    async (attention) => {
      const model = sharpModel(attention);
      const [input, encoder] = [mixed(model), new MixedEncoder(model)];
      const ids = [...encoder.encode(input)];
      const network = withInserts(model.network, encoder.inserts());
      const full = await read(model.logits(input));
      const before = tf.memory().numTensors;
      const first = new Decoder(network, [0]);
      first.feed([ids.slice(0, 33)]);
      first.feed([ids.slice(5, 25)]);
      first.truncate([33]);
      const logits = [...(await first.each([ids.slice(33, 57)]))];
      const second = first.fork();
      first.dispose();
      for (const id of ids.slice(57)) logits.push(...(await second.next([[id]])));
      expectClose(logits, full.slice(33 * 11), 1e-4);
      second.dispose();
      expect(tf.memory().numTensors).toBe(before);
    },
  );

  it('with lookahead, prefills sparsely, decodes densely and refuses to train', async () => {
    const [model, dense] = [sharpModel({ ...verticalSlash, lookahead: true }, 1), sharpModel('dense', 1)];
    const decoder = new Decoder(model.network, [0]);
    decoder.feed([tokens.slice(0, -1)]);
    expectClose(await decoder.next([tokens.slice(-1)]), (await read(dense.logits(tokens))).slice(-11), 1e-4);
    expect((await model.generate(mixed(model), { maxTokens: 2 })).density).toBeLessThan(0.8);
    await expect(model.fit(tokens)).rejects.toThrow('with lookahead lets later tokens');
  });

  it('trains without lookahead', async () => {
    const model = new CausalLM({ vocabularySize: 11, dim: 16, layers: 1, maxLength: 24, attention: verticalSlash });
    const before = (await model.evaluate(tokens)).loss;
    await model.fit(tokens, { epochs: 12, learningRate: 0.02, warmupSteps: 0 });
    expect((await model.evaluate(tokens)).loss).toBeLessThan(0.85 * before);
  });

  it('recovers the boundary types of planted heads', async () => {
    const host = hostOf(plantedBoundaries.length);
    const search = new LayerSearch(plantedHeads(512, 16, 1), host, settingsOf({ lookahead: true, blockSize: 4 }, 3));
    const candidates = [
      { pattern: 'a-shape', sinks: 1, window: 4 },
      { sinks: 1, window: 2, columns: 30, diagonals: 0 },
      { pattern: 'grid', lines: ['columns'], window: 16, maxStride: 20 },
      { pattern: 'grid', lines: ['slashes'], window: 2, maxStride: 20 },
    ];
    const chosen = await search.choose(await search.tables(candidates, 0.14), 0.14);
    expect(chosen.map(({ pattern }) => pattern.boundary)).toEqual(plantedBoundaries);
    expect(chosen[0].pattern.patterns).toEqual([[candidates[2]]]);
    expect(chosen[2].pattern.patterns[1][1]).toEqual(candidates[3]);
  });

  it('searches patterns within a density, and saves them with the model', async () => {
    const model = sharpModel(['dense', { ...verticalSlash, lookahead: true }]);
    const sample = mixed(model);
    const before = tf.memory().numTensors;
    const candidates = [4, 12, 70].map((columns) => ({ sinks: 1, window: 2, columns, diagonals: 1 }));
    const { attention, heads } = await calibrateMMInference(model, sample, { density: 0.5, candidates });
    await expect(calibrateMMInference(model, tokens, { density: 0.001, frameSize: 8 })).rejects.toThrow(
      'the cheapest pattern of head 0',
    );
    expect(tf.memory().numTensors).toBe(before);
    expect(attention[0]).toEqual({ type: 'dense' });
    expect(heads.map(({ length }) => length)).toEqual([0, model.config.heads]);
    expect(heads[1].every(({ density, error }) => density <= 0.5 && error > 0 && error < 1)).toBe(true);

    const searched = model.withAttention(attention);
    const mean = heads[1].reduce((sum, { density }) => sum + density, 0) / heads[1].length;
    expect((await searched.generate(sample, { maxTokens: 1 })).density).toBeCloseTo(mean, 5);
    const folder = mkdtempSync(join(tmpdir(), 'longspan-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    await searched.save(folder);
    const loaded = await loadModel(folder);
    expect(loaded.config.attention).toEqual(attention);
    expect(await read(loaded.logits(sample))).toEqual(await read(searched.logits(sample)));
    await expect(calibrateMMInference(sharpModel('dense'), tokens)).rejects.toThrow('withAttention');
  });
});
