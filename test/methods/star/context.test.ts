import * as tf from '@tensorflow/tfjs';
import { describe, expect, it } from 'vitest';
import { Settings } from '../../../src/cli/settings';
import { contextPolicy } from '../../../src/inference/contexts';
import { Decoder } from '../../../src/inference/decoder';
import { anchorOf } from '../../../src/inference/star/anchors';
import { StarSequence } from '../../../src/inference/star/hosts';
import { attend } from '../../../src/ops/attention';
import { mergeAttended } from '../../../src/ops/indexed-attention';
import { checkTensors, own } from '../../api/support';
import { createModel, lastLogits, tokens, vocabularySize } from '../../inference/support';
import { describeBackends } from '../../support/backends';
import { expectClose, read } from '../../support/reference';

const anchoring = { anchorContent: 'first-block', anchorPositions: 'first-block', anchorToken: 7, anchorSeed: 0 };

/** The logits after the prompt and after each of `more`. */
async function readWith(model, options, prompt, more = []) {
  const reader = contextPolicy({ type: 'star', ...options }).open(model.network, [prompt], more.length + 1);
  const logits = [];
  for (const some of [prompt, ...more.map((token) => [token])]) logits.push(...(await reader.read([some])));
  reader.dispose();
  return logits;
}

async function encoded(model, context, options) {
  const sequence = own(new StarSequence(model.network, { ...anchoring, blockSize: 4, ...options }));
  await sequence.encode(context);
  return sequence;
}

/** The cached keys and then values of the first head, by position. */
function cached(slots) {
  const [k, v] = tf.tidy(() => [slots.view().k, slots.view().v].map((part) => part.arraySync()[0][0]));
  return slots.occupied(0, 0).map((slot) => [slots.positions[slot], ...k[slot], ...v[slot]]);
}

const blocksIn = async (layer, ...given) => (await encoded(...given)).hosts.map((host) => cached(host[layer]));

async function expectSinglePass(modelOptions, options) {
  const dense = createModel(modelOptions);
  const single = dense.withAttention({ type: 'star', contextLength: 17, ...options });
  const ids = tokens(22);
  const expected = (await read(single.logits(ids))).slice(19 * vocabularySize);
  for (const hosts of [undefined, 99])
    expectClose(
      await readWith(dense, { queryLength: 3, hosts, ...options }, ids.slice(0, 20), ids.slice(20)),
      expected,
      2e-4,
    );
  for (const model of [single, dense]) model.dispose();
}

describeBackends('the star context', () => {
  it('equals the single pass', () => expectSinglePass({ dim: 8, heads: 2 }, { blockSize: 4, anchorSize: 2 }));
});

describe('the two phases of star', () => {
  checkTensors();

  it.each([
    [{ layers: 3, keyHeads: 2 }, { blockSize: 5 }],
    [{ positions: 'learned' }, { blockSize: 4, anchorSize: 1 }],
    [{}, { blockSize: 6, anchorSize: 0 }],
  ])('equal the single pass for %j and %j', expectSinglePass);

  it('caches each context token once in every layer, as the single pass does', async () => {
    const [model, context] = [createModel({ layers: 3 }), tokens(18)];
    const { hosts } = await encoded(model, context, { anchorSize: 3 });
    const single = own(model.withAttention({ type: 'star', blockSize: 4, anchorSize: 3, queryLength: 0 }));
    const decoder = own(new Decoder(single.network, [0]));
    decoder.feed([context]);
    expect(hosts).toHaveLength(5);
    for (const layer of [0, 1, 2])
      expectClose(
        hosts.flatMap((host) => cached(host[layer])).flat(),
        cached(decoder.cache.slots.get(layer)).flat(),
        2e-4,
      );
  });

  it('caches new tokens on the query host alone', async () => {
    const sequence = await encoded(createModel(), tokens(12));
    await sequence.next([1, 2]);
    expect(sequence.hosts.map((host) => host[1].used)).toEqual([4, 4, 6]);
  });

  it('leaves other blocks alone when one is edited', async () => {
    const [model, context] = [createModel(), tokens(16)];
    const [before, after] = [await blocksIn(1, model, context), await blocksIn(1, model, context.with(9, 0))];
    for (const block of [0, 1, 3]) expect(after[block]).toEqual(before[block]);
    expect(after[2].at(-1)).not.toEqual(before[2].at(-1));
  });

  it('merges to dense attention for any number of hosts', async () => {
    const [model, ids] = [createModel({ layers: 1, attention: { type: 'dense', window: 15 } }), tokens(20)];
    for (const hosts of [undefined, 1, 2, 4, 99])
      expectClose(await readWith(model, { blockSize: 3, queryLength: 2, hosts }, ids), lastLogits(model, ids), 1e-4);
  });

  it('weights hosts by their log-sum-exps', () => {
    const host = (logits, values) => {
      const [k, v] = [logits, values].map((x) => tf.tensor4d(x, [1, 1, x.length, 1]));
      return attend({ q: tf.ones([1, 1, 1, 1]), k, v }, {});
    };
    const merged = tf.tidy(() => {
      const { out, lse } = mergeAttended([host([0, 0], [1, 3]), host([Math.log(6)], [10])]);
      return [out.dataSync()[0], lse.dataSync()[0]];
    });
    expectClose(merged, [8, Math.log(8)], 1e-5);
  });

  it('makes each anchor variant', () => {
    const context = Array.from({ length: 24 }, (_, i) => 100 + i);
    const anchor = (options, start = 16) => anchorOf(context, start, 50, { ...anchoring, anchorSize: 4, ...options });
    expect(anchor({})).toEqual({ tokens: [100, 101, 102, 103], positions: [0, 1, 2, 3] });
    expect(anchor({}, 0)).toEqual({ tokens: [], positions: [] });
    expect(anchor({ anchorContent: 'previous-block' }).tokens).toEqual([112, 113, 114, 115]);
    expect(anchor({ anchorPositions: 'previous-block' }).positions).toEqual([12, 13, 14, 15]);
    expect(anchor({ anchorContent: 'constant' }).tokens).toEqual([7, 7, 7, 7]);
    expect(anchor({ anchorContent: 'random' }).tokens.every((token) => token < 50)).toBe(true);
    const shuffled = anchor({ anchorContent: 'shuffled', anchorSize: 8 }).tokens;
    expect(shuffled).not.toEqual(context.slice(0, 8));
    expect(shuffled.toSorted()).toEqual(context.slice(0, 8));
    const { positions } = anchor({ anchorPositions: 'random' });
    expect(positions.every((position, i) => position < (positions[i + 1] ?? 16))).toBe(true);
    expect(positions).not.toEqual([0, 1, 2, 3]);
  });

  it('encodes the previous block afresh, so that it carries nothing from earlier ones', async () => {
    const [model, context] = [createModel({ layers: 3 }), tokens(16)];
    const options = { anchorContent: 'previous-block', anchorPositions: undefined };
    const [before, after] = [
      await blocksIn(2, model, context, options),
      await blocksIn(2, model, context.with(5, 0), options),
    ];
    expect(after[2]).not.toEqual(before[2]);
    expect(after[3]).toEqual(before[3]);
  });

  it('generates for prompts of different lengths as for each alone', async () => {
    const [model, prompts] = [createModel(), [tokens(25), tokens(2, 1), tokens(14, 2)]];
    const options = { maxTokens: 4, context: { type: 'star', queryLength: 2, anchorSize: 0 } };
    const together = await model.generateBatch(prompts, options);
    for (const [i, prompt] of prompts.entries()) expect(together[i]).toEqual(await model.generate(prompt, options));
    const plain = await model.generateBatch(prompts, { maxTokens: 4 });
    const idsOf = (results) => results.map(({ ids }) => ids);
    expect(idsOf(together)).not.toEqual(idsOf(plain));
    expect(idsOf(await model.generateBatch(prompts, { maxTokens: 4, context: 'star' }))).toEqual(idsOf(plain));
  });

  it.each([
    ['the anchor once', {}, 3 + 3 * 7],
    ['each copy of the anchor on hosts', { hosts: 4 }, 3 + 3 * 10],
  ])('reports the pairs that it computes, with %s', async (_, options, pairs) => {
    const context = { type: 'star', queryLength: 2, ...options };
    const { density } = await createModel().generate(tokens(10), { maxTokens: 2, context });
    expect(density).toBeCloseTo((pairs + 19) / 55, 6);
  });

  it('leaves a short context whole, unless it is told how to cut it', async () => {
    const model = createModel({ maxLength: 512 });
    const densityOf = async (length, context) =>
      (await model.generate(tokens(length), { maxTokens: 1, context })).density;
    expect(await densityOf(191, 'star')).toBe(1);
    expect(await densityOf(192, 'star')).toBeLessThan(0.9);
    expect(await densityOf(191, { type: 'star', blocks: 4 })).toBeLessThan(0.9);
  });

  it.each([
    [{}, 'stars', /context type must be one of .*star/],
    [{}, { type: 'star', block: 2 }, /star context: unknown option "block"/],
    [{}, { type: 'star', blocks: 2, blockSize: 2 }, /not both/],
    [{}, { type: 'star', blockSize: 2, anchorSize: 3 }, /at most "blockSize"/],
    [{}, { type: 'star', anchorToken: 13 }, /from 0 to 12/],
    [{ attention: 'star' }, 'star', /needs dense/],
    [{ positions: 'learned' }, 'star', /learned 32 positions/],
  ])('refuses %j with %j', async (options, context, message) => {
    await expect(createModel(options).generate(tokens(33), { context })).rejects.toThrow(message);
  });

  it('is reached by --context and --set', () => {
    const set = { blockSize: 8, 'context.hosts': 2, window: 5, topK: 3 };
    const settings = new Settings({ context: 'star', set }, ['context', 'topK']);
    expect(settings.context()).toEqual({ type: 'star', blockSize: 8, hosts: 2 });
    expect(settings.attention(true)).toEqual({ type: 'dense', window: 5 });
    const misspelt = new Settings({ context: 'star', set: { block: 8 } }, ['context']);
    expect(() => misspelt.attention(true)).toThrow(/no key "block".*blockSize/);
  });
});
