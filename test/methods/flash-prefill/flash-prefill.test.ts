import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { blockEnergies } from '../../../src/layers/attention/flash-prefill';
import { flashPrefillSettings } from '../../../src/layers/attention/flash-prefill/options';
import { resolveAttention } from '../../../src/layers/attention/registry';
import { groupScores } from '../../../src/ops/group-scores';
import { describeBackends, describeNative } from '../../support/backends';
import { describeLaws } from '../../support/laws';
import { expectClose, randomTensor, read } from '../../support/reference';
import {
  alignedHeads,
  dense,
  dot,
  inBlocks,
  keptBlocks,
  line,
  logSumExp,
  mean,
  plainHeads,
  randomHeads,
  range,
  run,
} from '../support/sparse-prefill';

const small = { type: 'flash-prefill', blockSize: 3, localBlocks: 1, threshold: 0.9 };
const bare = { ...small, blockSize: 2, sinkBlocks: 0, threshold: 0.2 };

describeLaws(small);

describeBackends(
  'groupScores',
  () => {
    it.each([
      { size: 5, groups: 21, keys: 67, dim: 3, soft: true, reach: 0, advance: 4 },
      { size: 101, groups: 2, keys: 5, dim: 35, soft: true, reach: 5, advance: 0 },
      { size: 1, groups: 3, keys: 17, dim: 1, soft: false, reach: 2, advance: 9 },
    ])('matches its equation for %j', async ({ groups, keys, dim, ...settings }) => {
      const { size, soft, reach, advance } = settings;
      const [q, k] = [randomTensor([2, 2, groups * size, dim], 1), randomTensor([2, 1, keys, dim], 2)];
      const bias = randomTensor([2, 2, groups * size], 3);
      const [queries, allKeys, biases] = await Promise.all([q, k, bias].map((x) => x.array()));
      const expected = range(4).flatMap((head) => {
        const [b, h] = [head >> 1, head & 1];
        return range(groups).flatMap((g) =>
          allKeys[b][0].map((key, j) => {
            const scores = range(size).map(
              (i) => dot(queries[b][h][g * size + i], key) / Math.sqrt(dim) + biases[b][h][g * size + i],
            );
            if (j >= reach + g * advance) return -Infinity;
            return soft ? logSumExp(scores) : Math.max(...scores);
          }),
        );
      });
      const actual = await read(groupScores({ q, k, bias }, settings));
      expectClose(
        actual.map((score) => (score < -1e29 ? -Infinity : score)),
        expected,
      );
    });
  },
  { everyInstructionSet: true },
);

/** One head's log weights, by query block and then by each key block that it may score. */
function plainEnergies({ q, k }, { lookahead, scoring }) {
  const means = inBlocks(k, 3).map(mean);
  const blocks = inBlocks(q, 3);
  const own = blocks.map((rows, i) => {
    if (scoring === 'pooled-both') return range(i + 1).map((j) => dot(mean(rows), means[j]) / 2);
    const logits = rows.map((row, r) => {
      const scores = range(lookahead && r < rows.length - 1 ? i : i + 1).map((j) => dot(row, means[j]) / 2);
      return scores.map((score) => score - (scoring === 'query-softmax' ? logSumExp(scores) : 0));
    });
    return range(i + 1).map((j) => logSumExp(logits.flatMap((row) => row[j] ?? [])));
  });
  return lookahead ? own : [[], ...own.slice(0, -1)];
}

const rules = {
  threshold: [0.3, (weights) => (j) => weights[j] >= 0.3 * Math.max(...weights)],
  topBlocks: [2, (weights) => (j) => weights.filter((other) => other > weights[j]).length < 2],
  topMass: [0.8, (weights) => (j) => weights.reduce((sum, other) => sum + (other > weights[j] ? other : 0), 0) < 0.8],
};

describeNative('FlashPrefill', () => {
  it.each([true, false])(
    'is dense at a threshold of 0, or when forced blocks cover all (causal: %s)',
    async (causal) => {
      const heads = randomHeads(23);
      for (const options of [{ threshold: 0 }, { threshold: 0, lookahead: true }, { topMass: 1 }, { localBlocks: 8 }]) {
        const { out, density } = await run({ ...small, ...options }, heads, { causal });
        expectClose(out, await dense(heads, causal));
        expect(density).toBe(1);
      }
    },
  );

  it.each(
    [true, false].flatMap((lookahead) =>
      ['pooled-keys', 'pooled-both', 'query-softmax'].map((scoring) => ({ lookahead, scoring })),
    ),
  )('keeps the blocks that normalised weights give, under each rule, for %j', async (options) => {
    const heads = randomHeads(29);
    for (const [name, [value, rule]] of Object.entries(rules)) {
      const expected = (await plainHeads(heads)).map((head) =>
        plainEnergies(head, options).map((row, i) => {
          const keeps = rule(row.map((energy) => Math.exp(energy - logSumExp(row))));
          return range(i + 1).filter((j) => j === 0 || j === i || keeps(j));
        }),
      );
      expect(await keptBlocks({ ...small, ...options, [name]: value }, heads)).toEqual(expected);
    }
  });

  it('keeps less as the threshold grows, down to the best block and the forced ones', async () => {
    const heads = randomHeads(41);
    const kept = [];
    for (const threshold of [0.01, 0.3, 1]) kept.push((await keptBlocks({ ...small, threshold }, heads)).flat());
    for (const i of [1, 2]) {
      expect(kept[i].every((row, r) => row.every((j) => kept[i - 1][r].includes(j)))).toBe(true);
      expect(kept[i].flat().length).toBeLessThan(kept[i - 1].flat().length);
    }
    expect(Math.max(...kept[2].map((row) => row.length))).toBe(3);
    const least = await keptBlocks({ ...small, threshold: 1, minBlocks: 5 }, heads);
    expect(least.every((rows) => rows.at(-1).length >= 6)).toBe(true);
  });

  it('keeps all past blocks when queries are zero, and stays finite at logits of 1000', async () => {
    const heads = randomHeads(20);
    expect((await run({ ...small, threshold: 1 }, { ...heads, q: tf.zerosLike(heads.q) })).density).toBe(1);
    const k = line([1, 1, -1, -1, 1, 1, 0, 0]);
    const loud = { q: line(range(8).fill(1000)), k, v: k };
    expect((await keptBlocks({ ...bare, lookahead: true }, loud))[0][3]).toEqual([0, 2, 3]);
    expectClose((await run({ ...bare, lookahead: true }, loud)).out, await dense(loud));
  });

  it.each([20, 21])('makes the last blocks of %i tokens dense on request', async (length) => {
    const config = { ...small, threshold: 1, lookahead: true, lastDenseBlocks: 2 };
    const [rows] = await keptBlocks(config, randomHeads(length));
    expect(rows.slice(4).map((row, i) => row.length === i + 5)).toEqual([false, true, true]);
    await expect(run({ ...config, lookahead: false }, randomHeads(length))).rejects.toThrow('needs lookahead: true');
  });

  it.each([
    [1, [0.758, 0.1026, 0.1394], 0.8446],
    [-3, [0.1143, 0.8444, 0.0413], -0.4239],
  ])('leaks only with lookahead, when the last query is %i', async (q5, weights, output) => {
    const k = line([1, 1, -1, -1, 0, 0]);
    const [heads, config] = [
      { q: line([0, 0, 1, 1, 1, q5]), k, v: k },
      { ...bare, lookahead: true },
    ];
    const energies = blockEnergies(alignedHeads(heads, 2), true, flashPrefillSettings(resolveAttention(config, true)));
    expectClose((await read(tf.softmax(energies))).slice(6), weights, 1e-4);
    expect((await run(config, heads)).out[4]).toBeCloseTo(output, 3);
    expect((await run(bare, heads)).out[4]).toBeCloseTo(0.8446, 3);
  });
});
