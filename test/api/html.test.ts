import * as tf from '@tensorflow/tfjs';
import { parseHTML } from 'linkedom';
import { describe, expect, it } from 'vitest';
import { attentionPattern, attentionTypes, BERT4Rec, CausalLM, SASRec, Tokenizer, toHtml } from '../../src';
import { describeBackends } from '../support/backends';
import { checkTensors, cycle, own } from './support';

const items = ['a', 'b', 'c', 'd', 'e', 'f'];
const sum = (row) => row.reduce((a, b) => a + b);

describeBackends('attentionPattern', (backend) => {
  checkTensors(backend);

  it('is the softmax of queries and keys, for one head and for their mean', async () => {
    const model = own(
      new CausalLM({ vocabularySize: 10, dim: 8, heads: 2, keyHeads: 1, layers: 1, positions: 'learned' }),
    );
    const ids = cycle(6);
    const expected = tf.tidy(() => {
      const weight = (name) => model.weights.get(name);
      const x = tf.add(tf.gather(weight('tokens'), ids), tf.slice(weight('positions'), 0, 6));
      const { mean, variance } = tf.moments(x, 1, true);
      const normed = tf.div(tf.sub(x, mean), tf.sqrt(tf.add(variance, 1e-5)));
      const [q, k] = ['query', 'key'].map((name) =>
        tf.matMul(normed, weight(`blocks.0.attention.${name}.weight`), false, true),
      );
      const future = ids.map((_, i) => ids.map((_, j) => (j > i ? -1e9 : 0)));
      const heads = tf
        .split(q, 2, 1)
        .map((head) => tf.softmax(tf.add(tf.div(tf.matMul(head, k, false, true), 2), future)));
      return [heads[1], tf.div(tf.addN(heads), 2)];
    });
    for (const [i, head] of [1, undefined].entries()) {
      const { weights } = await attentionPattern(model, ids, { head });
      tf.test_util.expectArraysClose(weights.flat(), await expected[i].data(), 1e-5);
    }
    tf.dispose(expected);
  });
});

describe('attentionPattern', () => {
  checkTensors();
  const small = { items, dim: 4, layers: 2, heads: 1, maxLength: 5 };

  it.each(Object.keys(attentionTypes).filter((type) => type !== 'lisa' && type !== 'hstu'))(
    'shows %s',
    async (attention) => {
      const { causal } = attentionTypes[attention];
      const model = own(new (causal ? SASRec : BERT4Rec)({ ...small, attention }));
      const { labels, weights } = await attentionPattern(model, items);
      expect(labels).toEqual(causal ? items.slice(1) : [...items.slice(2), '[mask]']);
      expect(sum(weights[4])).toBeGreaterThan(0.1);
      if (causal) expect(weights.flatMap((row, i) => row.slice(i + 1))).toEqual(new Array(10).fill(0));
    },
  );

  it('shows the layer that was asked for, and refuses what has no pattern', async () => {
    const model = own(new SASRec({ ...small, attention: [{ type: 'dense', window: 2 }, 'lisa'] }));
    const { weights } = await attentionPattern(model, items, { layer: 0 });
    expect(weights[4].map(Math.sign)).toEqual([0, 0, 0, 1, 1]);
    await expect(attentionPattern(model, items)).rejects.toThrow('lisa attention does not weigh tokens');
    await expect(attentionPattern(own(model.withAttention('hstu')), items)).rejects.toThrow('no pattern');
    await expect(attentionPattern(model, items, { layer: 2 })).rejects.toThrow('"layer" must be below 2');
    await expect(attentionPattern(model, ['z'], { layer: 0 })).rejects.toThrow('"z" is unknown');
    await expect(attentionPattern(model, [], { layer: 0 })).rejects.toThrow('no tokens');
  });
});

describe('toHtml', () => {
  checkTensors();
  const markup = '<img src=x>&amp;"';
  async function texts(selector, value, options?) {
    const { document } = parseHTML(await toHtml(value, options));
    expect(document.querySelectorAll('img, script')).toHaveLength(0);
    return [...document.querySelectorAll(selector)].map((element) => element.textContent);
  }

  it('makes a table in which text stays text', async () => {
    const rows = [
      { [markup]: markup, score: 0.123456 },
      { score: 0.5, more: [markup] },
    ];
    expect(await texts('.title, th, td', rows, { title: markup })).toEqual(
      [markup, [markup, 'score', 'more'], [markup, '0.1235', ''], ['', '0.5000', JSON.stringify([markup])]].flat(),
    );
  });

  it('draws a line for each series', async () => {
    const rows = [1, 2, 3, 4].map((step) => ({ step, loss: 1 / step, run: step % 2 ? markup : 'b' }));
    const options = { x: 'step', y: 'loss', by: 'run' };
    expect(await texts('[aria-label=line] path', rows, options)).toHaveLength(2);
    expect(await texts('.legend > span', rows, options)).toEqual([markup, 'b']);
    await expect(toHtml(rows, { x: 'step', y: 'los' })).rejects.toThrow('Its keys are step, loss, run');
    await expect(toHtml(rows, { x: 'step' })).rejects.toThrow('both "x" and "y"');
    await expect(toHtml({ loss: 1 })).rejects.toThrow('expected an array of objects');
  });

  it('draws the curves of a fit, and a pattern with its tokens', async () => {
    const text = 'a<b> c'.repeat(20);
    const model = own(
      new CausalLM({ tokenizer: Tokenizer.characters(text), dim: 4, heads: 1, layers: 1, maxLength: 8 }),
    );
    const report = await model.fit(text, { epochs: 3, validation: 0.2 });
    expect(await texts('figcaption', report)).toEqual(['Training', 'Validation']);
    expect(await texts('circle', report)).toHaveLength(6);
    const pattern = await attentionPattern(model, '<b> ');
    expect(await texts('[aria-label="y-axis tick label"] text', pattern)).toEqual(['<  0', 'b  1', '>  2', '␣  3']);
    expect(await texts('[aria-label=cell] rect', pattern)).toHaveLength(10);
  });

  it('draws a long pattern in blocks', async () => {
    const labels = new Array(200).fill('');
    const weights = labels.map((_, i) => labels.map((_, j) => Number(i === j)));
    expect(await texts('[aria-label=cell] rect', { labels, weights })).toHaveLength(50);
  });
});
