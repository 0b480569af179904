import { describe, expect, it, vi } from 'vitest';
import { calibrateLtri, loadModel } from '../../../src';
import { parseOptions } from '../../../src/data/options';
import { Random } from '../../../src/data/random';
import { topIndices } from '../../../src/data/top';
import { LtriSequence } from '../../../src/inference/ltri';
import { HotCache } from '../../../src/inference/ltri/archive';
import { ltriEntries, ltriSettings } from '../../../src/inference/ltri/options';
import { Triangles } from '../../../src/inference/ltri/spans';
import { chunksOf } from '../../../src/inference/sharing';
import { checkTensors, own } from '../../api/support';
import { createModel, tokens, vocabularySize } from '../../inference/support';
import { describeBackends } from '../../support/backends';
import { describeWithData } from '../../support/data';
import { expectClose } from '../../support/reference';
import { idsOf, plainPass, sum, withReadable } from '../support/bounded-cache';
import { runCommand } from '../support/retrieval';

const small = { sinks: 2, window: 6, blockSize: 4, topBlocks: 2, chunkSize: 5, queryLength: 1 };
const context = { type: 'ltri', ...small };
const range = (length, start = 0) => Array.from({ length }, (_, i) => start + i);
const settingsOf = (config, options) => ltriSettings(parseOptions('test', ltriEntries, options), config);

function text(length, seed = 1) {
  const random = new Random(seed);
  return range(length).map(() => random.below(vocabularySize));
}

/** Reads all but the last `decoded` tokens as a prompt, and those one by one. */
async function readAll(model, options, ids, decoded = 0) {
  const sequence = own(new LtriSequence(model.network, settingsOf(model.config, { ...small, ...options }), ids.length));
  const [logits, retrieved] = [[], []];
  const cut = ids.length - decoded;
  const { chunkSize, queryLength } = { ...small, ...options };
  for (const chunk of chunksOf(ids.slice(0, cut - queryLength), chunkSize)) await sequence.read(chunk);
  for (const some of [ids.slice(cut - queryLength, cut), ...ids.slice(cut).map((id) => [id])]) {
    logits.push(...(await sequence.next(some)));
    retrieved.push(sequence.layers.map((layer) => layer.retrieved));
  }
  return { sequence, logits, retrieved };
}

const clamped = ({ query, key }) => Math.min(query - key, small.window);

async function expectPlain(modelOptions, options, distanceOf, length = 30, decoded = 6) {
  const [model, ids] = [createModel(modelOptions), text(length)];
  const { logits, sequence } = await readAll(model, { topBlocks: 99, persistent: false, ...options }, ids, decoded);
  const expected = await withReadable(model, (copy) => plainPass(copy, ids, distanceOf).logits.slice(-decoded - 1));
  expectClose(logits, expected.flat(), 2e-4);
  return sequence;
}

describeBackends('the ltri context', (backend) => {
  checkTensors(backend);
  it('sees everything once, at no more than the window, when it retrieves every block', async () => {
    const options = { chunkSize: 16, topBlocks: 2 };
    const { layers } = await expectPlain({ dim: 8, heads: 2, keyHeads: 1, layers: 1 }, options, clamped, 17, 0);
    expect(layers[0].retrieved).toHaveLength(2);
  });
});

describe('Ltri-LLM', () => {
  checkTensors();

  it.each([
    [{ keyHeads: 2 }, { window: 30 }],
    [{ normPlacement: 'post' }, { window: 1e9, sinks: 0 }],
    [{ keyHeads: 2 }, { farPositions: 'original' }],
    [{}, { farPositions: 'original', sinks: 7, chunkSize: 13, queryLength: 3, index: 'infllm' }],
  ])('equals full attention for %j with %j', (model, options) => expectPlain(model, options));

  it.each([{}, { sinks: 0, blockSize: 6, chunkSize: 1 }])('holds far tokens at the window with %j', (options) =>
    expectPlain({ keyHeads: 2 }, options, clamped),
  );

  it.each([2, 0])('sees only sinks, %i blocks and what is not yet archived', async (topBlocks) => {
    const [model, ids] = [createModel({ layers: 1 }), text(41)];
    const { logits, retrieved } = await readAll(model, { topBlocks }, ids);
    const [[blocks]] = retrieved;
    expect(blocks).toHaveLength(topBlocks);
    // The last token's window starts at 35, and the block from 34 on waits for the rest of it.
    const visible = (key) => key < 2 || key >= 34 || blocks.includes((key - 2) >> 2);
    const expected = plainPass(model, ids, (pair) => (visible(pair.key) ? clamped(pair) : undefined));
    expectClose(logits, expected.logits[40], 2e-4);
  });

  it.each([[[0, 1, 2, 3]], [[2]]])('ranks blocks by the products of heads %j with their index keys', async (heads) => {
    const [model, ids] = [createModel({ layers: 1, keyHeads: 2 }), text(41)];
    const retrievalHeads = heads.length === 1 ? [{ layer: 0, head: heads[0], score: 1 }] : [];
    const { retrieved } = await readAll(model, { index: 'infllm', topBlocks: 4, voting: false, retrievalHeads }, ids);
    const [scores] = plainPass(model, ids, clamped).scores;
    const totals = range(8).map((block) =>
      sum(heads.flatMap((h) => scores[h][40].slice(4 * block + 2, 4 * block + 6))),
    );
    expect(retrieved[0][0]).toEqual(topIndices(Float32Array.from(totals), 4));
  });

  const byToken = { index: 'tokens', retrievalHeads: [{ layer: 0, head: 2, score: 1 }] };

  it("ranks blocks by a head's best key in or near them, and packs them behind the window", async () => {
    const [model, ids] = [createModel({ layers: 1, keyHeads: 2 }), text(41)];
    const { logits, retrieved } = await readAll(model, { ...byToken, topBlocks: 3 }, ids);
    const archived = plainPass(model, ids, clamped).scores[0][2][40].slice(2, 34);
    const best = range(8).map((block) => Math.max(...archived.slice(Math.max(0, 4 * block - 2), 4 * block + 6)));
    const blocks = retrieved[0][0].toSorted((a, b) => a - b);
    expect(blocks).toEqual(topIndices(Float32Array.from(best), 3).sort((a, b) => a - b));
    const keys = blocks.flatMap((block) => range(4, 2 + 4 * block)).reverse();
    const distanceOf = (pair) => {
      if (keys.includes(pair.key)) return small.window + keys.indexOf(pair.key);
      return pair.key < 2 || pair.key >= 34 ? clamped(pair) : undefined;
    };
    expectClose(logits, plainPass(model, ids, distanceOf).logits[40], 2e-4);
  });

  it("gives the layers below a retrieval head the last chunk's blocks", async () => {
    const options = { index: 'tokens', retrievalHeads: [{ layer: 1, head: 3, score: 1 }] };
    const { retrieved } = await readAll(createModel({ layers: 3 }), options, text(50));
    expect(retrieved[0][1]).toHaveLength(2);
    expect(new Set(retrieved[0].map(String)).size).toBe(1);
  });

  it("finds spans and votes in the model's own attention, across the ends of chunks", async () => {
    const [model, ids] = [createModel({ keyHeads: 2 }), text(26)];
    const { sequence } = await readAll(model, { window: 26, blockSize: 8, chunkSize: 7, quantile: 0.6 }, ids);
    const { search, local } = sequence.layers[1];
    const weights = plainPass(model, ids).weights[1];
    const summed = (query, key) => sum(weights.map((head) => head[query][key] ?? 0));
    expect(search.waiting).toHaveLength(3);
    for (const [block, spans] of search.waiting.entries()) {
      const at = range(8, 2 + 8 * block);
      const triangles = new Triangles(Float32Array.from(at.flatMap((i) => at.map((j) => summed(i, j)))), 8);
      const expected = triangles.spans(triangles.quantile(0.6), 0.1, 4, 'row');
      expectClose(spans.flatMap(Object.values), expected.flatMap(Object.values), 1e-4);
    }
    expectClose(
      range(26).map((key) => local.scores[key] + local.scores[local.index(0, 1, key)]),
      range(26).map((key) => sum(range(26).map((query) => summed(query, key)))),
      1e-4,
    );
  });

  it('keeps its blocks while it decodes, unless it is told not to', async () => {
    const [model, ids] = [createModel(), text(50)];
    const choices = async (persistent) => new Set((await readAll(model, { persistent }, ids, 9)).retrieved.map(String));
    expect((await choices(true)).size).toBe(1);
    expect((await choices(false)).size).toBeGreaterThan(1);
  });

  it('searches up to the first retrieval head and at each, and otherwise follows', async () => {
    const retrievalHeads = [{ layer: 1, head: 3, score: 0.5 }];
    const { sequence, retrieved } = await readAll(createModel({ layers: 3 }), { retrievalHeads }, text(50));
    expect(sequence.layers.map(({ search }) => Boolean(search))).toEqual([true, true, false]);
    expect(retrieved[0][2]).toEqual(retrieved[0][1]);
    expect(retrieved[0][0]).not.toEqual(retrieved[0][1]);
  });

  it('injects both blocks of evidence that straddles them', async () => {
    const { retrieved } = await readAll(createModel(), { evidence: [13, 15], topBlocks: 3 }, text(50));
    for (const blocks of retrieved[0]) expect(blocks).toEqual([2, 3, expect.any(Number)]);
  });

  it('gives the same logits whatever the hot cache holds', async () => {
    const [model, ids] = [createModel(), text(60)];
    const [tight, roomy] = [await readAll(model, { hotBlocks: 2 }, ids), await readAll(model, { hotBlocks: 99 }, ids)];
    expectClose(tight.logits, roomy.logits, 1e-5);
    expect(roomy.sequence.layers[0].hot.places.filter(({ score }) => score > 0).length).toBeGreaterThan(2);
  });

  it('drops the hot block with the lowest decayed score, but never a wanted one', () => {
    const hot = own(new HotCache(3, [1, 1, 1, 1]));
    const archive = range(5).map((i) => [Float32Array.of(i), Float32Array.of(-i)]);
    hot.load([0, 1, 2], archive);
    hot.credit(Float32Array.of(0, 5, 0), 0.1);
    hot.credit(Float32Array.of(1, 0, 0.1), 0.1);
    hot.load([4, 2], archive);
    expect([...hot.stores[0].dataSync()]).toEqual([0, 4, 2]);
  });

  it('bounds its cache, and reports the archive and the index apart', async () => {
    const model = createModel();
    const [short, long] = await model.generateBatch([text(61), text(121)], { context, maxTokens: 9 });
    // 2 layers of 4 heads of 4, with 17 local slots and 4 hot blocks.
    expect(short.memory.peakCacheBytes).toBe(2 * 4 * 4 * (17 * 10 + 16 * 8));
    expect(long.memory.peakCacheBytes).toBe(short.memory.peakCacheBytes);
    expect(long.memory.peakCacheTokens).toBeLessThanOrEqual(17 + 16);
    expect([short, long].map(({ memory }) => memory.archiveBytes / (2 * 4 * 4 * 8))).toEqual([52, 112]);
    expect(long.memory.indexBytes).toBe(2 * 32 * 4 * 16 * 4);
  });

  it('generates for a batch as for each alone, and as plain decoding does with room for all', async () => {
    const [model, prompts] = [createModel(), [text(27), text(1, 2), text(14, 3)]];
    const together = await model.generateBatch(prompts, { context, maxTokens: 5 });
    for (const [i, prompt] of prompts.entries())
      expect(together[i]).toEqual(await model.generate(prompt, { context, maxTokens: 5 }));
    const unlimited = await model.generateBatch(prompts, { context: { type: 'ltri', window: 1e9 }, maxTokens: 5 });
    expect(idsOf(unlimited)).toEqual(idsOf(await model.generateBatch(prompts, { maxTokens: 5 })));
  });

  it('works by name, and frees everything when it is left early or fails', async () => {
    const model = createModel();
    for await (const { id } of model.stream(text(90), { context: 'ltri' })) if (id !== undefined) break;
    const load = vi.spyOn(HotCache.prototype, 'load').mockImplementation(() => {
      throw new Error('out of memory');
    });
    await expect(model.generate(text(30), { context })).rejects.toThrow('out of memory');
    load.mockRestore();
  });

  it("has the paper's settings for the paper's model", () => {
    const settings = settingsOf({ ...createModel().config, maxLength: 262144, layers: 32 }, {});
    expect(settings).toMatchObject({ sinks: 128, window: 4096, blockSize: 128, chunkSize: 512, queryLength: 32 });
    expect(settings).toMatchObject({ topBlocks: 16, hotBlocks: 32, spans: 4, vectors: 12 });
    expect(settings.lambda.slice(3, 5)).toEqual([20, 3]);
  });

  const head = { layer: 0, head: 0, score: 1 };
  it.each([
    [{ positions: 'learned' }, {}, /learned positions/],
    [{ attention: 'star' }, {}, /needs dense/],
    [{ attention: { type: 'dense', window: 4 } }, {}, /window of its own/],
    [{ reversible: true }, {}, /reversible/],
    [{}, { blockSize: 7 }, /at most "window" \(6\)/],
    [{}, { index: 'tokens' }, /no head of this model copies/],
    [{}, { hotBlocks: 1 }, /at least "topBlocks"/],
    [{}, { vectors: 3 }, /at least "spans"/],
    [{}, { lambda: [1] }, /each of the 2 layers/],
    [{}, { quantile: 2 }, /"quantile" must be a number from 0 to 1/],
    [{}, { evidence: [5, 5] }, /start before/],
    [{}, { evidence: [5, 11] }, /covers 3 blocks/],
    [{}, { retrievalHeads: [{ ...head, head: 4 }] }, /2 layers of 4 heads/],
    [{}, { retrievalHeads: [head, head] }, /two heads in layer 0/],
  ])('refuses %j with %j', async (options, own, message) => {
    await expect(createModel(options).generate(tokens(9), { context: { ...context, ...own } })).rejects.toThrow(
      message,
    );
  });
});

describe('calibrateLtri', () => {
  checkTensors();

  /** Prompts that hold each token once, with the model's own next token as the answer. */
  const samplesOf = (model) =>
    Promise.all(
      range(12).map(async (seed) => {
        const prompt = [...new Random(seed).permutation(vocabularySize)];
        return { prompt, answer: (await model.generate(prompt, { maxTokens: 1 })).ids };
      }),
    );
  const wrong = ({ prompt, answer }) => ({ prompt, answer: [(answer[0] + 1) % vocabularySize] });

  it('scores heads on the solved samples, and gives a context', async () => {
    const model = createModel({ keyHeads: 2 });
    const samples = await samplesOf(model);
    const found = await calibrateLtri(model, [...samples, wrong(samples[0])], {
      ...small,
      steps: 4,
      tokensPerVector: 2,
    });
    const hits = samples.map(({ prompt, answer }) =>
      plainPass(model, prompt)
        .weights.flat()
        .map((rows) => Number(prompt[rows[12].indexOf(Math.max(...rows[12]))] === answer[0])),
    );
    expect(found.solved).toBe(12);
    expectClose(
      found.headScores.flat(),
      range(8).map((head) => sum(hits.map((hit) => hit[head])) / 12),
    );
    expect(found.context).toMatchObject(context);
    expect(found.context.retrievalHeads).not.toEqual([]);
    expect((await model.generate(text(40), { context: found.context, maxTokens: 2 })).ids).toHaveLength(2);
  });

  it('refuses samples that it cannot learn from', async () => {
    const model = createModel();
    const [sample] = await samplesOf(model);
    await expect(calibrateLtri(model, [])).rejects.toThrow(/one or more/);
    await expect(calibrateLtri(model, [{ prompt: [1] }])).rejects.toThrow(/sample 0 needs/);
    await expect(calibrateLtri(model, [{ prompt: [1, 1], answer: [1] }])).rejects.toThrow(/there 2 times/);
    await expect(calibrateLtri(model, [wrong(sample)])).rejects.toThrow(/answered none/);
    await expect(calibrateLtri(model, [sample])).rejects.toThrow(/whole block of 16/);
  });
});

describeWithData('ltri and batch-max on an imported Llama', ['hf-llama-story-656k'], (folder) => {
  checkTensors();

  it.each([
    ['ltri', { window: 8, blockSize: 4, queryLength: 2 }, { window: 99 }],
    ['batch-max', { budget: 8 }, { budget: 99 }],
  ])('runs %s from the command line', async (type, set, unlimited) => {
    const model = own(await loadModel(folder));
    const prompt = 'Once upon a time, there was a little girl named Lily. She loved to play outside. '.repeat(3);
    const { ids, memory } = await model.generate(prompt, { context: { type, ...set }, maxTokens: 6 });
    expect(memory.peakCacheTokens).toBeLessThan(model.encode(prompt).length + 5);
    expect(await runCommand(model, { prompt, context: type, set, maxTokens: 6 })).toMatchObject({ ids, memory });
    const plain = await model.generate(prompt, { maxTokens: 6 });
    expect(await model.generate(prompt, { context: { type, ...unlimited }, maxTokens: 6 })).toMatchObject(plain);
  });
});
