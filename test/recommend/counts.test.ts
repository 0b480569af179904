import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { Interactions, loadModel, PairCounts, Popularity, SASRec, syntheticInteractions } from '../../src';
import { Random } from '../../src/data/random';
import { countPairs } from '../../src/training/counts/pairs';
import { blocking } from '../../src/training/scorer';
import { checkTensors, editJson, own, temporaryFolder, weightsOf } from '../api/support';

checkTensors();

const range = (length) => [...Array(length).keys()];
const sum = (values) => values.reduce((a, b) => a + b, 0);
const data = syntheticInteractions({ users: 150, items: 40 });
const none = { type: 'none' } as const;

describe('PairCounts', () => {
  it.each([0, 1, 2])('scores by the formula, across blocks of items (seed %i)', async (seed) => {
    const usual = blocking.items;
    blocking.items = 5;
    onTestFinished(() => void Object.assign(blocking, { items: usual }));
    const [size, random] = [12, new Random(seed)];
    const draw = (length) => range(length).map(() => random.below(size));
    const sequences = [range(size), ...range(9).map(() => draw(1 + random.below(14)))];
    const settings = {
      gaps: 3,
      gapPower: 0.5,
      smoothing: 7,
      recent: 0.7,
      older: 0.3,
      popularity: -0.2,
      own: 0.4,
      trend: 1.5,
    };
    const log = Interactions.fromSequences(sequences);
    const model = await new PairCounts({ items: log.items }).fit(log, { ...settings, split: none, includeSeen: true });

    const count = (b, a) =>
      sum(
        sequences.flatMap((one) =>
          one.flatMap((item, t) => [1, 2, 3].map((gap) => (item === b && one[t + gap] === a ? gap ** -0.5 : 0))),
        ),
      );
    const all = sequences.flat();
    const ends = range(size).map((a) =>
      sum(sequences.flatMap((one) => one.toReversed().map((item, age) => (item === a ? 0.6 ** age : 0)))),
    );
    for (const history of [draw(2), draw(11)]) {
      const head = Math.min(7, history.length);
      const decays = range(head).map((age) => 0.6 ** age);
      const weightAt = (age) =>
        age < head ? ((history.length > 7 ? 0.7 : 1) * decays[age]) / sum(decays) : 0.3 / (history.length - 7);
      const times = (list, a) => list.filter((item) => item === a).length;
      const list = await model.recommend(history, { k: size });
      expect(list).toHaveLength(size);
      for (const { id, score } of list) {
        const evidence = sum(
          history.toReversed().map((b, age) => weightAt(age) * Math.log1p((count(b, +id) * size) / 7)),
        );
        const popularity = Math.log((times(all, +id) + 1) / (all.length + size));
        const trend = Math.log((ends[id] + 6) / ((times(all, +id) * sum(ends)) / all.length + 6));
        expect(score).toBeCloseTo(evidence - 0.2 * popularity + 0.4 * Math.log1p(times(history, +id)) + 1.5 * trend, 4);
      }
    }
  });

  it("keeps a row's largest counts when the catalogue is large", () => {
    const sequences = range(100).flatMap((item) => range(item < 64 ? 1 : 2).map(() => Int32Array.of(100, item)));
    const { offsets, followers } = countPairs(2 ** 18, sequences, [1]);
    expect([...followers.subarray(offsets[100], offsets[101])]).toEqual([...range(28), ...range(100).slice(64)]);
  });

  it('beats popularity with no options, and counts nothing that is held out', async () => {
    const model = await new PairCounts({ items: data.items }).fit(data);
    expect((await model.evaluate(data))['ndcg@10']).toBeGreaterThan(
      1.5 * (await new Popularity(data).evaluate(data))['ndcg@10'],
    );
    const log = Interactions.fromSequences([['a', 'b', 'c', 'd']]);
    const tiny = await new PairCounts({ items: log.items }).fit(log, { popularity: 0 });
    expect((await tiny.similar('b')).map(({ score }) => score)).toEqual([0, 0, 0]);
    expect((await tiny.similar('a'))[0].id).toBe('b');
  });

  it('tunes nothing on a handful of validation cases', async () => {
    const settingsOf = async (log) => (await new PairCounts({ items: log.items }).fit(log)).settings;
    const usual = { older: 0.2, popularity: 0 };
    expect(await settingsOf(syntheticInteractions({ users: 49, items: 40 }))).toMatchObject(usual);
    expect(await settingsOf(data)).not.toMatchObject(usual);
  });

  it('is saved whole, and refuses damage and misuse', async () => {
    const [model, folder] = [new PairCounts({ items: data.items }), temporaryFolder()];
    await expect(model.recommend([])).rejects.toThrow(/Call fit first/);
    await expect(model.fit(data, { gaps: 0 })).rejects.toThrow(/"gaps" must be/);
    await (await model.fit(data, { includeSeen: true })).save(folder);
    const loaded = await PairCounts.load(folder);
    expect([loaded.settings, await loaded.evaluate(data)]).toEqual([model.settings, await model.evaluate(data)]);
    await expect(loadModel(folder)).rejects.toThrow(/PairCounts\.load/);
    const path = join(folder, 'tables.safetensors');
    const bytes = readFileSync(path);
    writeFileSync(path, bytes.fill(0xff, bytes.length - 4));
    await expect(PairCounts.load(folder)).rejects.toThrow(/damaged/);
  });
});

describe('blend', () => {
  const tiny = { items: data.items, dim: 8, layers: 1, maxLength: 10 };
  const recipe = { epochs: 2, batchSize: 50, progress: false };

  it('lifts a weak network to the counts, and leaves its training alone', async () => {
    const [plain, blended, out] = [own(new SASRec(tiny)), own(new SASRec(tiny)), temporaryFolder()];
    await plain.fit(data, recipe);
    await blended.fit(data, { ...recipe, blend: true, out });
    expect(weightsOf(blended)).toEqual(weightsOf(plain));
    const [both, alone] = [await blended.evaluate(data), await blended.evaluate(data, { blend: false })];
    expect(alone).toEqual({ ...(await plain.evaluate(data)), protocol: expect.stringMatching(/network alone$/) });
    expect(both.protocol).toMatch(/counts blended in$/);
    expect(both['ndcg@10']).toBeGreaterThan(1.3 * alone['ndcg@10']);

    const loaded = own(await loadModel(out, { kind: 'SASRec' }));
    expect(await loaded.evaluate(data)).toEqual(both);
    await loaded.fit(data, { resume: out, epochs: 3, progress: false });
    const straight = own(new SASRec(tiny));
    await straight.fit(data, { ...recipe, epochs: 3, blend: true });
    expect([weightsOf(loaded), loaded.blend]).toEqual([weightsOf(straight), straight.blend]);

    editJson(out, 'items.json', (json) => Object.assign(json.blend, { smoothing: -1 }));
    await expect(loadModel(out)).rejects.toThrow(/damaged/);
  });

  it('favours the items that short histories end with, and saves them', async () => {
    // The items from 30 on are had only lately.
    const random = new Random(0);
    const some = (count, from, size) => Array.from(random.permutation(size).subarray(0, count), (item) => from + item);
    const log = Interactions.fromSequences(range(300).map(() => [...some(3, 0, 30), ...some(4, 30, 20)]));
    const [model, out] = [own(new SASRec({ ...tiny, items: log.items })), temporaryFolder()];
    await model.fit(log, { maxSteps: 1, progress: false, blend: true, out });
    expect(model.blend.trend).toBeGreaterThan(0);
    const savedList = async () => own(await loadModel(out, { kind: 'SASRec' })).recommend([0], { k: 49 });
    const list = await model.recommend([0], { k: 49 });
    expect(await savedList()).toEqual(list);
    editJson(out, 'items.json', (json) => Object.assign(json.blend, { trend: undefined }));
    const without = new Map((await savedList()).map(({ id, score }) => [id, score]));
    expect(list.map(({ id, score }) => score > without.get(id))).toEqual(list.map(({ id }) => +id >= 30));
  });

  it('looks for no trend in long histories', async () => {
    const log = Interactions.fromSequences(range(4).map((user) => range(35).map((i) => user + i)));
    const model = own(new SASRec({ ...tiny, items: log.items }));
    await model.fit(log, { maxSteps: 1, progress: false, blend: true });
    expect(Object.keys(model.blend)).toEqual(['gaps', 'gapPower', 'smoothing', 'recent', 'older', 'popularity', 'own']);
  });

  it('keeps its weights through a refit with new items, and counts those', async () => {
    const first = own(new SASRec(tiny));
    await first.fit(data, { ...recipe, blend: true });
    const [known] = data.items.ids;
    const later = Interactions.fromSequences(range(30).map(() => [known, 'new']));
    const grown = own(first.withItems(later.items));
    expect((await grown.recommend([known], { k: 3 })).map(({ id }) => id)).toEqual(
      (await first.recommend([known], { k: 3 })).map(({ id }) => id),
    );
    await grown.fit(later, { maxSteps: 1, split: none, progress: false });
    expect([grown.blend, (await grown.recommend([known]))[0].id]).toEqual([first.blend, 'new']);
    await grown.fit(later, { maxSteps: 1, split: none, progress: false, blend: false });
    expect(grown.blend).toBeUndefined();
  });
});
