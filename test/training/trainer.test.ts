import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { BERT4Rec, CausalLM, loadModel, SASRec, syntheticInteractions, useBackend } from '../../src';
import { Parameters } from '../../src/layers/parameters';
import { learningRateAt } from '../../src/training/optimizer';
import { formatDuration } from '../../src/training/progress';
import { prepareRun } from '../../src/training/run';
import { train } from '../../src/training/trainer';
import { checkTensors, cycle, editJson, flatWeights, own, temporaryFolder, weightsOf } from '../api/support';
import { describeNative } from '../support/backends';
import { expectClose } from '../support/reference';

checkTensors();

const data = syntheticInteractions({ users: 20, items: 16 });
const tiny = { dim: 8, layers: 1, heads: 2, maxLength: 6 };
const sasrec = (options = {}) => own(new SASRec({ items: data.items, ...tiny, ...options }));
const language = (options = {}) => own(new CausalLM({ vocabularySize: 10, ...tiny, ...options }));
const timeless = (report) => ({ ...report, epochs: report.epochs.map((epoch) => ({ ...epoch, seconds: 0 })) });

/** Options that abort the run during this step. */
function abortAt(last) {
  const controller = new AbortController();
  return { signal: controller.signal, onStep: ({ step }) => step === last && controller.abort() };
}

it('schedules warm up and decay to their floor', () => {
  const rates = (schedule) =>
    [1, 2, 3, 4, 6].map((step) => learningRateAt(step, 6, { learningRate: 2, warmupSteps: 2, schedule, decayTo: 0.1 }));
  expectClose(rates('constant'), [1, 2, 2, 2, 2], 1e-12);
  expectClose(rates('linear'), [1, 2, 1.55, 1.1, 0.2], 1e-12);
  expectClose(rates('cosine'), [1, 2, 1.1 + 0.9 * Math.SQRT1_2, 1.1, 0.2], 1e-12);
});

describe('on a quadratic loss', () => {
  /** Trains a 1 × 1 matrix and a bias, both from 3, on four examples that each have the loss matrix² + bias². */
  async function run(options, scores?, onLoss = () => {}) {
    const parameters = own(new Parameters({ seed: 0 }));
    const variables = [parameters.add('matrix', [1, 1], { fill: 3 }), parameters.add('bias', [1], { fill: 3 })];
    const model = { parameters, describe: () => ({ kind: 'Test', options: {}, metadata: {}, files: {} }) };
    const values = () => variables.map((variable) => variable.dataSync()[0]);
    const [steps, validated] = [[], []];
    const objective = {
      size: 4,
      fingerprint: '',
      loss(examples) {
        onLoss([...examples]);
        const sum = tf.addN(variables.map((variable) => tf.sum(tf.square(variable))));
        return { sum: tf.mul(sum, examples.length), count: examples.length };
      },
      validate: scores && (async () => ({ score: scores[validated.push(values()) - 1], metrics: {} })),
    };
    const defaults = { batchSize: 2, learningRate: 0.1, seed: 0, onStep: (step) => steps.push(step) };
    const { settings } = await prepareRun(model.describe(), {}, defaults, options);
    return { report: await train(model, objective, settings), values: values(), steps, validated };
  }

  // A large epsilon makes Adam sensitive to the gradient's scale, and so to clipping.
  it.each([0, 1, 100])('follows AdamW with clipNorm %f, and decays only matrices', async (clipNorm) => {
    const options = { maxSteps: 5, warmupSteps: 2, weightDecay: 0.5, beta1: 0.8, beta2: 0.9, epsilon: 1, clipNorm };
    const { values, steps } = await run(options);
    const [x, mean, square] = [3, 0, 0].map((start) => [start, start]);
    for (let t = 1; t <= 5; t++) {
      const [norm, rate] = [2 * Math.hypot(...x), 0.1 * Math.min(1, t / 2)];
      const { loss, gradientNorm, learningRate } = steps[t - 1];
      expectClose([loss, gradientNorm, learningRate], [x[0] ** 2 + x[1] ** 2, norm, rate], 1e-6);
      for (const i of [0, 1]) {
        const gradient = 2 * x[i] * (clipNorm > 0 ? Math.min(1, clipNorm / norm) : 1);
        mean[i] = 0.8 * mean[i] + 0.2 * gradient;
        square[i] = 0.9 * square[i] + 0.1 * gradient ** 2;
        const move = mean[i] / (1 - 0.8 ** t) / (Math.sqrt(square[i] / (1 - 0.9 ** t)) + 1);
        x[i] -= rate * (move + (i === 0 ? 0.5 * x[i] : 0));
      }
    }
    expectClose(values, x, 1e-6);
  });

  it('ends its schedule at a limit on time, which a resumed run goes on counting', async () => {
    let now = 0;
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => now);
    onTestFinished(() => clock.mockRestore());
    const second = () => {
      now += 1000;
    };
    const rates = ({ steps }) => steps.map(({ learningRate }) => learningRate);
    const schedule = { schedule: 'linear', decayTo: 0, warmupSteps: 1 };
    const timed = await run({ ...schedule, maxSeconds: 5 }, undefined, second);
    expect(timed.report).toMatchObject({ stopped: 'max-seconds', steps: 5 });
    expect(rates(timed)).toEqual(rates(await run({ ...schedule, maxSteps: 5 })));
    const roomy = await run({ ...schedule, epochs: 2, maxSeconds: 50 }, undefined, second);
    expect([roomy.report.stopped, rates(roomy)]).toEqual(['epochs', rates(await run({ ...schedule, epochs: 2 }))]);

    const [model, out] = [sasrec(), temporaryFolder()];
    const stop = new AbortController();
    const onStep = ({ step }) => [second(), step === 3 && stop.abort()];
    await model.fit(data, { maxSeconds: 6, batchSize: 2, out, signal: stop.signal, onStep });
    now += 1e6;
    expect(await model.fit(data, { resume: out, onStep: second })).toMatchObject({ stopped: 'max-seconds', steps: 8 });
  });

  it('visits each example once an epoch, in a new order', async () => {
    const seen = [];
    await run({ epochs: 4, batchSize: 3 }, undefined, (examples) => seen.push(...examples));
    const orders = [0, 4, 8, 12].map((start) => seen.slice(start, start + 4));
    for (const order of orders) expect(order.toSorted()).toEqual([0, 1, 2, 3]);
    expect(new Set(orders.map(String)).size).toBeGreaterThan(1);
  });

  it('stops early and ends with the best weights, where a tie is no gain', async () => {
    const scores = [1, 3, 2, 3, 9];
    const { report, values, validated } = await run({ epochs: 9, patience: 2 }, scores);
    expect(report).toMatchObject({ stopped: 'patience', steps: 8, bestEpoch: 2 });
    expect(values).toEqual(validated[1]);
    const last = await run({ epochs: 9, patience: 2, keepBest: false }, scores);
    expect([last.values, last.report.bestEpoch]).toEqual([validated[3], undefined]);
  });

  it('validates a partial epoch, which may be the best', async () => {
    for (const [score, bestEpoch] of [
      [2, 2],
      [0, 1],
    ]) {
      const { report, values, validated } = await run({ maxSteps: 3 }, [1, score]);
      expect(report).toMatchObject({ stopped: 'max-steps', bestEpoch });
      expect(values).toEqual(validated[bestEpoch - 1]);
    }
  });

  it('refuses a validation score that is not finite', () =>
    expect(run({ epochs: 2 }, [1, NaN])).rejects.toThrow(/after step 4 because the validation score is not finite/));
});

describe('fit', () => {
  it('accumulates to the same step as one larger batch, with unequal lengths', async () => {
    const examples = [2, 7, 3, 6, 4, 7, 5].map((length) => ({
      tokens: cycle(length),
      scored: new Array(length).fill(1),
    }));
    const [whole, parts] = [language(), language()];
    const options = { epochs: 2, learningRate: 0.1, warmupSteps: 0, epsilon: 0.01 };
    const reports = [
      await whole.fit(examples, { ...options, batchSize: 6 }),
      await parts.fit(examples, { ...options, batchSize: 2, accumulate: 3 }),
    ];
    expectClose(flatWeights(parts), flatWeights(whole));
    expectClose(...reports.map(({ steps, epochs }) => [steps, ...epochs.map(({ loss }) => loss)]));
  });

  it('awaits callbacks in order, and passes on their errors', async () => {
    const events = [];
    const later = (label) => async (report) => {
      await new Promise((resolve) => setTimeout(resolve, 2));
      events.push(`${label} ${report.epoch}.${report.step}`);
    };
    await sasrec().fit(data, { batchSize: 10, maxSteps: 3, onStep: later('step'), onEpoch: later('epoch') });
    expect(events).toEqual(['step 1.1', 'step 1.2', 'epoch 1.2', 'step 2.3', 'epoch 2.3']);
    await expect(sasrec().fit(data, { onEpoch: () => Promise.reject(new Error('mine')) })).rejects.toThrow('mine');
  });

  it('trains nothing when aborted beforehand, and notices an abort from the event loop', async () => {
    const model = sasrec();
    const before = weightsOf(model);
    expect(await model.fit(data, { signal: AbortSignal.abort() })).toMatchObject({ stopped: 'aborted', steps: 0 });
    expect(weightsOf(model)).toEqual(before);
    const report = await model.fit(data, { epochs: 1e6, patience: 0, signal: AbortSignal.timeout(1) });
    expect(report.stopped).toBe('aborted');
  });

  it('writes progress to standard error only, with a bar on a terminal', async () => {
    const lines = vi.spyOn(console, 'error').mockImplementation(() => {});
    const bar = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
    const { isTTY } = process.stderr;
    onTestFinished(() => {
      process.stderr.isTTY = isTTY;
      vi.restoreAllMocks();
    });
    process.stderr.isTTY = false;
    await sasrec().fit(data, { epochs: 1 });
    expect(lines).not.toHaveBeenCalled();
    await sasrec().fit(data, { epochs: 2, progress: true });
    expect(lines.mock.calls[1][0]).toMatch(/^epoch 2 {2}loss \d.* left {2}validation .*ndcg@10 .*full ranking/);
    expect(bar).not.toHaveBeenCalled();
    process.stderr.isTTY = true;
    await sasrec().fit(data, { epochs: 2 });
    expect(bar.mock.calls[0][0]).toMatch(/█{10}░{10} epoch 1 {2}step 1\/2 .* left/);
    expect([59.6, 3725].map(formatDuration)).toEqual(['1m0s', '1h2m']);
  });

  it('is decided by one seed', async () => {
    async function weights(seed, options = {}) {
      const model = sasrec({ seed });
      await model.fit(data, { epochs: 2, batchSize: 8, loss: 'gbce', negatives: 3, crop: 'random', ...options });
      return flatWeights(model);
    }
    const first = await weights(5);
    expect(await weights(5)).toEqual(first);
    expect(await weights(5, { seed: 5 })).toEqual(first);
    expect(await weights(5, { seed: 6 })).not.toEqual(first);
    expect(await weights(6, { seed: 5 })).not.toEqual(first);
  });

  it('stops on a loss that is not finite, and keeps the last good checkpoint', async () => {
    const [model, out] = [sasrec(), temporaryFolder()];
    let good: unknown;
    const onEpoch = () => {
      good = weightsOf(model);
      tf.tidy(() => model.weights.get('finalNorm.bias').assign(tf.fill([8], NaN)));
    };
    await expect(model.fit(data, { epochs: 3, out, onEpoch })).rejects.toThrow(/step 2 .* loss is not finite/);
    expect(weightsOf(model).tokens).toEqual(good.tokens);
    expect(weightsOf(own(await loadModel(out)))).toEqual(good);
    expect(await model.fit(data, { out, resume: true })).toMatchObject({ steps: 3, stopped: 'epochs' });
  });

  it('leaves frozen weights alone, weight decay included', async () => {
    const model = language();
    const before = weightsOf(model);
    model.weights.get('tokens').trainable = false;
    await model.fit(cycle(50), { weightDecay: 1 });
    expect(weightsOf(model).tokens).toEqual(before.tokens);
    expect(weightsOf(model)['blocks.0.ffn.up.weight']).not.toEqual(before['blocks.0.ffn.up.weight']);
    for (const variable of model.weights.values()) variable.trainable = false;
    await expect(model.fit(cycle(50))).rejects.toThrow(/nothing to train/);
  });

  it('holds the same tensors from step to step', async () => {
    const counts = [];
    await sasrec().fit(data, {
      epochs: 4,
      batchSize: 5,
      accumulate: 2,
      onStep: () => counts.push(tf.memory().numTensors),
    });
    expect(new Set(counts.slice(2)).size).toBe(1);
  });

  it('refuses bad options, and a folder that it cannot write to, before training', async () => {
    const [model, folder, onStep] = [language({ positions: 'learned' }), temporaryFolder(), vi.fn()];
    const attempt = (options) => model.fit(cycle(50), { onStep, ...options });
    writeFileSync(join(folder, 'file'), '');
    await expect(attempt({ out: join(folder, 'file', 'run') })).rejects.toThrow(/Cannot write to/);
    await expect(attempt({ epoch: 1 })).rejects.toThrow(/unknown option "epoch"/);
    await expect(attempt({ learningRate: 0 })).rejects.toThrow(/"learningRate" must be a number above 0/);
    await expect(attempt({ length: 7 })).rejects.toThrow(/learned 6 positions/);
    expect(onStep).not.toHaveBeenCalled();
    expect(readdirSync(folder)).toEqual(['file']);
  });
});

describe('resuming', () => {
  const recipe = { epochs: 3, batchSize: 4, accumulate: 2, learningRate: 0.05, warmupSteps: 2, schedule: 'cosine' };
  const crash = (last) => ({ onStep: ({ step }) => step === last && Promise.reject(new Error('crash')) });
  // Each has three steps in an epoch. The widths are large enough for pooled buffers.
  const runs = {
    SASRec: [() => sasrec({ dim: 32 }), data, { loss: 'sampled-softmax', negatives: 5, crop: 'random' }],
    BERT4Rec: [() => own(new BERT4Rec({ items: data.items, ...tiny })), data, { keepBest: false }],
    CausalLM: [() => language({ dropout: 0.2 }), cycle(150), { validation: 0.2 }],
  };

  it.each(Object.keys(runs))('%s equals an uninterrupted run, bit for bit', async (kind) => {
    const [create, input, extra] = runs[kind];
    const [whole, options] = [create(), { ...recipe, ...extra }];
    const expected = timeless(await whole.fit(input, options));
    expect(expected.steps).toBe(9);
    for (const [stop, savedStep] of [
      [crash(5), 3],
      [{ ...crash(8), saveEvery: 7 }, 7],
      [abortAt(4), 4],
      [abortAt(6), 6],
    ]) {
      const [out, resumed, steps] = [temporaryFolder(), create(), []];
      await create()
        .fit(input, { ...options, ...stop, out })
        .catch((error) => expect(error.message).toBe('crash'));
      const report = await resumed.fit(input, { resume: out, onStep: ({ step }) => steps.push(step) });
      expect(steps[0]).toBe(savedStep + 1);
      expect(timeless(report)).toEqual(expected);
      expect(flatWeights(resumed)).toEqual(flatWeights(whole));
      expect(flatWeights(own(await loadModel(out)))).toEqual(flatWeights(whole));
    }
  });

  it('goes past a limit that was reached, from a loaded model', async () => {
    const [whole, out] = [sasrec(), temporaryFolder()];
    await whole.fit(data, { batchSize: 8, maxSteps: 8 });
    await sasrec().fit(data, { batchSize: 8, maxSteps: 2, out });
    const model = own(await loadModel(out));
    expect(await model.fit(data, { resume: out, epochs: 2 })).toMatchObject({ steps: 6 });
    expect(await model.fit(data, { resume: out })).toMatchObject({ steps: 6 });
    expect(await model.fit(data, { resume: out, maxSteps: 8 })).toMatchObject({ steps: 8 });
    expect(flatWeights(model)).toEqual(flatWeights(whole));
  });

  it('restores frozen weights, and needs the same ones frozen', async () => {
    const [out, whole, first, second] = [temporaryFolder(), language(), language(), language()];
    for (const model of [whole, first]) await model.fit(cycle(50));
    const freeze = (model, name) => Object.assign(model.weights.get(name), { trainable: false });
    for (const model of [whole, first]) freeze(model, 'tokens');
    await whole.fit(cycle(50), { epochs: 3 });
    await first.fit(cycle(50), { epochs: 3, out, ...abortAt(1) });
    await expect(second.fit(cycle(50), { resume: out })).rejects.toThrow(/"tokens" was frozen/);
    freeze(second, 'tokens');
    await second.fit(cycle(50), { resume: out });
    expect(flatWeights(second)).toEqual(flatWeights(whole));
    freeze(second, 'finalNorm.bias');
    await expect(second.fit(cycle(50), { resume: out })).rejects.toThrow(/"finalNorm.bias" was trained/);
  });

  it('refuses anything that would make it another run, and changes nothing', async () => {
    const [out, bare, model] = [temporaryFolder(), temporaryFolder(), sasrec()];
    await sasrec().fit(data, { epochs: 1, out });
    await model.save(bare);
    const state = async () => [weightsOf(model), await model.recommend([])];
    const before = await state();
    const refuses = (promise, message) => expect(promise).rejects.toThrow(message);
    await refuses(model.fit(data, { resume: true }), /needs a folder/);
    await refuses(model.fit(data, { resume: '', out }), /"resume" must be true or a folder/);
    await refuses(model.fit(data, { resume: temporaryFolder() }), /holds no longspan checkpoint/);
    await refuses(model.fit(data, { resume: bare }), /no training state/);
    await refuses(model.fit(data, { resume: out, batchSize: 3 }), /"batchSize" was 128 and is now 3/);
    await refuses(model.fit(data, { resume: out, loss: 'gbce' }), /"loss" was/);
    await refuses(model.fit(syntheticInteractions({ users: 19, items: 16 }), { resume: out }), /other data/);
    await refuses(sasrec({ items: data.items.ids.toReversed() }).fit(data, { resume: out }), /other data/);
    await refuses(sasrec({ dropout: 0 }).fit(data, { resume: out }), /"dropout" was 0.2 and is now 0/);
    await refuses(language().fit(cycle(50), { resume: out }), /holds a "SASRec"/);
    editJson(out, 'config.json', ({ run }) => delete run.position.step);
    await refuses(model.fit(data, { resume: out }), /training state .* is damaged/);
    expect(await state()).toEqual(before);
  });
});

describeNative('wasm', () => {
  it.each([
    ['SASRec', sasrec, data, {}],
    ['gBCE', sasrec, data, { loss: 'gbce', negatives: 3 }],
    ['sampled softmax', sasrec, data, { loss: 'sampled-softmax', negatives: 3 }],
    ['CausalLM', () => language({ dropout: 0.1, keyHeads: 1, norm: 'rms', activation: 'swiglu' }), cycle(99), {}],
  ])('takes the same steps as native for %s', async (_, create, input, options) => {
    const results = [];
    for (const backend of ['native', 'wasm']) {
      await useBackend(backend);
      const [model, figures] = [create(), []];
      const onStep = ({ loss, gradientNorm }) => figures.push(loss, gradientNorm);
      const recipe = { maxSteps: 4, batchSize: 8, learningRate: 0.02, warmupSteps: 0, epsilon: 1e-3 };
      expect(await model.fit(input, { ...recipe, onStep, ...options })).toMatchObject({ backend });
      results.push([...figures, ...flatWeights(model)]);
    }
    expectClose(...results);
  });
});
