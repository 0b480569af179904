import { describe, expect, it } from 'vitest';
import { BERT4Rec, HSTU, Interactions, LISARecommender, loadModel, parseInteractions, SASRec } from '../../src';
import { detailsIn } from '../../src/data/interactions/details';
import { splitInteractions } from '../../src/data/interactions/split';
import { Random } from '../../src/data/random';
import { checkTensors, own, temporaryFolder } from '../api/support';

checkTensors();

const range = (length) => [...Array(length).keys()];
const [size, start, minute, week] = [10, Date.UTC(2020, 0), 6e4, 6e8];

/** After each event a coin falls, and the next item is one step on or three. `tell` shows the coin in the log. */
function coinLog(tell) {
  const random = new Random(1);
  const rows = range(120).flatMap((user) => {
    let [item, time] = [random.below(size), start];
    return range(9).map(() => {
      const far = random.uniform() < 0.5;
      const row = { user, item, time, ...(tell === 'type' && { event: far ? 'buy' : 'view' }) };
      [item, time] = [(item + (far ? 3 : 1)) % size, time + (far && tell === 'time' ? week : minute)];
      return row;
    });
  });
  return Interactions.fromRows(rows);
}
const tiny = { dim: 24, layers: 1, heads: 1, maxLength: 6, dropout: 0 };
const recipe = {
  epochs: 30,
  patience: 0,
  batchSize: 20,
  learningRate: 0.02,
  warmupSteps: 5,
  weightDecay: 0,
  schedule: 'linear',
  includeSeen: true,
  progress: false,
} as const;
const best = async (model, history, options?) => (await model.recommend(history, { k: 1, ...options }))[0].id;

describe('time', () => {
  const data = coinLog('time');

  it.each([
    ['SASRec', () => new SASRec({ ...tiny, items: data.items, time: true }), recipe],
    [
      'BERT4Rec',
      () => new BERT4Rec({ ...tiny, heads: 2, items: data.items, time: true }),
      { ...recipe, epochs: 100, learningRate: 0.01 },
    ],
    ['HSTU', () => new HSTU({ ...tiny, items: data.items }), { ...recipe, epochs: 50 }],
  ])('%s learns what the wait before the next event means', async (_, create, options) => {
    const [model, folder] = [own(create()), temporaryFolder()];
    await model.fit(data, options);
    const [given, withheld] = [
      await model.evaluate(data, { k: 1 }),
      await model.evaluate(data, { k: 1, targetTime: false }),
    ];
    expect([given.protocol, withheld.protocol]).toEqual([
      expect.stringMatching(/time given$/),
      expect.stringMatching(/time withheld$/),
    ]);
    expect(given['hr@1']).toBeGreaterThan(0.85);
    expect(withheld['hr@1']).toBeLessThan(0.65);

    await model.save(folder);
    const loaded = own(await loadModel(folder));
    const history = [3, 4].map((item, i) => ({ item, time: new Date(start + i * minute) }));
    expect(await best(loaded, history, { time: start + 2 * minute })).toBe('5');
    expect(await best(loaded, history, { time: new Date(start + minute + week).toJSON() })).toBe('7');
    expect(['5', '7']).toContain(await best(loaded, [3, 4]));

    const [user, time] = [data.users.ids[0], data.times(0).at(-1) + week];
    const events = Array.from(data.sequence(0), (item, i) => ({ item: data.items.ids[item], time: data.times(0)[i] }));
    const { value } = await loaded.recommendAll(data, { users: [user], time }).next();
    expect(value.items).toEqual(await loaded.recommend(events, { time }));
  });

  it('refuses what it cannot read', async () => {
    const model = own(new SASRec({ ...tiny, items: data.items, time: true, attention: 'lisa' }));
    const events = [2, 1].map((day) => ({ item: 1, time: `2020-01-0${day}` }));
    await expect(model.recommend(events)).rejects.toThrow(/oldest first/);
    await expect(model.recommend([1], { time: 'soon' })).rejects.toThrow(/^recommend: .*soon/);
    await expect(LISARecommender.from(model)).rejects.toThrow(/no place for/);
    expect(() => new SASRec({ items: data.items, time: 'attention' })).toThrow(/needs hstu/);
    expect(() => new HSTU({ items: data.items, reversible: true })).toThrow(/feed-forward/);
  });
});

describe('types of event', () => {
  it('are inputs, which the auto preset takes from the log', async () => {
    const data = coinLog('type');
    const model = own(new SASRec({ ...tiny, items: data.items, preset: 'auto' }));
    await model.fit(data, recipe);
    expect((await model.evaluate(data, { k: 1 }))['hr@1']).toBeGreaterThan(0.9);
    const views = [1, 2, 3].map((item) => ({ item, event: 'view' }));
    expect(await best(model, [...views, { item: 4, event: 'view' }])).toBe('5');
    expect(await best(model, [...views, { item: 4, event: 'buy' }])).toBe('7');
  });

  it('must be the same when a run is resumed, if the model reads them', async () => {
    const [first, second] = [0, 1].map((shift) =>
      Interactions.fromRows(
        range(24).map((i) => ({ user: i % 3, item: i % 7, event: (i + shift) % 2 ? 'buy' : 'view' })),
      ),
    );
    const resume = async (eventTypes, data) => {
      const [model, out] = [own(new SASRec({ ...tiny, items: first.items, eventTypes })), temporaryFolder()];
      await model.fit(first, { ...recipe, epochs: 1, out });
      return (await model.fit(data, { resume: out, epochs: 2, progress: false })).epochs.length;
    };
    await expect(resume(first.eventTypes, second)).rejects.toThrow(/other data/);
    expect([await resume(first.eventTypes, first), await resume(undefined, second)]).toEqual([2, 2]);
  });

  it('stay with their rows through sorting, a k-core and shuffled baskets', () => {
    const lines = range(60).map(
      (i) => `u${i % 3},i${(i * 7) % 20},${1e9 - 100 * (i >> 4)},${(i * 7) % 2 ? 'view' : 'purchase'}`,
    );
    const data = parseInteractions(['user,item,timestamp,event', ...lines, 'u0,rare,5,view'].join('\n')).kCore(2);
    expect(data.eventTypes).toEqual(['purchase', 'view']);
    for (const ties of ['keep', 'basket'] as const) {
      for (const { user, history } of splitInteractions(data, { type: 'leave-one-out', ties }).test) {
        const { types, now } = detailsIn(data, ties)(user, history.length);
        expect(types).toEqual(
          Array.from(history, (item) => (+data.items.ids[item].slice(1) % 2 ? 'view' : 'purchase')),
        );
        expect(now).toBe(1e12);
      }
    }
  });
});
