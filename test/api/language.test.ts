import * as tf from '@tensorflow/tfjs';
import { describe, expect, it } from 'vitest';
import { BERT, BERTClassifier, CausalLM, copyTask, Tokenizer } from '../../src';
import { Random } from '../../src/data/random';
import { softmax } from '../models/reference';
import { expectClose } from '../support/reference';
import { checkTensors, cycle, own, weightsOf } from './support';

checkTensors();

const tiny = { dim: 16, layers: 1, heads: 2, maxLength: 10 };
const quick = { learningRate: 0.01, warmupSteps: 5 };

describe('CausalLM', () => {
  it('learns a text and continues it', async () => {
    const text = 'abcdefg'.repeat(40);
    const model = own(new CausalLM({ ...tiny, tokenizer: Tokenizer.characters(text) }));
    const { epochs } = await model.fit(text, { ...quick, epochs: 20, validation: 0.1 });
    expect(epochs.at(-1).validation).toMatchObject({ accuracy: 1, targets: 27 });
    expect((await model.generate('cd', { maxTokens: 12 })).text).toBe('efgabcdefgab');
  });

  it('evaluates to the mean cross-entropy of its logits', async () => {
    const [model, ids] = [own(new CausalLM({ ...tiny, vocabularySize: 10 })), cycle(14)];
    const rows = [ids.slice(0, 10), ids.slice(10, 13)].flatMap((part) => tf.tidy(() => model.logits(part).arraySync()));
    const losses = rows.map((row, i) => -Math.log(softmax(row)[ids[i + 1]]));
    const mean = losses.reduce((a, b) => a + b) / 13;
    const { loss, perplexity, targets } = await model.evaluate(ids);
    expectClose([loss, perplexity, targets], [mean, Math.exp(mean), 13], 1e-6);
    const scored = await model.evaluate([{ tokens: ids.slice(0, 5), scored: [0, 0, 1, 0, 1] }]);
    expectClose([scored.loss, scored.targets], [(losses[1] + losses[3]) / 2, 2]);
    tf.tidy(() => model.weights.get('tokens').assign(tf.zeros([10, 16])));
    expect((await model.evaluate([0, 0, 0])).accuracy, 'a tie is a miss').toBe(0);
  });

  it('learns a generated task', async () => {
    const task = (seed) => copyTask({ length: 8, symbols: 8, count: 320, seed });
    const model = own(new CausalLM({ ...tiny, positions: 'learned', vocabularySize: task(0).vocabularySize }));
    await model.fit(task(0), { ...quick, epochs: 10 });
    const metrics = await model.evaluate(task(1));
    expect(metrics.targets).toBe(3 * 320);
    expect(metrics.accuracy).toBeGreaterThan(0.9);
  });

  it('refuses what it cannot use', async () => {
    expect(() => new CausalLM(tiny)).toThrow(/give a "tokenizer"/);
    expect(() => new CausalLM({ tokenizer: Tokenizer.bytes(), vocabularySize: 9 })).toThrow(/has 256 tokens/);
    const model = own(new CausalLM({ ...tiny, vocabularySize: 10 }));
    await expect(model.generate([1], { policy: {} })).rejects.toThrow(/unknown option "policy".* draft\.$/);
    await expect(model.fit([1])).rejects.toThrow(/too little data/);
    await expect(model.fit([{ tokens: [1, 2], scored: [1, 0] }])).rejects.toThrow(/Example 0 needs/);
    await expect(model.fit([1, 2.5])).rejects.toThrow(/2.5 is not a token/);
  });
});

describe('encoders', () => {
  const tokenizer = Tokenizer.characters('abcdxy', { special: 'masked' });
  const random = new Random(1);
  /** The label says which of x and y is somewhere in the text. */
  const examples = (length) =>
    Array.from({ length }, (_, i) => {
      const letters = Array.from({ length: 2 + random.below(6) }, () => 'abcd'[random.below(4)]);
      letters[random.below(letters.length)] = 'xy'[i % 2];
      return { text: letters.join(''), label: 'xy'[i % 2] };
    });

  it('BERT fills a mask from either side', async () => {
    const documents = Array.from({ length: 64 }, (_, i) => 'abcd'[i % 4].repeat(4 + (i % 5)));
    const model = own(new BERT({ ...tiny, tokenizer }));
    await model.fit(documents, { ...quick, epochs: 25 });
    expect(await model.evaluate(documents)).toMatchObject({ protocol: '15% of tokens masked', accuracy: 1 });
    for (const [text, letter] of Object.entries({ '[MASK]bbb': 'b', 'ccc[MASK]': 'c' }))
      expect(await model.fillMask(text, { k: 1 })).toMatchObject([[{ text: letter }]]);
    await expect(model.fillMask('abc')).rejects.toThrow(/no mask token \(\[MASK\]\)/);
    await expect(own(new BERT({ ...tiny, vocabularySize: 10 })).fit(cycle(30))).rejects.toThrow(/give "maskToken"/);
    expect(() => new BERT({ ...tiny, vocabularySize: 10, maskToken: 10 })).toThrow(/"maskToken" must be from 0 to 9/);
  });

  it.each(['mean', 'first'])('a classifier with %s pooling learns, apart from its encoder', async (pooling) => {
    const encoder = own(new BERT({ ...tiny, tokenizer }));
    await encoder.fit('abcd'.repeat(9), { maxSteps: 1 });
    const [model, before] = [own(BERTClassifier.from(encoder, { labels: ['x', 'y'], pooling })), weightsOf(encoder)];
    expect(weightsOf(model).tokens).toEqual(before.tokens);
    const { epochs } = await model.fit(examples(200), { ...quick, tokenDropout: 0, keepBest: false });
    expect(epochs[0].validation.examples).toBe(20);
    expect((await model.evaluate(examples(70))).accuracy).toBeGreaterThan(0.95);
    expect(weightsOf(encoder)).toEqual(before);

    const [short, long] = await model.classifyBatch(['ay', 'abxdabcdyyyy']);
    expect([short.label, long.label]).toEqual(['y', 'x']);
    expectClose(short.probabilities, (await model.classify('ay')).probabilities);
    expectClose(long.probabilities, (await model.classify('abxdabcd')).probabilities);
    const next = own(BERTClassifier.from(model, { labels: ['p', 'q'], pooling }));
    expect(weightsOf(next)['classifier.weight']).not.toEqual(weightsOf(model)['classifier.weight']);
  });

  it('a classifier refuses bad labels', async () => {
    expect(() => new BERTClassifier({ tokenizer, labels: ['x', 'x'] })).toThrow(/two or more different/);
    const model = own(new BERTClassifier({ ...tiny, tokenizer, labels: ['x', 'y'] }));
    await expect(model.fit([{ text: 'a', label: 'z' }])).rejects.toThrow(/Example 0 has the label "z"/);
  });
});
