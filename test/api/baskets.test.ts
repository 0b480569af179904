/** Ties, repeats and the next-basket protocol. */
import { afterEach, describe, expect, it, vi } from 'vitest';
import { BERT4Rec, Interactions, loadModel, Popularity, SASRec } from '../../src';
import { habitsOf, protocolFor } from '../../src/data/interactions/habits';
import { splitInteractions } from '../../src/data/interactions/split';
import { Random } from '../../src/data/random';
import { basketExample } from '../../src/training/objectives/next-item';
import { rankTargets } from '../../src/training/ranking';
import { byCounts } from '../../src/training/scorer';
import { checkTensors, editJson, own, temporaryFolder } from './support';

checkTensors();
afterEach(() => vi.restoreAllMocks());

const tiny = { dim: 16, layers: 1, maxLength: 16, dropout: 0 };
const basket = { type: 'leave-one-out', ties: 'basket' };
const quietly = () => vi.spyOn(console, 'warn').mockImplementation(() => {});

/** From each user's baskets, a day apart. */
const logOf = (users) =>
  Interactions.fromRows(
    users.flatMap((baskets, user) =>
      baskets.flatMap((items, day) => [...items].map((item) => ({ user, item, time: new Date(864e5 * day) }))),
    ),
  );
const text = (data, items) =>
  Array.from(items, (item) => data.items.ids[item])
    .sort()
    .join('');

describe('the split', () => {
  const data = logOf([['ab', 'cde', 'af', 'ghh'], ['ab', 'c'], ['abcd']]);

  it('holds out whole baskets, from users who have three', () => {
    const { train, validation, test, name } = splitInteractions(data, basket);
    const shown = (cases) => cases.map(({ history, basket }) => [text(data, history), text(data, basket)]);
    expect(name).toBe('leave-one-out, next basket');
    expect(train.map((items) => text(data, items))).toEqual(['abcde', 'abc', 'abcd']);
    expect(shown(validation)).toEqual([['abcde', 'af']]);
    expect(shown(test)).toEqual([['aabcdef', 'gh']]);
  });

  it('tests only later baskets after a given time', () => {
    const { train, validation, test } = splitInteractions(data, { ...basket, after: 864e5 });
    expect(train.map((items) => text(data, items))).toEqual(['aabcdef', 'abc', 'abcd']);
    expect([validation.length, test.length]).toEqual([0, 1]);
  });

  it.each(['basket', 'shuffle'])("with ties: '%s' does not depend on the file's order", (ties) => {
    const [a, b] = [logOf([['abcdef', 'ghij', 'klm']]), logOf([['fedcba', 'jhig', 'mlk']])].map((log) => {
      const [{ history, target }] = splitInteractions(log, { type: 'leave-one-out', ties }).test;
      return [...history, target].map((item) => log.items.ids[item]);
    });
    expect(a).toEqual(b);
  });

  it('needs times', () => {
    expect(() => splitInteractions(Interactions.fromSequences([['a', 'b']]), basket)).toThrow('needs timestamps');
  });
});

it.each([true, false])('never shows a target an item of its own basket in training (causal: %s)', (causal) => {
  const random = new Random(1);
  for (let trial = 0; trial < 300; trial++) {
    // Every item occurs once, so an item's number gives its basket.
    const sizes = Array.from({ length: 2 + random.below(6) }, () => 1 + random.below(12));
    const times = Float64Array.from(sizes.flatMap((size, time) => new Array(size).fill(time)));
    const maxLength = 2 + random.below(20);
    const network = { causal, maskToken: 999, body: { config: { maxLength } } };
    const settings = { crop: trial % 2 ? 'random' : 'latest', maskRate: 0.3, lastItemRate: 0.5 };
    const { input, targets } = basketExample(network, Int32Array.from(times.keys()), times, settings, random);
    expect(input.length).toBeLessThanOrEqual(maxLength);
    expect(targets.some((target) => target >= 0)).toBe(true);
    for (const [place, target] of targets.entries()) {
      if (target < 0) continue;
      const visible = causal ? input.subarray(0, place + 1) : input;
      expect(visible.some((item) => times[item] === times[target])).toBe(false);
      if (causal) expect(times[target]).toBe(times[input[place]] + 1);
    }
  }
});

it('scores a basket by the share found, against the best list that there could be', async () => {
  const history = new Int32Array();
  const cases = [[0, 2, 5, -1], [3, 5], [1]].map((items) => ({ history, target: items[0], basket: items }));
  // Items 3 and 4 tie across the cut-off, so neither counts.
  const scorer = byCounts(6, [9, 8, 7, 5, 5, 1]);
  const { ranks, hits, gains } = await rankTargets(scorer, cases, { k: 4, includeSeen: true, seed: 0 });
  const at = (...places) => places.reduce((sum, place) => sum + 1 / Math.log2(place + 1), 0);
  expect([...ranks]).toEqual([1, 5, 2]);
  expect([...hits]).toEqual([0.5, 0, 1]);
  expect([...gains]).toEqual([at(1, 3) / at(1, 2, 3, 4), 0, at(2)].map((gain) => expect.closeTo(gain, 12)));
});

it('reports ties and repeats, and warns once of each while the protocol ignores it', async () => {
  const data = logOf([
    ['ab', 'cd', 'ea'],
    ['a', 'b', 'c', 'd'],
  ]);
  const warn = quietly();
  expect(habitsOf(data)).toEqual({ ties: 3 / 8, repeats: 1 / 8 });
  for (const _ of [1, 2]) expect(await new Popularity(data).evaluate(data)).toMatchObject({ ties: 0.5, repeats: 0.5 });
  expect(warn.mock.calls.flat()).toEqual([expect.stringMatching(/50%.*basket/), expect.stringMatching(/50%.*misses/)]);
  const fair = await new Popularity(data, { split: basket }).evaluate(logOf([['ab', 'cd', 'ea']]), {
    includeSeen: true,
  });
  expect(fair).toMatchObject({ ties: 0, repeats: 0.5 });
  expect(warn).toHaveBeenCalledTimes(2);
});

it.each([
  [['abc', 'def', 'ghi', 'jkl'], 'basket', false],
  [['ab', 'a', 'bc', 'c'], 'basket', true],
  [['abcdef'], 'shuffle', false],
  [['ab', 'cd', 'e', 'f'], 'keep', false],
  [['a', 'b', 'a', 'b'], 'keep', true],
])('chooses a protocol for %j', (baskets, ties, includeSeen) => {
  const data = logOf([baskets, baskets]);
  expect(protocolFor(data, habitsOf(data))).toEqual({ ties, includeSeen });
});

it("puts a user's own items first in personal popularity", async () => {
  const personal = new Popularity(logOf([['aaabbc'], ['d']]), { split: { type: 'none' }, personal: true });
  const listed = await personal.recommend(['c', 'd', 'd']);
  expect(listed.map(({ id }) => id).join('')).toBe('dcab');
});

describe.each(Object.entries({ SASRec, BERT4Rec }))('%s', (_, Kind) => {
  // Three baskets follow one another in a ring.
  const ring = ['abcd', 'efgh', 'ijkl'];
  const data = logOf(Array.from({ length: 48 }, (_, user) => [0, 1, 2, 3, 4, 5].map((day) => ring[(user + day) % 3])));

  it('learns the next basket, and remembers the protocol', async () => {
    const [model, folder] = [own(new Kind({ items: data.items, ...tiny })), temporaryFolder()];
    await model.fit(data, { split: basket, includeSeen: true, epochs: 25, batchSize: 16, learningRate: 0.02 });
    await model.save(folder);
    const loaded = own(await loadModel(folder));
    const metrics = await loaded.evaluate(data, { k: 4 });
    expect(metrics.protocol).toBe('leave-one-out, next basket, full ranking, seen items kept');
    expect(metrics['hr@4']).toBeGreaterThan(0.9);
    expect(await loaded.recommend(['a'], { k: 12 })).toHaveLength(12);
    expect(await loaded.recommend(['a'], { k: 12, includeSeen: false })).toHaveLength(11);

    await loaded.fit(data, { split: { type: 'none' }, maxSteps: 1 });
    expect((await loaded.evaluate(data, { split: { type: 'time', validation: 0 } })).protocol).toMatch(/basket.*kept/);
    quietly();
    expect((await loaded.evaluate(data, { split: { ties: 'keep' } })).protocol).not.toContain('basket');

    editJson(folder, 'items.json', (json) => delete json.includeSeen);
    expect(await own(await loadModel(folder)).recommend(['a'], { k: 12 })).toHaveLength(11);
  });
});
