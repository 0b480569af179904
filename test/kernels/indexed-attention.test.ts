import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { Random } from '../../src/data/random';
import { attend } from '../../src/ops/attention';
import { attendIndexed, mergeAttended } from '../../src/ops/indexed-attention';
import { argsort, lowerBound, takeAlong, topK } from '../../src/ops/selection';
import { complete, positions, reference, settingsOf, shapesOf } from '../support/attention';
import { describeBackends } from '../support/backends';
import { expectClose, expectMatchesReference, randomValues, read } from '../support/reference';

const list = (length, at) => Array.from({ length }, (_, i) => at(i));
const ints = (values, shape) => tf.tensor(values.flat(5), shape, 'int32');

/** Disjoint runs in random order, with gaps, empty entries, and some that reach past the last key. */
function randomRuns(random, count, keys, longest) {
  let next = 0;
  const runs = list(count, () => {
    const start = next + random.below(3);
    next = start + random.below(longest + 1);
    return random.below(8) === 0 ? [-1, 5] : [Math.min(start, keys), next - start];
  });
  return Array.from(random.permutation(count), (i) => runs[i]);
}

function check(name, given) {
  const c = complete({ runs: 4, longest: 3, rules: 0, ...given });
  const { batch, heads, keyHeads, queries, keys, groupSize, rules, required = rules, mostKeys = keys } = c;
  const random = new Random(queries);
  const [runHeads, groups] = [c.shared ? 1 : heads, Math.ceil(queries / groupSize)];
  const runs = list(batch * runHeads * groups, () => randomRuns(random, c.runs, keys, c.longest));
  const listed = runs.map(
    (some) =>
      new Set(
        some
          .flatMap(([start, length]) => (start < 0 ? [] : list(Math.min(length, keys - start), (i) => start + i)))
          .slice(0, mostKeys),
      ),
  );
  const marks = list(batch * keyHeads * rules, () => list(keys, () => random.below(6) - 1));
  const ranges = list(batch * heads * rules, (i) =>
    list(queries, () => (i % rules < required ? [random.below(2), 3 + random.below(3)] : [2, 2 + random.below(2)])),
  );
  c.sees = (head, i, j) =>
    listed[(c.shared ? Math.floor(head / heads) : head) * groups + Math.floor(i / groupSize)].has(j) &&
    list(rules, (rule) => {
      const [mark, [from, to]] = [
        marks[Math.floor(head / (heads / keyHeads)) * rules + rule][j],
        ranges[head * rules + rule][i],
      ];
      return (mark >= from && mark < to) === rule < required;
    }).every(Boolean);
  const indices = () => ({
    ...positions(c),
    runs: ints(runs, [batch, runHeads, groups, c.runs, 2]),
    ...(rules > 0 && {
      keyMarks: ints(marks, [batch, keyHeads, rules, keys]),
      queryRanges: ints(ranges, [batch, heads, rules, queries, 2]),
    }),
  });
  return expectMatchesReference(name, {
    shapes: shapesOf(c),
    run: (inputs) =>
      Object.values(attendIndexed({ ...inputs, ...indices() }, { ...settingsOf(c), groupSize, mostKeys, required })),
    reference: (inputs) => Object.values(reference(c, inputs)).slice(0, 2),
    tolerance: 4e-5,
  });
}

const cases = {
  'one token': { queries: 1, groupSize: 4 },
  'a ragged last group': { batch: 2, heads: 2, queries: 11, groupSize: 4, causal: true, bias: true },
  'long runs and groups past a tile': {
    queries: 140,
    keys: 230,
    groupSize: 65,
    longest: 120,
    causal: true,
    valueDim: 19,
  },
  'more stripes than a block holds': {
    queries: 20,
    keys: 330,
    groupSize: 16,
    runs: 200,
    longest: 2,
    bias: true,
    dropout: 0.2,
  },
  'runs shared by grouped heads': {
    batch: 2,
    heads: 4,
    keyHeads: 2,
    queries: 13,
    groupSize: 5,
    shared: true,
    dropout: 0.3,
  },
  'one query among many keys': {
    ...{
      batch: 2,
      heads: 6,
      keyHeads: 2,
      queries: 1,
      keys: 150,
      groupSize: 4,
      runs: 40,
      dim: 19,
      valueDim: 21,
      bias: true,
    },
  },
  'a few queries with padding, a window and a list each': {
    ...{ batch: 2, heads: 2, keyHeads: 1, queries: 3, keys: 45, groupSize: 1, longest: 20, shared: true },
    ...{
      causal: true,
      window: 25,
      queryAt: (b, i) => (b > i ? -1 : 20 * i),
      keyAt: (b, _, j) => (j % 7 === b ? -1 : j),
    },
  },
  'a limit on keys': { queries: 6, keys: 40, groupSize: 1, longest: 9, mostKeys: 7 },
  'rules of both kinds': {
    batch: 2,
    heads: 4,
    keyHeads: 2,
    queries: 19,
    keys: 70,
    groupSize: 8,
    longest: 30,
    rules: 3,
    required: 1,
  },
  'padding inside runs': {
    ...{ batch: 2, queries: 50, keys: 90, groupSize: 32, longest: 40, causal: true, window: 30 },
    queryAt: (b, i) => Math.max(-1, i - 33 * b),
    keyAt: (b, _, j) => (j % 31 === 30 * b ? -1 : (7 * j) % 90),
  },
};

describeBackends(
  'IndexedAttention and selection',
  () => {
    it.each(Object.keys(cases))('matches the reference with %s', (name) => check(name, cases[name]));

    it('merges parts, empty ones included, into attention over all their keys', () => {
      const c = complete({ queries: 5, causal: true, queryAt: (_, i) => i - 1 });
      return expectMatchesReference('merge', {
        shapes: shapesOf(c),
        run(inputs) {
          const part = (keyAt) => attend({ ...inputs, ...positions({ ...c, keyAt }) }, settingsOf(c));
          return Object.values(
            mergeAttended([part((_, __, j) => (j < 2 ? j : -1)), part((_, __, j) => (j < 2 ? -1 : j))]),
          );
        },
        reference: (inputs) => Object.values(reference(c, inputs)).slice(0, 2),
      });
    });

    it.each([
      [1, 'int32'],
      [7, 'float32'],
      [300, 'float32'],
      [1100, 'int32'],
    ])('sorts and searches %i %s values, with ties in order', async (n, dtype) => {
      const rows = list(2, (row) =>
        Array.from(
          randomValues(n, row, 5),
          (value) => Math.round(value) * (dtype === 'int32' ? 2 ** 25 : 0.25) + (dtype === 'int32' ? n % 3 : 0),
        ),
      );
      const x = tf.tensor(rows, [2, n], dtype);
      const order = (sign) => rows.map((row) => [...row.keys()].sort((a, b) => sign * (row[a] - row[b]) || a - b));
      expect(await argsort(x).array()).toEqual(order(1));
      expect(await topK(x, Math.min(n, 5)).array()).toEqual(order(-1).map((row) => row.slice(0, 5)));
      const ascending = takeAlong(x, argsort(x));
      const values = rows.map((row) => [...row.slice(0, 9), -(2 ** 30), 2 ** 30]);
      const expected = values.map((some, i) => some.map((value) => rows[i].filter((entry) => entry < value).length));
      expect(await lowerBound(ascending, tf.tensor(values, undefined, dtype)).array()).toEqual(expected);
    });

    it('takes along an axis, with -1 for none', async () => {
      const ids = tf.tensor2d(
        [
          [1, -1, 1],
          [0, 1, -1],
        ],
        [2, 3],
        'int32',
      );
      expect(
        await takeAlong(
          tf.tensor2d(
            [
              [5, 6],
              [7, 8],
            ],
            [2, 2],
            'int32',
          ),
          ids,
        ).array(),
      ).toEqual([
        [6, -1, 6],
        [7, 8, -1],
      ]);
      const x = tf.tensor3d([1, 2, 3, 4, 5, 6, 7, 8], [2, 2, 2]);
      expectClose(await read(takeAlong(x, ids)), [3, 4, 0, 0, 3, 4, 5, 6, 7, 8, 0, 0], 0);
      expectClose(await read(tf.grad((values) => takeAlong(values, ids))(x)), [0, 0, 2, 2, 1, 1, 1, 1], 0);
    });
  },
  { everyInstructionSet: true },
);
