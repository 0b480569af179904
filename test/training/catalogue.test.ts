/** Large catalogues: sparse embedding updates, and scoring a block of items at a time. */
import * as tf from '@tensorflow/tfjs';
import { describe, expect, it, onTestFinished } from 'vitest';
import { BERT4Rec, LISARecommender, Popularity, SASRec, syntheticInteractions } from '../../src';
import { blocking } from '../../src/training/scorer';
import { checkTensors, flatWeights, own, temporaryFolder, weightsOf } from '../api/support';
import { expectClose } from '../support/reference';

checkTensors();

const data = syntheticInteractions({ users: 24, items: 60, seed: 1 });
const small = { dim: 8, layers: 1, heads: 1, maxLength: 6, dropout: 0 };
const withUnused = (count) => [...data.items.ids, ...Array.from({ length: count }, (_, i) => `unused ${i}`)];
const quick = { batchSize: 4, split: { type: 'none' }, loss: 'sampled-softmax', negatives: 5 };

async function trained(options, { Kind = SASRec, items = data.items } = {}) {
  const model = own(new Kind({ items, ...small }));
  await model.fit(data, { ...quick, ...options });
  return model;
}

describe('sparse updates', () => {
  it.each([
    [SASRec, { loss: 'sampled-softmax' }],
    [SASRec, { loss: 'gbce', accumulate: 2 }],
    [BERT4Rec, { loss: 'binary' }],
  ])('take the same first step as dense ones (case %#)', async (Kind, options) => {
    const run = (sparseUpdates) => trained({ ...options, maxSteps: 1, epsilon: 1e-4, sparseUpdates }, { Kind });
    expectClose(flatWeights(await run(true)), flatWeights(await run(false)), 1e-5);
  });

  it('equal dense ones at every step when each step reads every item', async () => {
    const options = { maxSteps: 5, negatives: data.items.size, weightDecay: 0.1, epsilon: 1e-4 };
    const run = (sparseUpdates) => trained({ ...options, sparseUpdates });
    expectClose(flatWeights(await run(true)), flatWeights(await run(false)), 1e-5);
  });

  it('are the default for a large catalogue, leave unread rows alone and make nothing of its size', async () => {
    const model = own(new SASRec({ items: withUnused(50_000), ...small }));
    const before = weightsOf(model).tokens;
    const { kernels } = await tf.profile(() => model.fit(data, { ...quick, maxSteps: 3, weightDecay: 0.1 }));
    const changed = weightsOf(model).tokens.filter((value, i) => value !== before[i]).length / small.dim;
    expect(changed).toBeGreaterThan(10);
    expect(changed).toBeLessThanOrEqual(3 * (4 * 7 + 5));
    const whole = kernels.filter(({ outputShapes }) => outputShapes.some((shape) => shape[0] > 50_000));
    expect(whole.filter(({ name }) => name !== 'WriteRows').map(({ name }) => name)).toEqual(['Fill', 'Fill']);
  });

  it('resume exactly, and keep the weights that validated best apart from the latest', async () => {
    const options = { sparseUpdates: true, split: { type: 'leave-one-out' }, learningRate: 0.5 };
    const [out, scores] = [temporaryFolder(), []];
    const whole = await trained({ ...options, epochs: 4, onEpoch: (e) => scores.push(e.validation['ndcg@10']) });
    await trained({ ...options, epochs: 2, out });
    expect(flatWeights(await trained({ ...options, epochs: 4, resume: out }))).toEqual(flatWeights(whole));
    expect(scores.at(-1)).toBeLessThan(Math.max(...scores));
    expect((await whole.evaluate(data, { on: 'validation' }))['ndcg@10']).toBe(Math.max(...scores));
  });

  it('are refused where every item is read', async () => {
    const dense = { sparseUpdates: true, loss: 'cross-entropy', negatives: undefined };
    await expect(trained(dense)).rejects.toThrow(/cross-entropy reads every item/);
    const lisa = own(new SASRec({ items: data.items, ...small, attention: 'lisa' }));
    await expect(lisa.fit(data, { ...quick, sparseUpdates: true })).rejects.toThrow(/quantises every item/);
  });
});

describe('scoring by blocks', () => {
  const lisa = async (variant) => {
    const attention = { type: 'lisa', variant, books: 2, codewords: 2 };
    return own(await LISARecommender.from(own(new SASRec({ items: data.items, ...small, attention }))));
  };
  it.each([
    ['SASRec', () => trained({ maxSteps: 2 })],
    ['BERT4Rec', () => trained({ maxSteps: 2 }, { Kind: BERT4Rec })],
    ['popularity', () => new Popularity(data)],
    ['LISA, whose items tie', () => lisa('base')],
    ['LISA-Soft', () => lisa('soft')],
  ])('gives what one block gives, for %s', async (_, make) => {
    const model = await make();
    const { ids } = data.items;
    const histories = [ids.slice(0, 9), [], ids.slice(-3)];
    const filters = [{}, { k: 100 }, { k: 3, allow: ids.filter((_, i) => i % 3), deny: ids.slice(20, 30) }];
    const results = async () => {
      const lists = await Promise.all(filters.map((filter) => model.recommendBatch(histories, filter)));
      const metrics = [await model.evaluate(data), await model.evaluate(data, { negatives: 7, k: 3 })];
      return { metrics, ids: lists.flat(2).map(({ id }) => id) };
    };
    const [whole, usual] = [await results(), { ...blocking }];
    onTestFinished(() => void Object.assign(blocking, usual));
    Object.assign(blocking, { items: 7 });
    expect(await results()).toEqual(whole);
    Object.assign(blocking, { histories: 5 });
    expect((await results()).metrics).toEqual(whole.metrics);
  });
});
