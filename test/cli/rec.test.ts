import { execFileSync } from 'node:child_process';
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { columns, ratings, root, tiny, workspace } from './support';

const { folder, json, launch, read, refusal, succeed, write } = workspace();
const recipe = `train rec log.csv ${columns} ${tiny} --k-core 2 --batch-size 16 --learning-rate 0.02 --seed 3 --set window=4 --set norm=rms --set weightDecay=0.01 --titles titles.csv`;
const config = (model) => JSON.parse(read(`${model}/config.json`));
const idsOf = ({ items }) => items.map(({ id }) => id);
const hostile = 'Title \x1b[2J\x9b\u202e';
const trained = {};

beforeAll(async () => {
  write('log.csv', ratings());
  write('titles.csv', ['id,title', ...Array.from({ length: 30 }, (_, i) => `i${i},${hostile}${i}`)].join('\n'));
  Object.assign(trained, await json(`${recipe} --epochs 12 --out model`));
});

it('inspects a log before any filter', async () => {
  const result = await json(`inspect log.csv ${columns} --k-core 2`);
  expect(result).toMatchObject({ users: 61, items: 31, interactions: 481, filtered: { users: 60, items: 30 } });
  expect(result.stderr).toContain('1 (missing item)');
});

describe('a shop export', () => {
  const rows = ratings().split('\n').slice(1);
  const part = (own) => ['user;item;event;timestamp', ...own].join('\n');
  const typed = rows.map((row, i) => row.replace(';4;', i % 8 === 3 ? ';refund;' : ';view;'));

  it('is explained by inspect and train, in several files, which evaluate remembers', async () => {
    write('a.csv', part(typed.slice(0, 100)));
    write('b.csv', part(typed.slice(100, 480)));
    const result = await json('inspect a.csv b.csv');
    expect(result).toMatchObject({ interactions: 420, columns: { user: 'user', event: 'event', time: 'timestamp' } });
    expect(result.example).toEqual({ user: 'u0', length: 7, items: ['i0', 'i1', 'i2', 'i4', 'i5', 'i6', 'i7'] });
    expect(result.stderr).toContain('Set --events to');

    const { stderr, test } = await json(`train rec a.csv b.csv --events view ${tiny} --max-steps 1 --out parts`);
    expect(stderr).toContain('columns: user=user, item=item, time=timestamp, event=event');
    expect(stderr).toContain('history of user u0, oldest first: i0 > i1 > i2 > i4');
    expect((await json('evaluate parts')).test).toEqual(test);
  });

  it('is read as before for a run that was saved when only names counted', async () => {
    write('typed.csv', part(typed));
    await succeed(`train rec typed.csv --detect names ${tiny} --max-steps 1 --out earlier`);
    const saved = config('earlier');
    saved.metadata.cli = { ...saved.metadata.cli, readsValues: undefined, data: {} };
    write('earlier/config.json', JSON.stringify(saved));
    expect((await succeed('train rec --resume earlier --max-steps 2')).stderr).toContain('481 interactions');
  });
});

it.skipIf(process.platform === 'win32')('refuses to read a pipe twice, which would wait for ever', async () => {
  execFileSync('mkfifo', ['pipe'], { cwd: folder });
  expect(await refusal('inspect pipe --min-rating 3')).toContain('pipe is a pipe');
});

describe('train rec', () => {
  it("takes SASRec's preset apart from the attention type's", async () => {
    const flags = '--preset accurate --dim 6 --attention lisa --set preset=paper --set codewords=4 --max-steps 1';
    await succeed(`train rec log.csv ${columns} ${flags} --out preset`);
    const { options } = config('preset');
    expect(options).toMatchObject({ preset: 'accurate', heads: 3 });
    expect(options.attention[0].preset).toBe('paper');
  });

  it('reports the model and popularity under one protocol', () => {
    expect(trained).toMatchObject({ backend: expect.any(String), seed: 3 });
    expect(trained.epochs[0]).toMatchObject({ loss: expect.any(Number), seconds: expect.any(Number) });
    expect(trained.test.protocol).toBe('leave-one-out, full ranking, seen items removed');
    expect(trained.popularity.protocol).toBe(trained.test.protocol);
    for (const name of ['hr@10', 'ndcg@10']) expect(trained.test[name]).toBeGreaterThan(trained.popularity[name] + 0.3);
  });

  it('routes --set to the model, its attention and fit', () => {
    expect(config('model')).toMatchObject({
      options: { norm: 'rms', attention: [{ type: 'dense', window: 4 }] },
      run: { settings: { weightDecay: 0.01, learningRate: 0.02 } },
    });
  });

  it('trains BERT4Rec on a time split, and evaluate repeats its sampled test', async () => {
    const args = `train rec log.csv ${columns} ${tiny} --model bert4rec --split time --eval-negatives 5 --max-steps 2`;
    const { test, popularity, model, out } = await json(args);
    expect({ model, out }).toEqual({ model: 'BERT4Rec', out: expect.stringMatching(/^runs.rec-1$/) });
    expect(test.protocol).toMatch(/^time split.*5 sampled negatives/);
    expect(await json(`evaluate ${out} log.csv`)).toMatchObject({ test, popularity });
  });

  it('saves on Ctrl-C, and the advised command ends where an uninterrupted run does', async () => {
    const args = `${recipe} --epochs 30 --set patience=0`;
    const { child, said, done } = launch(`${args} --out stopped --json`);
    await said(/epoch 1 /);
    child.kill('SIGINT');
    const { code, stdout, stderr } = await done;
    expect(code).toBe(130);
    expect(JSON.parse(stdout).stopped).toBe('aborted');

    const resumed = await json(/To go on: longspan (.*)/.exec(stderr)[1]);
    const whole = await json(`${args} --out whole`);
    expect(resumed.test).toEqual(whole.test);
    expect(resumed.epochs.map(({ loss }) => loss)).toEqual(whole.epochs.map(({ loss }) => loss));
    expect(read('stopped/model.safetensors').equals(read('whole/model.safetensors'))).toBe(true);
  });

  it('exits at a second signal', async () => {
    const { child, said, done } = launch(`${recipe} --epochs 10000 --set patience=0 --out twice`);
    await said(/epoch 1 /);
    // Stopping the process makes both signals arrive before it can save.
    for (const signal of ['SIGSTOP', 'SIGINT', 'SIGTERM', 'SIGCONT']) child.kill(signal);
    const { code, stderr } = await done;
    expect([130, 143]).toContain(code);
    expect(stderr).not.toContain('To go on');
  });

  it('warns before it replaces a model that has no training state', async () => {
    cpSync(join(root, 'test/fixtures/format-1/SASRec'), join(folder, 'saved'), { recursive: true });
    const { stderr } = await succeed(`${recipe} --max-steps 1 --out saved`);
    expect(stderr).toContain('replaces the checkpoint in saved');
  });

  it('resumes with the same flags repeated', async () => {
    const { epochs } = await json(`${recipe} --resume model --out longer --epochs 13 --set patience=0`);
    expect(epochs).toHaveLength(13);
  });

  it.each([
    ['--dim 32', '--dim was 16'],
    ['--k-core 3', '--k-core was 2'],
    ['--batch-size 8', '--batch-size was 16'],
    ['--set attention.window=5', '--attention was'],
  ])('refuses to resume with %s', async (flag, message) => {
    expect(await refusal(`train rec --resume --out model ${flag}`)).toContain(message);
  });
});

it('evaluates with the saved filter and reader options', async () => {
  expect((await json('evaluate model log.csv')).test).toEqual(trained.test);
});

describe('recommend', () => {
  it('skips unknown items, and leaves out seen and denied ones', async () => {
    const result = await json('recommend model --history i3,nope,i4,i5 --deny i7 -k 30');
    expect(result.items[0]).toEqual({ id: 'i6', score: expect.any(Number), title: `${hostile}6` });
    expect(result.items).toHaveLength(26);
    expect(idsOf(result)).not.toContain('i7');
    expect(result.stderr).toContain('"nope"');
  });

  it('keeps to --allow, with seen items if asked', async () => {
    const result = await json('recommend model --history i3,i4 --allow i3,i9 --include-seen');
    expect(idsOf(result).sort()).toEqual(['i3', 'i9']);
  });

  it('lists similar items without control characters', async () => {
    const { stdout } = await succeed('recommend model --similar i3 --k 2');
    const lines = stdout.trimEnd().split('\n');
    expect(lines).toHaveLength(2);
    for (const line of lines) expect(line).toMatch(/^[ -~]*Title[ -~]*$/);
  });
});

it.each([
  ['inspect absent.csv', 'no such file'],
  ['inspect log.csv', 'Set --columns user=COLUMN'],
  ['train rec --epochs many', '--epochs'],
  ['train rec --epoch 1', 'Did you mean --epochs?'],
  ['train rec --set colour=red', '--set has no key "colour"'],
  ['train rec --batch-size 0', '--batch-size must be a whole number'],
  ['train rec --out http://127.0.0.1:9/run', 'a folder on disk, not at a URL'],
  ['train rec --out log.csv', 'Cannot save in log.csv'],
  ['recommend model --history [12345678901234567890]', 'Put each id in double quotes'],
  ['recommend model --history nope', 'No item of --history is known'],
])('refuses %s', async (args, message) => {
  expect(await refusal(args)).toContain(message);
});
