import * as tf from '@tensorflow/tfjs';
import { describe, expect, it, vi } from 'vitest';
import { BERT4Rec, SASRec } from '../../src';
import { Random } from '../../src/data/random';
import { topIndices } from '../../src/data/top';
import { itemLoss } from '../../src/training/objectives/item-losses';
import { nextItemLoss } from '../../src/training/objectives/next-item';
import { maskedTokens, nextTokenWindows } from '../../src/training/objectives/tokens';
import { rankingMetrics } from '../../src/training/ranking';
import { byCounts } from '../../src/training/scorer';
import { wholeTable } from '../../src/training/touched-rows';
import { checkTensors, own } from '../api/support';
import { expectMatchesReference } from '../support/reference';

checkTensors();

const sum = (values) => values.reduce((a, b) => a + b, 0);
const range = (length) => Array.from({ length }, (_, i) => i);

describe('item losses', () => {
  const [size, dim] = [9, 4];
  const targets = Int32Array.of(2, 7, 0);
  const histories = [Int32Array.of(1, 2, 3), Int32Array.of(7, 8), Int32Array.of(0, 4)];
  const logSigmoid = (x) => -Math.log1p(Math.exp(-x));
  const softmaxLoss = (score, target, others) =>
    Math.log(sum([target, ...others].map((item) => Math.exp(score(item))))) - score(target);

  /** A random stream that draws these items, in this order. */
  function drawing(items) {
    const left = [...items];
    return { below: () => left.shift(), distinct: () => Int32Array.from(items) };
  }

  /** Checks the value and both gradients. `ofRow` gets the row's score for any item. */
  const expectLoss = (settings, draws, ofRow) =>
    expectMatchesReference(JSON.stringify(settings), {
      shapes: { states: [targets.length, dim], items: [size, dim] },
      run: (tensors) => [
        itemLoss(
          {
            ...tensors,
            itemCount: size,
            read: wholeTable,
            targets,
            historyOf: (row) => histories[row],
            random: drawing(draws),
          },
          settings,
        ),
      ],
      reference: ({ states, items }) => {
        const scoreOf = (row) => (item) => sum(range(dim).map((d) => states[row * dim + d] * items[item * dim + d]));
        return [[sum([...targets].map((target, row) => ofRow(scoreOf(row), target, row)))]];
      },
    });

  it('cross-entropy is the softmax loss over all items', () =>
    expectLoss({ loss: 'cross-entropy' }, [], (score, target) =>
      softmaxLoss(
        score,
        target,
        range(size).filter((item) => item !== target),
      ),
    ));

  it('sampled softmax shares its negatives and leaves out one that is the target', () =>
    expectLoss({ loss: 'sampled-softmax', negatives: 3 }, [5, 7, 1], (score, target) =>
      softmaxLoss(score, target, target === 7 ? [5, 1] : [5, 7, 1]),
    ));

  it('the binary loss draws again when it meets any item of the user', () =>
    expectLoss(
      { loss: 'binary' },
      [3, 2, 5, 8, 3, 6],
      (score, target, row) => -logSigmoid(score(target)) - logSigmoid(-score([5, 3, 6][row])),
    ));

  // With 2 of 8 possible negatives α is 1/4, and β = α(t(1 − 1/α) + 1/α).
  it.each([
    [0, 1],
    [0.75, 0.4375],
    [1, 0.25],
  ])('gBCE with t = %f raises the positive to the power %f', (calibration, beta) =>
    expectLoss({ loss: 'gbce', negatives: 2, calibration }, [3, 2, 5, 8, 8, 4, 1], (score, target, row) => {
      const negatives = [3, 5, 8, 8, 4, 1].slice(2 * row, 2 * row + 2);
      const logit = (item) => score(item) + Math.log(beta / 2);
      return -(beta * logSigmoid(logit(target)) + sum(negatives.map((item) => logSigmoid(-logit(item))))) / 3;
    }),
  );

  it('finds a negative for a user who has seen everything', () => {
    const [loss] = tf.tidy(() => {
      const batch = { states: tf.zeros([1, 2]), items: tf.zeros([2, 2]), targets: Int32Array.of(1) };
      const rest = { historyOf: () => Int32Array.of(0, 1), random: new Random(0) };
      return [
        ...itemLoss(
          { ...batch, ...rest, itemCount: batch.items.shape[0], read: wholeTable },
          { loss: 'binary' },
        ).dataSync(),
      ];
    });
    expect(loss).toBeCloseTo(2 * Math.LN2, 6);
  });
});

describe('training examples', () => {
  const options = { items: range(12).map(String), dim: 4, heads: 1, layers: 1, maxLength: 5 };

  /** What the network reads for 200 copies of the items 0 … 9, and the number of targets. */
  function inputsOf(model, settings) {
    const forward = vi.spyOn(model.network.body, 'forward');
    const sequences = range(200).map(() => Int32Array.from(range(10)));
    const all = { loss: 'cross-entropy', crop: 'latest', ...settings };
    const count = tf.tidy(() => nextItemLoss(model.network, sequences, all, new Random(1)).count);
    return { inputs: forward.mock.lastCall[0].map((input) => [...input]), count };
  }

  it('SASRec reads the latest items but the last, or any stretch', () => {
    const model = own(new SASRec(options));
    expect(inputsOf(model)).toEqual({ inputs: range(200).map(() => [4, 5, 6, 7, 8]), count: 1000 });
    const starts = inputsOf(model, { crop: 'random' }).inputs.map(([first]) => first);
    expect(new Set(starts)).toEqual(new Set(range(5)));
  });

  it('BERT4Rec masks the last item as often as asked, and always something', () => {
    const model = own(new BERT4Rec(options));
    const share = (settings, place) => inputsOf(model, settings).inputs.filter((row) => row[place] === 12).length / 200;
    expect(share({ maskRate: 0.5, lastItemRate: 1 }, 4)).toBe(1);
    expect(Math.abs(share({ maskRate: 0.5, lastItemRate: 0.5 }, 4) - 0.75)).toBeLessThan(0.1);
    expect(Math.abs(share({ maskRate: 0.5, lastItemRate: 1 }, 1) - 0.5)).toBeLessThan(0.1);
    const bare = inputsOf(model, { maskRate: 0, lastItemRate: 0 });
    expect(bare).toEqual({ inputs: range(200).map(() => [5, 6, 7, 8, 12]), count: 200 });
  });

  it('windows of text score every token after the first once, and move in training', () => {
    const corpus = nextTokenWindows(Int32Array.from(range(11)), 4);
    expect(range(corpus.size).flatMap((i) => [...corpus.example(i).targets])).toEqual(range(11).slice(1));
    const drawn = range(60).map((i) => corpus.example(i % 3, new Random(i)));
    expect(new Set(drawn.map(({ input }) => input[0]))).toEqual(new Set(range(7)));
    for (const { input, targets } of drawn) expect(targets).toEqual(input.map((token) => token + 1));
  });

  it("masking follows BERT's 80/10/10 rule and spares special tokens", () => {
    const tokens = Int32Array.from(range(4000), (i) => (i % 2) * 5);
    const masking = { rate: 0.5, maskToken: 1, vocabularySize: 10_000, isSpecial: (token) => token < 2 };
    const corpus = maskedTokens([tokens], masking);
    const { input, targets } = corpus.example(0, new Random(1));
    const chosen = range(4000).filter((i) => targets[i] >= 0);
    expect(chosen.map((i) => targets[i])).toEqual(new Array(1000).fill(5));
    const share = (token) => chosen.filter((i) => input[i] === token).length / 1000;
    expect(Math.abs(share(1) - 0.8)).toBeLessThan(0.04);
    expect(Math.abs(share(5) - 0.1)).toBeLessThan(0.03);
    expect(corpus.example(0)).toEqual(corpus.example(0));
    expect(corpus.example(0).input.filter((token) => token === 1)).toHaveLength(1000);
  });
});

describe('ranking metrics', () => {
  const cases = (...pairs) =>
    pairs.map(([history, target], user) => ({ user, history: Int32Array.from(history), target }));
  const measure = (scores, held, protocol = {}) =>
    rankingMetrics(byCounts(scores.length, scores), held, { k: 2, includeSeen: false, seed: 0, ...protocol }, 'split');
  const falling = [6, 5, 4, 3, 2, 1];

  it('match values worked out by hand', async () => {
    const held = cases([[0], 1], [[0, 1], 3], [[5], 3]); // ranks 1, 2 and 4, or with seen items 2, 4 and 4
    expect(await measure(falling, held)).toEqual({
      protocol: 'split, full ranking, seen items removed',
      'hr@2': 2 / 3,
      'ndcg@2': (1 + 1 / Math.log2(3)) / 3,
      mrr: (1 + 1 / 2 + 1 / 4) / 3,
      'coverage@2': 4 / 6,
      users: 3,
    });
    expect(await measure(falling, held, { includeSeen: true })).toMatchObject({
      protocol: 'split, full ranking, seen items kept',
      'hr@2': 1 / 3,
      mrr: 1 / 3,
      'coverage@2': 2 / 6,
    });
  });

  it('rank a target below its ties and below NaN', async () => {
    const held = cases([[], 0]);
    expect(await measure([1, 1, 1, 1, 1], held)).toMatchObject({ 'hr@2': 0, 'ndcg@2': 0, mrr: 1 / 5 });
    expect(await measure([1, 1, 1, 1, 1], held, { negatives: 2 })).toMatchObject({ 'hr@2': 0, mrr: 1 / 3 });
    expect(await measure([1, NaN, NaN, 0], held)).toMatchObject({ mrr: 1 / 3 });
    expect(await measure([NaN, 0, 0], held)).toMatchObject({ mrr: 0 });
  });

  it('count an unknown or removed target as a miss', async () => {
    expect(await measure(falling, cases([[1], -1], [[0], 0], [[], 0]))).toMatchObject({ 'hr@2': 1 / 3, users: 3 });
  });

  it('sample distinct unseen negatives that depend on the seed and not on the model', async () => {
    const held = cases([[0, 1], 2]);
    // An item was sampled exactly when raising its score alone costs the target the first place.
    async function sampled(negatives, seed) {
      const results = range(30).map((probe) => {
        const scores = range(30).map((item) => (item === 2 ? 1 : item === probe ? 2 : 0));
        return measure(scores, held, { negatives, seed });
      });
      return (await Promise.all(results)).flatMap(({ mrr }, item) => (mrr < 1 ? [item] : []));
    }
    for (const count of [5, 20]) {
      const items = await sampled(count, 0);
      expect(items).toHaveLength(count);
      expect(Math.min(...items)).toBeGreaterThan(2);
      expect(await sampled(count, 1)).not.toEqual(items);
    }
    expect(await sampled(100, 0)).toEqual(range(30).slice(3));
  });

  it('topIndices agrees with a stable sort', () => {
    const random = new Random(3);
    const scores = Float32Array.from(range(200), () => random.below(20));
    const sorted = range(200).sort((a, b) => scores[b] - scores[a]);
    for (const k of [1, 7, 200, 500]) expect(topIndices(scores, k)).toEqual(sorted.slice(0, k));
    expect(topIndices(Float32Array.of(NaN, -Infinity, -3), 3)).toEqual([2]);
  });
});
