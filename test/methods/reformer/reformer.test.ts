import * as tf from '@tensorflow/tfjs';
import { beforeAll, describe, expect, it } from 'vitest';
import { CausalLM, copyTask, createAttention, ReformerAttention, useBackend } from '../../../src';
import { Random } from '../../../src/data/random';
import { Decoder } from '../../../src/inference/decoder';
import { drawHashes, factorsOf, hash } from '../../../src/ops/reformer/hash';
import { attendGathered, attendOthers, attendSorted } from '../../../src/ops/reformer/lsh';
import { describeBackends } from '../../support/backends';
import { describeLaws } from '../../support/laws';
import { expectClose, expectMatchesReference, randomTensor, read } from '../../support/reference';

const upTo = (count) => Array.from({ length: count }, (_, i) => i);
const ints = (values) => tf.tensor(values, [1, 1, values.length], 'int32');

function randomIds(rounds, length, buckets) {
  const random = new Random(5);
  return upTo(rounds).map(() => upTo(length).map(() => random.below(buckets)));
}

/** One head over `real` tokens followed by padding, with the given bucket ids for each round. */
function run(attend, { q, k, v }, ids, settings, real = ids[0].length) {
  const positions = ints(ids[0].map((_, i) => (i < real ? i : -1)));
  const all = { buckets: 8, layout: 'bucket', causal: true, scale: 1, ...settings };
  return attend({ q, own: v, positions }, { k, v, positions }, ids.map(ints), all);
}

/** Eqs. 4 and 5: the keys of token i in one round. */
function keysIn(buckets, i, { layout, chunkSize, causal, window = Infinity }) {
  const tokens = upTo(buckets.length).filter((j) => layout !== 'bucket' || buckets[j] === buckets[i]);
  const sorted = tokens.toSorted((a, b) => buckets[a] - buckets[b]);
  const chunk = (j) => Math.floor(sorted.indexOf(j) / chunkSize);
  return tokens
    .filter((j) => chunk(j) >= chunk(i) - 1 && chunk(j) <= chunk(i) + (causal ? 0 : 1))
    .filter((j) => layout === 'unmasked' || buckets[j] === buckets[i])
    .filter((j) => (causal ? j < i : j !== i) && Math.abs(i - j) < window);
}

/** Dense attention, masked to the union of the rounds' keys. */
function reference({ q, k, v }, seen, dim) {
  const out = Float64Array.from(v);
  for (const [i, keys] of seen.entries()) {
    if (keys.length === 0) continue;
    const weights = keys.map((j) => Math.exp(upTo(dim).reduce((sum, d) => sum + q[i * dim + d] * k[j * dim + d], 0)));
    const total = weights.reduce((a, b) => a + b);
    for (const d of upTo(dim))
      out[i * dim + d] = keys.reduce((sum, j, n) => sum + weights[n] * v[j * dim + d], 0) / total;
  }
  return [out];
}

function expectUnion(attend, { length, real = length, rounds = 3, buckets = 4, ...settings }, keysOf = keysIn) {
  const [dim, ids] = [3, randomIds(rounds, length, buckets)];
  const seen = upTo(real).map((i) => [...new Set(ids.flatMap((round) => keysOf(round.slice(0, real), i, settings)))]);
  const shape = [1, 1, length, dim];
  return expectMatchesReference(JSON.stringify([attend.name, length, real, rounds, buckets, settings]), {
    shapes: { q: shape, k: shape, v: shape },
    run: (inputs) => [run(attend, inputs, ids, settings, real)],
    reference: (inputs) => reference(inputs, seen, dim),
  });
}

/** The tokens that each token sees, read off equal weights on one-hot values. */
async function visible(ids, settings) {
  const { length } = ids[0];
  const zeros = tf.zeros([1, 1, length, 1]);
  const v = tf.reshape(tf.eye(length), [1, 1, length, length]);
  const weights = await read(run(attendSorted, { q: zeros, k: zeros, v }, ids, settings));
  return upTo(length).map((i) => upTo(length).filter((j) => weights[i * length + j] > 0));
}

describeLaws({ type: 'reformer', rounds: 2, buckets: 2, chunkSize: 3 });

describeBackends('LSH attention', () => {
  it('equals dense attention on the union of its rounds, gradients included', () =>
    expectUnion(attendSorted, { length: 21, real: 19, rounds: 2, layout: 'bucket', chunkSize: 2, causal: true }));

  it('hashes by argmax [xR; −xR]', async () => {
    const x = tf.tensor2d([1, 2, -3, 1, 1, -2], [3, 2]);
    expect([...(await read(hash(x, [Float32Array.of(1, 0, 0, 1)])))]).toEqual([1, 2, 3]);
  });
});

describe('Reformer', () => {
  beforeAll(() => useBackend('auto'));
  const layouts = ['bucket', 'paper', 'unmasked'].flatMap((layout) =>
    [true, false].map((causal) => ({ layout, causal })),
  );

  it.each(layouts)('matches the equations with %j, across groups of queries', (settings) =>
    expectUnion(attendSorted, { length: 140, real: 131, chunkSize: 5, ...settings }),
  );

  it.each(layouts)('finds the same keys by gathering with %j', (settings) =>
    expectUnion(attendGathered, { length: 30, real: 27, chunkSize: 3, ...settings }),
  );

  it('keeps to a window', () =>
    expectUnion(attendSorted, { length: 40, layout: 'bucket', chunkSize: 4, causal: true, window: 9 }));

  it.each([true, false])('is dense shared-QK attention with one bucket and one chunk (causal: %s)', async (causal) => {
    const others = (tokens, i) => upTo(tokens.length).filter((j) => (causal ? j < i : j !== i));
    const dense = (queries, keys, _, settings) => attendOthers(queries, keys, settings);
    await expectUnion(dense, { length: 70, causal }, others);
    for (const rounds of [1, 3])
      await expectUnion(attendSorted, { length: 70, rounds, buckets: 1, chunkSize: 70, causal }, others);
  });

  it.each([true, false])(
    'has the same keys in both layouts when buckets fit in a chunk (causal: %s)',
    async (causal) => {
      const ids = [upTo(24).map((i) => (i * 5) % 7)];
      const [bucket, paper] = ['bucket', 'paper'].map((layout) => visible(ids, { layout, chunkSize: 4, causal }));
      expect(await paper).toEqual(await bucket);
    },
  );

  it("lets a later token move an earlier one's keys in the paper's layout only", async () => {
    const keysOfThird = async (x, layout) => (await visible([[1, 1, 1, 1, x, 1]], { layout, chunkSize: 2 }))[3];
    expect([await keysOfThird(1, 'paper'), await keysOfThird(0, 'paper')]).toEqual([
      [0, 1, 2],
      [1, 2],
    ]);
    for (const x of [0, 1]) expect(await keysOfThird(x, 'bucket')).toEqual([0, 1, 2]);
  });

  it.each([
    [{ buckets: 1 }, 1.731059],
    [{ dense: true }, 1.731059],
    [{ preset: 'paper', buckets: 1 }, 1.669762],
  ])('gives the worked example with %j', async (options, last) => {
    const layer = new ReformerAttention({
      dim: 3,
      causal: true,
      ...options,
      ...(options.preset && { scale: 0.5 ** 0.5 }),
    });
    const x = tf.tensor([1, 0, 1, 0, 2, 2, 3, 4, 9], [1, 3, 3]);
    layer.apply(x);
    // The first two channels are the query, and the third is the value.
    const diagonals = [tf.diag(tf.tensor1d([1, 1, 0])), tf.diag(tf.tensor1d([0, 0, 1])), tf.eye(3)];
    layer.setWeights(diagonals.flatMap((weight) => [weight, tf.zeros([3])]));
    expectClose(await read(layer.apply(x)), [0, 0, 1, 0, 0, 1, 0, 0, last], 1e-6);
  });

  it('counts a key once however many rounds find it', async () => {
    const [q, k, v] = [
      [1, 0, 0, 2, 3, 4],
      [1, 0, 0, 1, 0.6, 0.8],
      [1, 2, 9],
    ].map((x) => tf.reshape(x, [1, 1, 3, -1]));
    const ids = [upTo(3).fill(0), [0, 1, 0]];
    expectClose(await read(run(attendSorted, { q, k, v }, ids, { chunkSize: 3 })), [1, 1, 1.731059], 1e-6);
  });

  it('combines two hashes above 128 buckets', async () => {
    expect([1, 128, 132, 256, 512].map(factorsOf)).toEqual([[], [128], [6, 22], [16, 16], [16, 32]]);
    const ids = await read(hash(randomTensor([8000, 32], 1), drawHashes(1, 1, 256, 32)[0]));
    expect([Math.min(...ids), Math.max(...ids)]).toEqual([0, 255]);
    expect(new Set(ids).size).toBeGreaterThan(240);
  });

  it('draws new hashes in training, and takes its own number of rounds outside it', async () => {
    const x = randomTensor([1, 40, 8], 1);
    const layer = (options) => createAttention({ type: 'reformer', dim: 8, seed: 1, buckets: 4, ...options });
    const [one, mixed, many] = [{ rounds: 1 }, { rounds: 1, evaluationRounds: 6 }, { rounds: 6 }].map(layer);
    const trained = (which) => read(which.apply(x, { training: true }));
    const first = await trained(one);
    expect(await trained(mixed)).toEqual(first);
    expect(await trained(one)).not.toEqual(first);
    expect(await read(mixed.apply(x))).toEqual(await read(many.apply(x)));
    expect(await read(mixed.apply(x))).not.toEqual(await read(one.apply(x)));
  });

  it.each([{ buckets: 2, chunkSize: 2 }, { dense: true }])(
    'decodes with grouped heads after a fork and a rollback, with %j',
    async (options) => {
      const attention = { type: 'reformer', ...options };
      const model = new CausalLM({ vocabularySize: 9, dim: 16, heads: 4, keyHeads: 2, layers: 2, attention });
      const tokens = upTo(20).map((i) => (i * i + (i >> 1)) % 9);
      const decoder = new Decoder(model.network, [0, 0]);
      decoder.feed([upTo(9), [...tokens.slice(0, 12), 1, 1, 1]]);
      decoder.truncate([9, 12]);
      const rest = await decoder.fork([1]).each([tokens.slice(12)]);
      expectClose(rest, (await read(model.logits(tokens))).slice(12 * 9));
    },
  );

  it.each([{ layout: 'paper' }, { layout: 'unmasked' }, { preset: 'paper' }])(
    'refuses to learn the next token with %j',
    async (options) => {
      const model = new CausalLM({
        vocabularySize: 17,
        dim: 8,
        layers: 1,
        attention: { type: 'reformer', ...options },
      });
      await expect(model.fit(copyTask({ count: 2 }))).rejects.toThrow(/lets later tokens change earlier outputs/);
    },
  );

  it.each([3, 130])('refuses %i buckets', (buckets) => {
    expect(() => new ReformerAttention({ dim: 8, buckets })).toThrow(/"buckets" must be 1 or an even number/);
  });
});
