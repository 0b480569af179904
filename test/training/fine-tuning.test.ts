import { cpSync, readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { BERT, BERTClassifier, CausalLM, EncoderDecoder, Interactions, loadModel, SASRec } from '../../src';
import { valueAndGradients } from '../../src/kernels/autodiff';
import { peakBytes } from '../../src/kernels/peak-bytes';
import { linearCrossEntropy } from '../../src/ops/cross-entropy';
import { recipeFor } from '../../src/training/fine-tuning';
import { activationBytes, requireRoom } from '../../src/training/footprint';
import { checkTensors, cycle, flatWeights, own, temporaryFolder, weightsOf } from '../api/support';
import { samples } from '../formats/kinds';
import { bertTensors, expectWithin, llamaTensors, readJsonFile, readTensors, writeFolder } from '../models/folders';
import { published } from '../models/published';
import { describeBackends } from '../support/backends';
import { randomTensor, read } from '../support/reference';

const tiny = { vocabularySize: 12, dim: 16, layers: 2, heads: 2, maxLength: 16, ffnDim: 24 };
const sizes = { hidden_size: 16, intermediate_size: 24, num_hidden_layers: 2, num_attention_heads: 2, vocab_size: 12 };
const llama = { ...published.TinyLlama, ...sizes, num_key_value_heads: 1, max_position_embeddings: 16 };
const bert = { ...published['bert-base-uncased'], ...sizes, max_position_embeddings: 16 };
const text = cycle(200);
const steps = { maxSteps: 3, batchSize: 2, learningRate: 0.03, warmupSteps: 0 };
const labelled = cycle(40).map((token, i) => ({ text: [token, 1, 2].slice(0, 2 + (i % 2)), label: i % 2 ? 'a' : 'b' }));

const llamaFolder = () => writeFolder(llama, llamaTensors(llama));
const logits = (model) => read(model.logits(cycle(9)));
async function tuned(folder = llamaFolder(), options = {}) {
  const base = own(await loadModel(folder));
  const model = own(base.withLoRA({ rank: 2, ...options }));
  await model.fit(text, steps);
  return { base, model };
}

describeBackends('a frozen output layer', () => {
  it('leaves the other gradients as they were', async () => {
    const gradients = async (trainable) => {
      const weight = tf.tidy(() => tf.variable(randomTensor([7, 5], 1), trainable));
      const [x, bias, targets] = [randomTensor([3, 5], 2), randomTensor([7], 3), tf.tensor1d([1, 6, 0], 'int32')];
      const { value, gradients } = valueAndGradients(
        () => linearCrossEntropy({ x, weight, bias, targets }).sum,
        [x, bias],
      );
      tf.dispose([weight, x, bias, targets, value]);
      return (await Promise.all(gradients.map(read))).flatMap((values) => [...values]);
    };
    expectWithin(await gradients(false), await gradients(true), 1e-6);
  });
});

describe('LoRA', () => {
  checkTensors();

  it('starts as its base, learns, and leaves the base alone', async () => {
    const base = own(await loadModel(llamaFolder()));
    const [before, model] = [weightsOf(base), own(base.withLoRA())];
    expect(await logits(model)).toEqual(await logits(base));
    await model.fit(text, { epochs: 3 });
    expect((await model.evaluate(text)).loss).toBeLessThan(0.9 * (await base.evaluate(text)).loss);
    expect(weightsOf(model)).toMatchObject(before);
    expect([...base.weights.values()].every(({ trainable }) => trainable)).toBe(true);
  });

  it('adds alpha / rank · B · A to the targets, and to nothing else', async () => {
    const { base, model } = await tuned(undefined, { alpha: 3, targets: ['value', 'up'] });
    const [before, adapters, after] = [base, model, own(model.merged())].map(weightsOf);
    expect(Object.keys(after)).toEqual(Object.keys(before));
    for (const [name, values] of Object.entries(before)) {
      const [a, b] = ['loraA', 'loraB'].map((part) => adapters[name.replace(/weight$/, part)]);
      const added = (row, column) => 1.5 * (b[2 * row] * a[column] + b[2 * row + 1] * a[16 + column]);
      const expected = /\.(value|up)\./.test(name) ? values.map((w, i) => w + added(i >> 4, i % 16)) : values;
      expectWithin(after[name], expected, 1e-6);
    }
  });

  it.each([['dense'], [{ type: 'treeformer', variant: 'coarse', height: 1 }], ['zeta']])(
    'computes and generates unmerged as it does merged, with %j attention',
    async (attention) => {
      const base = own(new CausalLM({ ...tiny, attention, positions: 'learned' }));
      const model = own(base.withLoRA({ rank: 2 }));
      await model.fit(text, { ...steps, maxSteps: 8 });
      const merged = own(model.merged());
      expectWithin(await logits(model), await logits(merged));
      const [ours, theirs, plain] = await Promise.all(
        [model, merged, base].map((one) => one.generate([3], { maxTokens: 8 })),
      );
      expect(ours.ids).toEqual(theirs.ids);
      expect(ours.ids).not.toEqual(plain.ids);
    },
  );

  it('does no gradient work for frozen weights', async () => {
    const model = own(own(new CausalLM(tiny)).withLoRA({ rank: 3 }));
    const frozen = ['12,16', '16,16', '24,16', '16,24'];
    for (const recompute of [false, true]) {
      const { kernels } = await tf.profile(() => model.fit(cycle(8), { ...steps, maxSteps: 1, recompute }));
      const computed = kernels
        .filter(({ name }) => name !== 'Identity')
        .flatMap(({ outputShapes }) => outputShapes.map(String));
      expect(computed).toContain('3,16');
      expect(computed.filter((shape) => frozen.includes(shape))).toEqual([]);
    }
  });

  it('is saved apart, and finds its base', async () => {
    const [source, folder] = [llamaFolder(), temporaryFolder()];
    const { base, model } = await tuned(source);
    await model.save(folder);
    expect(Object.keys(readTensors(folder)).map((name) => name.at(-1))).toEqual([...'AB'.repeat(14)]);
    const expected = await logits(model);
    expect(await logits(own(await loadModel(folder)))).toEqual(expected);
    expect(await logits(own(await loadModel(folder, { base })))).toEqual(expected);

    const moved = join(temporaryFolder(), 'moved');
    renameSync(source, moved);
    await expect(loadModel(folder)).rejects.toThrow(/not at .* Give "base" as its path/);
    expect(await logits(own(await loadModel(folder, { base: moved })))).toEqual(expected);
  });

  it('refuses the wrong base', async () => {
    const [{ base, model }, folder, whole] = [await tuned(), temporaryFolder(), temporaryFolder()];
    await model.save(folder);
    await base.fit(text, { maxSteps: 1, out: whole });
    await expect(loadModel(folder, { base: whole })).rejects.toThrow(/other weights/);
    expect(own(await loadModel(folder, { base: whole, otherWeights: true })).lora).toEqual({ rank: 2, alpha: 16 });
    await expect(loadModel(folder, { base: own(new CausalLM(tiny)) })).rejects.toThrow(/which this one lacks/);
    await expect(loadModel(folder, { base: folder })).rejects.toThrow(/adapters of its own/);
    await expect(loadModel(whole, { base })).rejects.toThrow(/holds no LoRA adapters/);
    await expect(model.save(whole)).rejects.toThrow(/holds a whole model/);
  });

  it('refuses bad options', () => {
    const base = own(new CausalLM(tiny));
    expect(() => base.withLoRA({ rank: 0 })).toThrow(/"rank" must be/);
    expect(() => base.withLoRA({ targets: ['q_proj'] })).toThrow(/one of query, key/);
    expect(() => base.withLoRA({ targets: ['gate'] })).toThrow(/no "gate" layer/);
    expect(() => own(base.withLoRA()).withLoRA()).toThrow(/adapters already/);
  });

  it('resumes bit for bit, with or without recomputation, on its own base alone', async () => {
    const [source, out] = [llamaFolder(), temporaryFolder()];
    const start = async () => own(own(await loadModel(source)).withLoRA());
    const [whole, stop] = [await start(), new AbortController()];
    const { recipe } = await whole.fit(text, { maxSteps: 4 });
    await (await start()).fit(text, { maxSteps: 4, out, signal: stop.signal, onStep: () => stop.abort() });

    const other = own(await loadModel(source));
    await other.fit(text, { maxSteps: 1 });
    const misplaced = own(await loadModel(out, { base: other, otherWeights: true }));
    await expect(misplaced.fit(text, { resume: out })).rejects.toThrow(/another "base" model/);

    const copy = temporaryFolder();
    cpSync(source, copy, { recursive: true });
    const resumed = own(await loadModel(out, { base: copy }));
    expect((await resumed.fit(text, { resume: out, recompute: true })).recipe).toEqual({ ...recipe, recompute: true });
    expect(weightsOf(resumed)).toEqual(weightsOf(whole));
  });

  it("keeps a classifier's head, and any weight that was set free, with the adapters", async () => {
    const encoder = own(await loadModel(writeFolder(bert, bertTensors(bert))));
    const model = own(own(BERTClassifier.from(encoder, { labels: ['a', 'b'] })).withLoRA({ targets: ['query'] }));
    const [norm, folder] = [model.weights.get('embeddingNorm.weight'), temporaryFolder()];
    norm.trainable = true;
    await model.fit(labelled, steps);
    norm.trainable = false;
    await model.save(folder);
    const others = Object.keys(readTensors(folder)).filter((name) => !name.includes('lora'));
    expect(others).toEqual(['embeddingNorm.weight', 'classifier.weight', 'classifier.bias']);
    expect(weightsOf(own(await loadModel(folder)))).toEqual(weightsOf(model));
  });
});

describe('recomputation', () => {
  checkTensors();
  const noisy = { ...tiny, dropout: 0.3 };
  const log = Interactions.fromSequences([3, 5, 7, 9].map((length) => cycle(length + 2).map(String)));
  const pairs = [2, 5, 3].map((length) => ({ source: cycle(length), target: cycle(7 - length) }));
  const causal = (options) => [() => new CausalLM({ ...noisy, ...options }), text];

  // With this epsilon a step of Adam is proportional to the gradient, so an error of scale shows too.
  it.each([
    ['dropout', ...causal({})],
    ['chunks', ...causal({ ffnChunkSize: 5, activation: 'swiglu', branchOutputNorm: true })],
    ['random hashes', ...causal({ attention: { type: 'reformer', chunkSize: 4 } })],
    ['penalties', ...causal({ attention: { type: 'treeformer', height: 1, balance: 0.5 } })],
    ['post-norm', () => new BERT({ ...noisy, normPlacement: 'post', maskToken: 0 }), text],
    ['an encoder to attend to', () => new EncoderDecoder({ ...noisy, endToken: 11 }), pairs],
    ['a token table', () => new SASRec({ dim: 16, layers: 2, dropout: 0.3, items: log.items, attention: 'lisa' }), log],
  ])('changes no gradient, with %s', async (_, create, data) => {
    const trained = async (recompute) => {
      const model = own(create());
      await model.fit(data, { ...steps, maxSteps: 2, learningRate: 1, epsilon: 10, clipNorm: 0, recompute });
      return flatWeights(model);
    };
    const kept = await trained(false);
    expectWithin(await trained(true), kept, 1e-6);
    expect(kept).not.toEqual(flatWeights(own(create())));
  });

  it('saves the memory that the estimate says', async () => {
    const model = own(
      own(new CausalLM({ ...tiny, layers: 12, maxLength: 256, activation: 'swiglu' })).withLoRA({ rank: 1 }),
    );
    const work = { config: model.config, objective: { size: 2, lengths: { mean: 256, longest: 256 } } };
    const peaks = [];
    for (const recompute of [false, true]) {
      peaks.push(await peakBytes(() => model.fit(cycle(513), { ...steps, maxSteps: 1, recompute })));
      expect(Math.abs(Math.log(peaks.at(-1) / activationBytes(work, { batchSize: 2, recompute })))).toBeLessThan(0.3);
    }
    expect(peaks[1]).toBeLessThan(peaks[0] / 3);
  });
});

describe('what fit chooses', () => {
  checkTensors();
  afterEach(() => vi.unstubAllEnvs());
  const gib = 2 ** 30;
  const config = { dim: 576, layers: 30, heads: 9, keyHeads: 3, headDim: 64, ffnDim: 1536, activation: 'swiglu' };
  const smolLM = (trained, length = 1024) => ({
    config,
    weights: 135e6,
    trained,
    objective: { size: 160, lengths: { mean: length, longest: length } },
  });
  const scratch = { epochs: 2, batchSize: 16, accumulate: 1, learningRate: 0.001, warmupSteps: 100 };

  it.each([
    ['adapters', smolLM(2.4e6), {}, 16, [1, 2, 0.00052, 16, false]],
    ['all weights', smolLM(135e6), {}, 16, [1, 8, 0.000052, 4, false]],
    ['short texts', smolLM(135e6, 128), {}, 16, [8, 2, 0.000052, 2, false]],
    ['long texts', smolLM(2.4e6, 8192), {}, 16, [1, 1, 0.00052, 32, true]],
    ['little memory', smolLM(2.4e6), {}, 2, [1, 2, 0.00052, 16, true]],
    ['given settings', smolLM(135e6), { batchSize: 4, learningRate: 0.01 }, 16, [4, 1, 0.01, 8, true]],
  ])('suits SmolLM2 with %s', (name, work, given, limit, expected) => {
    const adapters = work.trained < work.weights;
    const recipe = recipeFor(work, { ...scratch, ...given }, given, { adapters, limit: limit * gib });
    expect(Object.values(recipe), name).toEqual(expected);
  });

  it('is for an imported model, and not for a new or a small saved one', async () => {
    const settingsOf = async (model) => {
      const out = temporaryFolder();
      await own(model).fit(text, { maxSteps: 1, out });
      return { out, ...readJsonFile(out, 'config.json').run.settings };
    };
    const { out, ...first } = await settingsOf(new CausalLM(tiny));
    expect(first).toMatchObject({ batchSize: 16, accumulate: 1, learningRate: 0.001, warmupSteps: 100 });
    expect(await settingsOf(await loadModel(out))).toMatchObject(first);
    expect(await settingsOf(await loadModel(llamaFolder()))).toMatchObject({ batchSize: 1, warmupSteps: 1 });
  });

  it.each([
    [16, /needs about 19\.\d GiB of memory, and 16.0 GiB .* Give "batchSize" 8 with "accumulate" 2, which/],
    [4, /here. Give "batchSize" 4 with "accumulate" 4 with "recompute", which needs about 2.\d GiB/],
    [2, /here. Train LoRA adapters .* with "recompute"/],
    [0.5, /No setting makes it fit/],
  ])('names the settings that fit in %f GiB', (limit, message) =>
    expect(() => requireRoom(smolLM(135e6), scratch, limit * gib, { resumed: false, adaptable: true })).toThrow(
      message,
    ),
  );

  it('refuses before anything is trained or written, and a prompt before it is read', async () => {
    const [model, out] = [own(new CausalLM({ ...tiny, maxLength: 1024 })), join(temporaryFolder(), 'run')];
    const before = flatWeights(model);
    vi.stubEnv('LONGSPAN_MEMORY_GIB', '0.4');
    await expect(model.fit(cycle(2 ** 18), { batchSize: 256, out })).rejects.toThrow(
      /"batchSize" 32 with "accumulate" 8/,
    );
    expect(flatWeights(model)).toEqual(before);
    expect(() => readFileSync(out)).toThrow(/ENOENT/);
    vi.stubEnv('LONGSPAN_MEMORY_GIB', '0.0001');
    await expect(model.generate(cycle(1000))).rejects.toThrow(/prompts of at most 3\d\d tokens/);
  });

  it("heeds a control group's limit", async () => {
    const limit = vi.spyOn(process, 'constrainedMemory').mockReturnValue(1000);
    onTestFinished(() => limit.mockRestore());
    await expect(loadModel(llamaFolder())).rejects.toThrow(/of memory for this process/);
    await expect(own(new CausalLM(tiny)).fit(text)).rejects.toThrow(/No setting makes it fit/);
  });
});

// Like the samples in format-1, this run stands for files that users have, and is never written again.
describe('a run that began from a Hugging Face BERT before pairs of texts were read', () => {
  checkTensors();
  const [source, run] = ['source', 'run'].map((name) => join(samples, '..', 'bert-without-segments', name));
  const lossesOfItsTime = [0.7110655, 0.7443749, 0.6922084];

  it.each([
    ['its checkpoint', () => loadModel(run)],
    ['the same import', async () => BERTClassifier.from(own(await loadModel(source)), { labels: ['a', 'b'] })],
  ])('goes on as it did then, on %s', async (_, open) => {
    const [model, resume, losses] = [own(await open()), temporaryFolder(), []];
    cpSync(run, resume, { recursive: true });
    await model.fit(labelled, { resume, onStep: ({ loss }) => losses.push(loss) });
    expectWithin(losses, lossesOfItsTime, 1e-4);
  });
});
