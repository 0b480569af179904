import * as tf from '@tensorflow/tfjs';
import { describe, expect, it } from 'vitest';
import { Tokenizer } from '../../src';
import { Random } from '../../src/data/random';
import { distribution, sample } from '../../src/inference/sampler';
import { checkTensors } from '../api/support';
import { expectClose } from '../support/reference';
import { createModel, lastLogits, tokens } from './support';

checkTensors();

/** Greedy decoding by full passes. A context longer than `limit` starts again from its latest three quarters. */
function greedy(model, prompt, count, limit = Infinity) {
  let context = prompt;
  return Array.from({ length: count }, () => {
    if (context.length > limit) context = context.slice(-0.75 * limit);
    const logits = lastLogits(model, context);
    context = [...context, logits.indexOf(Math.max(...logits))];
    return context.at(-1);
  });
}

describe('the sampler', () => {
  const logits = Float32Array.from([1, 4, 2, 3], (weight) => 500 + Math.log(weight));

  it.each([
    [{ temperature: 0 }, [1], [1]],
    [{}, [0, 1, 2, 3], [1, 4, 2, 3]],
    [{ temperature: 0.5 }, [0, 1, 2, 3], [1, 16, 4, 9]],
    [{ topK: 2 }, [1, 3], [4, 3]],
    [{ topK: 9 }, [1, 3, 2, 0], [4, 3, 2, 1]],
    [{ topP: 0.01 }, [1], [1]],
    [{ topP: 0.69 }, [1, 3], [4, 3]],
    [{ topP: 0.71 }, [1, 3, 2], [4, 3, 2]],
    [{ topK: 3, topP: 0.75 }, [1, 3], [4, 3]],
    [{ temperature: 0.5, topP: 0.8 }, [1, 3], [16, 9]],
  ])('with %j draws from %j in the proportions %j', (options, expected, weights) => {
    const result = distribution(logits, { temperature: 1, topP: 1, ...options });
    expect(result.tokens).toEqual(expected);
    const total = weights.reduce((a, b) => a + b);
    expectClose(
      result.probabilities,
      weights.map((weight) => weight / total),
    );
  });

  it('draws each token as often as its probability says', () => {
    const [counts, random] = [[0, 0, 0, 0], new Random(1)];
    for (let i = 0; i < 9000; i++) counts[sample(logits, { temperature: 1, topK: 3, topP: 1 }, random)]++;
    expect(counts[0]).toBe(0);
    expectClose(counts, [0, 4000, 2000, 3000], 0.04);
  });
});

describe('generation', () => {
  const prompts = [tokens(7), tokens(1, 1), tokens(4, 2)];

  it('stops each sequence of a batch at its own stop token', async () => {
    const model = createModel();
    const whole = prompts.map((prompt) => greedy(model, prompt, 6));
    const stop = whole[0].find((id) => whole.some((ids) => !ids.includes(id)));
    const expected = whole.map((ids) =>
      ids.includes(stop)
        ? { ids: ids.slice(0, ids.indexOf(stop)), text: '', stopped: 'stop-token' }
        : { ids, text: '', stopped: 'max-tokens' },
    );
    expect(new Set(expected.map(({ stopped }) => stopped)).size).toBe(2);
    expect(await model.generateBatch(prompts, { maxTokens: 6, stopTokens: [stop] })).toEqual(expected);
    expect(await createModel({ stopTokens: [stop] }).generate(prompts[0])).toEqual(expected[0]);
    expect(await model.generate([1], { maxTokens: 0 })).toEqual({ ids: [], text: '', stopped: 'max-tokens' });
  });

  it('samples by its seed, and takes a filter as a wish to sample', async () => {
    const model = createModel();
    const draw = async (options) => (await model.generate([1], { maxTokens: 12, seed: 1, ...options })).ids;
    const first = await draw({ temperature: 1, topK: 13 });
    expect(await draw({ topK: 13 })).toEqual(first);
    expect(await draw({ topK: 13, seed: 2 })).not.toEqual(first);
    expect(await draw({ topK: 13, temperature: 0 })).toEqual(greedy(model, [1], 12));
    const twins = await model.generateBatch([[1], [1]], { maxTokens: 12, seed: 1, topK: 13 });
    expect(twins[0].ids).toEqual(first);
    expect(twins[1].ids).not.toEqual(first);
  });

  it('ends on abort with what it has, and frees its cache when the loop is left', async () => {
    const [model, controller, pieces] = [createModel(), new AbortController(), []];
    for await (const piece of model.stream([1], { signal: controller.signal }))
      if (pieces.push(piece) === 3) controller.abort();
    expect(pieces.map(({ id, stopped }) => id ?? stopped)).toEqual([...greedy(model, [1], 3), 'aborted']);
    const before = tf.memory().numTensors;
    for await (const _ of model.stream([1])) {
      expect(tf.memory().numTensors).toBeGreaterThan(before);
      break;
    }
    expect(tf.memory().numTensors).toBe(before);
  });

  it('streams pieces that join into the whole text, whatever the bytes', async () => {
    const model = createModel({ tokenizer: Tokenizer.bytes({ special: 'causal' }), vocabularySize: 257, layers: 1 });
    const options = { maxTokens: 100, temperature: 9, seed: 1, stopTokens: [] };
    let text = '';
    for await (const piece of model.stream('é', options)) text += piece.text;
    const whole = await model.generate('é', options);
    expect([text, whole.text]).toEqual(new Array(2).fill(model.tokenizer.decode(whole.ids)));
    expect(text).toMatch(/[\u0080-\u07ff]/);
    expect(await model.generate('', options)).toEqual(await model.generate([256], options));
  });

  it.each(['learned', 'rotary'])('slides past maxLength with %s positions', async (positions) => {
    const model = createModel({ positions, maxLength: 8 });
    const results = await model.generateBatch(prompts, { maxTokens: 12 });
    expect(results.map(({ ids }) => ids)).toEqual(prompts.map((prompt) => greedy(model, prompt, 12, 8)));
    const long = await model.generate(tokens(11), { maxTokens: 5, overflow: 'slide' });
    expect(long.ids).toEqual(greedy(model, tokens(11), 5, 8));
  });

  it('never drops part of a prompt unasked', async () => {
    const [rotary, learned] = ['rotary', 'learned'].map((positions) => createModel({ positions, maxLength: 8 }));
    expect((await rotary.generate(tokens(11), { maxTokens: 5 })).ids).toEqual(greedy(rotary, tokens(11), 5));
    const extended = await rotary.generate(tokens(7), { maxTokens: 8, overflow: 'extend' });
    expect(extended.ids).toEqual(greedy(rotary, tokens(7), 8));
    await expect(learned.generate(tokens(11))).rejects.toThrow(/learned 8 positions.*overflow: 'slide'/);
  });

  it('refuses bad prompts, options and weights', async () => {
    const model = createModel();
    await expect(model.generate('text')).rejects.toThrow(/has no tokenizer/);
    await expect(model.generate([])).rejects.toThrow(/prompt is empty/);
    await expect(model.generate([13])).rejects.toThrow(/13 is not a token/);
    await expect(model.generate([1], { topP: 2 })).rejects.toThrow(/"topP" must be at most 1/);
    tf.tidy(() => model.weights.get('finalNorm.bias').assign(tf.fill([16], NaN)));
    await expect(model.generate([1])).rejects.toThrow(/not finite/);
  });
});
