/** Choosing the protocol from the log, going on from yesterday's model, and writing lists and vectors. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { parquetReadObjects } from 'hyparquet';
import { describe, expect, it } from 'vitest';
import { Random } from '../../src/data/random';
import { tiny, workspace } from './support';

const { folder, json, read, refusal, succeed, write } = workspace();
const quick = `${tiny} --batch-size 16 --learning-rate 0.02`;
const range = (length) => [...new Array(length).keys()];
const idsOf = ({ items }) => items.map(({ id }) => id);
const linesOf = (name) => String(read(name)).trimEnd().split('\n');

/** `basketsOf` gives a user's items for each day. */
function writeLog(name, users, basketsOf) {
  const rows = range(users).flatMap((user) =>
    basketsOf(user).flatMap((items, day) => items.map((item) => `u${user},${item},${1_700_000_000 + 86_400 * day}`)),
  );
  write(name, ['user_id,item_id,timestamp', ...rows, ''].join('\n'));
}

it('ranks seen items where users repeat them, and serves as it trained', async () => {
  writeLog('repeat.csv', 60, (user) => range(8).map((day) => [`p${(user + 7 * (day % 2)) % 40}`]));
  const { test, personal, stderr } = await json(`train rec repeat.csv ${quick} --epochs 10 --out repeat`);
  expect(stderr).toContain('(--include-seen)');
  expect(test).toMatchObject({ 'hr@10': 1, repeats: 1, ties: 0 });
  expect(personal['hr@10']).toBe(1);
  expect(idsOf(await json('recommend repeat --history p0,p7,p0,p7'))).toContain('p0');
  const removed = await json('evaluate repeat --no-include-seen');
  expect(removed.test['hr@10']).toBe(0);
  expect(removed.stderr).toMatch(/100% of the targets .* count as misses/);
});

it("writes users' vectors for the moment that lists are for", async () => {
  writeLog('timed.csv', 30, (user) => range(6).map((day) => [`p${(user + day) % 20}`]));
  await succeed(`train rec timed.csv ${quick} --epochs 3 --set time=true --out timed`);
  const scores = [];
  for (const time of ['', ' --time 2023-11-20T22:13:20Z']) {
    await succeed(`vectors timed --items items.jsonl --users users.jsonl${time}`);
    const [best] = (await json(`recommend timed --user u0${time}`)).items;
    const [items, [user]] = ['items.jsonl', 'users.jsonl'].map((name) => linesOf(name).map((line) => JSON.parse(line)));
    const { vector } = items.find(({ id }) => id === best.id);
    expect(vector.reduce((sum, value, i) => sum + value * user.vector[i], 0)).toBeCloseTo(best.score, 4);
    scores.push(best.score);
  }
  expect(scores[0]).not.toBeCloseTo(scores[1], 3);
  expect(await refusal('vectors timed --items items.jsonl --time now')).toContain('Give --users');
});

describe('random baskets whose rows are sorted', () => {
  const random = new Random(1);
  const basket = () => [...random.permutation(100).subarray(0, 6).sort()];
  writeLog('baskets.csv', 200, () => range(5).map(basket));

  it("score as chance does, unless the file's order is asked for", async () => {
    const fair = await json(`train rec baskets.csv ${quick} --epochs 5 --out baskets`);
    expect(fair.test.protocol).toContain('next basket');
    expect(Math.abs(fair.test['hr@10'] - 0.1)).toBeLessThan(0.03);
    const kept = await json(`train rec baskets.csv --from baskets --learning-rate 0.02 --epochs 15 --ties keep`);
    expect(kept.test['hr@10']).toBeGreaterThan(0.25);
    expect(kept.stderr).toMatch(/100% of the targets have the time of the item before them/);
  });

  it('are baskets to compare too', async () => {
    const { protocol, results } = await json(`compare baskets.csv ${tiny} --attention dense --epochs 1 --lengths 8`);
    const { popularity } = await json('evaluate baskets');
    expect(protocol).toBe(popularity.protocol);
    const { test } = results.find(({ name }) => name === 'popularity');
    expect(test.hr.mean).toBeCloseTo(popularity['hr@10'], 10);
    expect(test.ndcg.mean).toBeCloseTo(popularity['ndcg@10'], 10);
  });
});

describe('the nightly cycle', () => {
  // Every user steps round a ring of 30 items. On the last day, all take an item that nobody has had.
  const days = (user, count) => range(count).map((day) => [`p${(user + day) % 30}`]);
  writeLog('day1.csv', 60, (user) => days(user, 6));
  writeLog('day2.csv', 60, (user) => [...days(user, 6), ['007']]);
  write('titles.csv', 'id,title\n007,"=1+1, ""é"""\n');
  const history = '--history p0,p1,p2,p3,p4,p5';

  it('tests before it refits, and goes on with new and retired items', async () => {
    const first = await json(`train rec day1.csv ${quick} --epochs 10 --refit --out day1`);
    expect(first.test['hr@10']).toBeGreaterThan(0.9);
    expect(first.refit.epochs).toHaveLength(2);
    expect(await refusal('evaluate day1')).toContain('only later events');

    const flags = '--batch-size 16 --learning-rate 0.02 --titles titles.csv --retire p6,p7 --refit 20';
    const second = await json(`train rec day2.csv --from day1 ${flags} --out day2`);
    expect(second.stderr).toContain('New items: 1');
    expect(second.epochs).toHaveLength(2);
    // Only refitting can have taught it the new item.
    expect(second.test).toMatchObject({ protocol: expect.stringContaining('after 2023-11-19'), users: 60 });
    expect(second.test['ndcg@10']).toBeLessThan(0.5);
    const listed = idsOf(await json(`recommend day2 ${history} -k 40`));
    expect(listed[0]).toBe('007');
    expect(listed).toHaveLength(31 - 6 - 2);
    expect((await json('evaluate day1 day2.csv')).test.protocol).toBe(second.test.protocol);
  });

  it('writes the same lists in each format, and gives them by user', async () => {
    for (const ending of ['csv', 'jsonl', 'parquet'])
      expect(await json(`recommend day2 day1.csv -k 2 --out lists.${ending}`)).toMatchObject({ users: 60, rows: 120 });
    const rows = linesOf('lists.jsonl').map((line) => JSON.parse(line));
    expect(rows[0]).toEqual({ user: 'u0', rank: 1, item: '007', score: expect.any(Number), title: '=1+1, "é"' });
    expect(linesOf('lists.csv').slice(0, 2)).toEqual([
      '\ufeffuser,rank,item,score,title',
      `u0,1,"'007",${rows[0].score},"'=1+1, ""é"""`,
    ]);
    expect(await parquetReadObjects({ file: Uint8Array.from(read('lists.parquet')).buffer })).toEqual(
      rows.map((row) => ({ title: null, ...row, score: Math.fround(row.score) })),
    );
    expect(idsOf(await json('recommend day2 day1.csv --user u59 -k 2'))).toEqual(
      rows.slice(-2).map(({ item }) => item),
    );
  });

  it('writes vectors whose products are the scores', async () => {
    await succeed('vectors day2 day1.csv --items items.parquet --users users.jsonl');
    const items = await parquetReadObjects({ file: Uint8Array.from(read('items.parquet')).buffer });
    const user = JSON.parse(linesOf('users.jsonl')[0]);
    const { vector } = items.find(({ id }) => id === '007');
    expect(items).toHaveLength(29);
    const product = vector.reduce((sum, value, i) => sum + value * user.vector[i], 0);
    expect(product).toBeCloseTo(JSON.parse(linesOf('lists.jsonl')[0]).score, 4);
  });

  it.each([
    ['recommend day2 --user nobody', '"nobody" is not in day2.csv'],
    ['recommend day2 --out day2.csv', 'is the log itself'],
    ['recommend day2 --out lists.xlsx', 'End it in .csv'],
  ])('refuses %s', async (args, message) => {
    expect(await refusal(args)).toContain(message);
    expect(existsSync(join(folder, 'lists.xlsx'))).toBe(false);
  });
});
