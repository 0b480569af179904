/** Growing and retiring items, lists and vectors for all users, and calls that yield. */
import { describe, expect, it } from 'vitest';
import {
  attentionTypes,
  BERT4Rec,
  Interactions,
  LISARecommender,
  loadModel,
  SASRec,
  syntheticInteractions,
} from '../../src';
import { pace } from '../../src/training/pace';
import { describeBackends } from '../support/backends';
import { checkTensors, editJson, own, temporaryFolder, weightsOf } from './support';

checkTensors();

const tiny = { dim: 16, layers: 1, maxLength: 8, dropout: 0 };
const ids = (list) => list.map(({ id }) => id);
async function all(entries) {
  const found = [];
  for await (const entry of entries) found.push(entry);
  return found;
}

/** Users who each take all the items of one group, from another start. */
const walks = (...groups) =>
  Interactions.fromSequences(
    Array.from({ length: 32 }, (_, user) => {
      const items = [...groups[user % 2]];
      return items.map((_, step) => items[((user >> 1) + step) % items.length]);
    }),
  );
// The newer log numbers its items in another order.
const [yesterday, today] = [walks('abcd', 'efgh'), walks('Xefgh', 'abYcd')];
const recipe = { split: { type: 'none' }, batchSize: 32, learningRate: 0.005 };

const lisas = ['base', 'soft', 'mini'].map((variant) => ({ type: 'lisa', variant, books: 4, codewords: 16 }));

describe.each(Object.entries({ SASRec, BERT4Rec }))('a warm start of %s', (_, Kind) => {
  const suitable = Object.entries(attentionTypes).filter(([, type]) =>
    Kind === SASRec ? type.causal : type.bidirectional,
  );

  it.each([...suitable.map(([type]) => ({ type })), ...lisas])('keeps every old score under %j', async (attention) => {
    const old = own(new Kind({ items: yesterday.items, ...tiny, attention }));
    const grown = own(old.withItems(today.items));
    expect(grown.items.ids.join('')).toBe('abcdefghXY');
    const [{ tokens: before, ...rest }, { tokens: after, ...kept }] = [old, grown].map(weightsOf);
    expect(kept).toEqual(rest);
    expect(after.toSpliced(8 * 16, 2 * 16)).toEqual(before);
    const expected = await old.recommend(['c', 'a']);
    expect(await grown.recommend(['c', 'a'], { deny: ['X', 'Y'] })).toEqual(
      expected.map(({ id, score }) => ({ id, score: expect.closeTo(score, 4) })),
    );
  });

  it.each([{ type: 'dense' }, ...lisas])('learns the new items under %j', async (attention) => {
    const old = own(new Kind({ items: yesterday.items, ...tiny, dim: 32, attention }));
    await old.fit(yesterday, { ...recipe, epochs: 10 });
    await expect(old.fit(today)).rejects.toThrow('withItems');
    const [before, grown, folder] = [weightsOf(old), own(old.withItems(today.items)), temporaryFolder()];
    await grown.fit(today, { ...recipe, epochs: 100 });
    await grown.save(folder);
    expect(weightsOf(old)).toEqual(before);
    const lists = await own(await loadModel(folder)).recommendBatch([[...'efgh'], [...'cdab']], { k: 1 });
    expect(ids(lists.flat())).toEqual(['X', 'Y']);
  });
});

it('never lists a retired item, after saving, growing and freezing too', async () => {
  const model = own(new SASRec({ items: yesterday.items, ...tiny, attention: lisas[0] }));
  await model.fit(yesterday, { ...recipe, epochs: 1, includeSeen: true });
  const before = await model.recommend(['b']);
  model.retired = ['b', 'unknown'];
  expect(await model.recommend(['b'])).toEqual(before.filter(({ id }) => id !== 'b'));

  const [folder, frozen] = [temporaryFolder(), temporaryFolder()];
  await own(model.withItems(['Z'])).save(folder);
  const loaded = own(await loadModel(folder));
  await own(await LISARecommender.from(loaded)).save(frozen);
  const lisa = own(await LISARecommender.load(frozen));
  expect(loaded.retired).toEqual(['b']);
  for (const list of [
    await loaded.recommend(['a']),
    await loaded.recommend([]),
    [{ id: 'a' }, ...(await loaded.similar('a'))],
    await all(loaded.itemVectors()),
    await lisa.recommend(['a']),
    await lisa.recommendFor(await lisa.observe(lisa.start(), ['a'])),
  ])
    expect(ids(list).sort().join('')).toBe('Zacdefgh');

  loaded.retired = [];
  expect(ids(await loaded.recommend(['a']))).toContain('b');
  editJson(folder, 'items.json', (json) => json.retired.push(99));
  await expect(loadModel(folder)).rejects.toThrow('damaged');
});

describe('the users of a log', () => {
  const data = syntheticInteractions({ users: 140, items: 30 });
  const historyOf = (user) => Array.from(data.sequence(data.users.indexOf(user)), (item) => data.items.ids[item]);

  it('get the lists of their histories, without the items that the model does not know', async () => {
    const model = own(new SASRec({ items: data.items.ids.slice(3).toReversed(), ...tiny }));
    const lists = await all(model.recommendAll(data, { k: 3 }));
    const expected = await model.recommendBatch(data.users.ids.map(historyOf), { k: 3, unknownItems: 'skip' });
    expect(lists).toEqual(data.users.ids.map((user, i) => ({ user, items: expected[i] })));
    const [one] = await all(model.recommendAll(data, { k: 3, users: [data.users.ids[130]] }));
    expect(ids(one.items)).toEqual(ids(expected[130]));
    await expect(all(model.recommendAll(data, { users: ['nobody'] }))).rejects.toThrow('"nobody" is not in');
  });

  it.each([
    [SASRec, 'dense'],
    [BERT4Rec, 'dense'],
    [SASRec, lisas[2]],
  ])("have vectors whose products with the items' are the scores (%#)", async (Kind, attention) => {
    const model = own(new Kind({ items: data.items, ...tiny, attention }));
    const [items, users] = [await all(model.itemVectors()), await all(model.userVectors(data))];
    expect([ids(items), ids(users)]).toEqual([data.items.ids, data.users.ids]);
    for (const { id, score } of await model.recommend(historyOf(users[135].id))) {
      const { vector } = items[data.items.indexOf(id)];
      expect(vector.reduce((sum, value, i) => sum + value * users[135].vector[i], 0)).toBeCloseTo(score, 4);
    }
  });
});

describe('long calls', () => {
  const data = syntheticInteractions({ users: 4000, items: 300 });
  const histories = new Array(20_000).fill(data.items.ids.slice(0, 8));

  it.each([
    ['recommendBatch', (model, signal) => model.recommendBatch(histories, { signal })],
    ['recommendAll', (model, signal) => all(model.recommendAll(data, { signal }))],
    ['userVectors', (model, signal) => all(model.userVectors(data, { signal }))],
    ['evaluate', (model, signal) => model.evaluate(data, { signal })],
  ])('%s lets a timer run, whose signal stops it', async (_, call) => {
    const model = own(new SASRec({ items: data.items, maxLength: 32 }));
    await expect(call(model, AbortSignal.timeout(1))).rejects.toMatchObject({ name: 'TimeoutError' });
  });

  it('go on one in each turn of the event loop when they are concurrent', async () => {
    await new Promise((resolve) => setTimeout(resolve, 20));
    let [turn, ticker] = [0, setImmediate(tick)];
    function tick() {
      turn++;
      ticker = setImmediate(tick);
    }
    const turns = await Promise.all([1, 2, 3, 4].map(() => pace().then(() => turn)));
    clearImmediate(ticker);
    expect(new Set(turns).size).toBe(4);
  });
});

describeBackends('similar, after growing', () => {
  it('gives the cosines of the vectors', async () => {
    const old = new BERT4Rec({ items: yesterday.items, ...tiny });
    const model = old.withItems(['X']);
    const [first, ...others] = await all(model.itemVectors());
    const dot = (a, b) => a.vector.reduce((sum, value, i) => sum + value * b.vector[i], 0);
    const cosine = (other) => dot(first, other) / Math.sqrt(dot(first, first) * dot(other, other));
    const expected = others.toSorted((a, b) => cosine(b) - cosine(a));
    const found = await model.similar('a');
    for (const one of [old, model]) one.dispose();
    expect(found).toEqual(expected.map((other) => ({ id: other.id, score: expect.closeTo(cosine(other), 4) })));
  });
});
