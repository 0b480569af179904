import * as tf from '@tensorflow/tfjs';
import { describe, expect, it } from 'vitest';
import { DecodingCache } from '../../src/inference/cache';
import { Decoder } from '../../src/inference/decoder';
import { Slots } from '../../src/inference/slots';
import { attend } from '../../src/ops/attention';
import { checkTensors, own } from '../api/support';
import { softmax } from '../models/reference';
import { describeNative } from '../support/backends';
import { expectClose, randomTensor, read } from '../support/reference';
import { createModel, lastLogits, tokens } from './support';

const decoderOf = (model, batch = 1, capacity = 0) =>
  own(new Decoder(model.network, new Array(batch).fill(0), new DecodingCache(capacity)));
const dot = (a, b) => a.reduce((sum, x, i) => sum + x * b[i], 0);

describe.each(['auto', 'wasm'])('on %s', (backend) => {
  checkTensors(backend);

  it.each([
    { positions: 'learned' },
    { positions: 'rotary' },
    { keyHeads: 2, norm: 'rms', activation: 'swiglu' },
    { keyHeads: 1, normPlacement: 'post', attention: ['dense', { type: 'dense', window: 3 }] },
  ])('cached decoding of unequal prompts equals the full pass with %j', async (options) => {
    const model = createModel(options);
    const decoder = decoderOf(model, 3);
    const contexts = [[], [], []];
    for (const [round, lengths] of ['719', '111', '101', '032', '111'].entries()) {
      const added = [...lengths].map((length, i) => tokens(Number(length), round + i));
      const expected = added.flatMap((some, i) => {
        contexts[i].push(...some);
        return some.length ? tf.tidy(() => model.logits(contexts[i]).arraySync().slice(-some.length).flat()) : [];
      });
      expectClose(await (round % 3 === 1 ? decoder.next(added) : decoder.each(added)), expected);
    }
    expect(decoder.lengths).toEqual([10, 6, 14]);
  });

  it('attention over slots gathered by head equals dense attention under a mask', async () => {
    const [k, v, q] = [
      [2, 2, 6, 4],
      [2, 2, 6, 3],
      [2, 2, 1, 4],
    ].map((shape, seed) => own(randomTensor(shape, seed)));
    const slots = own(new Slots(2, 2, [4, 3]));
    tf.tidy(() => slots.append(k, v, Int32Array.of(0, 1, 2, 3, 4, 5, 0, 1, 2, 3, -1, -1)));
    expect(slots.occupied(1, 1)).toEqual([0, 1, 2, 3]);
    slots.scores[slots.index(0, 1, 4)] = 7;
    const kept = [[5, 0, 2], [4], [3, 1], [2, 0, 1, 3]];
    slots.gather((sequence, head) => kept[2 * sequence + head]);
    expect([slots.used, slots.scores[slots.index(0, 1, 0)]]).toEqual([4, 7]);

    const now = [4, 2];
    const out = tf.tidy(() => {
      const { positions: keyPositions, ...keys } = slots.view();
      return attend({ q, ...keys, keyPositions, queryPositions: tf.tensor2d(now, [2, 1], 'int32') }, { causal: true })
        .out;
    });
    const [keys, values, queries] = [k, v, q].map((tensor) => tensor.arraySync().flat());
    const expected = kept.flatMap((some, row) => {
      const visible = (j) => some.includes(j) && j <= now[row >> 1];
      const weights = softmax(keys[row].map((key, j) => (visible(j) ? dot(key, queries[row][0]) / 2 : -Infinity)));
      return [0, 1, 2].map((d) => weights.reduce((sum, weight, j) => sum + weight * values[row][j][d], 0));
    });
    expectClose(await read(out), expected);
    expect(() => slots.gather(() => [4])).toThrow(/each from 0 to 3/);
  });

  it('truncating forgets tokens', async () => {
    const model = createModel();
    const decoder = decoderOf(model, 2);
    decoder.feed([tokens(9), tokens(5, 1)]);
    decoder.truncate([3, 20]);
    expect([decoder.lengths, decoder.cache.slots.get(0).used]).toEqual([[3, 5], 5]);
    const expected = [tokens(3), tokens(5, 1)].flatMap((ids) => lastLogits(model, [...ids, 2]));
    expectClose(await decoder.next([[2], [2]]), expected);
    expect(() => decoder.truncate([1])).toThrow(/got lengths for 1/);
  });

  it('a fork and its origin go their own ways', async () => {
    const model = createModel();
    const [decoder, prompts] = [decoderOf(model, 2, 64), [tokens(6), tokens(3, 1)]];
    const fullPass = (...pairs) => pairs.flatMap(([i, ...more]) => lastLogits(model, [...prompts[i], ...more]));
    decoder.feed(prompts);
    const fork = own(decoder.fork([1, 1, 0]));
    fork.feed([[1], [2], [3]]);
    expectClose(await decoder.next([[4], [5]]), fullPass([0, 4], [1, 5]));
    expect(() => decoder.fork([2])).toThrow(/cannot fork 2/);
    decoder.dispose();
    expectClose(await fork.next([[6], [6], [6]]), fullPass([1, 1, 6], [1, 2, 6], [0, 3, 6]));
  });

  it('shifting equals having been fed at the new positions', async () => {
    // Only the first layer's keys are independent of the distances between tokens, which an uneven shift changes.
    for (const [layers, moved] of [
      [2, (position, sequence) => position + 3 + sequence],
      [1, (position) => (position < 2 ? position : 2 * position)],
    ]) {
      const [model, prompts] = [createModel({ layers, keyHeads: 2 }), [tokens(5), tokens(3, 1)]];
      const [shifted, direct] = [decoderOf(model, 2), decoderOf(model, 2)];
      shifted.feed(prompts);
      for (const slots of shifted.cache.slots.values()) slots.shift(moved, model.network.body.frequencies);
      tf.tidy(() => {
        model.network.body.forward(prompts, { cache: direct.cache, positionOf: (sequence, i) => moved(i, sequence) });
      });
      for (const decoder of [shifted, direct]) decoder.lengths = [12, 12];
      expectClose(await shifted.next([[1], [2]]), await direct.next([[1], [2]]));
    }
  });

  it('grows in blocks, keeps what it held and counts its bytes', async () => {
    const model = createModel({ keyHeads: 2 });
    const [decoder, ids] = [decoderOf(model, 1, 10), tokens(70)];
    const bytesPerSlot = 2 * 2 * (4 + 4 + 2) * 4; // layers · key heads · (key, value, position and score) · 4
    expect(decoder.cache.bytes).toBe(0);
    for (const [end, capacity] of [
      [10, 10],
      [11, 64],
      [69, 128],
    ]) {
      decoder.feed([ids.slice(decoder.lengths[0], end)]);
      expect(decoder.cache.bytes).toBe(capacity * bytesPerSlot);
    }
    expectClose(await decoder.next([ids.slice(69)]), lastLogits(model, ids));
  });
});

describeNative('a decoding step', () => {
  checkTensors('native');

  it('never copies the cache, after a gather, shift or fork either', async () => {
    const model = createModel();
    async function expectInPlace(decoder) {
      const storage = () =>
        [...decoder.cache.slots.values()].flatMap((slots) => {
          const { k, v, positions } = slots.view();
          positions.dispose();
          expect(k.size).toBeGreaterThan(1024);
          return [k.dataId, v.dataId];
        });
      const before = storage();
      for (let step = 0; step < 3; step++) await decoder.next([[1], [2]]);
      for (const [i, dataId] of storage().entries()) expect(dataId).toBe(before[i]);
    }
    const decoder = decoderOf(model, 2, 64);
    decoder.feed([tokens(5), tokens(2)]);
    await expectInPlace(decoder);
    decoder.cache.slots.get(0).gather(() => [0, 1]);
    decoder.cache.slots.get(1).shift((position) => position, model.network.body.frequencies);
    await expectInPlace(decoder);
    await expectInPlace(own(decoder.fork()));
  });
});

describe('a pass', () => {
  checkTensors();
  const ids = tokens(6);

  it('can stop at a layer, with what the tap saw there', () => {
    const model = createModel();
    const seen = {};
    const tap = (point, layer, x) => Object.assign(seen, { [`${point} ${layer}`]: x.arraySync() });
    decoderOf(model).feed([ids], { hooks: { tap } });
    const points = (layer) => ['attention-input', 'attention-output', 'block-output'].map((at) => `${at} ${layer}`);
    expect(Object.keys(seen)).toEqual(['embeddings 0', ...points(0), ...points(1)]);
    const fullPass = (layers) => tf.tidy(() => model.network.body.forward([ids], { layers }).hidden.arraySync());
    for (const [layers, point] of ['embeddings 0', 'block-output 0', 'block-output 1'].entries())
      expectClose(fullPass(layers).flat(), seen[point].flat(), 1e-6);
    const shallow = decoderOf(model);
    shallow.feed([ids], { layers: 1 });
    expect([...shallow.cache.slots.keys()]).toEqual([0]);
  });

  it('lets hooks replace a linear layer or the attention', async () => {
    const [model, silenced] = [createModel(), createModel()];
    tf.tidy(() => silenced.weights.get('blocks.1.attention.output.weight').assign(tf.zeros([16, 16])));
    const run = (hooks) => decoderOf(model).next([ids], { hooks });
    const linear = (name, _, output) => (name === 'blocks.1.attention.output.' ? tf.zerosLike(output) : output);
    expectClose(await run({ linear }), lastLogits(silenced, ids));
    const attendHook = (layer, { q }, usual) => (layer === 1 ? tf.zerosLike(q) : usual());
    expectClose(await run({ attend: attendHook }), lastLogits(silenced, ids));
    expectClose(await run({ attend: (_layer, _heads, usual) => usual() }), lastLogits(model, ids));
  });

  it('takes a window for one call', async () => {
    const logits = await decoderOf(createModel()).next([ids], { window: 2 });
    expectClose(logits, lastLogits(createModel({ attention: { type: 'dense', window: 2 } }), ids));
  });

  it('reports the attention that each slot got', () => {
    const model = createModel({ layers: 1, keyHeads: 2, positions: 'learned' });
    const seen = {};
    const hooks = {
      attend(_, { q, k }, usual) {
        Object.assign(seen, { q: q.arraySync()[0], k: k.arraySync()[0] });
        return usual();
      },
      columns(_, compute) {
        for (const [name, tensor] of Object.entries(compute())) seen[name] = tensor.dataSync();
      },
    };
    decoderOf(model, 1, 8).feed([ids], { hooks });
    const columns = seen.k.flatMap((keys, head) => {
      const rows = seen.q
        .slice(2 * head, 2 * head + 2)
        .flatMap((queries) => queries.map((q, i) => softmax(keys.slice(0, i + 1).map((key) => dot(q, key) / 2))));
      return Array.from({ length: 8 }, (_, slot) => rows.map((row) => row[slot] ?? 0));
    });
    expectClose(
      seen.sums,
      columns.map((column) => column.reduce((a, b) => a + b)),
    );
    expectClose(
      seen.peaks,
      columns.map((column) => Math.max(...column)),
    );
  });

  it("carries a layer's own state through forks, and refuses to roll it back", () => {
    const state = (sequences) => ({ sequences, bytes: 8, fork: state, dispose() {} });
    const cache = new DecodingCache();
    expect(cache.state(0, () => state([0]))).toBe(cache.state(0, () => state([9])));
    expect([cache.bytes, cache.fork([0, 0]).state(0).sequences]).toEqual([8, [0, 0]]);
    expect(() => cache.truncate([0])).toThrow(/cannot be rolled back/);
  });
});
