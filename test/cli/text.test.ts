import { beforeAll, describe, expect, it } from 'vitest';
import { corpus, reviews, tiny, workspace } from './support';

const { json, read, refusal, succeed, write } = workspace();

beforeAll(() => {
  write('text.txt', `${corpus()}${'ZQ'.repeat(100)}é`);
  write('other.txt', 'the lazy fox jumps');
  write('reviews.csv', reviews(100));
  write('dev.csv', reviews(14));
});

describe('a language model', () => {
  const trained = {};
  beforeAll(async () => {
    Object.assign(
      trained,
      await json(`train lm text.txt ${tiny} --max-steps 120 --learning-rate 0.02 --set warmupSteps=5 --out lm`),
    );
  });

  it('is tested on the last tenth, whose characters may be new, with no limit on epochs', () => {
    expect(trained).toMatchObject({ backend: expect.any(String), steps: 120 });
    expect(trained.epochs.length).toBeGreaterThan(2);
    expect(trained.test).toMatchObject({ protocol: expect.stringMatching(/^last tenth of text.txt/), targets: 290 });
  });

  it('evaluates to the same on its training file, and on all of another', async () => {
    expect((await json('evaluate lm text.txt')).test).toEqual(trained.test);
    const { test } = await json('evaluate lm other.txt');
    expect(test).toMatchObject({ protocol: expect.stringMatching(/^all of other.txt/), targets: 17 });
  });

  it('generates what it has learned', async () => {
    write('prompt.txt', 'the quick br');
    const { text, ids } = await json('generate lm --prompt-file prompt.txt --max-tokens 7');
    expect(text).toBe('own fox');
    expect(ids).toHaveLength(7);
  });

  it('streams the same sample for the same seed', async () => {
    const args = 'generate lm --prompt the --max-tokens 30 --temperature 3 --top-k 9 --seed 5 --set window=2';
    expect((await succeed(args)).stdout).toBe(`${(await json(args)).text}\n`);
  });

  it('is fine-tuned with other attention and windows, then resumed', async () => {
    const args = 'train lm text.txt --model lm --attention dense --set window=8 --max-length 12 --epochs 1 --out tuned';
    const { epochs } = await json(args);
    expect(epochs[0].loss).toBeLessThan(trained.epochs[0].loss / 2);
    expect(JSON.parse(read('tuned/config.json')).options.attention).toEqual([{ type: 'dense', window: 8 }]);
    const resumed = await json('train lm --resume tuned --epochs 2');
    expect(resumed.epochs).toHaveLength(2);
    expect(resumed.test.protocol).toContain('windows of 12');
  });

  it.each([
    ['train mlm text.txt --from lm', 'is for "train lm"'],
    ['train lm text.txt --from lm --dim 32', '--dim was 16'],
    ['evaluate lm text.txt --k-core 5', '--k-core does not apply'],
  ])('refuses %s', async (args, message) => {
    expect(await refusal(args)).toContain(message);
  });
});

it('trains a masked model whose BPE never sees the test part, and a classifier from it', async () => {
  const masked = await json(`train mlm text.txt ${tiny} --max-steps 2 --set maskRate=0.3 --out mlm`);
  expect(masked.test.protocol).toBe('last tenth of text.txt, 30% of tokens masked');
  expect((await json('evaluate mlm')).test).toEqual(masked.test);
  const { vocab } = JSON.parse(read('mlm/tokenizer.json')).model;
  expect(vocab).toHaveProperty('the');
  expect(vocab).not.toHaveProperty('ZQ');

  const { test } = await json('train classify reviews.csv --from mlm --test dev.csv --max-steps 2 --out head');
  expect(test).toMatchObject({ protocol: expect.stringMatching(/^all of dev.csv/), examples: 14 });
  expect((await json('evaluate head reviews.csv')).test).toEqual(test);
});

it('tests a classifier on a seeded tenth, which evaluate finds again', async () => {
  const { test } = await json(
    `train classify reviews.csv ${tiny} --seed 4 --learning-rate 0.02 --set warmupSteps=0 --out classifier`,
  );
  expect(test).toMatchObject({
    protocol: expect.stringMatching(/^random tenth \(seed 4\)/),
    examples: 10,
    accuracy: 1,
  });
  expect((await json('evaluate classifier reviews.csv')).test).toEqual(test);
});
