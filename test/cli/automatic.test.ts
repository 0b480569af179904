import { expect, it, vi } from 'vitest';
import { tiny, workspace } from './support';

const { write, read, json, refusal } = workspace();
const range = (length) => [...Array(length).keys()];
const lines = range(40).flatMap((user) => range(6).map((i) => `u${user},i${(user + i) % 12},${1e9 + 60 * i}`));
write('log.csv', ['user,item,timestamp', ...lines, 'u0,unseen,1100000000'].join('\n'));
write(
  'items.csv',
  ['code,kind,price', ...range(12).map((i) => `i${i},${i % 2},${i}`), 'unseen,1,3', 'new,0,2'].join('\n'),
);
const optionsIn = (folder) => JSON.parse(read(`${folder}/config.json`)).options;

it('with no model or recipe flag, takes the auto preset and prints the counts beside it', async () => {
  const trained = await json(
    'train rec log.csv --epochs 1 --features items.csv --feature-columns item=code,kind=category --out a',
  );
  expect(optionsIn('a')).toMatchObject({ preset: 'auto', time: true });
  expect(trained.stderr).toContain("Features: kind=category, for 13 of the log's 13 items and 1 others");
  expect(trained.test.protocol).toMatch(/target's time given, counts blended in$/);
  expect([trained.network.users, trained.cold.users]).toEqual([40, 1]);
  expect(trained.counts['ndcg@10']).toBeGreaterThan(trained.popularity['ndcg@10']);
  expect((await json('evaluate a --no-target-time')).test.protocol).toContain('withheld');
  expect((await json('recommend a --user u1 --allow new --time now')).items).toMatchObject([{ id: 'new' }]);
});

it('keeps the defaults of a class that is named, and refuses a table of other items', async () => {
  expect(await json(`train rec log.csv --model hstu ${tiny} --epochs 1 --out b`)).toMatchObject({ model: 'HSTU' });
  expect(optionsIn('b').preset).toBeUndefined();
  write('other.csv', 'item,kind\nx,a\ny,a\n');
  expect(await refusal('train rec log.csv --features other.csv')).toMatch(/No item of other.csv is in the log/);
});

it('ranks the baselines among the same sampled items as a model with a larger catalogue', async () => {
  write('many.csv', ['item,kind', ...range(400).map((i) => `i${i},k${i % 2}`)].join('\n'));
  const { popularity } = await json(
    'train rec log.csv --epochs 1 --features many.csv --eval-negatives 5 --k 1 --out c',
  );
  // Nearly all of those items were never chosen. Among the log's own, popularity is no better than chance.
  expect(popularity['hr@1']).toBeGreaterThan(0.7);
});

it('refits a resumed run as it does one that never stopped', async () => {
  const recipeIn = (folder) => JSON.parse(read(`${folder}/config.json`)).run.settings;
  const flags = '--preset auto --set weightDecay=0.05';
  await json(`train rec log.csv ${flags} --epochs 2 --refit 1 --out d`);
  await json(`train rec log.csv ${flags} --epochs 1 --out e`);
  expect(await refusal('train rec --resume e --feature-columns kind=tags')).toMatch(/Leave out --feature-columns/);
  await json('train rec --resume e --epochs 2 --refit 1');
  expect(recipeIn('e')).toEqual(recipeIn('d'));
});

it('says when the blend or the time of a request has no effect', async () => {
  const warned = vi.spyOn(console, 'warn').mockImplementation(() => {});
  const { stderr } = await json('train rec log.csv --split none --epochs 1 --out f');
  expect(stderr + warned.mock.calls.join()).toContain('no counts are blended in');
  warned.mockRestore();
  expect((await json('recommend f --history i1 --time now')).stderr).toContain('--time has no effect');
  expect((await json('recommend f --user u1 --time now')).stderr).not.toContain('no effect');
});
