import * as tf from '@tensorflow/tfjs';
import { beforeAll, describe, expect, it } from 'vitest';
import { attention, CausalLM, MRAAttention, useBackend } from '../../../src';
import { parseOptions } from '../../../src/data/options';
import { Decoder } from '../../../src/inference/decoder';
import { bidirectionalMRA } from '../../../src/layers/attention/mra/bidirectional';
import { causalMRA } from '../../../src/layers/attention/mra/causal';
import { mraEntries, mraSettings } from '../../../src/layers/attention/mra/options';
import { describeBackends } from '../../support/backends';
import { describeLaws } from '../../support/laws';
import { expectClose, expectMatchesReference, randomTensor, read } from '../../support/reference';
import {
  byHead,
  column,
  expectRecorded,
  expectSameFunction,
  onTokens,
  range,
  repeated,
  shapesOf,
} from '../support/approximation';
import official from './official.json';
import { bidirectionalReference, causalReference } from './reference';

const settingsOf = ({ causal = false, ...options }) =>
  mraSettings(parseOptions('mra', mraEntries, { diagonalBlocks: 0, ...options }), causal);

const mra = (options, lengths?) => (q, k, v) => {
  const settings = settingsOf(options);
  const compute = (tokens) => (options.causal ? causalMRA : bidirectionalMRA)(tokens, settings);
  return onTokens({ q, k, v }, settings.scales[0].size, compute, lengths);
};

function matchesReference(options, sizes = { heads: 4, keyHeads: 2, length: 27, dim: 3, lengths: [27, 14, 1] }) {
  const reference = options.causal ? causalReference : bidirectionalReference;
  return expectMatchesReference(JSON.stringify(options), {
    shapes: shapesOf(sizes),
    run: ({ q, k, v }) => [mra(options, sizes.lengths)(q, k, v)],
    reference: byHead(sizes, (q, k, v) => reference(q, k, v, settingsOf(options))),
  });
}

describeBackends('MRA', () => {
  it.each([
    { blockSize: [4, 2], blocksPerRow: 2 },
    { blockSize: 3, blocksPerRow: 2, causal: true },
  ])('matches its equations with %j', (options) =>
    matchesReference(options, { heads: 2, keyHeads: 1, length: 14, dim: 3, lengths: [14, 9] }),
  );
});

describeLaws({ type: 'mra', blockSize: 4, blocksPerRow: 2, diagonalBlocks: 1 });

describe('MRA attention', () => {
  beforeAll(() => useBackend('auto'));
  const random = (length, seed, std = 1) => randomTensor([2, 2, length, 4], seed, std);
  const inputs = (length, std = 1) => [1, 2, 3].map((seed) => random(length, seed, std));

  it.each(official.cases)('agrees with the official code for $options at length $length', (recorded) =>
    expectRecorded(recorded, mra(recorded.options)),
  );

  it.each([
    { blockSize: 4, blocksPerRow: 2 },
    { blockSize: 2, blocksPerRow: 1, ranking: 'raw', sparse: true },
    { blockSize: 2, blocksPerRow: 2, firstBlocks: 1 },
    { blockSize: 4, blocksPerRow: 5, diagonalBlocks: 3, firstBlocks: 1 },
    { blockSize: [12, 4, 2], blocksPerRow: [2, 3, 4], diagonalBlocks: 1 },
    { blockSize: [8, 2], blocksPerRow: 2, sparse: true },
    { blockSize: 2, blocksPerRow: 5, diagonalBlocks: 3, firstBlocks: 1, causal: true },
    { blockSize: 4, blocksPerRow: 3, sparse: true, causal: true },
  ])('matches its equations with %j', (options) => matchesReference(options));

  it.each([
    { blockSize: 4, blocksPerRow: 5 },
    { blockSize: 4, blocksPerRow: 5, sparse: true },
    { blockSize: [8, 2], blocksPerRow: 10 },
    { blockSize: 1, blocksPerRow: 2 },
    { blockSize: 4, blocksPerRow: 5, causal: true },
    { blockSize: 1, blocksPerRow: 2, causal: true },
  ])('is dense attention, gradients included, with %j', (options) =>
    expectSameFunction(mra(options), (q, k, v) => attention(q, k, v, { causal: options.causal }), inputs(19)),
  );

  it('is dense attention at any budget when queries and keys are constant within blocks', () => {
    const constant = (run) => (q, k, v) => run(repeated(q, 4), repeated(k, 4), v);
    const given = [random(5, 1), random(5, 2), random(20, 3)];
    return expectSameFunction(constant(mra({ blockSize: 4, blocksPerRow: 1 })), constant(attention), given);
  });

  it.each([
    [{}, [2.0554, 1.0356, 2.6244, 1.6772]],
    [{ ranking: 'raw' }, [1.9213, 1.1487, 2.3756, 2.3756]],
    [{ sparse: true }, [1.1192, 1.0025, 1.5, 1.1192]],
    [{ sparse: true, ranking: 'raw' }, [1.9213, 1.1487, 0, 0]],
  ])('gives the worked example with %j', async (options, expected) => {
    const run = mra({ blockSize: 2, blocksPerRow: 1, ...options });
    expectClose(await read(run(column([1, 3, 0, 1]), column([2, 0, 0, 1]), column([1, 2, 3, 4]))), expected, 5e-5);
  });

  it('loses no tile when all of them tie', async () => {
    const [q, k, v] = [tf.zeros([2, 2, 19, 4]), random(19, 2), random(19, 3)];
    expectClose(await read(mra({ blockSize: 4, blocksPerRow: 2 })(q, k, v)), await read(attention(q, k, v)));
  });

  it.each([{}, { causal: true }, { blockSize: [4, 2] }, { firstBlocks: 1 }])(
    'has weights that sum to 1 at logits too large for exp, with %j',
    async (options) => {
      const [q, k] = inputs(30, 30);
      const out = await read(mra({ blockSize: 2, blocksPerRow: 2, ...options })(q, k, tf.ones(q.shape)));
      expectClose(out, new Array(out.length).fill(1));
    },
  );

  it('never gives a coarse tile more weight than its tokens have (Lemma 4.1)', async () => {
    // The last block's keys are 0, so its tile is exact at any scale, and the first block's share shows its own weight.
    const [q, k, v] = [column([1, 1, 1, 1]), column([-3, 1, 0, 0]), column([1, 1, 0, 0])];
    const [coarse] = await read(mra({ blockSize: 2, blocksPerRow: 1 })(q, k, v));
    expect(coarse).toBeCloseTo(1 / (1 + Math.E), 5);
    expect(coarse).toBeLessThan((await read(attention(q, k, v)))[0]);
  });

  it('takes over a dense model, and decodes as the full pass does after a rollback and a fork', async () => {
    const dense = new CausalLM({ vocabularySize: 11, dim: 8, heads: 2, keyHeads: 1, layers: 1, maxLength: 32 });
    const model = dense.withAttention({ type: 'mra', blockSize: 3, blocksPerRow: 2, diagonalBlocks: 0 });
    const ids = range(20).map((i) => (i * i + (i >> 1)) % 11);
    expectClose(await read(model.logits(ids.slice(0, 6))), await read(dense.logits(ids.slice(0, 6))));
    const decoder = new Decoder(model.network, [0]);
    await decoder.each([[...ids.slice(0, 7), 1, 2, 3, 4, 5, 6]]);
    decoder.truncate([7]);
    const fork = decoder.fork([0]);
    await decoder.each([[9, 9, 9, 9]]);
    expectClose(await fork.each([ids.slice(7)]), (await read(model.logits(ids))).slice(7 * 11));
  });

  it.each([
    [{ blockSize: [8, 3] }, /each "blockSize" must be a larger multiple of the next.*\[8, 3\]/],
    [{ blockSize: [8, 2], blocksPerRow: [1, 2, 3] }, /lists 3 budgets, but "blockSize" has 2/],
    [{ blockSize: [8, 2], causal: true }, /the causal form has one scale/],
    [{ blockSize: 0 }, /"blockSize" must be a whole number of at least 1/],
    [{ diagonalBlocks: 2 }, /"diagonalBlocks" must be an odd number/],
  ])('refuses %j', (options, message) =>
    expect(() => new MRAAttention({ dim: 4, ...options }).apply(tf.zeros([1, 2, 4]))).toThrow(message),
  );
});
