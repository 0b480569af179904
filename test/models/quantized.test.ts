import { statSync } from 'node:fs';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { expect, it, vi } from 'vitest';
import { BERT, CausalLM, loadModel, SADA, SASRec, Tokenizer, useBackend } from '../../src';
import { joinPieces } from '../../src/api/text/generation';
import { Conversation } from '../../src/inference/conversation';
import { Slots } from '../../src/inference/slots';
import { formatOf } from '../../src/kernels/compact';
import { checkTensors, cycle, own, temporaryFolder, weightsOf } from '../api/support';
import { describeNative } from '../support/backends';
import { expectClose, read } from '../support/reference';

const text = 'the cat sat. a dog ran. '.repeat(20);
const shape = { dim: 32, ffnDim: 64, layers: 2, heads: 2, keyHeads: 1, maxLength: 512, activation: 'swiglu' };
const create = (options = {}) => own(new CausalLM({ ...shape, tokenizer: Tokenizer.characters(text), ...options }));
const quickly = { length: 16, batchSize: 8, maxSteps: 40, learningRate: 0.01, progress: false };
const formats = (model) => new Set([...model.weights.values()].map(formatOf));

describeNative('a quantised model', () => {
  checkTensors('native');

  it.each([
    [8, ['Q8_0'], 0.3],
    [4, ['Q8_0', 'Q4_1'], 0.2],
  ])('of %i bits predicts nearly the same, and is saved in that size', async (bits, held, share) => {
    const [whole, before, after] = [create(), temporaryFolder(), temporaryFolder()];
    await whole.fit(text, quickly);
    await whole.save(before);
    const model = own(await loadModel(before, { quantize: bits }));
    expect(formats(model)).toEqual(new Set([...held, undefined]));
    expect((await model.evaluate(text, { length: 16 })).loss).toBeCloseTo(
      (await whole.evaluate(text, { length: 16 })).loss,
      1,
    );
    await model.save(after);
    const [large, small] = [before, after].map((folder) => statSync(join(folder, 'model.safetensors')).size);
    expect(small / large).toBeLessThan(share + 0.08);
    const logits = await read(model.logits('the cat'));
    expect(await read(own(await loadModel(after)).logits('the cat'))).toEqual(logits);

    for (const floats of [own(await loadModel(after, { quantize: 'none' })), own(model.withQuantization('none'))]) {
      expect(formats(floats)).toEqual(new Set([undefined]));
      expect(weightsOf(floats)).toEqual(weightsOf(model));
      expectClose(await read(floats.logits('the cat')), logits, 0.02);
    }
    await useBackend('cpu');
    expect(weightsOf(own(await loadModel(after)))).toEqual(weightsOf(model));
    await useBackend('native');
  });

  it('decodes in one call a block, with a draft, a sparse prefill, each context and either cache', async () => {
    const whole = create();
    await whole.fit(text, quickly);
    const [model, prompt] = [own(whole.withQuantization(8)), text.slice(0, 12)];
    const plain = await model.generate(prompt, { maxTokens: 6 });
    expect(plain.text).toBe((await whole.generate(prompt, { maxTokens: 6 })).text);
    const sparse = own(model.withAttention('stem'));
    expect(formats(sparse)).toEqual(formats(model));
    const contexts = ['star', 'batch-max', 'ilre', 'youra'].map((context) => [model, { context }]);
    for (const [one, options] of [[model, { cacheBits: 32 }], [model, { draft: whole }], [sparse, {}], ...contexts]) {
      const { kernelNames } = await tf.profile(async () => {
        expect((await one.generate(prompt, { maxTokens: 6, ...options })).ids).toEqual(plain.ids);
      });
      expect(kernelNames, JSON.stringify(options.context)).toContain('FusedBlock');
    }
    expect((await model.generate(prompt, { maxTokens: 6, context: 'ltri' })).ids).toEqual(plain.ids);
  });

  it('trains adapters, stays quantised, and opens them again on the same rounding', async () => {
    const [base, out] = [temporaryFolder(), temporaryFolder()];
    await create().save(base);
    const model = own(own(await loadModel(base, { quantize: 4 })).withLoRA());
    const before = (await model.evaluate(text, { length: 16 })).loss;
    await model.fit(text, { ...quickly, out });
    expect((await model.evaluate(text, { length: 16 })).loss).toBeLessThan(before - 0.2);
    expect(formats(model)).toContain('Q4_1');
    expect(await read(own(await loadModel(out)).logits('a dog'))).toEqual(await read(model.logits('a dog')));
  });

  it('names the base of its adapters after a rounding that changes nothing', async () => {
    const [base, out] = [temporaryFolder(), temporaryFolder()];
    await create().save(base);
    const model = own(own(await loadModel(base, { quantize: 4 })).withLoRA());
    for (const bits of [4, 8] as const) {
      await own(model.withQuantization(bits)).save(out);
      expect(weightsOf(own(await loadModel(out)))).toEqual(weightsOf(model));
    }
  });

  it('opens adapters with "base" and "quantize", whether they were made before that rounding or after', async () => {
    const [whole, folder, before, after] = [create(), temporaryFolder(), temporaryFolder(), temporaryFolder()];
    await whole.save(folder);
    await own(whole.withLoRA()).save(before);
    const model = own(own(whole.withQuantization(4)).withLoRA());
    await model.save(after);
    for (const base of [folder, whole]) {
      for (const adapters of [before, after])
        expect(weightsOf(own(await loadModel(adapters, { base, quantize: 4 })))).toEqual(weightsOf(model));
      for (const quantize of [undefined, 8] as const)
        await expect(loadModel(after, { base, quantize })).rejects.toThrow('with "quantize" if it was quantised');
    }
  });

  /** The bits of the caches that `run` writes to. */
  async function cacheBitsOf(run: () => Promise<unknown>) {
    const spies = [vi.spyOn(Slots.prototype, 'append'), vi.spyOn(Slots.prototype, 'makeRoom')];
    await run();
    const written = spies.flatMap((spy) => spy.mock.contexts) as { inHalves: boolean }[];
    for (const spy of spies) spy.mockRestore();
    return [...new Set(written.map(({ inHalves }) => (inHalves ? 16 : 32)))].sort();
  }

  it("caches in 16 bits as a draft too, and gives a draft the caller's bits", async () => {
    const whole = create();
    const small = own(whole.withQuantization(8));
    const bits = (target, draft, cacheBits?) =>
      cacheBitsOf(() => target.generate('the cat', { maxTokens: 4, draft: { model: draft, tokens: 2 }, cacheBits }));
    expect(await bits(small, small)).toEqual([16]);
    expect(await bits(small, whole)).toEqual([16, 32]);
    expect(await bits(whole, whole, 16)).toEqual([16]);
    expect(await bits(small, small, 32)).toEqual([32]);
  });

  it('spells out its vocabulary for a draft only once', async () => {
    const [model, draft] = [own(create().withQuantization(8)), own(create().withQuantization(8))];
    await model.generate('the cat', { maxTokens: 2, draft });
    const spies = [model, draft].map(({ tokenizer }) => vi.spyOn(tokenizer, 'tokenBytes'));
    await model.generate('the cat', { maxTokens: 2, draft });
    for (const spy of spies) expect(spy.mock.calls.length).toBeLessThan(model.vocabularySize);
  });

  it('gives each turn of a conversation the cache that it asks for', async () => {
    const [model, conversation] = [own(create().withQuantization(8)), own(new Conversation())];
    for (const [turn, cacheBits] of [undefined, 32, undefined].entries()) {
      const prompt = text.slice(0, 8 * (turn + 1));
      const reply = () => joinPieces(model.streamThrough(conversation, [prompt], { maxTokens: 2, cacheBits }));
      expect(await cacheBitsOf(reply)).toEqual([cacheBits ?? 16]);
    }
  });

  it('keeps its frozen weights quantised when a run is resumed', async () => {
    const [model, out] = [own(create().withQuantization(4)), temporaryFolder()];
    for (const [name, weight] of model.weights) weight.trainable = name.startsWith('blocks.1.');
    await model.fit(text, { ...quickly, maxSteps: 2, out });
    const before = weightsOf(model).tokens;
    await model.fit(text, { ...quickly, maxSteps: 4, out, resume: true });
    for (const one of [model, own(await loadModel(out))]) {
      expect(formats(one)).toEqual(new Set(['Q8_0', 'Q4_1', undefined]));
      expect(weightsOf(one).tokens).toEqual(before);
    }
  });

  it('takes SADA, and becomes float32 if it is trained itself', async () => {
    const model = own(create().withQuantization(4));
    const { epochs } = await own(new SADA(model, { window: 8, queries: 2, headDim: 2 })).fit(text, {
      maxSteps: 2,
      progress: false,
    });
    expect(epochs[0].loss).toBeGreaterThanOrEqual(0);
    expect(formats(model)).toContain('Q4_1');
    await model.fit(text, { ...quickly, maxSteps: 2 });
    expect(formats(model)).toEqual(new Set([undefined]));
  });

  it('may be an encoder, and leaves alone the matrices that are not whole blocks', async () => {
    const whole = own(new BERT({ dim: 32, ffnDim: 40, layers: 1, heads: 2, vocabularySize: 10, maskToken: 0 }));
    const model = own(whole.withQuantization(8));
    expect(['up', 'down'].map((name) => formatOf(model.weights.get(`blocks.0.ffn.${name}.weight`)))).toEqual([
      'Q8_0',
      undefined,
    ]);
    expectClose(...(await Promise.all([model, whole].map(async (one) => (await one.embed([cycle(9)]))[0]))), 0.02);
  });

  it('refuses other bits, other models and weights that have diverged', async () => {
    const [model, folder] = [create(), temporaryFolder()];
    expect(() => model.withQuantization(3)).toThrow(/4, 8 or 'none'/);
    await expect(model.generate('a', { cacheBits: 8 })).rejects.toThrow(/16 or 32/);
    await own(new SASRec({ items: ['a', 'b'] })).save(folder);
    await expect(loadModel(folder, { quantize: 8 })).rejects.toThrow(/only text models/);
    const weight = model.weights.get('blocks.1.ffn.up.weight');
    tf.tidy(() => weight.assign(tf.fill(weight.shape, NaN)));
    expect(() => model.withQuantization(8)).toThrow(/blocks.1.ffn.up.weight.*not finite/);
  });
});
