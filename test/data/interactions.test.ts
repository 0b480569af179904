import { describe, expect, it } from 'vitest';
import { Catalogue } from '../../src/data/interactions/catalogue';
import { Interactions } from '../../src/data/interactions/interactions';
import { type HeldOut, splitInteractions } from '../../src/data/interactions/split';
import { syntheticInteractions } from '../../src/data/interactions/synthetic';

const idsOf = (data: Interactions, indices: Int32Array) => Array.from(indices, (i) => data.items.ids[i]).join('');
const histories = (data: Interactions) => data.users.ids.map((id, user) => `${id}:${idsOf(data, data.sequence(user))}`);
const cases = (data: Interactions, heldOut: HeldOut[]) =>
  heldOut.map(({ user, history, target }) => `${user}:${idsOf(data, history)}>${data.items.ids[target]}`);

describe('Catalogue', () => {
  it('keeps ids as text, through JSON too', () => {
    const ids = ['007', '7', '12345678901234567890', '__proto__'];
    const saved = JSON.stringify(new Catalogue(ids, ['a', undefined, 'c', 'd']));
    const catalogue = Catalogue.fromJSON(JSON.parse(saved));
    expect([...ids, 'constructor'].map((id) => catalogue.indexOf(id))).toEqual([0, 1, 2, 3, -1]);
    expect(ids.map((_, i) => catalogue.titleOf(i))).toEqual(['a', undefined, 'c', 'd']);
  });

  it('refuses repeated ids and damaged JSON', () => {
    expect(() => new Catalogue(['a', 'a'])).toThrow(/"a" is repeated/);
    expect(() => Catalogue.fromJSON({ ids: ['a', 2] })).toThrow(/ids.1 is 2/);
    expect(() => Catalogue.fromJSON({ ids: ['a'], titles: [] })).toThrow(/1 ids and 0 titles/);
  });
});

describe('Interactions', () => {
  it('sorts by time, whatever its form, and keeps ties in order', () => {
    const data = Interactions.fromRows([
      { user: 1, item: 'a', time: new Date('2024-03-01T00:00Z') },
      { user: 2, item: 'b', time: 5 },
      { user: '1', item: 'c', time: '2024-02-01' },
      { user: 1, item: 'b', time: Date.UTC(2024, 1, 1) / 1000 },
    ]);
    expect(histories(data)).toEqual(['1:cba', '2:b']);
  });

  it('takes sequences as arrays, objects or maps', () => {
    expect(histories(Interactions.fromSequences([[1, 2], [], [2]]))).toEqual(['0:12', '2:2']);
    expect(histories(Interactions.fromSequences({ u: ['a', 'b'] }))).toEqual(['u:ab']);
    expect(histories(Interactions.fromSequences(new Map([[7, ['a']]])))).toEqual(['7:a']);
  });

  it('refuses bad rows by position', () => {
    const row = { user: 1, item: 1 };
    expect(() => Interactions.fromRows([row, { ...row, time: 1 }])).toThrow(/row 1: give a time for every row/);
    expect(() => Interactions.fromRows([{ user: 2 ** 60, item: 1 }])).toThrow(/row 0: the user/);
    expect(() => Interactions.fromRows([])).toThrow(/no interactions/);
    expect(() => Interactions.fromRows([row]).sequence(1)).toThrow(/from 0 to 0/);
  });

  it('filters to the k-core, following removals to the end', () => {
    // Losing x removes w, which removes d, which removes v, which removes c.
    const sequences = { w: [...'xd'], v: [...'dc'], u: [...'cab'], t: [...'ba'] };
    const data = Interactions.fromSequences(sequences, { titles: { a: 'A', x: 'X' } });
    const core = data.kCore(2);
    expect(histories(core)).toEqual(['u:ab', 't:ba']);
    expect([core.items.size, core.items.titleOf(0), core.dropped]).toEqual([2, 'A', { 'k-core': 5 }]);
    expect(histories(data.kCore({ users: 3 }))).toEqual(['u:cab']);
    expect(() => data.kCore(3)).toThrow(/smaller k/);
    expect(() => data.kCore(0)).toThrow(/"k" must be/);
  });

  it('has a fingerprint that follows the content alone', () => {
    const of = (...sequences: string[]) => Interactions.fromSequences(sequences.map((s) => [...s])).fingerprint();
    const at = (time: number) => Interactions.fromRows([{ user: 1, item: 1, time }]).fingerprint();
    expect(new Set([of('ab', 'ab'), of('ab', 'ba'), of('aba', 'b'), of('ac', 'ac'), at(1), at(2)]).size).toBe(6);
    expect(Interactions.fromSequences([['a']], { label: 'x', titles: { a: 'A' } }).fingerprint()).toBe(of('a'));
  });
});

describe('splitInteractions', () => {
  const data = Interactions.fromSequences([[...'abcd'], [...'ab'], [...'cba']]);

  it('leaves one out', () => {
    const split = splitInteractions(data);
    expect(split.train.map((sequence) => idsOf(data, sequence))).toEqual(['ab', 'ab', 'c']);
    expect(cases(data, split.validation)).toEqual(['0:ab>c', '2:c>b']);
    expect(cases(data, split.test)).toEqual(['0:abc>d', '2:cb>a']);
  });

  it('can train on everything', () => {
    const { train, validation, test } = splitInteractions(data, { type: 'none' });
    expect([train.map((sequence) => sequence.length), validation, test]).toEqual([[4, 2, 3], [], []]);
  });

  it('cuts all users at the same times', () => {
    const users = [0, 1, 0, 1, 0, 0, 2, 2, 0, 3];
    const timed = Interactions.fromRows(users.map((user, time) => ({ user, item: 'abcdefghij'[time], time })));
    const split = splitInteractions(timed, { type: 'time', validation: 0.2, test: 0.4 });
    expect(split.name).toBe('time split 40/20/40');
    expect(split.train.map((sequence) => idsOf(timed, sequence))).toEqual(['ac', 'bd', '', '']);
    expect(cases(timed, split.validation)).toEqual(['0:ace>f']);
    expect(cases(timed, split.test)).toEqual(['0:acef>i', '2:g>h']);
  });

  it('refuses a time split that cannot work', () => {
    const tied = Interactions.fromRows([...'abcdefghij'].map((item) => ({ user: 1, item, time: 1 })));
    expect(() => splitInteractions(data, { type: 'time' })).toThrow(/needs timestamps/);
    expect(() => splitInteractions(tied, { type: 'time' })).toThrow(/nothing for training/);
    expect(() => splitInteractions(tied, { type: 'time', test: 0.9 })).toThrow(/less than 1/);
  });
});

describe('syntheticInteractions', () => {
  const data = syntheticInteractions();

  it('is seeded, labelled and of the documented size', () => {
    expect([data.label, data.users.size, data.items.size, data.hasTimes]).toEqual(['synthetic', 1500, 300, true]);
    const lengths = data.users.ids.map((_, user) => data.sequence(user).length);
    expect([Math.min(...lengths), Math.max(...lengths)]).toEqual([15, 60]);
    expect(new Set(data.items.ids.map((_, item) => data.items.titleOf(item))).size).toBe(300);
    expect(syntheticInteractions().fingerprint()).toBe(data.fingerprint());
    expect(syntheticInteractions({ seed: 2 }).fingerprint()).not.toBe(data.fingerprint());
    expect(syntheticInteractions({ users: 1, items: 4 }).size).toBe(3);
  });

  it('is predicted far better by the previous item than by popularity', () => {
    const { train, test } = splitInteractions(data);
    const popularity = new Int32Array(data.items.size);
    const followers = data.items.ids.map(() => new Int32Array(data.items.size));
    for (const sequence of train) {
      for (let i = 1; i < sequence.length; i++) {
        popularity[sequence[i]]++;
        followers[sequence[i - 1]][sequence[i]]++;
      }
    }
    const hitRate = (scoresAfter: (last: number) => Int32Array) =>
      test.filter(({ history, target }) => {
        const scores = scoresAfter(history[history.length - 1]);
        return scores.filter((score, item) => score >= scores[target] && !history.includes(item)).length <= 10;
      }).length / test.length;
    const baseline = hitRate(() => popularity);
    expect(baseline).toBeGreaterThan(2 * (10 / 300));
    expect(hitRate((last) => followers[last])).toBeGreaterThan(3 * baseline);
  });
});
