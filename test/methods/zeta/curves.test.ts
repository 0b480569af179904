import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { curveCodes, nearestOnCurves } from '../../../src/ops/zeta/curves';
import { sortKeys } from '../../../src/ops/zeta/z-order';
import { describeBackends, describeNative } from '../../support/backends';
import { randomTensor } from '../../support/reference';

const range = (size) => Array.from({ length: size }, (_, i) => i);

function search(q, k, settings) {
  const [batch, keyHeads, keys] = k.shape;
  const all = { keyDim: 3, first: 0, chunkSize: 1, causal: false, ...settings };
  const lengths = tf.tensor1d(new Array(batch).fill(keys), 'int32');
  return nearestOnCurves(sortKeys(curveCodes(k, keyHeads, all)), q, lengths, all).array();
}

/** The code of a point on a curve, written out. Saved models rely on exactly these grids. */
function codeOn(curve, point) {
  const cells = range(3).map((d) => {
    const shift = 0.4 * (2 * (((3 * curve + d + 1) * 1.618033988749895) % 1) - 1);
    return Math.floor(512 * (Math.tanh(point[(curve + d) % 3] / 8 + shift) + 1));
  });
  return range(10).reduce((code, i) => cells.reduce((bits, cell) => 2 * bits + ((cell >> (9 - i)) & 1), code), 0);
}

describeBackends("ZETA's curves", () => {
  it('list the keys around a query on each curve in turn, for heads that share keys', async () => {
    const [keys, curves, neighbours] = [19, 4, 3];
    const [q, k] = [4, 2].map((heads) => tf.mul(randomTensor([2, heads, keys, 5], heads), 4));
    const [queries, points] = [await q.array(), await k.array()];
    const around = (query, candidates, curve) => {
      const codes = candidates.map((point) => codeOn(curve, point));
      const place = codes.filter((code) => code < codeOn(curve, query)).length;
      const start = Math.min(Math.max(place - 1, 0), keys - neighbours);
      return range(keys)
        .sort((a, b) => codes[a] - codes[b])
        .slice(start, start + neighbours);
    };
    const expected = queries.map((heads, b) =>
      heads.map((rows, h) => rows.map((query) => range(curves).flatMap((c) => around(query, points[b][h >> 1], c)))),
    );
    expect(await search(q, k, { curves, neighbours })).toEqual(expected);
  });
});

describeNative("ZETA's curves", () => {
  it('find a near key among thousands far more often than one curve does, with as many candidates', async () => {
    const keys = 4096;
    const k = tf.mul(randomTensor([1, 1, keys, 3], 1), 6);
    const q = tf.add(k, tf.mul(randomTensor([1, 1, keys, 3], 2), 0.2));
    const missed = async (settings) => (await search(q, k, settings))[0][0].filter((ids, i) => !ids.includes(i)).length;
    const [one, four] = [await missed({ curves: 1, neighbours: 16 }), await missed({ curves: 4, neighbours: 4 })];
    expect(four).toBeLessThan(one / 3);
  });
});
