import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { beforeAll, describe, expect, it } from 'vitest';
import * as longspan from '../../src';
import { describeLaws, reloaded } from '../support/laws';
import { expectClose, randomTensor, read } from '../support/reference';

const { attention, attentionTypes, CausalLM, checkAttention, createAttention, loadModel, registerAttention } = longspan;
const folder = () => mkdtempSync(join(process.env.LONGSPAN_TEST_SCRATCH, 'register-'));
const plain = (name, run, more = {}) => registerAttention({ name, create: () => run, ...more });

// With a gain of 1 this is dense attention.
registerAttention({
  name: 'gained',
  options: { startGain: 1, note: 'Some Text', flipped: false },
  create({ heads, weight }, { startGain }) {
    const gain = weight('gain', [heads, 1, 1], { fill: startGain });
    return (q, k, v, call) => attention(tf.mul(q, gain), k, v, call);
  },
});
describeLaws({ type: 'gained', startGain: 2 });

describe('a registered type', () => {
  beforeAll(() => longspan.useBackend('auto'));
  const shape = { dim: 16, heads: 4, keyHeads: 2, layers: 2, maxLength: 24 };
  const data = longspan.syntheticInteractions({ users: 40, items: 20 });

  it('equals dense attention when it computes that, with shared key heads, a cache and ragged prompts', async () => {
    const dense = new CausalLM({ ...shape, vocabularySize: 13, embeddingNorm: true });
    const own = dense.withAttention('gained');
    expectClose(await read(own.logits([1, 5, 2, 7, 7])), await read(dense.logits([1, 5, 2, 7, 7])));
    const generate = (model) => model.generateBatch([[1, 2, 3, 4], [5]], { maxTokens: 9, temperature: 1, seed: 1 });
    expect(await generate(own)).toEqual(await generate(dense));
  });

  const tokenizer = longspan.Tokenizer.characters('abcdef ', { special: 'masked' });
  const text = 'abc def fed cab '.repeat(8);
  it.each([
    ['SASRec', { items: data.items }, data],
    ['BERT4Rec', { items: data.items }, data],
    ['CausalLM', { tokenizer }, text],
    ['BERT', { tokenizer }, text],
    [
      'BERTClassifier',
      { tokenizer, labels: ['x', 'y'] },
      ['abc', 'def', 'cab', 'fed'].map((text, i) => ({ text, label: 'xy'[i % 2] })),
    ],
    ['EncoderDecoder', { tokenizer }, ['abc', 'def', 'cab', 'fed'].map((source) => ({ source, target: source }))],
  ])('trains its weight in %s, and keeps it and its options through a save', async (kind, own, examples) => {
    const config = { type: 'gained', startGain: 2, note: 'Some Text', flipped: true };
    const model = new { ...longspan }[kind]({ ...shape, ...own, attention: config });
    await model.fit(examples, { maxSteps: 3, progress: false });
    const name = [...model.weights.keys()].find((key) => key.endsWith('attention.gained.gain'));
    const gain = await model.weights.get(name).data();
    expect([...gain]).not.toEqual([2, 2, 2, 2]);
    const out = folder();
    await model.save(out);
    const loaded = await loadModel(out);
    expect(loaded.config.attention[0]).toEqual(config);
    expect(await loaded.weights.get(name).data()).toEqual(gain);
  });

  it('keeps its options as they were written in a saved tfjs model', async () => {
    plain('my-type2', attention, { options: { mode: 'snake_case', otherMode: 'camelCase' } });
    const layer = createAttention({ type: 'my-type2', dim: 4, inputShape: [3, 4] });
    const copy = await reloaded(tf.sequential({ layers: [layer] }));
    expect(copy.layers[0].getConfig()).toEqual(layer.getConfig());
  });

  it('is compared beside dense', async () => {
    const options = { attention: ['dense', 'gained'], transformer: shape, fit: { maxSteps: 2 }, lengths: [8] };
    const { results, skipped } = await longspan.compareAttention(data, options);
    expect(skipped).toEqual([]);
    expect(results.map(({ name }) => name)).toContain('gained');
  });

  it('is named by a load that lacks it', async () => {
    const out = folder();
    await new CausalLM({ ...shape, vocabularySize: 5, attention: 'gained' }).save(out);
    const path = join(out, 'config.json');
    writeFileSync(path, readFileSync(path, 'utf8').replaceAll('gained', 'absent'));
    await expect(loadModel(out)).rejects.toThrow('call registerAttention with the name "absent"');
  });

  it('declares what it supports, and is refused the rest', () => {
    plain('encoder-only', attention, { supports: { causal: false } });
    expect(attentionTypes['encoder-only']).toEqual({ causal: false, bidirectional: true, cache: false });
    expect(() => createAttention({ type: 'encoder-only', dim: 4, causal: true })).toThrow('cannot be causal');
  });

  it.each([
    [{ name: 'zeta' }, /"zeta" is taken/],
    [{ name: '../up' }, /"name" must be lower-case/],
    [{ create: undefined }, /"create" is required/],
    [{ options: { heads: 2 } }, /option "heads" already/],
    [{ options: { block_size: 2 } }, /camelCase/],
    [{ options: { limit: Infinity } }, /"limit" must be a finite number/],
    [{ supports: { causal: false, bidirectional: false } }, /must support causal or bidirectional/],
  ])('refuses the definition %o', (change, message) => {
    expect(() => registerAttention({ name: 'wrong', create: () => attention, ...change })).toThrow(message);
  });

  it('refuses wrong options, weights and results', () => {
    const apply = (options) => () => createAttention({ dim: 4, ...options }).apply(randomTensor([1, 3, 4], 1));
    expect(apply({ type: 'gained', startGain: '2' })).toThrow('"startGain" must be a number, but got "2"');
    expect(apply({ type: 'gained', gian: 2 })).toThrow('unknown option "gian"');
    plain('flat', (q) => tf.reshape(q, [-1]));
    expect(apply({ type: 'flat' })).toThrow('shaped like its queries, [1,1,3,4], but got [12]');
    registerAttention({ name: 'unstarted', create: ({ weight }) => weight('w', [2]) });
    expect(apply({ type: 'unstarted' })).toThrow('{ std } or { fill }');
  });
});

describe('checkAttention', () => {
  beforeAll(() => longspan.useBackend('auto'));

  it('lists the laws that hold, and leaves no tensor', async () => {
    const before = tf.memory().numTensors;
    expect(await checkAttention('gained')).toHaveLength(15);
    expect(tf.memory().numTensors).toBe(before);
  });

  const last = (x, { shape }) => tf.slice(x, [0, 0, x.shape[2] - shape[2], 0]);
  it.each([
    ['a later token never', (q, k, v, { mask }) => attention(q, k, v, { mask })],
    ['other tokens change', (q, _k, v) => last(v, q)],
    ['padding on either side', (q, k, v, { causal }) => attention(q, k, v, { causal })],
    ['finite at length 1, but a value is NaN', (q, k, v, call) => tf.div(attention(q, k, v, call), k.shape[2] - 1)],
    ['no gradient reaches', (q) => tf.fill(q.shape, 1)],
    ['tensors were left behind', (q, k, v, call) => tf.keep(tf.scalar(1)) && attention(q, k, v, call)],
    ['decoding over a cache', (q, k, v, { causal }) => attention(q, last(k, q), last(v, q), { causal })],
  ])('finds that a mechanism breaks "%s"', async (law, run) => {
    plain('broken', run);
    await expect(checkAttention('broken')).rejects.toThrow(law);
  });

  it('finds state that is not saved', async () => {
    let built = 0;
    const create = () => {
      const scale = ++built;
      return (q, k, v, call) => attention(q, k, v, { ...call, scale });
    };
    registerAttention({ name: 'unsaved', create });
    await expect(checkAttention('unsaved')).rejects.toThrow(/breaks 2 of 15 laws:\n- causal: a saved and loaded/);
  });

  it('refuses an unknown type before any law', () => expect(checkAttention('nope')).rejects.toThrow(/must be one of/));
});
