/** What all the contexts of `generate` have in common. */
import * as tf from '@tensorflow/tfjs';
import { describe, expect, it, vi } from 'vitest';
import { retrievePassages, Tokenizer } from '../../src';
import { Random } from '../../src/data/random';
import { contextPolicy } from '../../src/inference/contexts';
import { copyingHeads } from '../../src/inference/copying';
import { Pace } from '../../src/inference/pace';
import { easyLength } from '../../src/inference/requirements';
import { checkTensors, own } from '../api/support';
import { idsOf } from '../methods/support/bounded-cache';
import { expectClose } from '../support/reference';
import { createModel, lastLogits, tokens } from './support';

checkTensors();

const bytes = Tokenizer.bytes();
const textModel = (options) => createModel({ tokenizer: bytes, vocabularySize: 256, maxLength: 64, ...options });
const text = Array.from({ length: 12 }, (_, i) => `Cat ${i} ate ${i * i}.`).join(' ');
const tokenIndex = { type: 'ltri', index: 'tokens', queryLength: 4, retrievalHeads: [{ layer: 1, head: 0, score: 1 }] };

describe('a long read', () => {
  const contexts = [
    'star',
    { type: 'star', hosts: 2 },
    'batch-max',
    { type: 'batch-max', budget: 16 },
    'ilre',
    'youra',
    'ltri',
    tokenIndex,
  ];

  it.each(contexts.map((one) => [one]))('with %j reports its progress, and stops at any rest', async (context) => {
    const [model, prompts] = [textModel(), [text, `${text.slice(0, 100)} Who?`]];
    const reports = [];
    await model.generateBatch(prompts, { context, maxTokens: 3, onProgress: (report) => reports.push(report) });
    const [read, total] = [reports.map((report) => report.read), text.length + 105];
    expect(read).toEqual(read.toSorted((a, b) => a - b));
    expect(new Set(read).size).toBeGreaterThan(8);
    expect(reports.filter((report) => report.total !== total)).toEqual([]);
    expect(read.at(-1)).toBe(total);

    for (const at of [1, reports.length >> 1, reports.length - 1]) {
      const controller = new AbortController();
      let rests = 0;
      const onProgress = () => ++rests === at && controller.abort();
      const results = await model.generateBatch(prompts, {
        context,
        maxTokens: 3,
        onProgress,
        signal: controller.signal,
      });
      expect(results).toMatchObject([0, 1].map(() => ({ ids: [], stopped: 'aborted' })));
      expect(rests).toBe(at);
    }
  });

  it.each(['ilre', 'youra'])('by retrievePassages with %s does too', async (method) => {
    const model = textModel();
    const reports = [];
    await retrievePassages(model, text, 'Who?', method, { onProgress: (report) => reports.push(report) });
    expect(reports.at(-1)).toEqual({ read: text.length, total: text.length });
    const controller = new AbortController();
    const onProgress = ({ read }) => read > 50 && controller.abort(new Error('enough'));
    const reading = { onProgress, signal: controller.signal };
    await expect(retrievePassages(model, text, 'Who?', method, reading)).rejects.toThrow('enough');
  });

  it('lets a timer fire, however short its parts are', async () => {
    const [pace, started] = [new Pace(), performance.now()];
    let fired = false;
    setTimeout(() => {
      fired = true;
    });
    while (!fired && performance.now() - started < 1000) await pace.part(0, 1, 1).silent().rest(1, 1);
    expect(fired).toBe(true);
  });
});

describe('questions about one text', () => {
  it.each([
    [{ type: 'ilre', layer: 1, queryLength: 4 }],
    [{ type: 'youra', layer: 1, queryLength: 4, chunkSize: 40 }],
    [{ type: 'ltri', queryLength: 4, spans: 2 }],
    [tokenIndex],
  ])('share its reading with %j, and get what they would alone', async (context) => {
    const model = textModel();
    const prompts = [`${text} Who?`, `${text} And who ate?`, `${text} What?`];
    const forward = vi.spyOn(model.network.body, 'forward');
    const tokensRead = () => forward.mock.calls.splice(0).flatMap(([some]) => some.flat()).length;
    const together = await model.generateBatch(prompts, { context, maxTokens: 3 });
    const shared = tokensRead();
    for (const [i, prompt] of prompts.entries())
      expect(await model.generate(prompt, { context, maxTokens: 3 })).toEqual(together[i]);
    expect(tokensRead() - shared).toBeGreaterThan(1.4 * text.length);
  });
});

describe.each(['ilre', 'youra'])('what %s kept', (type) => {
  const context = { type, budget: 24, queryLength: 5 };

  it('is reported, and is what the model read', async () => {
    const [model, prompt] = [textModel(), `${text} Who?`];
    const { ids, kept } = await model.generate(prompt, { context, maxTokens: 4 });
    const read = kept.passages.map((passage) => passage.text).join('');
    expect(kept).toMatchObject({ promptTokens: prompt.length, tokens: read.length });
    expect(read.length).toBeLessThanOrEqual(4 + 24 + 5);
    for (const passage of kept.passages) expect(passage.text).toBe(prompt.slice(passage.from, passage.to));
    expect(kept.passages.at(-1).to).toBe(prompt.length);
    expect((await model.generate(read, { maxTokens: 4 })).ids).toEqual(ids);
  });

  it('is all of a prompt that fits', async () => {
    const { kept } = await textModel().generate('Cat ate. Who?', { context, maxTokens: 1 });
    expect(kept).toEqual({ promptTokens: 13, tokens: 13, passages: [{ from: 0, to: 13, text: 'Cat ate. Who?' }] });
  });
});

describe('past maxLength', () => {
  // Two blocks behind a whole anchor are exact, as is a cache that evicts nothing.
  const exact = [
    { type: 'star', blocks: 2, queryLength: 2 },
    { type: 'star', blocks: 2, queryLength: 2, hosts: 2 },
    'batch-max',
  ];

  it.each(exact.flatMap((context) => ['rotary', 'learned'].map((positions) => [context, positions])))(
    '%j slides as plain decoding does, with %s positions',
    async (context, positions) => {
      const [model, prompts] = [createModel({ positions }), [tokens(29), tokens(22, 1)]];
      const plain = idsOf(await model.generateBatch(prompts, { maxTokens: 16 }));
      expect(idsOf(await model.generateBatch(prompts, { maxTokens: 16, context }))).toEqual(plain);
      if (positions === 'rotary')
        expect(idsOf(await model.generateBatch(prompts, { maxTokens: 16, overflow: 'extend' }))).not.toEqual(plain);
    },
  );

  it('keeps the peak of memory from before a slide', async () => {
    const { memory } = await createModel().generate(tokens(30), { maxTokens: 5, context: 'batch-max' });
    expect(memory.peakCacheTokens).toBe(32);
  });
});

describe('newer architectures', () => {
  const rotaryScaling = { type: 'yarn', factor: 4, originalLength: 16 };
  const qwen = { layers: 3, queryKeyNorm: true, branchOutputNorm: true, attentionScale: 0.9, rotaryScaling };
  const gemma = { ...qwen, slidingWindow: { size: 5, layers: [0, 2], rotaryBase: 7 } };
  const firstLogits = async ({ network }, context, prompt) =>
    own(contextPolicy(context).open(network, [prompt], 1)).read([prompt]);

  it.each([
    [gemma, { type: 'star', blocks: 2, queryLength: 3 }],
    [gemma, { type: 'star', blocks: 2, queryLength: 3, hosts: 2 }],
    [gemma, { type: 'batch-max', chunkSize: 4 }],
    [
      qwen,
      { type: 'ltri', window: 4, blockSize: 4, topBlocks: 9, chunkSize: 5, queryLength: 2, farPositions: 'original' },
    ],
  ])('%j is exact where %j leaves nothing out', async (options, context) => {
    const model = createModel(options);
    expectClose(await firstLogits(model, context, tokens(30)), lastLogits(model, tokens(30)), 2e-4);
  });

  it.each(['ilre', 'youra'])('%s reads a layer without a window', async (type) => {
    const model = textModel(gemma);
    const at = (layer) => retrievePassages(model, text, 'Who?', { type, layer });
    expect(await at(undefined)).toEqual(await at(1));
    expect(await at(undefined)).not.toEqual(await at(2));
  });

  it('ltri refuses windows', async () => {
    await expect(createModel(gemma).generate([1], { context: 'ltri' })).rejects.toThrow(/sliding-window layers/);
  });
});

/**
 * Ids below 32 are one-hot in the first channels. The layer before `layer` writes the previous token into the next 32,
 * and head 1 of `layer` looks there for its own token and copies what it finds.
 */
function copier(layer) {
  const [size, dim, headDim] = [32, 72, 256];
  const shape = { vocabularySize: size, dim, layers: 5, heads: 2, headDim, ffnDim: 4, maxLength: 128 };
  const model = createModel({ ...shape, norm: 'rms', rotaryBase: 1e30 });
  const { body } = model.network;
  const fill = (variable, entries) => {
    const buffer = tf.buffer(variable.shape);
    for (const [row, column, value] of entries) buffer.set(value, row, column);
    tf.tidy(() => variable.assign(buffer.toTensor()));
  };
  const each = (count, entry) => Array.from({ length: count }, (_, i) => entry(i));
  const constant = 2 * size;
  for (const variable of model.weights.values()) if (variable.rank === 2) fill(variable, []);
  fill(body.tokens, [...each(size, (i) => [i, i, 1]), ...each(size, (i) => [i, constant, 1])]);
  const [previous, copying] = [layer - 1, layer].map((at) => body.blocks[at].attention);
  // The fastest pairs of channels, with each key turned one step on.
  const turns = [...body.frequencies.subarray(0, 8)];
  fill(
    previous.query.weight,
    turns.map((_, i) => [i, constant, 20]),
  );
  fill(
    previous.key.weight,
    turns.flatMap((turn, i) => [
      [i, constant, Math.cos(turn)],
      [i + headDim / 2, constant, Math.sin(turn)],
    ]),
  );
  fill(
    previous.value.weight,
    each(size, (i) => [i, i, 1]),
  );
  fill(
    previous.output.weight,
    each(size, (i) => [size + i, i, 1 / 6]),
  );
  const slow = 2 * headDim - size;
  fill(
    copying.query.weight,
    each(size, (i) => [slow + i, i, 10]),
  );
  fill(
    copying.key.weight,
    each(size, (i) => [slow + i, size + i, 1]),
  );
  fill(
    copying.value.weight,
    each(size, (i) => [slow + i, i, 1]),
  );
  fill(
    copying.output.weight,
    each(size, (i) => [i, slow + i, 1]),
  );
  fill(
    [...model.weights.values()].findLast(({ shape }) => shape.join() === `${size},${dim}`),
    each(size, (i) => [i, i, 1]),
  );
  return model;
}

describe('by name alone', () => {
  it('finds the head that copies, and none in an untrained model', async () => {
    const found = await copyingHeads(copier(3).network, new Pace());
    expect(found).toMatchObject([{ layer: 3, head: 1 }]);
    expect(found[0].score).toBeGreaterThan(0.9);
    expect(await copyingHeads(textModel().network, new Pace())).toEqual([]);
  });

  it.each(['ilre', 'ltri'])('%s retrieves with that head, far past the trained length', async (type) => {
    const random = new Random(1);
    const filler = (length) => Array.from({ length }, () => random.below(20));
    const prompt = [...filler(150), 31, 27, 25, ...filler(250), 31];
    const { ids } = await copier(3).generate(prompt, { maxTokens: 2, context: { type, queryLength: 1 } });
    expect(ids).toEqual([27, 25]);
  });

  it('has sizes that follow the trained length', () => {
    expect([64, 2048, 8192, 131072].map((maxLength) => easyLength({ maxLength }))).toEqual([32, 512, 1024, 4096]);
  });
});
