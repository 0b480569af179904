import * as tf from '@tensorflow/tfjs';
import { describe, expect, it, vi } from 'vitest';
import { calibrateILRe, retrievePassages, Tokenizer } from '../../../src';
import { ilre } from '../../../src/inference/ilre';
import { allocate, poolings, poolsFor } from '../../../src/inference/ilre/allocation';
import { Scan } from '../../../src/inference/ilre/scan';
import { shortened } from '../../../src/inference/retrieval';
import { chunksOf } from '../../../src/inference/sharing';
import { attend } from '../../../src/ops/attention';
import { anglesOf, rotate } from '../../../src/ops/rotary';
import { checkTensors, own } from '../../api/support';
import { createModel, tokens } from '../../inference/support';
import { describeBackends } from '../../support/backends';
import { expectClose, randomTensor } from '../../support/reference';
import { attentionRows, fillQueries, headsOf, runCommand } from '../support/retrieval';

const exact = { layer: 1, sinks: 2, window: Infinity, chunkSize: 5, dualChunk: false };
const textModel = () => createModel({ tokenizer: Tokenizer.bytes(), vocabularySize: 256, maxLength: 64 });

async function scanned(model, context, settings) {
  const all = { ...exact, ...settings };
  const scan = own(new Scan(model.network, context.length, all));
  for (const chunk of chunksOf(context, all.chunkSize, all.sinks)) await scan.read(chunk);
  return scan;
}
const keysOf = (scan) => tf.tidy(() => tf.concat(scan.keys, 2).dataSync().slice());

/** Layer 0 attends evenly. Later ones match a token with itself, in channels that barely turn. */
function matchingModel(options) {
  const model = createModel({ layers: 3, heads: 1, rotaryBase: 1e30, ...options });
  const { body } = model.network;
  tf.tidy(() => {
    body.tokens.assign(tf.eye(13, 16));
    for (const [layer, { attention, ffn }] of body.blocks.entries()) {
      for (const { weight } of [attention.output, ffn.down]) weight.assign(tf.zerosLike(weight));
      attention.key.weight.assign(tf.eye(16));
      attention.query.weight.assign(tf.mul(tf.eye(16), Math.min(1, layer)));
    }
  });
  return model;
}

describeBackends('ILRe', () => {
  it('finds the token that the query matches', async () => {
    const model = matchingModel({ layers: 2 });
    const options = { sinks: 1, window: 2, chunkSize: 4, dualChunk: true, budget: 1, maxPools: [1] };
    const prompt = [3, 4, 5, 3, 4, 12, 5, 3, 4, 5, 3, 4, 12];
    const short = await shortened(ilre.open(model.network, options), [prompt], 1);
    expect(short[0].ids).toEqual([3, 12, 12]);
    model.dispose();
  });
});

describe("ILRe's allocation", () => {
  const scores = Float32Array.of(0, 1, 2, 0, 9, 1, 3, 0, 0, 0, 0, 5);

  it.each([
    [[2], [1], [4, 5, 10, 11]],
    [[2], [1, 3], [2, 3, 4, 5]],
    [[1], [1], [2, 4, 6, 11]],
  ])('pools by %j and %j', (maxPools, averagePools, kept) => {
    expect(allocate(scores, 4, 0, { maxPools, averagePools })).toEqual(kept);
  });

  it('keeps the sinks and exactly the budget, in order', () => {
    for (const all of [Float32Array.from({ length: 203 }, (_, i) => (i * i) % 31), new Float32Array(203)]) {
      for (const budget of [1, 7, 47, 49, 198, 199, Infinity]) {
        for (const pools of [poolings.all, poolings['one-pair'], poolsFor(budget)]) {
          const kept = allocate(all, budget, 4, pools);
          expect(kept).toHaveLength(Math.min(203, 4 + budget));
          expect(kept.slice(0, 4)).toEqual([0, 1, 2, 3]);
          expect(kept.every((index, i) => i === 0 || index > kept[i - 1])).toBe(true);
        }
      }
    }
  });

  it('uses fewer pairs when a share would split a cell', () => {
    expect([8, 96, 384].map((budget) => poolsFor(budget).averagePools.length)).toEqual([1, 4, 16]);
  });
});

describe("ILRe's scan", () => {
  checkTensors();

  it.each([{}, { keyHeads: 2 }, { positions: 'learned' }, { normPlacement: 'post' }, { reversible: true }])(
    'without a window gives the keys of a full pass, and the scores of Eq. 5, for %j',
    async (options) => {
      const model = createModel({ layers: 3, ...options });
      const [context, query] = [tokens(20), [3, 1, 4]];
      for (const [layer, chunkSize] of [
        [0, 7],
        [1, 1],
        [2, 5],
        [2, 64],
      ]) {
        const scan = await scanned(model, context, { layer, chunkSize });
        const heads = headsOf(model, [...context, ...query], layer);
        expectClose(keysOf(scan), heads.k.flatMap((rows) => rows.slice(0, 20)).flat(), 2e-4);
        const rows = attentionRows(heads, 20, () => 20);
        await scan.scores([7, 7]);
        const peaks = context.map((_, key) => Math.max(...rows.map((row) => row[key])));
        expectClose(await scan.scores(query), peaks, 2e-4);
      }
    },
  );

  it.each([false, true])('shows a chunk the sinks, the window and itself, with dualChunk %s', async (dualChunk) => {
    const model = createModel();
    const { body } = model.network;
    const [context, sinks, window, chunkSize] = [tokens(24), 2, 3, 5];
    const turn = (x, positions) => rotate(x, anglesOf(tf.tensor2d([positions]), body.frequencies));
    const all = [...context.keys()];
    const chunkOf = (i) => Math.max(1, Math.floor((i - sinks) / chunkSize) + 1);
    let expected = [];
    const byRow = (layer, { q, k, v }, usual) => {
      if (layer === 1) {
        const moved = all.map((i) => i + (dualChunk ? Math.max(0, 4 - chunkOf(i)) * chunkSize : 0));
        expected = turn(k, moved).dataSync().slice();
        return usual();
      }
      const rows = all.map((row) => {
        const chunk = chunkOf(row);
        const seen = all.filter((i) => i <= row && (i < sinks || i >= sinks + (chunk - 1) * chunkSize - window));
        const at = seen.map((i) => i + (dualChunk && i < sinks ? Math.max(0, chunk - 2) * chunkSize : 0));
        const inputs = { q: turn(tf.gather(q, [row], 2), [row]), k: turn(tf.gather(k, seen, 2), at) };
        return attend({ ...inputs, v: tf.gather(v, seen, 2) }, {}).out;
      });
      return tf.concat(rows, 2);
    };
    tf.tidy(() => void body.forward([context], { hooks: { attend: byRow } }));
    expectClose(keysOf(await scanned(model, context, { sinks, window, chunkSize, dualChunk })), expected, 2e-4);
  });

  it('moves nothing in two chunks', async () => {
    const model = createModel();
    const scoresWith = async (dualChunk) => (await scanned(model, tokens(12), { window: 2, dualChunk })).scores([1]);
    expect(await scoresWith(true)).toEqual(await scoresWith(false));
  });

  it('can rely on two turns of a key adding up', () => {
    const { frequencies } = createModel().network.body;
    const turn = (x, by) => rotate(x, anglesOf(tf.fill([1, 3], by), frequencies));
    tf.tidy(() => {
      const key = randomTensor([1, 2, 3, 4], 1);
      expectClose(turn(turn(key, 5), 11).dataSync(), turn(key, 16).dataSync(), 1e-5);
    });
  });

  it('runs no block from the retrieval layer on, and grows only by that layer’s keys', async () => {
    const model = createModel({ layers: 3 });
    const spies = model.network.body.blocks.map((block) => vi.spyOn(block, 'firstHalf'));
    const [short, long] = [
      await scanned(model, tokens(22), { window: 3 }),
      await scanned(model, tokens(42), { window: 3 }),
    ];
    await long.scores([1]);
    expect(spies.map(({ mock }) => mock.calls.length > 0)).toEqual([true, false, false]);
    expect(long.bytes - short.bytes).toBe(4 * 20 * 16);
  });
});

describe('the ilre context', () => {
  checkTensors();

  it('with an unlimited budget is plain decoding', async () => {
    const model = createModel();
    const prompts = [tokens(50), tokens(30, 1), [2]];
    const plain = await model.generateBatch(prompts, { maxTokens: 6 });
    expect(
      await model.generateBatch(prompts, { maxTokens: 6, context: { type: 'ilre', budget: Infinity } }),
    ).toMatchObject(plain);
  });

  it('continues the kept tokens and the query, alone or in a batch', async () => {
    const model = createModel();
    const options = { sinks: 4, budget: 6 };
    const prompts = [[...tokens(60), 1, 2], [...tokens(45, 1), 5, 5], [...tokens(60), 9, 8], [3]];
    const expected = [];
    for (const prompt of prompts.slice(0, 3)) {
      const [spans] = await ilre
        .open(model.network, options)
        .select([{ context: prompt.slice(0, -2), query: prompt.slice(-2) }]);
      const kept = spans.flatMap(({ from, to }) => prompt.slice(from, to));
      expect(kept).toHaveLength(10);
      expected.push([...kept, ...prompt.slice(-2)]);
    }
    const context = { type: 'ilre', ...options, queryLength: 2 };
    expect(await model.generateBatch(prompts, { maxTokens: 5, context })).toMatchObject(
      await model.generateBatch([...expected, [3]], { maxTokens: 5 }),
    );
  });

  it('works by its name, and frees everything when left early', async () => {
    for await (const piece of createModel().stream(tokens(100), { context: 'ilre' })) {
      expect(piece.id).toBeTypeOf('number');
      break;
    }
  });

  it('is reached from the command line', async () => {
    const model = textModel();
    const prompt = 'The quick brown fox jumps over the lazy dog. '.repeat(3);
    const set = { budget: 8, maxPools: [2] };
    const { ids } = await runCommand(model, { prompt, maxTokens: 6, context: 'ilre', set });
    expect(ids).toEqual((await model.generate(prompt, { maxTokens: 6, context: { type: 'ilre', ...set } })).ids);
    expect(ids).not.toEqual((await model.generate(prompt, { maxTokens: 6 })).ids);
  });

  it.each([
    [{}, { layer: 2 }, /"layer" must be from 0 to 1, but got 2/],
    [{}, { budget: 0 }, /"budget" must be a whole number of at least 1, but got 0/],
    [{}, { maxPools: [] }, /"maxPools" must be one or more sizes/],
    [{ attention: 'zeta' }, {}, /has zeta attention, and needs dense/],
    [{ positions: 'learned' }, { dualChunk: true }, /"dualChunk" moves keys by rotation/],
    [{ positions: 'learned' }, {}, /learned 32 positions, too few to read 50 tokens/],
    [{ positions: 'learned' }, { budget: 99 }, /has 50 tokens. Lower "budget"/],
  ])('refuses %j with %j', async (modelOptions, options, message) => {
    const context = { type: 'ilre', ...options };
    await expect(createModel(modelOptions).generate(tokens(50), { context })).rejects.toThrow(message);
  });

  it('refuses attention that is NaN', async () => {
    const model = createModel();
    fillQueries(model, 1, 0, NaN);
    await expect(model.generate(tokens(50), { context: 'ilre' })).rejects.toThrow(/layer 1 is NaN/);
  });

  it('gives passages that never cut or repeat a character', async () => {
    const model = textModel();
    const text = '鯨は海に住む😀。 Whales live in the sea. '.repeat(3);
    const passages = await retrievePassages(model, text, 'Where?', { type: 'ilre', budget: 40, maxPools: [1] });
    expect(passages.length).toBeGreaterThan(2);
    for (const [i, passage] of passages.entries()) {
      expect(passage.text).toBe(text.slice(passage.start, passage.end));
      expect(passage.text.isWellFormed()).toBe(true);
      expect(passage.start).toBeGreaterThanOrEqual(passages[i - 1]?.end ?? 0);
    }
    const [whole, ...others] = await retrievePassages(model, text, 'Where?', { type: 'ilre', budget: Infinity });
    expect([whole.text, others]).toEqual([text.trim(), []]);
  });
});

describe('calibrateILRe', () => {
  checkTensors();

  const filler = Array.from({ length: 80 }, (_, i) => 3 + (i % 3));
  const needles = [{ fact: [12, 12, 12], question: [12] }];

  it('picks the earliest of the layers that keep the most whole facts', async () => {
    const { layer, trials } = await calibrateILRe(matchingModel(), filler, {
      needles,
      depths: 4,
      budget: 8,
      maxPools: [1],
    });
    expect(layer).toBe(1);
    expect(trials.map(({ recall }) => recall)).toEqual([0.25, 1, 1]);
  });

  it("hides the paper's passkeys by default", async () => {
    const model = textModel();
    const options = { depths: 2, keyLengths: [3], layers: [1], budget: 400, chunkSize: 128, pooling: 'one-pair' };
    const encode = vi.spyOn(model, 'encode');
    const { trials } = await calibrateILRe(model, ' '.repeat(405), options);
    expect(trials).toHaveLength(1);
    const [, fact, question] = encode.mock.calls.map(([text]) => text);
    const [, name] = /^\nThe (\w+-\w+-\w+-\d\d) magic passkey is \d{3}\.\n$/.exec(fact);
    expect(question).toBe(`\n\n# What's the ${name} magic passkey?\nThe ${name} magic passkey is `);
  });

  it.each([
    [{ needles, budget: 76 }, /keeps all 80 tokens/],
    [{ needles, budget: 2, depths: 1 }, /no layer kept any of 1 facts whole/],
    [{ needles, layers: [3] }, /must be from 0 to 2/],
    [{ needles: [{ fact: [], question: [1] }] }, /"needles.0.fact" must be text or token ids/],
    [{}, /no tokenizer to write passkeys with/],
  ])('refuses %j', async (options, message) => {
    await expect(calibrateILRe(matchingModel(), filler, options)).rejects.toThrow(message);
  });
});
