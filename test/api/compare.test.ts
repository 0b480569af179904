import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { parseHTML } from 'linkedom';
import { describe, expect, it, vi } from 'vitest';
import { compareAttention, Interactions, loadModel, Popularity, SASRec } from '../../src';
import { windowContender } from '../../src/api/compare/options';
import { choose, qualityOf } from '../../src/api/compare/verdict';
import { peakBytes } from '../../src/kernels/peak-bytes';
import { checkTensors, own, temporaryFolder } from './support';

checkTensors();

const markup = '<img src=x onerror=alert(1)>&amp;';

/** Users step through a ring of 30 items, and the later half take a last step of `stray`. */
function ring(stray = 2) {
  const sequences = Array.from({ length: 60 }, (_, user) => {
    const steps = [0, 1, 2, 3, 4, 5, user < 30 ? 6 : 5 + stray];
    return [`<u>${user}`, steps.map((step) => `<i>${(7 * user + step) % 30}`)];
  });
  return Interactions.fromSequences(new Map(sequences), { titles: { '<i>5': markup }, label: '</title><b>log' });
}

const data = ring();
const small = {
  attention: ['dense', { type: 'dense', window: 2 }],
  transformer: { dim: 8, layers: 1, maxLength: 8 },
  fit: { epochs: 2, batchSize: 20 },
  lengths: [8],
};
const qualities = ({ results }) =>
  results.map(({ name, validation, test, training }) => [
    name,
    validation,
    test.ndcg,
    training?.curve.map((at) => at.ndcg),
  ]);

describe('compareAttention', () => {
  it('reports what evaluate finds, at an equal budget, in a page where no data is markup', async () => {
    const out = temporaryFolder();
    const attention = [...small.attention, 'nystrom'];
    const comparison = await compareAttention(data, { ...small, attention, lengths: [16, 8], k: 5, out });
    const named = (name) => comparison.results.find((result) => result.name === name);
    expect(JSON.parse(readFileSync(join(out, 'report.json'), 'utf8'))).toEqual(comparison);
    expect(comparison.skipped).toEqual([{ name: 'nystrom', reason: expect.stringContaining('cannot be causal') }]);

    for (const { training, validation, test } of [named('dense'), named('dense window=2')]) {
      const model = own(await loadModel(join(out, training.folder)));
      expect(model.config.attention).toEqual([training.attention]);
      expect(training).toMatchObject({ steps: 6, scaling: [{ length: 8 }, { length: 16 }] });
      // Weights, gradients and AdamW's two moments.
      expect(training.peakBytes).toBeGreaterThan(4 * 4 * model.parameterCount);
      expect(await model.evaluate(data, { k: 5 })).toMatchObject({ 'ndcg@5': test.ndcg.mean, 'hr@5': test.hr.mean });
      expect((await model.evaluate(data, { k: 5, on: 'validation' }))['ndcg@5']).toBe(validation.ndcg.mean);
    }
    expect(named('popularity').test.hr.mean).toBe((await new Popularity(data).evaluate(data, { k: 5 }))['hr@5']);
    expect(named('markov').validation.ndcg).toEqual({ mean: 1, low: 1, high: 1 });
    expect(comparison.recommendation.name).toBe('markov');

    const { document } = parseHTML(readFileSync(join(out, 'report.html'), 'utf8'));
    expect(document.querySelectorAll('svg')).toHaveLength(8);
    expect(document.querySelectorAll('img, u, i, h1 b, script, link, [src], [href]')).toHaveLength(0);
    for (const text of [markup, '<u>0', '<i>4', '</title><b>log', 'cannot be causal'])
      expect(document.body.textContent).toContain(text);
  });

  it('chooses the same whatever the test items are', async () => {
    const [first, second] = [await compareAttention(data, small), await compareAttention(ring(9), small)];
    const validation = ({ results }) => results.map((result) => [result.name, result.validation]);
    expect(validation(second)).toEqual(validation(first));
    expect(second.recommendation).toEqual(first.recommendation);
    expect(qualities(second)).not.toEqual(qualities(first));
  });

  it('goes on from the middle of a type, to the figures of a run that never stopped', async () => {
    const out = temporaryFolder();
    const controller = new AbortController();
    const { fit } = SASRec.prototype;
    let steps = 0;
    const onStep = () => ++steps === 10 && controller.abort();
    const spy = vi.spyOn(SASRec.prototype, 'fit').mockImplementation(function (data, options) {
      return fit.call(this, data, options.out ? { ...options, onStep } : options);
    });
    await expect(compareAttention(data, { ...small, out, signal: controller.signal })).rejects.toThrow(/abort/);
    expect(existsSync(join(out, 'report.html'))).toBe(false);
    const resumed = await compareAttention(data, { ...small, out });
    spy.mockRestore();
    expect(steps).toBe(12);
    expect(qualities(resumed)).toEqual(qualities(await compareAttention(data, small)));

    await expect(compareAttention(data, { ...small, out, seed: 1 })).rejects.toThrow('"seed" was 0 and is now 1');
    await expect(compareAttention(ring(9), { ...small, out })).rejects.toThrow('it is on other data');
  });

  it('has a window among its default types, except in a comparison that began without one', async () => {
    const options = { ...small, attention: undefined, fit: { maxSteps: 1 }, lengths: [], out: temporaryFolder() };
    const names = async () => (await compareAttention(data, options)).results.map(({ name }) => name).sort();
    const earlier = ['counts', 'dense', 'lisa', 'markov', 'mra', 'popularity', 'reformer', 'treeformer', 'zeta'];
    for (const _ of ['begun', 'continued']) expect(await names()).toEqual([...earlier, 'dense window=2'].sort());

    const file = join(options.out, 'progress.json');
    const { defaultWindow: _, ...progress } = JSON.parse(readFileSync(file, 'utf8'));
    writeFileSync(file, JSON.stringify(progress));
    for (const _ of ['continued', 'again']) expect(await names()).toEqual(earlier);
    expect([200, 50].map((maxLength) => windowContender(maxLength).attention.window)).toEqual([32, 12]);
  });

  it.each(['report.html', 'report.json', 'progress.json', 'models/config.json'])(
    'leaves a foreign %s alone',
    async (name) => {
      const out = temporaryFolder();
      mkdirSync(join(out, name, '..'), { recursive: true });
      writeFileSync(join(out, name), '{}');
      await expect(compareAttention(data, { ...small, out })).rejects.toThrow('not part of a longspan comparison');
      expect(readdirSync(out)).toHaveLength(1);
      expect(readFileSync(join(out, name), 'utf8')).toBe('{}');
    },
  );

  it.each([
    [{ attention: ['dense', 'zetta'] }, /must be one of .* "zetta"/],
    [{ attention: ['dense', { type: 'zeta', windo: 1 }] }, /unknown option "windo"/],
    [{ attention: ['dense', { type: 'dense' }] }, /listed twice/],
    [{ attention: ['nystrom'] }, /no type could run.*cannot be causal/],
    [{ fit: { patience: 3 } }, /in "fit": unknown option "patience"/],
    [{ fit: { learningRate: -1 } }, /^SASRec.fit: "learningRate"/],
    [{ split: { type: 'none' } }, /holds out no validation items/],
  ])('refuses %j', (options, message) =>
    expect(compareAttention(data, { ...small, ...options })).rejects.toThrow(message),
  );
});

describe('the verdict', () => {
  /** Of 100 users, those from `first` up to `end` are hits at rank 1. */
  const hits = (first, end) => Array.from({ length: 100 }, (_, user) => Number(user >= first && user < end));
  const candidate = (name, ranks, seconds?) => ({
    name,
    validation: qualityOf(ranks, hits(0, 50)),
    ...(seconds && { training: { seconds } }),
  });

  it('pairs users, and so sees a gap that the separate intervals hide', () => {
    const { ndcg, difference } = qualityOf(hits(0, 44), hits(0, 50));
    expect(ndcg.high).toBeCloseTo(0.44 + 1.96 * Math.sqrt((0.44 * 0.56) / 99), 10);
    expect(difference.high).toBeCloseTo(-0.06 + 1.96 * Math.sqrt((0.06 * 0.94) / 99), 10);
    expect([ndcg.high > 0.5, difference.high < 0]).toEqual([true, true]);
  });

  it.each([
    ['leader', candidate('worse', hits(0, 44), 1)],
    ['leader', candidate('a little faster', hits(30, 74), 9)],
    ['much faster', candidate('much faster', hits(30, 74), 5)],
    ['baseline', candidate('baseline', hits(30, 74))],
  ])('takes %s', (name, other) => expect(choose([candidate('leader', hits(0, 50), 10), other], 10).name).toBe(name));
});

it('counts a buffer once however many tensors share it, and only while it lives', async () => {
  const step = () => tf.tidy(() => void tf.neg(tf.clone(tf.reshape(tf.zeros([1000]), [10, 100]))));
  expect(await peakBytes(async () => [step(), step()])).toBe(8000);
});
