import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { describeBackends, describeNative } from '../../support/backends';
import { describeLaws } from '../../support/laws';
import { expectClose, expectMatchesReference } from '../../support/reference';
import {
  attendWith,
  dense,
  dot,
  inBlocks,
  keptKeys,
  line,
  logSumExp,
  mean,
  plainHeads,
  randomHeads,
  range,
  run,
} from '../support/sparse-prefill';

const small = { type: 'anchor', blockSize: 2, step: 2, threshold: 0.5 };

describeLaws(small);

/** One head's keys by group, from the equations, for blocks of 2 in groups of 4. */
function plainKeys({ q, k }, { lookahead, threshold = 0.5, anchored = true, granularity, topKeys }) {
  const logit = (query, key) => dot(query, key) / Math.sqrt(key.length);
  const near = (g, j) => j < 2 || j >= 4 * g - 2;
  const peaks = q.map((query, i) =>
    Math.max(...range(i + 1).flatMap((j) => (near(i >> 2, j) ? logit(query, k[j]) : []))),
  );
  const blocks = inBlocks(range(q.length), 2).map((rows) => ({
    query: mean(rows.map((i) => q[i])),
    anchor: anchored ? mean(rows.map((i) => [peaks[i]]))[0] : 0,
  }));
  const groups = inBlocks(blocks, 2);
  return groups.map((_, g) => {
    const key = (j) => (granularity === 'block' ? mean(inBlocks(k, 2)[j >> 1]) : k[j]);
    const gap = (j) =>
      Math.min(...groups[lookahead ? g : g - 1].map(({ query, anchor }) => anchor - logit(query, key(j))));
    const all = range(Math.min(q.length, 4 * g + 4));
    const rank = (j) => all.filter((other) => !near(g, other) && gap(other) < gap(j)).length;
    return all.filter((j) => near(g, j) || (topKeys ? rank(j) < topKeys : gap(j) <= threshold));
  });
}

function maskedAttention({ q, k, v }, groups) {
  return q.flatMap((query, i) => {
    const keys = groups[i >> 2].filter((j) => j <= i);
    const scores = keys.map((j) => dot(query, k[j]) / Math.sqrt(query.length));
    const weights = scores.map((score) => Math.exp(score - logSumExp(scores)));
    return v[0].map((_, c) =>
      dot(
        weights,
        keys.map((j) => v[j][c]),
      ),
    );
  });
}

describeBackends('AnchorAttention', () => {
  it('equals one masked softmax, in values and gradients', async () => {
    const shape = [1, 1, 15, 3];
    await expectMatchesReference('anchor', {
      shapes: { q: shape, k: shape, v: shape },
      run: (heads) => [attendWith(small, heads)],
      reference(flat) {
        const head = Object.fromEntries(Object.entries(flat).map(([name, x]) => [name, inBlocks([...x], 3)]));
        return [maskedAttention(head, plainKeys(head, {}))];
      },
    });
  });
});

describeNative('AnchorAttention', () => {
  it.each([true, false])('is dense at a huge threshold, or within one group (causal: %s)', async (causal) => {
    const heads = randomHeads(23);
    for (const options of [
      { threshold: 1e6 },
      { threshold: 1e6, lookahead: true },
      { topMass: 1 },
      { threshold: -1e6, step: 12 },
    ]) {
      const { out, density } = await run({ ...small, ...options }, heads, { causal });
      expectClose(out, await dense(heads, causal));
      expect(density).toBe(1);
    }
  });

  it.each(
    [true, false].flatMap((lookahead) =>
      [{}, { threshold: -1e6 }, { threshold: 3 }, { anchored: false }, { granularity: 'block' }, { topKeys: 3 }].map(
        (more) => ({ lookahead, ...more }),
      ),
    ),
  )('keeps each key that the equations give, once, for %j', async (options) => {
    const [heads, config] = [randomHeads(27), { ...small, ...options }];
    const plain = await plainHeads(heads);
    const expected = plain.map((head) => plainKeys(head, options));
    expect(await keptKeys(config, heads)).toEqual(expected);
    const { out, density } = await run(config, heads);
    expectClose(
      out,
      plain.flatMap((head, h) => maskedAttention(head, expected[h])),
    );
    const pairs = expected.flatMap((groups) => range(27).flatMap((i) => groups[i >> 2].filter((j) => j <= i)));
    expect(density).toBeCloseTo(pairs.length / (4 * 27 * 14), 6);
  });

  it('ignores a vector added to all keys, but only with its anchor', async () => {
    const heads = randomHeads(27);
    const shifted = { ...heads, k: tf.add(heads.k, [3, -2, 1, 5]) };
    expect(await keptKeys(small, shifted)).toEqual(await keptKeys(small, heads));
    const loose = { ...small, anchored: false };
    expect(await keptKeys(loose, shifted)).not.toEqual(await keptKeys(loose, heads));
  });

  it.each([
    [22, 22],
    [24, 24],
  ])('with a dense tail, lists for the last group of %i tokens %i keys', async (length, count) => {
    const [groups] = await keptKeys(
      { ...small, threshold: -1e6, lookahead: true, denseTail: true },
      randomHeads(length),
    );
    expect(groups.slice(-2).map((keys) => keys.length)).toEqual([8, count]);
  });

  it('leaks only with lookahead', async () => {
    const [k, v] = [line([2, 0, 1.5, -1, 0, 0, 0, 0]), line(range(8))];
    const config = { ...small, step: 1, threshold: 1 };
    const outputs = (lookahead) =>
      Promise.all(
        [1, -3].map(
          async (q7) => (await run({ ...config, lookahead }, { q: line([0, 0, 0, 0, 1, 1, 1, q7]), k, v })).out[6],
        ),
      );
    expectClose(await outputs(true), [1.5729, 1.4548], 1e-4);
    expectClose(await outputs(false), [1.5729, 1.5729], 1e-4);
  });
});
