import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { StemAttention, stemBudgets, stemMetric } from '../../../src';
import { antiDiagonalScores } from '../../../src/layers/attention/stem';
import { describeNative } from '../../support/backends';
import { describeLaws } from '../../support/laws';
import { expectClose, randomTensor, read } from '../../support/reference';
import {
  alignedHeads,
  dense,
  dot,
  inBlocks,
  keptBlocks,
  line,
  mean,
  plainHeads,
  randomHeads,
  range,
  run,
} from '../support/sparse-prefill';

const small = { type: 'stem', blockSize: 4, stride: 2, localBlocks: 1, blockShare: 0.3, scheduleLength: 24 };

describeLaws(small);

describeNative('Stem', () => {
  it.each([true, false])('is dense at full budget, or when forced blocks cover all (causal: %s)', async (causal) => {
    const heads = randomHeads(23);
    for (const options of [
      { blockShare: 1, lastShare: 1 },
      { blockShare: 1, lastShare: 1, lookahead: true },
      { blockShare: 0, localBlocks: 6 },
    ]) {
      const { out, density } = await run({ ...small, ...options }, heads, { causal });
      expectClose(out, await dense(heads, causal));
      expect(density).toBe(1);
    }
  });

  it.each([true, false])('keeps the blocks that the equations give (lookahead: %s)', async (lookahead) => {
    const heads = randomHeads(40);
    const expected = (await plainHeads(heads)).map(({ q, k, v }) => {
      const strided = (x) => inBlocks(x, 4).map((rows) => [0, 1].map((t) => mean(rows.filter((_, i) => i % 2 === t))));
      const [queries, keys] = [q, k].map(strided);
      const terms = inBlocks(v, 4).map((rows) => Math.max(0, ...rows.map((row) => Math.log(Math.hypot(...row)))));
      return range(10).map((i) => {
        const own = queries[lookahead ? i : i - 1];
        const metric = (j) => (dot(own[1], keys[j][0]) + dot(own[0], keys[j][1])) / 4 + 2 * terms[j];
        const ranked = range(lookahead ? i + 1 : i).sort((a, b) => metric(b) - metric(a));
        const best = ranked.slice(0, Math.ceil(4 - (4 * 0.5 * (i + 1)) / 10));
        return range(i + 1).filter((j) => j === 0 || j === i || best.includes(j));
      });
    });
    const config = { ...small, lookahead, blockShare: 0.4, lastShare: 0.5, scheduleLength: 40, valueWeight: 2 };
    expect(await keptBlocks(config, heads)).toEqual(expected);
  });

  it.each(['clipped', 'standardised'])('ignores a vector added to all keys, and padding (%s)', async (valueTerm) => {
    const [heads, config] = [randomHeads(37), { ...small, lookahead: true, valueTerm, valueWeight: 3 }];
    const shifted = { ...heads, k: tf.add(heads.k, [3, -2, 1, 5]) };
    expect(await keptBlocks(config, shifted)).toEqual(await keptBlocks(config, heads));
    const padded = Object.fromEntries(
      Object.entries(heads).map(([name, x]) => [name, tf.concat([randomTensor([1, x.shape[1], 9, 4], 5, 9), x], 2)]),
    );
    const { out } = await run(config, padded, { mask: tf.tensor2d([range(46).map((i) => i >= 9)]) });
    expectClose(await read(tf.slice(tf.tensor(out, [4, 46, 4]), [0, 9])), (await run(config, heads)).out);
  });

  it('standardises the value term, which then ranks values of any size', async () => {
    const heads = {
      q: line(range(8).fill(0)),
      k: line(range(8).fill(0)),
      v: line([1, 1, 1, 1, 9, 9, 1, 1].map((x) => x / 10)),
    };
    const config = { ...small, blockSize: 2, sinkBlocks: 0, blockShare: 0.25, lookahead: true };
    expect((await keptBlocks(config, heads))[0][3]).toEqual([0, 3]);
    expect((await keptBlocks({ ...config, valueTerm: 'standardised' }, heads))[0][3]).toEqual([2, 3]);
  });

  it('scores anti-diagonals, where a stride of 1 is mean pooling', async () => {
    const tokens = alignedHeads({ q: line([1, 2]), k: line([3, 4]), v: line([0, 0]) }, 2);
    expectClose(await read(antiDiagonalScores(tokens, 2, 2)), [5]);
    expectClose(await read(antiDiagonalScores(tokens, 2, 1)), [5.25]);
  });

  it('offers its metric to other selectors, over tokens or blocks', async () => {
    const scores = tf.tensor4d([1, 0.8], [1, 1, 1, 2]);
    expectClose(await read(stemMetric(scores, line([0.5, 10]))), [1, 1.2605], 1e-4);
    expectClose(await read(stemMetric(scores, line([0.5, 0.1, -10]), { blockSize: 2 })), [1, 1.2605], 1e-4);
    expect(() => stemMetric(scores, line([1, 2, 3]))).toThrow('3 keys in blocks of 1 do not make the 2 columns');
  });

  it.each([
    ['linear', [4, 4, 4, 3, 3, 3, 3, 2]],
    ['delayed', [4, 4, 4, 4, 4, 3, 2, 2]],
    ['uniform', [3, 3, 3, 3, 3, 3, 3, 3]],
  ])('offers its %s schedule', async (schedule, expected) => {
    expect([...(await read(stemBudgets({ rows: 8, first: 4, lastShare: 0.5, schedule })))]).toEqual(expected);
  });

  it('leaks only with lookahead', async () => {
    const k = line([1, 1, -1, -1, 0, 0]);
    const config = { ...small, blockSize: 2, sinkBlocks: 0, blockShare: 0, minBlocks: 1 };
    const outputs = (lookahead) =>
      Promise.all(
        [1, -3].map(
          async (q5) => (await run({ ...config, lookahead }, { q: line([0, 0, 1, 1, 1, q5]), k, v: k })).out[4],
        ),
      );
    expectClose(await outputs(true), [0.8446, -0.4239], 1e-4);
    expectClose(await outputs(false), [0.8446, 0.8446], 1e-4);
  });

  it('refuses options that do not fit together', () => {
    const use = (options) => () => new StemAttention({ dim: 4, causal: true, ...options }).apply(tf.zeros([1, 2, 4]));
    expect(use({ blockSize: 6 })).toThrow('blockSize (6) must be a multiple of stride (4)');
    expect(use({ valueTerm: 'standardised' })).toThrow('needs lookahead: true');
    expect(use({ density: 0.3 })).toThrow("baseline 'random' go together");
  });
});
