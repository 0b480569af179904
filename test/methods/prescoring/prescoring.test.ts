import * as tf from '@tensorflow/tfjs';
import { expect, it, vi } from 'vitest';
import {
  attention,
  BERT4Rec,
  CausalLM,
  createAttention,
  PrescoringAttention,
  syntheticInteractions,
} from '../../../src';
import { parseOptions } from '../../../src/data/options';
import { Decoder } from '../../../src/inference/decoder';
import { prescoringMechanism } from '../../../src/layers/attention/prescoring';
import { AngularHash } from '../../../src/layers/attention/prescoring/hyper';
import { prescoringEntries, prescoringSettings } from '../../../src/layers/attention/prescoring/options';
import { Layout } from '../../../src/layers/layout';
import { complete, reference, shapesOf } from '../../support/attention';
import { describeBackends, describeNative } from '../../support/backends';
import { describeLaws } from '../../support/laws';
import { expectClose, expectMatchesReference, randomTensor, randomValues, read } from '../../support/reference';

const sparse = { type: 'prescoring', topKeys: 5, blockSize: 2, samples: 2, exactLength: 8, clusters: 2, iterations: 2 };

/** The mechanism alone, on [batch, heads, length, headDim]. */
function prescored({ q, k, v }, { causal = false, window = Infinity, lengths = undefined, ...options }) {
  const [batch, heads, length, headDim] = q.shape;
  const host = { heads, keyHeads: k.shape[1], headDim, causal, dropout: 0, layer: 0 };
  const settings = prescoringSettings(parseOptions('test', prescoringEntries, options), host);
  const layout = Layout.packed(lengths ?? new Array(batch).fill(length));
  const keys = { k, v, positions: tf.expandDims(layout.positions, 1) };
  return prescoringMechanism(host, settings, 1)(q, keys, { layout, window });
}

const n = 12;
const [qValues, kValues] = [1, 2].map((seed) => randomValues(n * n, seed));
const head = (values) => tf.tensor(values, [1, 1, n, n]);
const squaredNorm = (j) => kValues.slice(j * n, (j + 1) * n).reduce((sum, x) => sum + x * x, 0);
const range = (from, to) => Array.from({ length: to - from }, (_, i) => from + i);
const longest = (count, from = 0, to = n) =>
  range(from, to)
    .sort((a, b) => squaredNorm(b) - squaredNorm(a))
    .slice(0, count)
    .sort((a, b) => a - b);

/** [query][key]: the weights that the method gives. Tiny queries hash as before, but score every key alike. */
async function weightsOf(options, queries = qValues) {
  const inputs = {
    q: head(queries.map((x) => x * 2 ** -30)),
    k: head(kValues),
    v: head(range(0, n * n).map((i) => (i % (n + 1) === 0 ? 1 : 0))),
  };
  return (await prescored(inputs, options).array())[0][0];
}
const seenBy = async (...given) => (await weightsOf(...given)).map((row) => range(0, n).filter((j) => row[j] > 0));
const union = (rows) => [...new Set(rows.flat())].sort((a, b) => a - b);

describeLaws({ ...sparse, exactLength: 11, iterations: 1 });

describeBackends('prescoring attention', () => {
  it('has the value and gradients of attention under its own weights', async () => {
    const options = { causal: true, scoring: 'norm', topKeys: 3, blockSize: 2, samples: 2, exactLength: 4 };
    const weights = await weightsOf(options);
    const shape = [1, 1, n, n];
    await expectMatchesReference('sparse', {
      shapes: { q: shape, k: shape, v: shape },
      values: { q: qValues, k: kValues },
      run: (inputs) => [prescored(inputs, options)],
      reference: ({ q, k, v }) => [
        weights.flatMap((row, i) => {
          const dot = (j) => range(0, n).reduce((sum, d) => sum + q[i * n + d] * k[j * n + d], 0);
          const terms = row.map((weight, j) => weight * Math.exp(dot(j) / Math.sqrt(n)));
          const total = terms.reduce((a, b) => a + b);
          return range(0, n).map((d) => terms.reduce((sum, term, j) => sum + term * v[j * n + d], 0) / total);
        }),
      ],
    });
  });
});

describeNative('prescoring attention', () => {
  it.each([
    ['one block holds every key of each rectangle', { causal: true, exactLength: 3, topKeys: 48, blockSize: 48 }],
    ['the sequence is below the exact length', { causal: true, exactLength: 70, topKeys: 1 }],
    ['one block holds every key', { topKeys: 70, blockSize: 70 }],
    ['the subset is every key', { causal: true, exactLength: 5, topKeys: 40, subsetOnly: true }],
    ['the fallback keeps every key', { topKeys: 2, fallback: 0.5, blockSize: 70 }],
    ['there is a window', { causal: true, exactLength: 3, scoring: 'none', window: 9 }],
  ])('is dense attention, gradients included, when %s', async (name, options) => {
    const at = (b, i) => (i < [70, 33][b] ? i : -1);
    const { causal = false, window } = options;
    const c = complete({
      batch: 2,
      heads: 4,
      keyHeads: 2,
      queries: 70,
      causal,
      window,
      queryAt: at,
      keyAt: (b, _, j) => at(b, j),
    });
    await expectMatchesReference(name, {
      shapes: shapesOf(c),
      run: (inputs) => [prescored(inputs, { ...options, lengths: [70, 33] })],
      reference: (inputs) => [reference(c, inputs).out],
    });
  });

  it('attends exactly over the kept keys in subset-only mode', async () => {
    const [q, k, v] = [qValues, kValues, randomValues(n * n, 3)].map(head);
    const [keys, values] = [k, v].map((x) => tf.gather(x, longest(5), 2));
    const out = prescored({ q, k, v }, { scoring: 'norm', topKeys: 5, subsetOnly: true });
    expectClose(await read(out), await read(attention(q, keys, values)));
  });

  it('selects a causal subset from finished segments only', async () => {
    const seen = await seenBy({ causal: true, scoring: 'norm', topKeys: 2, subsetOnly: true, exactLength: 4 });
    expect([seen[2], seen[5], seen[11]]).toEqual([
      [0, 1, 2],
      [...longest(2, 0, 4), 4, 5],
      [...longest(2, 0, 8), 8, 9, 10, 11],
    ]);
  });

  it.each(['rank', 'hash'])('finds a query the key that points its way, matching by %s', async (matching) => {
    const seen = await seenBy({ scoring: 'none', blockSize: 3, samples: 0, hashBits: 12, matching }, kValues);
    for (const [i, keys] of seen.entries()) expect(keys).toContain(i);
    expect(seen.map((keys) => keys.length)).toEqual(new Array(n).fill(3));
  });

  it('hides dropped keys in their blocks under the mask coupling, and gives an empty block zeros', async () => {
    const blocks = { blockSize: 2, samples: 0 };
    const plain = await seenBy({ ...blocks, scoring: 'none' });
    const masked = await weightsOf({ ...blocks, scoring: 'norm', topKeys: 3, coupling: 'mask' });
    const kept = plain.map((keys) => keys.filter((j) => longest(3).includes(j)));
    expectClose(
      masked.flat(),
      kept.flatMap((keys) => range(0, n).map((j) => (keys.includes(j) ? 1 / keys.length : 0))),
    );
  });

  it('falls back to plain HyperAttention only when topKeys < fallback · n', async () => {
    const options = { scoring: 'norm', topKeys: 3, blockSize: 2, samples: 2 };
    expect(await weightsOf({ ...options, fallback: 0.3 })).toEqual(await weightsOf({ ...options, scoring: 'none' }));
    expect(union(await seenBy({ ...options, fallback: 0.25 }))).toEqual(longest(3));
  });

  it.each([
    { scoring: 'k-median', selection: 'nearest' },
    { scoring: 'minkowski', power: 1.5, selection: 'sample', noise: 0.1 },
    { scoring: 'gaussian', coupling: 'mask', matching: 'hash' },
    { scoring: 'leverage', sketch: 8 },
    { scoring: 'random', fallback: 0.3 },
    { clusters: 16, topKeys: 13 },
  ])('is unchanged by padding and batch neighbours with %j', async (options) => {
    const x = randomTensor([2, 21, 8], 1);
    const mask = tf.tensor2d([range(0, 21).map((i) => i % 3 > 0), new Array(21).fill(true)]);
    const real = (y) =>
      tf.gather(
        tf.slice(y, 0, 1),
        range(0, 21).filter((i) => i % 3 > 0),
        1,
      );
    for (const causal of [false, true]) {
      const layer = createAttention({ ...sparse, ...options, dim: 8, heads: 2, keyHeads: 1, causal, seed: 1 });
      expectClose(await read(real(layer.apply(x, { mask }))), await read(layer.apply(real(x))), 1e-4);
    }
  });

  it("leaks in the paper's causal form, which next-token training refuses", async () => {
    const options = { causal: true, scoring: 'none', blockSize: 1, samples: 0, exactLength: 8 };
    const futures = range(3, 9).map((seed) => randomValues(n * n, seed).map((x, i) => (i < 9 * n ? qValues[i] : x)));
    const outcomes = async (matching) => {
      const seen = await Promise.all(futures.map((queries) => seenBy({ ...options, matching }, queries)));
      return new Set(seen.map((rows) => rows[8].join())).size;
    };
    expect(await outcomes('hash')).toBe(1);
    expect(await outcomes('rank')).toBeGreaterThan(1);
    const model = new CausalLM({ vocabularySize: 5, dim: 8, heads: 2, attention: { ...sparse, matching: 'rank' } });
    await expect(async () => model.fit(range(0, 90).map((i) => i % 5))).rejects.toThrow(/matching: 'rank' lets later/);
  });

  it('scores a finished segment once, and forks and rolls back', async () => {
    const before = tf.memory().numTensors;
    const sizes = { vocabularySize: 11, dim: 8, heads: 2, keyHeads: 1, layers: 1, maxLength: 32, embeddingNorm: true };
    const model = new CausalLM({ ...sizes, attention: sparse });
    const tokens = range(0, 20).map((i) => (i * i + (i >> 1)) % 11);
    const decoder = new Decoder(model.network, [0]);
    decoder.feed([tokens.slice(0, 17)]);
    decoder.feed([[tokens[17]]]);
    const fork = decoder.fork([0, 0]);
    decoder.dispose();

    const hashers = ['codes', 'codesOnHost'].map((method) => vi.spyOn(AngularHash.prototype, method));
    fork.feed([[1], [2]]);
    const hashed = hashers.flatMap(({ mock }) => mock.calls.map(([x]) => x.size ?? x.length));
    expect(hashed).toEqual([8, 8]); // one query of each sequence, and no keys
    for (const hasher of hashers) hasher.mockRestore();

    fork.truncate([18, 12]);
    const sequences = [tokens, [...tokens.slice(0, 12), 3, 1, 4, 1, 5, 9]];
    const logits = await fork.next([sequences[0].slice(18), sequences[1].slice(12)]);
    for (const [i, sequence] of sequences.entries())
      expectClose(logits.slice(11 * i, 11 * (i + 1)), (await read(model.logits(sequence))).slice(-11));
    for (const owner of [fork, model]) owner.dispose();
    expect(tf.memory().numTensors).toBe(before);
  });

  it('trains in a bidirectional model, and can be swapped into a dense one', async () => {
    const data = syntheticInteractions({ users: 16, items: 30 });
    const dense = new BERT4Rec({ items: data.items, dim: 8, heads: 2, layers: 1, maxLength: 24 });
    const model = dense.withAttention(sparse);
    const { epochs } = await model.fit(data, { epochs: 8, learningRate: 0.02, warmupSteps: 0, progress: false });
    expect(epochs.at(-1).loss).toBeLessThan(epochs[0].loss);
  });

  it.each([
    [{ topKeys: 0 }, /"topKeys" must be .* \(scoring: 'none' keeps every key\), but got 0/],
    [{ scoring: 'leverage', sketch: 4 }, /"sketch" must be at least a head's width, 8/],
    [{ subsetOnly: true, fallback: 0.1 }, /subsetOnly does not run HyperAttention/],
    [{ power: 0.5 }, /"power" must be a number from 1 to 8/],
  ])('refuses %j', (options, message) => {
    expect(() => new PrescoringAttention({ dim: 8, ...options }).apply(tf.zeros([1, 2, 8]))).toThrow(message);
  });
});
