import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { gapClass, gapClasses, gapEdges } from '../../../src/data/gaps';
import { Random } from '../../../src/data/random';
import { attendPointwise } from '../../../src/ops/hstu';
import { describeBackends } from '../../support/backends';
import { expectMatchesReference, randomValues } from '../../support/reference';

const range = (length) => [...Array(length).keys()];
const classOf = (seconds) => 1 + gapEdges.filter((edge) => edge <= seconds).length;

it('gaps fall into half octaves', () => {
  expect(gapEdges.slice(0, 8)).toEqual([1, 2, 3, 4, 6, 8, 12, 16]);
  for (const edge of gapEdges) expect([edge - 1, edge].map(gapClass)).toEqual([edge - 1, edge].map(classOf));
  expect([NaN, -5, 0.9].map(gapClass)).toEqual([0, 1, 1]);
  expect(gapClass(1e30)).toBeLessThan(gapClasses);
});

/** The queries are the last of the keys, as in decoding. Sequence i has lengths[i] real keys. */
function caseOf(lengths, heads, queries, keys, dim, distances, window = Infinity) {
  const [batch, random] = [lengths.length, new Random(keys)];
  const keyPositions = lengths.map((length) => range(keys).map((j) => (j < length ? j : -1)));
  const queryPositions = keyPositions.map((own) => own.slice(keys - queries));
  const clock = (count) => {
    let now = 0;
    return range(count).map(() => {
      now += Math.floor(2 ** (18 * random.uniform())) - 1;
      return random.uniform() < 0.15 ? -1 : now;
    });
  };
  const times = lengths.map(() => clock(keys + 1));
  const [keyTimes, queryTimes] = [times.map((own) => own.slice(0, -1)), times.map((own) => own.slice(-queries))];
  const places = () =>
    Object.fromEntries(
      Object.entries({ queryPositions, keyPositions, queryTimes, keyTimes }).map(([name, rows]) => [
        name,
        tf.tensor2d(rows, undefined, 'int32'),
      ]),
    );
  const shapeOf = (rows) => [batch, heads, rows, dim];
  return {
    shapes: { q: shapeOf(queries), k: shapeOf(keys), v: shapeOf(keys), bias: [distances + gapClasses] },
    values: { q: randomValues(batch * heads * queries * dim, 5, dim ** -0.5) },
    run: (inputs) => [attendPointwise({ ...inputs, ...places() }, window)],
    reference({ q, k, v, bias }) {
      const out = new Float64Array(q.length);
      for (let head = 0; head < batch * heads; head++) {
        const b = Math.floor(head / heads);
        for (let i = 0; i < queries; i++) {
          for (let j = 0; j < lengths[b]; j++) {
            const distance = queryPositions[b][i] - j;
            if (distance < 0 || distance >= window) continue;
            const [query, key] = [(head * queries + i) * dim, (head * keys + j) * dim];
            const gap = queryTimes[b][i] < 0 || keyTimes[b][j] < 0 ? 0 : classOf(queryTimes[b][i] - keyTimes[b][j]);
            let score = bias[Math.min(distance, distances - 1)] + bias[distances + gap];
            for (let c = 0; c < dim; c++) score += q[query + c] * k[key + c];
            for (let c = 0; c < dim; c++) out[query + c] += (score / (1 + Math.exp(-score))) * v[key + c];
          }
        }
      }
      return [out];
    },
  };
}

describeBackends(
  'pointwise attention',
  () => {
    it.each([
      [[1], 1, 1, 1, 1, 1],
      [[5, 0, 3], 2, 5, 5, 3, 3],
      [[49, 25], 3, 49, 49, 17, 20],
      [[101], 1, 101, 101, 8, 200, 7],
      [[30, 30], 2, 2, 30, 5, 4],
    ])('matches its equation for lengths %j, %i heads, %i queries and %i keys', (...sizes) =>
      expectMatchesReference(`${sizes}`, caseOf(...sizes)),
    );
  },
  { everyInstructionSet: true },
);
