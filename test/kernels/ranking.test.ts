import * as tf from '@tensorflow/tfjs';
import { expect, it, onTestFinished } from 'vitest';
import { Random } from '../../src/data/random';
import { betweenPauses, rankFused } from '../../src/training/fused-ranking';
import { describeBackends } from '../support/backends';

describeBackends(
  'RankItems',
  (backend) => {
    // Small whole numbers are exact in float32, and tie often.
    it.runIf(backend === 'native').each([
      [1, 1, 1, 3, 2 ** 28],
      [13, 257, 7, 11, 2 ** 28],
      [5, 1031, 33, 40, 2 ** 28],
      [3, 700, 4, 5, 9000],
    ])('ranks for %i users among %i items of width %i as the equations do', async (users, items, dim, k, work) => {
      const usual = betweenPauses.work;
      betweenPauses.work = work;
      onTestFinished(() => void Object.assign(betweenPauses, { work: usual }));
      const random = new Random(items);
      const small = (length) => Float32Array.from({ length }, () => random.below(7) - 3);
      const some = (count) => Array.from({ length: count }, () => random.below(items));
      const [states, vectors, bias] = [small(users * dim), small((items + 1) * dim), small(items)];
      if (items > 1) vectors[dim] = NaN;
      const rows = [0, 1, 2].map(() => [...new Set(some(items >> 1))].sort((a, b) => a - b));
      const offsets = Int32Array.from([0, 1, 2, 3], (end) => rows.slice(0, end).flat().length);
      const pairs = { offsets, indices: Int32Array.from(rows.flat()), values: small(offsets[3]) };
      const histories = Array.from({ length: users }, () => Int32Array.from(some(4)));
      const targets = histories.map((history, user) => [[...some(2), history[0]], [history[0]], []][user % 3]);
      const rowsOf = (history) => Array.from(history, (item, i) => [item % 3, i - 1]);
      const own = (history) => [
        [history[1], 2],
        [history[0], -Infinity],
      ];

      const expected = histories.map((history, user) => {
        const scores = Float64Array.from(bias, (sum, item) =>
          states
            .subarray(user * dim, (user + 1) * dim)
            .reduce((total, x, d) => total + x * vectors[item * dim + d], sum),
        );
        for (const [row, share] of rowsOf(history))
          for (const [i, item] of rows[row].entries()) scores[item] += share * pairs.values[offsets[row] + i];
        for (const [item, term] of own(history)) scores[item] += term;
        const wanted = Math.max(...targets[user].map((item) => scores[item]));
        const top = Array.from(scores, (score, index) => ({ index, score: score + 0 })).filter(
          ({ score }) => score > -Infinity,
        );
        const rank = scores.filter((score) => !(score < wanted)).length;
        return { wanted, rank, top: top.sort((a, b) => b.score - a.score).slice(0, k) };
      });
      const tensors = { states: tf.tensor2d(states, [users, dim]), vectors: tf.tensor2d(vectors, [items + 1, dim]) };
      const factored = { ...tensors, shared: [(row) => row.set(bias)], own: [own], mix: { pairs, rowsOf } };
      expect(await rankFused(factored, histories, { items, k, targets })).toEqual(expected);
      tf.dispose(tensors);
    });
  },
  { everyInstructionSet: true },
);
