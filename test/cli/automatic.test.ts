import { expect, it } from 'vitest';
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
