import { mkdtemp, readFile, rm, stat, truncate, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import {
  BERT,
  BERT4Rec,
  CausalLM,
  createAttention,
  LISARecommender,
  lisaPreset,
  loadModel,
  Popularity,
  SASRec,
  syntheticInteractions,
} from '../../../src';
import { packCodes, unpackCodes } from '../../../src/data/storage/lisa';
import { Decoder } from '../../../src/inference/decoder';
import { LisaQuantize } from '../../../src/kernels/definitions/lisa';
import { quantize, quantizeInParts } from '../../../src/ops/lisa';
import { describeBackends, describeNative } from '../../support/backends';
import { expectClose, randomTensor, read } from '../../support/reference';

const catalogue = (size) => Array.from({ length: size }, (_, i) => `item ${i}`);
const items = catalogue(30);
const history = [3, 7, 7, 21, 0, 14, 29, 3].map((i) => items[i]);
const everything = { k: 30, includeSeen: true };
const small = (attention = {}, more = {}) => ({
  items,
  dim: 8,
  heads: 1,
  maxLength: 12,
  attention: { type: 'lisa', books: 3, codewords: 5, ...attention },
  ...more,
});
const scoresOf = (list) => list.toSorted((a, b) => a.id.localeCompare(b.id)).map(({ score }) => score);
const expectSame = (actual, expected) => expectClose(scoresOf(actual), scoresOf(expected), 1e-4);

let folder: string;
beforeEach(async () => {
  folder = await mkdtemp(join(tmpdir(), 'longspan-lisa-'));
});
afterEach(() => rm(folder, { recursive: true }));

describeBackends('serving LISA', () => {
  it.each(['base', 'soft', 'mini'])('recommends as the %s model does, by history and by state', async (variant) => {
    const before = tf.memory().numTensors;
    const model = new SASRec(small({ variant, decay: 0.1 }));
    const served = await LISARecommender.from(model);
    const expected = await model.recommend(history, everything);
    model.dispose();
    expectSame(await served.recommend(history, everything), expected);

    let state = await served.observe(served.start(), history.slice(0, 5));
    for (const item of history.slice(5)) {
      const stored = Buffer.from(state).toString('base64');
      state = await served.observe(Buffer.from(stored, 'base64'), [item]);
    }
    expect(state.length).toBe(served.start().length);
    expectSame(await served.recommendFor(state, { k: 30 }), expected);
    served.dispose();
    expect(tf.memory().numTensors).toBe(before);
  });

  it('keeps the quantised items until a weight is assigned', async () => {
    const model = new SASRec(small({}, { layers: 1 }));
    const run = vi.spyOn(LisaQuantize, 'run');
    const first = await model.recommend(history);
    expect(await model.recommend(history)).toEqual(first);
    expect(run).toHaveBeenCalledTimes(1);
    const tokens = model.weights.get('tokens');
    tf.tidy(() => tokens.assign(tf.mul(tokens, -1)));
    expect(await model.recommend(history)).not.toEqual(first);
    run.mockRestore();
    model.dispose();
  });
});

describeNative('LISA models', () => {
  const data = syntheticInteractions({ users: 300, items: 60 });
  const quick = { batchSize: 32, learningRate: 0.01, progress: false };

  it.each(['base', 'soft', 'mini'])('learns more than popularity as %s, and reloads', async (variant) => {
    const model = new SASRec({
      ...lisaPreset({ variant, books: 4, codewords: 16 }),
      items: data.items,
      dim: 16,
      ffnDim: 16,
    });
    await model.fit(data, { ...quick, epochs: 12 });
    const metrics = await model.evaluate(data);
    expect(metrics['ndcg@10']).toBeGreaterThan(1.3 * (await new Popularity(data).evaluate(data))['ndcg@10']);
    await model.save(folder);
    expect(await (await loadModel(folder)).evaluate(data)).toEqual(metrics);
    const served = await LISARecommender.from(model);
    expect(await served.recommendFor(served.start())).toEqual(await model.recommend([]));
    expect(await served.recommend([])).toEqual(await model.recommend([]));
  });

  it('quantises the items once in a training step', async () => {
    const model = new SASRec(small({}, { items: data.items, layers: 1 }));
    const run = vi.spyOn(LisaQuantize, 'run');
    await model.fit(data, { ...quick, maxSteps: 1, split: { type: 'none' } });
    expect(run.mock.calls.map(([{ x }]) => x.shape)).toEqual([[data.items.size, 8]]);
    run.mockRestore();
  });

  it("keeps positions out of the first layer's attention", async () => {
    const { body } = new SASRec(small({}, { layers: 1 })).network;
    const attended = (shift) => {
      let output: tf.Tensor;
      const tap = (point, _, x) => {
        if (point === 'attention-output') output = tf.keep(tf.clone(x));
      };
      const { hidden } = body.forward([[1, 5, 9]], { hooks: { tap }, positionOf: (_, i) => i + shift });
      return Promise.all([read(output), read(hidden)]);
    };
    const [first, shifted] = [await attended(0), await attended(4)];
    expect(shifted[0]).toEqual(first[0]);
    expect(shifted[1]).not.toEqual(first[1]);
  });

  it("adds Soft's commitment to the loss for each token", async () => {
    const { body } = new SASRec(small({ variant: 'soft' })).network;
    const [ids, penalties] = [Int32Array.of(4, 4, 9), []];
    const vectors = body.tokenTable().embed(ids, { penalties });
    const distance = tf.sum(tf.squaredDifference(tf.gather(body.tokens, ids), vectors));
    expectClose(await read(tf.mul(penalties[0], 100)), await read(distance));
  });

  it('takes over books from dense attention, and keeps them frozen', async () => {
    const dense = new SASRec(small({ dense: true }, { items: data.items, layers: 1 }));
    const books = (model) => model.weights.get('blocks.0.attention.books.codewords').data();
    const fresh = await books(dense);
    await dense.fit(data, { ...quick, maxSteps: 3 });
    expect(await books(dense)).not.toEqual(fresh);
    await expect(LISARecommender.from(dense)).rejects.toThrow(/must be LISA/);

    const model = dense.withAttention(small({ freezeBooks: true }).attention);
    const values = await model.weights.get('blocks.0.attention.values').data();
    await model.fit(data, { ...quick, maxSteps: 3 });
    expect(await books(model)).toEqual(await books(dense));
    expect(await model.weights.get('blocks.0.attention.values').data()).not.toEqual(values);
  });

  it('can be swapped into other models, and trains there', async () => {
    const sizes = { vocabularySize: 11, dim: 8, heads: 2, maxLength: 16 };
    const models = [
      new CausalLM(sizes),
      new BERT({ ...sizes, maskToken: 10 }),
      new BERT4Rec({ items: data.items, dim: 8, maxLength: 16 }),
    ];
    const tokens = Int32Array.from({ length: 200 }, (_, i) => i % 7);
    for (const model of models.map((dense) => dense.withAttention('lisa'))) {
      const books = model.weights.get('blocks.1.attention.books.codewords');
      const before = await books.data();
      await model.fit(model instanceof BERT4Rec ? data : tokens, { ...quick, batchSize: 4, maxSteps: 2 });
      expect(await books.data()).not.toEqual(before);
    }
  });

  it('decodes from a state of fixed size that can be forked', async () => {
    const model = new CausalLM({ vocabularySize: 11, dim: 8, heads: 1, layers: 1, attention: small().attention });
    const decoder = new Decoder(model.network, [0, 0]);
    decoder.feed([[1, 2, 3], [4]]);
    decoder.feed([[5], [6, 7, 8, 9]]);
    expect(decoder.cache.bytes).toBe(2 * 3 * 5 * 4);
    const fork = decoder.fork([1]);
    expectClose(await fork.next([[2]]), (await decoder.next([[0], [2]])).subarray(11));
  });

  it('counts every event in a state, where recommend reads the latest maxLength', async () => {
    const model = new SASRec(small());
    const served = await LISARecommender.from(model);
    const ids = Array.from({ length: 40 }, (_, i) => (i < 28 ? i % 3 : (i * i) % 29));
    const long = ids.map((id) => items[id]);
    const follow = async (...pieces) => {
      let state = served.start();
      for (const piece of pieces) state = await served.observe(state, piece);
      return served.recommendFor(state, { k: 30 });
    };
    const [byState, byHistory] = [
      await follow(long.slice(0, 15), long.slice(15)),
      await model.recommend(long, everything),
    ];

    const { body } = model.network;
    const { hidden } = body.forward([ids], { positionOf: (_, i) => Math.min(i, 11) });
    const scores = await read(tf.matMul(tf.slice(hidden, 39), model.network.itemVectors(), false, true));
    expectSame(
      byState,
      items.map((id, i) => ({ id, score: scores[i] })),
    );
    const gaps = scoresOf(byState).map((score, i) => Math.abs(score - scoresOf(byHistory)[i]));
    expect(Math.max(...gaps)).toBeGreaterThan(0.05);
    expectSame(await follow(long.slice(-12)), byHistory);
  });

  it.each([
    [SASRec, { reversible: true }],
    [BERT4Rec, { reversible: true }],
    [SASRec, { positions: 'rotary', ffnChunkSize: 3 }],
    [SASRec, { positions: 'axial', embeddingNorm: true }],
    [
      BERT4Rec,
      {
        attention: [small().attention, 'dense'],
        compression: { type: 'vcc', localLayers: 1, segmentSize: 2, expanded: 1 },
      },
    ],
  ])('exports and serves any stack as the model does: case %#', async (Kind, options) => {
    const model = new Kind(small({}, options));
    await (await LISARecommender.from(model)).save(folder);
    const served = await LISARecommender.load(folder);
    const expected = await model.recommend(history, everything);
    expectSame(await served.recommend(history, everything), expected);
    if (Kind === SASRec)
      expectSame(await served.recommendFor(await served.observe(served.start(), history), { k: 30 }), expected);
  });

  it.each(['base', 'soft', 'mini'])('quantises the catalogue of %s again only when weights change', async (variant) => {
    const before = tf.memory().numTensors;
    const model = new SASRec(small({ variant }, { items: data.items }));
    const seen = data.items.ids.slice(0, 5);
    const expectCurrent = async () => {
      const fresh = model.withAttention(model.config.attention);
      expect(await model.recommend(seen)).toEqual(await fresh.recommend(seen));
      fresh.dispose();
    };
    await model.recommend(seen);
    const run = vi.spyOn(LisaQuantize, 'run');
    await model.recommend(seen);
    await model.similar(seen[0]);
    expect(run.mock.calls.map(([{ x }]) => x.shape[0])).toEqual([seen.length]); // the second layer's input
    run.mockRestore();

    await model.fit(data, { ...quick, maxSteps: 2, split: { type: 'none' } });
    await expectCurrent();
    for (const [name, weight] of model.weights) {
      if (!/^tokens$|^blocks\.0.*ooks/.test(name)) continue;
      tf.tidy(() => weight.assign(tf.mul(weight, -300)));
      await expectCurrent();
    }
    model.dispose();
    expect(tf.memory().numTensors).toBe(before);
  });

  it('quantises a large catalogue in parts, to the same codes', async () => {
    const [books, selectors] = [1, 2].map((seed) => randomTensor([2, 5, 3], seed));
    const inputs = { x: randomTensor([4100, 3], 3), books, selectors };
    const [whole, parts] = [quantize(inputs, false), quantizeInParts(inputs)];
    for (const name of ['codes', 'vectors']) expect(await read(parts[name])).toEqual(await read(whole[name]));
  });

  it("scores Soft's items against embeddings that are not scaled by the root of dim", async () => {
    const { network } = new SASRec(small({ variant: 'soft' }));
    expect(await read(network.itemVectors())).toEqual(await network.body.tokens.data());
  });

  it('refuses states and events that it cannot use', async () => {
    const [served, other] = await Promise.all(
      [0, 1].map((seed) => LISARecommender.from(new SASRec(small({}, { seed })))),
    );
    const state = await served.observe(served.start(), history);
    await expect(other.recommendFor(state)).rejects.toThrow(/another model/);
    await expect(served.recommendFor(state.subarray(0, 40))).rejects.toThrow(/40 bytes/);
    await expect(served.recommendFor([...state])).rejects.toThrow(/Uint8Array/);
    await expect(served.recommendFor(state.slice().fill(255, 24, 28))).rejects.toThrow(/damaged/);
    await expect(served.observe(state, ['nothing'])).rejects.toThrow(/"nothing" is unknown/);
    expect(await served.observe(state, ['nothing'], { unknownItems: 'skip' })).toEqual(state);
    const mixed = await LISARecommender.from(new SASRec({ ...small(), attention: ['lisa', 'dense'] }));
    expect(() => mixed.start()).toThrow(/all LISA/);
    served.dispose();
    await expect(served.recommend(history)).rejects.toThrow(/disposed/);
  });

  it('refuses options that have no meaning', () => {
    const apply = (options) => createAttention({ type: 'lisa', dim: 4, ...options }).apply(tf.ones([1, 2, 4]));
    expect(() => apply({ decay: 0.1 })).toThrow(/needs causal/);
    expect(() => apply({ targetCodewords: 8 })).toThrow(/variant mini/);
    expect(() => apply({ dense: true })).toThrow(/recommender/);
    expect(() => apply({ codewords: 1 })).toThrow(/at least 2/);
  });
});

describeNative('the compressed export', () => {
  it.each([2, 5, 128, 256, 4096])('packs codes for %i codewords', (codewords) => {
    const codes = Int32Array.from({ length: 37 }, (_, i) => (codewords - 1 + i * i) % codewords);
    const bytes = packCodes(codes, codewords);
    expect(bytes.length).toBe(Math.ceil((37 * Math.ceil(Math.log2(codewords))) / 8));
    expect(unpackCodes(bytes, 37, codewords)).toEqual(codes);
  });

  it.each([
    [SASRec, 'base'],
    [SASRec, 'mini'],
    [BERT4Rec, 'base'],
  ])('serves as the model does: case %#', async (Kind, variant) => {
    const model = new Kind(small({ variant }));
    const frozen = await LISARecommender.from(model);
    await frozen.save(folder);
    await frozen.save(folder);
    const loaded = await LISARecommender.load(folder);
    expectSame(await loaded.recommend(history, everything), await model.recommend(history, everything));
    if (Kind === SASRec)
      expect(await loaded.observe(frozen.start(), history)).toEqual(await frozen.observe(frozen.start(), history));
  });

  it.each([
    { size: 3416, attention: { codewords: 128 }, ratio: 3.19 },
    { size: 3416, attention: { variant: 'mini', targetCodewords: 128 }, ratio: 2.51 },
  ])('takes $ratio times less disk than the embeddings, and holds none', async ({ size, attention, ratio }) => {
    await (await LISARecommender.from(new SASRec({ items: catalogue(size), ...lisaPreset(attention) }))).save(folder);
    const [codes, books] = await Promise.all(
      ['codes.bin', 'books.safetensors'].map((name) => stat(join(folder, name))),
    );
    expect((4 * size * 128) / (codes.size + books.size)).toBeCloseTo(ratio, 2);
    expect(await readFile(join(folder, 'network.safetensors'), 'latin1')).not.toContain('"tokens"');
  });

  it('refuses damaged files, later versions, foreign folders and Soft', async () => {
    const served = await LISARecommender.from(new SASRec(small()));
    const [codes, manifest] = ['codes.bin', 'lisa.json'].map((name) => join(folder, name));
    await expect(LISARecommender.load(folder)).rejects.toThrow(/no LISA export/);
    await writeFile(codes, 'mine');
    await expect(served.save(folder)).rejects.toThrow(/not part of a LISA export/);
    await rm(codes);
    await served.save(folder);
    await writeFile(
      codes,
      (await readFile(codes)).map((byte, i) => (i === 2 ? byte ^ 1 : byte)),
    );
    await expect(LISARecommender.load(folder)).rejects.toThrow(/not those that were saved/);
    await truncate(codes, 5);
    await expect(LISARecommender.load(folder)).rejects.toThrow(/has 5 bytes/);
    await writeFile(manifest, (await readFile(manifest, 'utf8')).replace('"version":1', '"version":2'));
    await expect(LISARecommender.load(folder)).rejects.toThrow(/Upgrade/);
    const soft = await LISARecommender.from(new SASRec(small({ variant: 'soft' })));
    await expect(soft.save(folder)).rejects.toThrow(/no compressed form/);
  });
});
