/**
 * Every model on tfjs-node's own backend and kernels, over the stand-in binding. A kernel that the package does not
 * register throws, as does an op that TensorFlow would refuse. Nothing here shows how CUDA behaves.
 */
import * as tf from '@tensorflow/tfjs';
import { beforeAll, expect, it, onTestFinished, vi } from 'vitest';
import * as longspan from '../../src';
import { SADA } from '../../src/api/papers/sada';
import { kernelNames } from '../../src/kernels/kernel';
import { risesInStep } from '../support/step-calls';
import { standInBinding } from './binding';
import { describeWithPackage, gpuPackage, install } from './package';

const { attentionTypes, BERT, BERT4Rec, BERTClassifier, CausalLM, Interactions, SASRec, Tokenizer, useBackend } =
  longspan;

tf.env().set('PROD', true);
const binding = standInBinding({ gpu: true });
const sizes = { dim: 8, layers: 1, heads: 2, ffnDim: 8, maxLength: 12, dropout: 0.1, seed: 1 };
const ids = (length, start = 0) => Array.from({ length }, (_, i) => (start + 7 * i) % 16);
const data = Interactions.fromSequences([14, 5, 9, 12, 7, 11].map((length, user) => ids(length, user).map(String)));
const text = 'the cat sat on the mat, and the dog sat on the log. '.repeat(4);
const tokenizer = Tokenizer.train(text, { vocabularySize: 270, special: 'masked' });

/** What a scenario computed, and how many tensors it read from the device between one step or token and the next. */
class Trace {
  values = [];
  reads = [];

  private marker() {
    let before: number | undefined;
    return (value) => {
      this.values.push(value);
      if (before !== undefined) this.reads.push(binding.reads - before);
      before = binding.reads;
    };
  }

  async fit(train, options = {}) {
    const mark = this.marker();
    await train({ maxSteps: 2, batchSize: 2, warmupSteps: 0, onStep: ({ loss }) => mark(loss), ...options });
  }

  async generate(model, prompt, options = {}) {
    const mark = this.marker();
    for await (const { id } of model.stream(prompt, { maxTokens: 3, seed: 1, ...options }))
      if (id !== undefined) mark(id);
  }
}

function scenario(name, run) {
  it(name, async () => {
    const [expected, actual] = [new Trace(), new Trace()];
    await useBackend('cpu');
    await run(expected);
    await useBackend('tensorflow');
    const held = () => binding.handles.size - tf.backend().constants.size;
    const handles = held();
    await run(actual);
    expect(actual.values).toEqual(expected.values.map((value) => expect.closeTo(value, 3)));
    // The one read is the step's loss, or the token.
    expect(new Set(actual.reads)).toEqual(new Set([1]));
    expect(held()).toBe(handles);
  });
}

const recommender = (Kind, options, fitOptions?) => async (trace) => {
  const model = new Kind({ ...sizes, items: data.items, ...options });
  await trace.fit((fit) => model.fit(data, fit), fitOptions);
  trace.values.push((await model.recommend(['0', '7']))[0].score, (await model.similar('7'))[0].score);
  model.dispose();
};

const language = (options, generation?) => async (trace) => {
  const model = new CausalLM({ ...sizes, vocabularySize: 16, ...options });
  await trace.fit((fit) => model.fit(ids(80), fit));
  await trace.generate(model, ids(11), generation);
  model.dispose();
};

describeWithPackage('models on tfjs-node', () => {
  beforeAll(async () => {
    install([gpuPackage], binding);
    await useBackend('tensorflow');
  });

  it('has a form of every kernel that the library defines', () => {
    expect(kernelNames).toContain('FusedAttention');
    expect(kernelNames.filter((name) => !tf.getKernel(name, 'tensorflow'))).toEqual([]);
  });

  it('fails on a kernel that the package lacks, and on a type that TensorFlow refuses', () => {
    expect(() => tf.tidy(() => tf.searchSorted([1, 2], [1]))).toThrow(/not registered for backend 'tensorflow'/);
    expect(() => tf.tidy(() => tf.mul([true], [true]))).toThrow(/not defined for bool/);
  });

  it('uploads a constant once, keeps few of them, and runs no op that changes nothing', () => {
    const [uploads, ops] = ['createTensor', 'executeOp'].map((name) => vi.spyOn(binding, name));
    onTestFinished(() => void vi.restoreAllMocks());
    tf.tidy(() => {
      const x = tf.tensor(ids(12), [3, 4]);
      const y = tf.mul(tf.mul(tf.tile(tf.slice(tf.reshape(x, [3, 4]), 0, 3), [1, 1]), 0.375), 0.375);
      expect(ops).toHaveBeenCalledTimes(2);
      // The stand-in makes each op's result in the same way.
      expect(uploads).toHaveBeenCalledTimes(2 + 2);
      expect(y.dataSync()[1]).toBe(7 * 0.375 ** 2);
      for (let i = 0; i < 1100; i++) tf.add(x, i);
    });
    expect(tf.backend().constants.size).toBeLessThan(1030);
  });

  it('takes a step of the default SASRec in few ops and uploads', async () => {
    const spies = ['executeOp', 'createTensor'].map((name) => vi.spyOn(binding, name));
    onTestFinished(() => void vi.restoreAllMocks());
    const made = () => spies[0].mock.calls.reduce((sum, call) => sum + call[3], 0);
    const [ops, uploads] = await risesInStep(() => [spies[0].mock.calls.length, spies[1].mock.calls.length - made()]);
    expect(Math.min(ops, uploads)).toBeGreaterThan(0);
    expect(ops).toBeLessThan(800);
    expect(uploads).toBeLessThan(50);
  });

  for (const [type, { causal, bidirectional }] of Object.entries(attentionTypes)) {
    if (causal) scenario(`SASRec with ${type}`, recommender(SASRec, { attention: type }));
    if (causal) scenario(`CausalLM with ${type}`, language({ attention: type }));
    if (bidirectional) scenario(`BERT4Rec with ${type}`, recommender(BERT4Rec, { attention: type }));
  }

  for (const loss of ['sampled-softmax', 'gbce', 'binary']) {
    scenario(`SASRec with the ${loss} loss`, recommender(SASRec, { attentionDropout: 0.1 }, { loss, negatives: 3 }));
  }

  scenario(
    "sampling from Llama's shape",
    language({ keyHeads: 1, norm: 'rms', activation: 'swiglu' }, { temperature: 1, topK: 5, topP: 0.9 }),
  );
  scenario("GPT-2's shape", language({ positions: 'learned', activation: 'gelu-tanh' }));

  scenario('BERT', async (trace) => {
    const model = new BERT({ ...sizes, tokenizer });
    await trace.fit((fit) => model.fit(text, fit));
    trace.values.push((await model.evaluate(text.slice(0, 60))).loss);
    model.dispose();
  });

  scenario('BERTClassifier', async (trace) => {
    const model = new BERTClassifier({ ...sizes, tokenizer, labels: ['a', 'b'] });
    const examples = [3, 9, 14, 20, 6, 11].map((end, i) => ({ text: text.slice(0, end), label: 'ab'[i % 2] }));
    await trace.fit((fit) => model.fit(examples, fit), { validation: 0 });
    trace.values.push(...(await model.classify('the cat')).probabilities);
    model.dispose();
  });

  scenario('SADA', async (trace) => {
    const base = new CausalLM({ ...sizes, vocabularySize: 16, maxLength: 16 });
    const sada = new SADA(base, { window: 4, stride: 2, queries: 2, headDim: 4 });
    await trace.fit((fit) => sada.fit(ids(80), fit), { length: 10 });
    const examples = [5, 6, 7, 8, 9].map((length) => ({ context: ids(length), prompt: [1, 2], target: [3] }));
    await trace.fit((fit) => sada.fitTask(examples, fit));
    await trace.generate(sada, ids(7));
    const memory = await sada.absorb(ids(9));
    await trace.generate(sada, [1, 2], { memory });
    for (const part of [memory, sada, base]) part.dispose();
  });
});
