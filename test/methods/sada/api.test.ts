import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { afterAll, expect, it, vi } from 'vitest';
import { loadModel, SADA, Tokenizer, useBackend } from '../../../src';
import { logitsOf } from '../../../src/models/language';
import { slidingPass } from '../../../src/models/sada';
import { describeBackends, describeNative } from '../../support/backends';
import { describeWithData } from '../../support/data';
import { expectClose } from '../../support/reference';
import { active, baseOf, small, tokensOf, valuesOf, weightsOf } from './support';

const root = mkdtempSync(join(tmpdir(), 'longspan-sada-'));
afterAll(() => rmSync(root, { recursive: true }));

const text = tokensOf(100);
const sequences = [21, 15, 21, 18].map((length, i) => ({
  tokens: tokensOf(length, i),
  scored: new Uint8Array(length).fill(1),
}));
const quick = { batchSize: 2, learningRate: 0.01, warmupSteps: 0, progress: false };
const examples = [9, 4, 12, 7].map((length, i) => ({
  context: tokensOf(length, i),
  prompt: tokensOf(2 + (i % 2), 10 + i),
  target: tokensOf(3, 20 + i),
}));
const stages = {
  fit: (sada, options) => sada.fit(sequences, { ...quick, ...options }),
  fitTask: (sada, options) => sada.fitTask(examples, { ...quick, ...options }),
};

describeBackends('SADA stages', () => {
  it.each(Object.keys(stages))('lowers the loss in %s, with no synchronous read', async (stage) => {
    const sada = new SADA(baseOf({ layers: 1 }), small);
    const reads = vi.spyOn(tf.Tensor.prototype, 'dataSync');
    const { epochs } = await stages[stage](sada, { epochs: 2, batchSize: 4, mseWeight: 100 });
    expect(reads).not.toHaveBeenCalled();
    reads.mockRestore();
    expect(epochs[1].loss).toBeLessThan(epochs[0].loss);
  });
});

describeWithData('SADA on an imported Llama', ['hf-llama-story-656k'], (folder) => {
  it('generates as the base does within the window, and reads on past it', async () => {
    await useBackend('auto');
    const base = await loadModel(folder, { kind: 'CausalLM' });
    const sada = active(base, { window: 16, stride: 8, targets: ['output', 'gate'] });
    const [own, plain] = await Promise.all([sada, base].map((model) => model.generate('Once upon', { maxTokens: 24 })));
    const within = 17 - base.tokenizer.encode('Once upon').length;
    expect(own.ids.slice(0, within)).toEqual(plain.ids.slice(0, within));
    expect(own.ids).toHaveLength(24);
    expect(own.ids).not.toEqual(plain.ids);
  });
});

describeNative('SADA', () => {
  it('learns in both stages, leaks nothing, and leaves the base as it was and able to train', async () => {
    const base = baseOf();
    // Untrained embeddings are too small for any hidden state to move the logits much.
    tf.tidy(() => base.network.body.tokens.assign(tf.mul(base.network.body.tokens, 30)));
    const sada = new SADA(base, small);
    const [before, tensors] = [await weightsOf(base), tf.memory().numTensors];
    const { epochs } = await stages.fit(sada, { epochs: 4, batchSize: 3, validation: 0.2, keepBest: false });
    expect(epochs[3].loss).toBeLessThan(epochs[0].loss);
    expect(epochs[3].validation.targets).toBe(17);
    const untaught = await sada.evaluateTask(examples);
    await stages.fitTask(sada, { epochs: 6, mseWeight: 0 });
    expect((await sada.evaluateTask(examples)).loss).toBeLessThan(untaught.loss - 0.01);
    expect(tf.memory().numTensors).toBe(tensors);
    sada.dispose();
    expect(await weightsOf(base)).toEqual(before);
    await base.fit(text, { ...quick, maxSteps: 2 });
    for (const [i, weight] of (await weightsOf(base)).entries()) expect(weight).not.toEqual(before[i]);
  });

  it.each(Object.keys(stages))('resumes an aborted %s exactly, and only on the same base', async (stage) => {
    const [base, out, abort] = [baseOf(), join(root, stage), new AbortController()];
    const [whole, first, second] = [0, 1, 2].map(() => new SADA(base, small));
    await stages[stage](whole, { maxSteps: 5 });
    const onStep = ({ step }) => step === 3 && abort.abort();
    expect((await stages[stage](first, { maxSteps: 5, out, signal: abort.signal, onStep })).stopped).toBe('aborted');
    await expect(stages[stage](new SADA(baseOf({ seed: 1 }), small), { resume: out })).rejects.toThrow(
      /another "base" model/,
    );
    await stages[stage](second, { resume: out });
    expect(await weightsOf(second)).toEqual(await weightsOf(whole));
    expect(await weightsOf(await SADA.load(out, base))).toEqual(await weightsOf(whole));
  });

  it('resumes a run with its own options where it is given none, as after a change of defaults', async () => {
    const [base, out] = [baseOf(), join(root, 'earlier')];
    const earlier = { window: 8, stride: 2, chunkSize: 2, sinks: 0, normalize: false, heads: 1 };
    const [whole, first, second] = [earlier, earlier, { window: 8 }].map((options) => new SADA(base, options));
    const recipe = { schedule: 'constant', progress: false, batchSize: 1 };
    await whole.fit(text, { ...recipe, maxSteps: 3 });
    await first.fit(text, { ...recipe, maxSteps: 2, out });
    expect(readFileSync(join(out, 'config.json'), 'utf8')).not.toMatch(/sinks|normalize/);
    await expect(new SADA(base, { sinks: 2 }).fit(text, { resume: out })).rejects.toThrow(/Cannot resume/);
    await second.fit(text, { resume: out, maxSteps: 3, progress: false });
    expect(second.config).toEqual(whole.config);
    expect(await weightsOf(second)).toEqual(await weightsOf(whole));
  });

  it('reports its progress through a long prompt, and stops part-way at a signal', async () => {
    const sada = active(baseOf());
    const memory = sada.absorb(tokensOf(9));
    const before = tf.memory().numTensors;
    for (const options of [{}, { memory }]) {
      const seen = [];
      await sada.generateBatch([tokensOf(200), tokensOf(5)], {
        ...options,
        maxTokens: 3,
        onProgress: (p) => seen.push(p),
      });
      expect(seen.length).toBeGreaterThan(3);
      expect(seen.at(-1)).toEqual({ read: 205, total: 205 });
      const abort = new AbortController();
      const onProgress = vi.fn(() => abort.abort());
      const stopped = await sada.generate(tokensOf(200), { ...options, signal: abort.signal, onProgress });
      expect([stopped.stopped, stopped.ids, onProgress.mock.calls.length]).toEqual(['aborted', [], 1]);
    }
    expect(tf.memory().numTensors).toBe(before);
  });

  it.each(['attention-output', 'key-value', 'embeddings'])('absorbs %s in pieces as in one pass', async (features) => {
    const sada = active(baseOf(), { features, window: 6, stride: 3, chunkSize: 3 });
    const [whole, pieces] = [sada.absorb(tokensOf(140)), await sada.absorbAsync(tokensOf(140))];
    expect([pieces.tokens, pieces.bytes]).toEqual([140, whole.bytes]);
    for (const [layer, state] of whole.layers) expectClose(await pieces.layers.of(layer).data(), await state.data());
    await expect(sada.absorbAsync([])).rejects.toThrow(/empty|at least one/);
  });

  it.each([
    ['absorbAsync', {}, 200],
    ['evaluate', {}, 199],
    ['evaluate', { length: 10 }, 199],
  ])('reports progress in %s with %j, and frees all at a signal', async (method, options, total) => {
    const [sada, seen] = [active(baseOf()), []];
    await sada[method](tokensOf(200), { ...options, onProgress: (progress) => seen.push(progress) });
    expect(seen[0].read).toBeLessThan(total);
    expect(seen.map(({ read }) => read)).toEqual(seen.map(({ read }) => read).sort((a, b) => a - b));
    expect(seen.at(-1)).toEqual({ read: total, total });
    const [abort, before] = [new AbortController(), tf.memory().numTensors];
    const onProgress = vi.fn(() => abort.abort(new Error('enough')));
    await expect(sada[method](tokensOf(200), { ...options, signal: abort.signal, onProgress })).rejects.toThrow(
      'enough',
    );
    expect([onProgress.mock.calls.length, tf.memory().numTensors]).toEqual([1, before]);
  });

  it('saves the adapters alone, and refuses a base that they do not fit', async () => {
    const [base, folder] = [baseOf(), join(root, 'saved')];
    const sada = active(base, { features: 'key-value', layers: [1] });
    sada.metadata = { note: 'ü' };
    await sada.save(folder);
    const loaded = await SADA.load(folder, baseOf());
    expect([loaded.config, loaded.metadata]).toEqual([sada.config, sada.metadata]);
    expect(await loaded.evaluate(tokensOf(30))).toEqual(await sada.evaluate(tokensOf(30)));
    await expect(SADA.load(folder, baseOf({ ffnDim: 16 }))).rejects.toThrow(/"ffnDim" is 12, but this one's is 16/);
    await expect(SADA.load(folder, baseOf({ seed: 1 }))).rejects.toThrow(/other weights/);
    expect(await weightsOf(await SADA.load(folder, baseOf({ seed: 1 }), { otherWeights: true }))).toEqual(
      await weightsOf(sada),
    );
    await expect(loadModel(folder)).rejects.toThrow(/SADA\.load/);
    await base.save(join(root, 'base'));
    await expect(SADA.load(join(root, 'base'), base)).rejects.toThrow(/holds a CausalLM/);
  });

  it('generates what the one-pass model predicts, after prompts of any lengths', async () => {
    const sada = active(baseOf({ tieEmbeddings: false }));
    const { network } = sada.base;
    const prompts = [tokensOf(261), tokensOf(2, 2)];
    const before = tf.memory().numTensors;
    const results = await sada.generateBatch(prompts, { maxTokens: 12 });
    for await (const _ of sada.stream(prompts[1])) break;
    expect(tf.memory().numTensors).toBe(before);
    for (const [i, { ids }] of results.entries()) {
      const all = Int32Array.from([...prompts[i], ...ids]);
      const best = await valuesOf(() =>
        tf.argMax(logitsOf(network.predict(slidingPass(network.body, sada.adapters, [all]).hidden)), 1),
      );
      expect(ids).toEqual([...best.slice(-13, -1)]);
    }
  });

  it.each(['rotary', 'learned'])('reuses a memory as stage II trains it, with %s positions', async (positions) => {
    const sada = active(baseOf({ positions, tieEmbeddings: false }));
    const [{ context, prompt, target }] = examples;
    const memory = sada.absorb(context);
    const { ids } = await sada.generate(prompt, { memory, maxTokens: 10 });
    expect((await sada.evaluateTask([{ context, prompt, target: ids }])).accuracy).toBe(1);
    expect((await sada.generateBatch([target, prompt], { memory, maxTokens: 10 }))[1].ids).toEqual(ids);
    const marked = { tokens: Int32Array.from([...prompt, ...target]), scored: Uint8Array.of(0, 0, 1, 1, 1) };
    expect((await sada.evaluate([marked], { memory })).loss).toBeCloseTo(
      (await sada.evaluateTask([examples[0]])).loss,
      5,
    );

    await expect(active(sada.base).generate(prompt, { memory })).rejects.toThrow(/other adapters|positions/);
    await stages.fitTask(sada, { maxSteps: 1 });
    await expect(sada.evaluate([marked], { memory })).rejects.toThrow(/before training/);
    memory.dispose();
    await expect(sada.evaluate([marked], { memory })).rejects.toThrow(/disposed/);
  });

  it('takes and gives text', async () => {
    const sada = active(baseOf({ tokenizer: Tokenizer.characters('abc '), vocabularySize: undefined }));
    const memory = sada.absorb('abc cab bca');
    const { text, ids } = await sada.generate('ab', { memory, maxTokens: 5, stopTokens: [] });
    expect(text).toBe(sada.base.tokenizer.decode(ids));
    expect((await sada.evaluate('abc cab bca abc')).targets).toBe(14);
    await expect(sada.generate('', { memory })).rejects.toThrow(/at least one token/);
  });

  it('names what is wrong', async () => {
    const base = baseOf();
    const sada = new SADA(base, small);
    const learned = new SADA(baseOf({ positions: 'learned' }), small);
    const before = tf.memory().numTensors;
    expect(() => new SADA({})).toThrow(/must be a CausalLM/);
    expect(() => new SADA(base, { window: 10, stride: 4 })).toThrow(/multiple of "stride"/);
    expect(() => new SADA(base, { layers: [2] })).toThrow(/from 0 to 1/);
    expect(() => new SADA(base, { targets: ['output', 'gate'] })).toThrow(/no "gate" layer/);
    expect(() => sada.absorb([])).toThrow(/at least one token/);
    await expect(sada.fit(text, { length: 8 })).rejects.toThrow(/never leave a window of 8/);
    await expect(sada.fit(text, { mseWeight: 0, klWeight: 0 })).rejects.toThrow(/switched off/);
    await expect(sada.fitTask([{ context: [1], target: [2] }])).rejects.toThrow(/example 0 needs a "prompt"/);
    await expect(sada.generate([1], { overflow: 'slide' })).rejects.toThrow(/unknown option "overflow"/);
    await expect(learned.evaluate(text)).rejects.toThrow(/has learned 32/);
    expect(tf.memory().numTensors).toBe(before);
    sada.dispose();
    await expect(sada.evaluate(text)).rejects.toThrow(/disposed/);
  });
});
