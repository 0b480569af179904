import * as tf from '@tensorflow/tfjs';
import { describe, expect, it } from 'vitest';
import {
  BERT4Rec,
  Interactions,
  loadInteractions,
  loadModel,
  Popularity,
  SASRec,
  syntheticInteractions,
} from '../../src';
import { describeWithData } from '../support/data';
import { expectClose, read } from '../support/reference';
import { checkTensors, own, temporaryFolder } from './support';

checkTensors();

const tiny = { dim: 16, layers: 1, maxLength: 12, dropout: 0.1 };
const ids = (list) => list.map(({ id }) => id);

describe("SASRec's preset", () => {
  const data = syntheticInteractions({ users: 40, items: 30 });
  const create = (options) => own(new SASRec({ items: data.items, preset: 'accurate', dim: 12, ...options }));
  const lossOf = async (model, options) => (await model.fit(data, { maxSteps: 2, ...options })).epochs[0].loss;

  it('gives defaults to the model and to fit, also after loading and swapping attention', async () => {
    const [model, folder] = [create({ maxLength: 8 }), temporaryFolder()];
    expect(model.config).toMatchObject({ dim: 12, heads: 3, ffnDim: 24, positions: 'rotary', maxLength: 8 });
    await model.save(folder);
    const plain = own(new SASRec({ items: data.items, ...model.config }));
    const others = [own(await loadModel(folder)), own(model.withAttention('dense'))];
    const loss = await lossOf(model);
    for (const other of others) expect(await lossOf(other)).toBe(loss);
    expect(await lossOf(plain)).not.toBe(loss);
  });

  it('gives way to another loss, and is checked', async () => {
    expect(await lossOf(create(), { loss: 'cross-entropy' })).toBeGreaterThan(0);
    expect(() => create({ preset: 'best' })).toThrow(/"preset".*accurate/);
    expect(() => new BERT4Rec({ items: data.items, preset: 'accurate' })).toThrow(/unknown option "preset"/);
  });
});

describe('on the synthetic log', () => {
  const data = syntheticInteractions({ users: 200, items: 60 });

  it.each([
    ['SASRec', { loss: 'cross-entropy' }],
    ['SASRec', { loss: 'sampled-softmax', negatives: 16 }],
    ['SASRec', { loss: 'gbce', negatives: 16 }],
    ['SASRec', { loss: 'binary', epochs: 20 }],
    ['BERT4Rec', { epochs: 30 }],
  ])('%s with %j beats popularity', async (kind, options) => {
    const model = own(new { SASRec, BERT4Rec }[kind]({ items: data.items, ...tiny }));
    await model.fit(data, { epochs: 8, batchSize: 25, learningRate: 0.01, crop: 'random', ...options });
    const [learned, baseline] = [await model.evaluate(data), await new Popularity(data).evaluate(data)];
    expect(learned.protocol).toBe('leave-one-out, full ranking, seen items removed');
    expect(learned['ndcg@10']).toBeGreaterThan(1.5 * baseline['ndcg@10']);
  });

  it('evaluates with the split it was trained on, after loading too', async () => {
    const [model, out] = [own(new SASRec({ items: data.items, ...tiny })), temporaryFolder()];
    await model.fit(data, { maxSteps: 1, split: { type: 'time' }, out });
    const metrics = await own(await loadModel(out)).evaluate(data, { negatives: 20, k: 5 });
    expect(metrics.protocol).toBe('time split 80/10/10, 20 sampled negatives, seen items removed');
    expect(metrics).toEqual(await model.evaluate(data, { negatives: 20, k: 5 }));
  });
});

// The last two items of each user are held out, which leaves the counts 007: 4, b: 3, 7: 2, é: 1 and 0 for the rest.
const sequences = [
  ['007', 'b', '7', 'é', 'x', 'y'],
  ['b', '007', '7', 'y', 'é'],
  ['007', 'b', 'x', '7'],
  ['007', 'y', 'x'],
];
const data = Interactions.fromSequences(sequences, { titles: { b: 'Bee' } });

describe.each([SASRec, BERT4Rec])('$name', (Kind) => {
  const create = (options = {}) => own(new Kind({ items: data.items, ...tiny, maxLength: 4, ...options }));

  it('scores items by their product with the state that follows the history', async () => {
    const model = create();
    const history = ['b', 'x'].map((id) => data.items.indexOf(id));
    const input = Kind === SASRec ? history : [...history, data.items.size];
    const state = (await read(tf.tidy(() => model.network.body.forward([input]).hidden))).slice(-16);
    const table = model.weights.get('tokens').arraySync();
    const expected = data.items.ids
      .map((id, i) => ({ id, score: table[i].reduce((sum, value, d) => sum + value * state[d], 0) }))
      .sort((a, b) => b.score - a.score);
    const all = await model.recommend(['b', 'x'], { includeSeen: true });
    expect(ids(all)).toEqual(ids(expected));
    expectClose(...[all, expected].map((list) => list.map(({ score }) => score)));
    expect(all.find(({ id }) => id === 'b').title).toBe('Bee');
  });

  it('removes seen items, even those too old to be read, and obeys the lists', async () => {
    const model = create();
    expect(ids(await model.recommend(['007', 'b', 'é', 'x', 'y']))).toEqual(['7']);
    const all = ids(await model.recommend([7]));
    expect(all.toSorted()).toEqual(['007', 'b', 'x', 'y', 'é']);
    expect(ids(await model.recommend([7], { k: 2, deny: [all[0], 'other'] }))).toEqual(all.slice(1, 3));
    const allow = new Set([all[4], all[1], all[0], '7', 'other']);
    expect(ids(await model.recommend([7], { allow, deny: [all[0]] }))).toEqual([all[1], all[4]]);
    expect(await model.recommend([7], { allow: [] })).toEqual([]);
  });

  it('gives a batch what it gives each history alone', async () => {
    const model = create();
    const distinct = [['b'], [], ['x', 'y', 'b', 'b', 'x', 'y'], ['é', '7']];
    const batch = await model.recommendBatch(Array.from({ length: 132 }, (_, i) => distinct[i % 4]));
    for (const i of [0, 1, 2, 3, 130, 131]) {
      const single = await model.recommend(distinct[i % 4]);
      expect(ids(batch[i])).toEqual(ids(single));
      expectClose(...[batch[i], single].map((list) => list.map(({ score }) => score)));
    }
    expect(await model.recommendBatch([])).toEqual([]);
  });

  it('serves new users from a checkpoint alone, and an empty history by popularity', async () => {
    const [model, out] = [create(), temporaryFolder()];
    await model.fit(data, { epochs: 2, out });
    const loaded = own(await loadModel(out));
    expect(await loaded.recommend(['y', 'é'])).toEqual(await model.recommend(['y', 'é']));
    const popular = [
      { id: '007', score: 4 },
      { id: 'b', score: 3, title: 'Bee' },
    ];
    expect(await loaded.recommend([], { k: 2 })).toEqual(popular);
    expect(await own(loaded.withAttention('dense')).recommend([], { k: 2 })).toEqual(popular);
  });

  it('refuses or skips unknown items', async () => {
    const model = create();
    await expect(model.recommend(['b', '07'])).rejects.toThrow(/"07" is unknown.*unknownItems: 'skip'/);
    expect(await model.recommend(['b', '07'], { unknownItems: 'skip' })).toEqual(await model.recommend(['b']));
    await expect(model.recommend('b')).rejects.toThrow(/must be an array of item ids/);
    await expect(model.recommend(['b'], { k: 0 })).rejects.toThrow(/"k" must be/);
    await expect(model.similar('07')).rejects.toThrow(/"07" is unknown/);
  });

  it('finds similar items by cosine', async () => {
    const model = create();
    const table = model.weights.get('tokens').arraySync();
    const cosine = (a, b) => a.reduce((sum, x, i) => sum + x * b[i], 0) / Math.hypot(...a) / Math.hypot(...b);
    const similar = await model.similar('b', { deny: ['x'] });
    expect(ids(similar).toSorted()).toEqual(['007', '7', 'y', 'é']);
    const expected = ids(similar).map((id) => cosine(table[data.items.indexOf('b')], table[data.items.indexOf(id)]));
    expectClose(
      similar.map(({ score }) => score),
      expected.toSorted((a, b) => b - a),
    );
  });

  it('evaluates data with another catalogue by id', async () => {
    const model = create();
    const metrics = await model.evaluate(data);
    const reordered = Interactions.fromSequences(sequences.toReversed().map((items) => ['new', ...items]));
    expect((await model.evaluate(reordered)).mrr).toBeCloseTo(metrics.mrr, 12);
    const unknownTarget = await model.evaluate(Interactions.fromSequences([...sequences, ['b', 'x', 'new']]));
    expect(unknownTarget.mrr).toBeCloseTo((4 / 5) * metrics.mrr, 12);
    await expect(model.evaluate(Interactions.fromSequences([['p', 'q', 'r']]))).rejects.toThrow(/None of the items/);
  });

  it('refuses what it cannot train on', async () => {
    const model = create();
    const attempt = (lists) => model.fit(Interactions.fromSequences(lists));
    await expect(attempt([['b', 'x', 'y', 'new']])).rejects.toThrow(/"new" is unknown/);
    await expect(attempt([['b', 'x', 'y']])).rejects.toThrow(/needs users with four/);
    await expect(model.fit(sequences)).rejects.toThrow(/Expected Interactions/);
    await expect(model.fit(data, { negatives: 5 })).rejects.toThrow(/no meaning for cross-entropy/);
    expect(() => create({ items: ['a'] })).toThrow(/at least two items/);
    expect(() => create({ heads: 3 })).toThrow(/multiple of heads/);
    expect(() => create({ attention: ['dense', 'dense'] })).toThrow(/2 types for 1 layers/);
  });
});

it('Popularity counts the training part alone', async () => {
  const popularity = new Popularity(data);
  expect(await popularity.recommend(['b'], { k: 3 })).toEqual([
    { id: '007', score: 4 },
    { id: '7', score: 2 },
    { id: 'é', score: 1 },
  ]);
  expect((await popularity.evaluate(data)).mrr).toBe((1 + 1 + 1 + 1 / 4) / 4);
});

describeWithData('MovieLens-1M', ['ml-1m/ml-1m.txt'], (path) => {
  it('gives popularity its known scores', async () => {
    const log = await loadInteractions(path);
    const metrics = await new Popularity(log).evaluate(log);
    expect(metrics.users).toBe(6040);
    // Counting the validation items as well would give 0.0363 and 0.0178.
    expect(metrics['hr@10']).toBe(223 / 6040);
    expect(metrics['ndcg@10']).toBeCloseTo(0.01803, 5);
  });
});
