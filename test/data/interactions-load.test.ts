import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import type { Interactions } from '../../src/data/interactions/interactions';
import { loadInteractions } from '../../src/data/interactions/load';
import { describeWithData } from '../support/data';
import { folderWith } from './input-support';

const titlesOf = ({ items }: Interactions) => items.ids.map((_, index) => items.titleOf(index));
const counts = (data: Interactions) => [data.users.size, data.items.size, data.size];

describe('loadInteractions', () => {
  const movies = { 'movies.dat': '1::Café::x\n2::Tide::x\n5::Dune::x\n6::Reef::x\n' };

  it('finds the log and its titles in a folder', async () => {
    const folder = folderWith({ ...movies, 'ratings.dat': '1::5\n1::1\n' });
    const data = await loadInteractions(folder);
    expect([data.label, titlesOf(data), data.warnings]).toEqual(['ratings.dat', ['Dune', 'Café'], []]);
    expect(titlesOf(await loadInteractions(folder, { titles: false }))).toEqual([undefined, undefined]);
  });

  it('translates the ids of ml-1m.txt, and gives no titles when it cannot', async () => {
    const files = { ...movies, 'ml-1m.txt': '1 1\n1 2\n' };
    const mapped = await loadInteractions(folderWith({ ...files, 'sas_to_original_items.txt': '1 5\n2 1\n' }));
    expect(titlesOf(mapped)).toEqual(['Dune', 'Café']);
    const unmapped = await loadInteractions(folderWith(files));
    expect(titlesOf(unmapped)).toEqual([undefined, undefined]);
    expect(unmapped.warnings[0]).toMatch(/sas_to_original_items.txt/);
  });

  it('keeps movie titles off unrelated and renumbered logs', async () => {
    const folder = folderWith({ ...movies, 'clicks.txt': '1 1\n', 'ratings.dat': '1::1\n1::2\n1::3\n' });
    expect(titlesOf(await loadInteractions(join(folder, 'clicks.txt')))).toEqual([undefined]);
    expect(titlesOf(await loadInteractions(folder))).toEqual([undefined, undefined, undefined]);
    await expect(loadInteractions(folder, { titles: join(folder, 'movies.dat') })).rejects.toThrow(/different ids/);
  });

  it('uses a chosen titles file that lacks some items, and says so', async () => {
    const folder = folderWith({ 'ratings.csv': '1,a\n1,b\n', 'names.csv': 'id,name\na,Tide\n' });
    const data = await loadInteractions(folder, { titles: join(folder, 'names.csv') });
    expect(titlesOf(data)).toEqual(['Tide', undefined]);
    expect(data.warnings[0]).toMatch(/lacks 1 of the 2 items/);
  });

  it('matches titles to ids that only one file has as decimals', async () => {
    const folder = folderWith({ 'ratings.csv': 'user,item\n1,7.0\n1,8', 'movies.csv': 'id,title\n7,Tide\n8.0,Dune' });
    expect(titlesOf(await loadInteractions(folder))).toEqual(['Tide', 'Dune']);
  });

  it('explains a wrong path', async () => {
    const folder = folderWith({});
    await expect(loadInteractions(folder)).rejects.toThrow(/folder without ratings.csv/);
    await expect(loadInteractions(join(folder, 'x.csv'))).rejects.toThrow(/x.csv: there is no such file/);
  });
});

describeWithData('MovieLens 1M', ['ml-1m'], (folder) => {
  it('gives each user the same titles under both numberings', async () => {
    const renumbered = await loadInteractions(join(folder, 'ml-1m.txt'));
    const full = await loadInteractions(join(folder, 'ml-1m-full-sequences.txt'));
    expect(counts(renumbered)).toEqual([6040, 3416, 999_611]);
    expect(counts(full)).toEqual([6040, 3706, 1_000_209]);
    expect(titlesOf(full)).toContain('Misérables, Les (1995)');

    const core = full.kCore(5);
    const watched = (data: Interactions, id: string) =>
      Array.from(data.sequence(data.users.indexOf(id)), (item) => data.items.titleOf(item)).sort();
    expect(counts(core)).toEqual(counts(renumbered));
    expect(watched(renumbered, '1')).toEqual(watched(core, '5988'));
  });

  it('reads the ratings format', async () => {
    const data = await loadInteractions(join(folder, 'ratings.head.dat'));
    expect([data.users.size, data.size]).toEqual([74, 10_410]);
    expect(data.items.titleOf(data.sequence(0)[0])).toBe('Girl, Interrupted (1999)');
  });
});

describeWithData('MovieLens 100K', ['ml-100k/u.data', 'ml-100k/ml-100k.inter'], (original, atomic) => {
  it('is the same in both formats', async () => {
    const [a, b] = [await loadInteractions(original), await loadInteractions(atomic)];
    expect(counts(a)).toEqual([943, 1682, 100_000]);
    expect(b.fingerprint()).toBe(a.fingerprint());
    expect([a, b].map(({ items }) => items.titleOf(items.indexOf('1')))).toEqual(['Toy Story (1995)', 'Toy Story']);
  });
});

describeWithData('MovieLens latest-small', ['ml-latest-small'], (folder) => {
  it('loads with every title', async () => {
    const data = await loadInteractions(folder);
    // 18 of the 9,742 movies have no rating.
    expect(counts(data)).toEqual([610, 9724, 100_836]);
    expect(titlesOf(data)).not.toContain(undefined);
  });
});

describeWithData('Amazon Beauty', ['amazon/Beauty-5core.txt'], (path) => {
  it('is its own 5-core', async () => {
    const data = await loadInteractions(path);
    expect(counts(data)).toEqual([22_363, 12_101, 198_502]);
    expect(data.kCore(5).fingerprint()).toBe(data.fingerprint());
  });
});
