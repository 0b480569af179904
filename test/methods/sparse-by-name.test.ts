/** Sparse prefill types that are chosen by name alone, and the papers' presets past one block. */
import { describe, expect, it } from 'vitest';
import { CausalLM, loadModel } from '../../src';
import { randomBits } from '../../src/data/random';
import { fullContext } from '../../src/inference/policy';
import { shortestSparse } from '../../src/layers/attention/sparse/prompt';
import { checkTensors, editJson, own, temporaryFolder } from '../api/support';
import { createModel, vocabularySize } from '../inference/support';
import { expectClose, read } from '../support/reference';

checkTensors();

const names = ['stem', 'flash-prefill', 'anchor', 'mminference', 'star'];
const shape = { positions: 'rotary', maxLength: 16384, heads: 2, keyHeads: 1 };
/** Stretches of one token, so that blocks differ and a threshold has something to drop. */
function text(length, seed = 0) {
  return Array.from({ length }, (_, i) => randomBits(seed, Math.floor(i / 50)) % vocabularySize);
}

/** The logits that generation sees after each prompt, and after one more token. */
async function generated({ network }, prompts) {
  const reader = own(fullContext().open(network, prompts, 2));
  return [await reader.read(prompts), await reader.read(prompts.map(() => [1]))];
}
const differs = (a, b) => a.some((value, i) => Math.abs(value - b[i]) > 1e-5);

describe.each(names)('%s by name', (type) => {
  it('reads a short prompt densely', async () => {
    const dense = createModel(shape);
    const model = own(dense.withAttention(type));
    const prompts = [text(300), text(1, 1)];
    const [expected, actual] = [await generated(dense, prompts), await generated(model, prompts)];
    for (const i of [0, 1]) expectClose(actual[i], expected[i]);
    expect((await model.generate(prompts[0], { maxTokens: 1 })).density).toBe(1);
  });

  // With one layer, the keys and values do not depend on attention, so a dense tail and dense decoding are exact.
  it.each([0, 1, 63])('lets the question and the answer see everything, %i tokens past a block', async (more) => {
    const dense = createModel({ ...shape, layers: 1 });
    const prompts = [text(shortestSparse + more)];
    const [expected, actual] = [
      await generated(dense, prompts),
      await generated(own(dense.withAttention(type)), prompts),
    ];
    for (const i of [0, 1]) expectClose(actual[i], expected[i]);
  });

  it('reads a long prompt sparsely, whatever its neighbours', async () => {
    // A threshold rightly keeps every key where attention is flat.
    const dense = createModel({ ...shape, attentionScale: 4 });
    const model = own(dense.withAttention({ type }));
    const prompt = text(shortestSparse + 701);
    const [alone] = await generated(model, [prompt]);
    expect(differs(alone, (await generated(dense, [prompt]))[0])).toBe(true);
    const [together] = await generated(model, [prompt, text(5), text(shortestSparse + 900, 2)]);
    expectClose(together.subarray(0, vocabularySize), alone, 1e-4);
    expect((await model.generate(prompt, { maxTokens: 1 })).density).toBeLessThan(0.95);
  });

  it('keeps its leak-free form for logits, with options, after training, and in a file without the setting', async () => {
    const model = createModel({ ...shape, attention: type });
    const prompt = text(900);
    const followsLogits = async (one) => {
      const expected = (await read(one.logits(prompt))).slice(-vocabularySize);
      return !differs((await generated(one, [prompt]))[0], expected);
    };
    const explicit = own(model.withAttention(model.config.attention));
    expect(await read(model.logits(prompt))).toEqual(await read(explicit.logits(prompt)));
    expect([await followsLogits(model), await followsLogits(explicit)]).toEqual([false, true]);

    const folder = temporaryFolder();
    await model.save(folder);
    expect(await followsLogits(own(await loadModel(folder)))).toBe(false);
    editJson(folder, 'config.json', ({ options }) => delete options.sparsePrefill);
    expect(await followsLogits(own(await loadModel(folder)))).toBe(true);

    const out = temporaryFolder();
    await model.fit(prompt, { maxSteps: 1, length: 16, out, progress: false });
    expect(await followsLogits(model)).toBe(true);
    const again = own(new CausalLM({ ...model.config, vocabularySize, tieEmbeddings: false, attention: type }));
    expect((await again.fit(prompt, { maxSteps: 2, resume: out, progress: false })).steps).toBe(2);
  });
});

it.each([
  ['stem', 8192, { preset: 'paper' }, 6912],
  ['flash-prefill', 1500, { preset: 'paper', threshold: 1 }, 768],
  ['anchor', 4400, { preset: 'paper', threshold: -1e6 }, 2048],
  ['mminference', 4400, { preset: 'paper', pattern: 'a-shape' }, 4224],
  ['star', 864, { preset: 'paper' }, 400],
])(
  'the paper preset of %s, on %i tokens, is dense as far as its sizes reach and no further',
  async (type, length, options, exact) => {
    const dense = createModel({ ...shape, layers: 1 });
    const prompt = text(length);
    const expected = await read(dense.logits(prompt));
    const actual = await read(own(dense.withAttention({ type, ...options })).logits(prompt));
    const cut = exact * vocabularySize;
    expectClose(actual.subarray(0, cut), expected.subarray(0, cut), 1e-4);
    expect(differs(actual.subarray(cut), expected.subarray(cut))).toBe(true);
  },
);
