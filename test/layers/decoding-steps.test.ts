/** The short ways in which trainable types take a decoding step, against the full pass and against their long ways. */
import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { CausalLM } from '../../src';
import { Random } from '../../src/data/random';
import { Decoder } from '../../src/inference/decoder';
import { onOwnTape } from '../../src/kernels/autodiff';
import { SortedList } from '../../src/layers/attention/sorted-slots';
import { describeNative } from '../support/backends';
import { expectClose, read } from '../support/reference';

const sizes = { vocabularySize: 23, dim: 16, heads: 4, keyHeads: 2, layers: 1, maxLength: 512, embeddingNorm: true };
const reformer = { type: 'reformer', rounds: 3, buckets: 4, chunkSize: 3 };
const treeformer = { type: 'treeformer', branching: [3, 2] };
const prescoring = { type: 'prescoring', scoring: 'random', exactLength: 4, topKeys: 6, blockSize: 2, samples: 3 };
const mra = { type: 'mra', blockSize: 4, blocksPerRow: 3 };

const tokensFrom = (random, count) => Array.from({ length: count }, () => random.below(sizes.vocabularySize));

async function withModel(attention, use) {
  const before = tf.memory().numTensors;
  const model = new CausalLM({ ...sizes, attention });
  await use(model);
  model.dispose();
  expect(tf.memory().numTensors).toBe(before);
}

describeNative('decoding steps', () => {
  it.each([
    reformer,
    { ...reformer, buckets: 132 },
    { ...reformer, buckets: 1 },
    treeformer,
    prescoring,
    { ...prescoring, coupling: 'mask' },
    { ...prescoring, subsetOnly: true },
    { ...prescoring, scoring: 'none', samples: 0, hashBits: 2 },
    { ...prescoring, hashBits: 13 },
    mra,
    { ...mra, sparse: true },
    { type: 'zeta', chunkSize: 4, neighbours: 3 },
  ])('equal the full pass through uneven feeds, rollbacks and forks, with %j', (attention) =>
    withModel(attention, async (model) => {
      const random = new Random(1);
      let decoder = new Decoder(model.network, [0, 0]);
      let sequences = [[], []];
      let logits = [[], []];
      for (let step = 0; step < 30; step++) {
        const counts = step % 11 === 0 ? [20, 2] : [1 + random.below(2), random.below(3)];
        const pieces = counts.map((count) => tokensFrom(random, count));
        const values = [...(await decoder.each(pieces))];
        for (const [i, piece] of pieces.entries()) {
          sequences[i].push(...piece);
          logits[i].push(...values.splice(0, piece.length * sizes.vocabularySize));
        }
        if (step % 4 === 3) {
          for (const [i, sequence] of sequences.entries()) {
            sequence.length -= random.below(3);
            logits[i].length = sequence.length * sizes.vocabularySize;
          }
          decoder.truncate(sequences.map(({ length }) => length));
        }
        if (step % 9 === 8) {
          const fork = decoder.fork([1, 0]);
          decoder.feed([[1], [2]]);
          decoder.dispose();
          [decoder, sequences, logits] = [fork, sequences.toReversed(), logits.toReversed()];
        }
      }
      decoder.dispose();
      for (const [i, sequence] of sequences.entries()) {
        const expected = model.logits(sequence);
        expectClose(logits[i], await read(expected));
        expected.dispose();
      }
    }),
  );

  it("keep Reformer's buckets apart in a cache of 16 bits", () =>
    withModel({ ...reformer, buckets: 8192 }, async ({ network }) => {
      const logits = [];
      for (const cacheBits of [16, 32]) {
        const decoder = new Decoder(Object.assign(Object.create(network), { cacheBits }), [0]);
        decoder.feed([tokensFrom(new Random(5), 400)]);
        logits.push(await decoder.each([tokensFrom(new Random(6), 8)]));
        decoder.dispose();
      }
      expectClose(...logits);
    }));

  const listening = { hooks: { linear: (_name, _input, output) => output } };
  it.each([
    [{ ...reformer, layout: 'paper' }, {}],
    [{ ...reformer, layout: 'unmasked' }, {}],
    [reformer, { window: 3 }],
    [treeformer, { window: 9 }],
    [prescoring, listening],
  ])('equal the way that sorts at each step, while a policy drops and moves keys, with %j', (attention, options) =>
    withModel(attention, async (model) => {
      const random = new Random(2);
      const [short, long] = [0, 1].map(() => new Decoder(model.network, [0, 0]));
      for (let step = 0; step < 14; step++) {
        const pieces = (step === 0 ? [30, 17] : [1, step % 3]).map((count) => tokensFrom(random, count));
        const run = (decoder) => tf.tidy(() => decoder.forward(pieces, options).hidden.dataSync());
        // A pass that is recorded for a gradient goes the way that a GPU does.
        expectClose(
          run(short),
          onOwnTape(() => run(long)),
        );
        if (step % 3 < 2) continue;
        // One sequence loses its oldest token, so its next one lands where its last one was.
        const moved = step % 2;
        for (const decoder of [short, long]) {
          const slots = decoder.cache.slots.get(0);
          slots.gather((i, head) => slots.occupied(i, head).slice(i === moved ? 1 : 0));
          slots.shift((position, i) => position - Number(i === moved), model.network.body.frequencies);
          decoder.lengths[moved]--;
        }
      }
      for (const decoder of [short, long]) decoder.dispose();
    }),
  );

  it.each([reformer, treeformer, prescoring, mra])('sort and route nothing that is cached, with %j', (attention) =>
    withModel(attention, async (model) => {
      const decoder = new Decoder(model.network, [0]);
      decoder.feed([tokensFrom(new Random(3), 300)]);
      decoder.feed([[1]]);
      const { kernels } = await tf.profile(() => decoder.feed([[2]]));
      decoder.dispose();
      const named = (wanted) => kernels.filter(({ name }) => name === wanted);
      expect(named('IndexedAttention').length).toBeGreaterThan(0);
      expect(named('SortIndices')).toEqual([]);
      expect(named('TreeRoute').filter(({ outputShapes }) => outputShapes[0][2] > 1)).toEqual([]);
    }),
  );
});

it('keeps slots in order, whether they come a few at a time or in bulk', () => {
  const random = new Random(4);
  const labels = Array.from({ length: 900 }, () => 2 ** 20 - 1 - random.below(7));
  const slots = [...labels.keys()];
  const list = new SortedList();
  for (const [from, to] of [
    [0, 5],
    [5, 400],
    [400, 401],
    [401, 800],
    [800, 900],
  ])
    list.add(slots.slice(from, to), (slot) => labels[slot]);
  const expected = slots.toSorted((a, b) => labels[a] - labels[b]);
  expect([...list.slots.subarray(0, list.size)]).toEqual(expected);
  expect(expected.map((slot) => list.rankOf(labels[slot], slot))).toEqual(slots);
});
