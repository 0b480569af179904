import * as tf from '@tensorflow/tfjs';
import { describe, expect, it } from 'vitest';
import { calibrateBatchMax } from '../../../src';
import { parseOptions } from '../../../src/data/options';
import { answerLoss } from '../../../src/inference/answer-loss';
import { BatchMaxReader, survivors } from '../../../src/inference/batch-max';
import { batchMaxEntries, batchMaxSettings } from '../../../src/inference/batch-max/options';
import { contextPolicy } from '../../../src/inference/contexts';
import { Slots } from '../../../src/inference/slots';
import { checkTensors, own } from '../../api/support';
import { createModel, tokens, vocabularySize } from '../../inference/support';
import { describeBackends, describeNative } from '../../support/backends';
import { expectClose } from '../../support/reference';
import { idsOf, plainPass, sum, withReadable } from '../support/bounded-cache';

const settingsOf = ({ network }, { type: _, ...options }, load) =>
  batchMaxSettings(parseOptions('test', batchMaxEntries, options), network.body, load);
const context = { type: 'batch-max', budget: 8, chunkSize: 3 };

/**
 * Reads all but the last `decoded` tokens of each text as its prompt, and those one by one. The log has, for each pass,
 * the sequences' lengths after it and the positions that each layer, sequence and head held.
 */
async function readAll(model, options, texts, decoded, maxTokens = decoded + 1) {
  const prompts = texts.map((text) => text.slice(0, text.length - decoded));
  const load = { batch: texts.length, promptLength: Math.max(...prompts.map(({ length }) => length)), maxTokens };
  const reader = own(new BatchMaxReader(model.network, settingsOf(model, options, load)));
  const { decoder } = reader;
  const [log, logits] = [[], texts.map(() => [])];
  const scoring = reader.scoring.bind(reader);
  reader.scoring = async (pass) => {
    const result = await scoring(pass);
    const rowsOf = (slots, i) =>
      Array.from({ length: slots.heads }, (_, head) =>
        slots.occupied(i, head).map((slot) => slots.positions[slots.index(i, head, slot)]),
      );
    const held = [...decoder.cache.slots.values()].map((slots) => texts.map((_, i) => rowsOf(slots, i)));
    log.push({ lengths: decoder.lengths, size: reader.size, held });
    return result;
  };
  for (let step = 0; step <= decoded; step++) {
    const all = await reader.read(step === 0 ? prompts : texts.map((text) => [text.at(step - 1 - decoded)]));
    for (const [i, some] of logits.entries()) some.push(...all.subarray(i * vocabularySize, (i + 1) * vocabularySize));
  }
  return { reader, log, logits };
}

/** A full pass in which each query sees what the log says that its head held. */
const replay = (model, text, sequence, log) =>
  plainPass(model, text, ({ layer, keyHead, query, key }) => {
    const { held } = log.find(({ lengths }) => lengths[sequence] > query);
    return held[layer][sequence][keyHead].includes(key) ? query - key : undefined;
  });

async function expectReplay(model, options, texts, decoded) {
  const read = await readAll(model, options, texts, decoded);
  for (const [i, text] of texts.entries()) {
    const { logits } = await withReadable(model, (copy) => replay(copy, text, i, read.log));
    expectClose(read.logits[i], logits.slice(-decoded - 1).flat(), 2e-4);
  }
  return read;
}

describeBackends('the batch-max context', (backend) => {
  checkTensors(backend);
  it('equals dense attention to what each head kept', async () => {
    const model = createModel({ dim: 8, heads: 2, layers: 1 });
    const { log } = await expectReplay(model, { budget: 4, chunkSize: 2 }, [tokens(7), tokens(4, 1)], 1);
    expect(log.map(({ size }) => size)).toEqual([2, 4, 4, 3]);
  });
});

describe('Batch-Max', () => {
  checkTensors();

  it.each([
    [{ keyHeads: 2 }, { budget: 17 }],
    [{ positions: 'learned' }, { budget: 1e9 }],
    [{ reversible: true }, { budget: 17 }],
    [{}, { variant: 'full' }],
    [{}, { variant: 'chunked', chunkSize: 4 }],
  ])('equals the full cache for %j with %j', async (modelOptions, options) => {
    const [model, texts] = [createModel(modelOptions), [tokens(17), tokens(5, 1)]];
    const { logits, reader } = await readAll(model, options, texts, 4);
    for (const [i, text] of texts.entries())
      expectClose(logits[i], plainPass(model, text).logits.slice(-5).flat(), 2e-4);
    expect(reader.memory().peakCacheTokens).toBe(17);
  });

  it('follows Algorithm 1, and never exceeds the cap', async () => {
    const { log, reader } = await readAll(createModel(), context, [tokens(17)], 4);
    expect(log.map(({ size }) => size)).toEqual([3, 6, 8, 8, 7, 8, 6, 7, 8]);
    expect(reader.memory()).toEqual({ peakCacheTokens: 8, peakCacheBytes: 2 * 4 * 8 * 4 * (2 * 4 + 2) });
  });

  it("starts with sums that total each sequence's real queries", async () => {
    const { reader } = await readAll(createModel({ keyHeads: 2 }), context, [tokens(7), tokens(2, 1)], 0, 9);
    for (const { scores } of reader.decoder.cache.slots.values())
      expectClose(
        [0, 1, 2, 3].map((row) => sum(scores.subarray(8 * row, 8 * row + 8))),
        [7, 7, 2, 2],
      );
  });

  it.each(['average', 'sum'])('evicts, head by head, padding and then the lowest %s of attention', async (ranking) => {
    const [model, texts] = [createModel({ keyHeads: 2 }), [tokens(24), tokens(15, 1), tokens(5, 2)]];
    const { log } = await expectReplay(model, { ...context, ranking }, texts, 4);
    for (const [i, text] of texts.entries()) {
      const { weights } = replay(model, text, i, log);
      for (const [pass, { lengths, size, held }] of log.slice(0, -1).entries()) {
        for (const [layer, head] of [0, 1, 2, 3].map((n) => [n >> 1, n & 1])) {
          const rows = weights[layer].slice(2 * head, 2 * head + 2).flatMap((all) => all.slice(0, lengths[i]));
          const worth = (key) => sum(rows.map((row) => row[key] ?? 0)) / (ranking === 'sum' ? 1 : lengths[i] - key);
          const best = held[layer][i][head].toSorted((a, b) => worth(b) - worth(a)).slice(0, size === 8 ? 5 : 8);
          const kept = log[pass + 1].held[layer][i][head].filter((key) => key < lengths[i]);
          expect(kept).toEqual(best.sort((a, b) => a - b));
        }
      }
    }
    expect(log.at(-1).held[1][0][0]).not.toEqual(log.at(-1).held[1][0][1]);
  });

  it('follows a worked example, and evicts the older of equals', () => {
    const slots = own(new Slots(1, 1, [1, 1]));
    tf.tidy(() => slots.append(tf.zeros([1, 1, 4, 1]), tf.zeros([1, 1, 4, 1]), Int32Array.of(0, 1, 2, 3)));
    slots.addScores(Float32Array.of(2.6, 0.5, 0.6, 0.3));
    const kept = (count, ranking) => survivors(slots, 0, 0, { count, length: 4, ranking });
    expect(kept(3, 'average')).toEqual([0, 2, 3]);
    expect(kept(3, 'sum')).toEqual([0, 1, 2]);
    expect(kept(2, 'average')).toEqual([0, 3]);
  });

  it.each([
    [2, [9, 2, 2, 2, 2]],
    [4, [9, 2, 3, 4, 2]],
    [65, [9, 2, 3, 4, 5]],
  ])('follows Algorithm 2 with a cap of %i', async (budget, sizes) => {
    const texts = [tokens(13), tokens(6, 1)];
    const { log, reader } = await expectReplay(createModel(), { variant: 'decode-only', budget }, texts, 4);
    expect(log.map(({ size }) => size)).toEqual(sizes);
    expect(log[1].held[0].map(([first]) => first.join())).toEqual(['8,9', '1,2']);
    expect(reader.decoder.cache.bytes).toBeLessThan(2 * reader.memory().peakCacheBytes);
  });

  it('permutes with its prompts, and equals a solo run at equal lengths', async () => {
    const [model, prompts] = [createModel(), [tokens(20), tokens(11, 1), tokens(20, 2)]];
    const stopTokens = (await model.generate(prompts[0], { context, maxTokens: 2 })).ids.slice(1);
    const options = { context, maxTokens: 8, stopTokens };
    const together = await model.generateBatch(prompts, options);
    expect(await model.generateBatch(prompts.toReversed(), options)).toEqual(together.toReversed());
    expect(await model.generate(prompts[2], options)).toEqual(together[2]);
    const unlimited = await model.generateBatch(prompts, { ...options, context: { ...context, budget: 99 } });
    expect(idsOf(unlimited)).toEqual(idsOf(await model.generateBatch(prompts, { maxTokens: 8, stopTokens })));
  });

  it('by name evicts nothing that fits, and frees its cache when it is left early', async () => {
    const model = createModel();
    expect((await model.generate(tokens(40), { context: 'batch-max', maxTokens: 2 })).memory.peakCacheTokens).toBe(41);
    for await (const { id } of model.stream(tokens(40), { context: 'batch-max' })) if (id !== undefined) break;
  });

  it('by name evicts what would pass 2 GiB, and refuses no batch', () => {
    const model = createModel({ maxLength: 8192 });
    const budgetOf = (batch) => settingsOf(model, {}, { batch, promptLength: 8000, maxTokens: 1 }).budget;
    expect([budgetOf(100), budgetOf(1e6)]).toEqual([8000, 1024]);
    // A token takes 320 bytes, beside the temporaries.
    expect((2000 * 320 * budgetOf(2000)) / 2 ** 31).toSatisfy((share) => share > 0.6 && share < 1);
  });

  it('evicts nothing in the memory that a full cache needs', async () => {
    const [model, samples] = [createModel(), [{ prompt: tokens(900), answer: [1] }]];
    const { bytes, batchSize } = await calibrateBatchMax(model, samples, {
      variant: 'chunked',
      chunkSize: 2,
      maxBytes: 1e6,
    });
    expect(
      settingsOf(model, { maxBytes: bytes, chunkSize: 2 }, { batch: batchSize, promptLength: 900, maxTokens: 1 })
        .budget,
    ).toBe(900);
  });

  it('takes the largest budget that fits the memory', async () => {
    const [model, prompts] = [createModel(), [tokens(90), tokens(50, 1)]];
    const run = (options) =>
      model.generateBatch(prompts, { maxTokens: 1, context: { type: 'batch-max', maxBytes: 40000, ...options } });
    const [{ memory }] = await run({});
    expect(2 * memory.peakCacheBytes).toBeLessThan(40000);
    await expect(run({ budget: memory.peakCacheTokens + 1 })).rejects.toThrow(/a batch of 2 needs \d+ bytes/);
  });

  it.each([
    [{ attention: 'star' }, {}, /needs dense/],
    [{ positions: 'learned' }, {}, /learned 32 positions/],
    [{}, { budget: 1 }, /at least 2/],
    [{}, { budget: 4, chunkSize: 4 }, /less than "budget" \(4\)/],
    [{}, { variant: 'full', budget: 4 }, /leave "budget" out/],
    [{}, { variant: 'decode-only', chunkSize: 4 }, /leave "chunkSize" out/],
    [{}, { maxBytes: 100 }, /"maxBytes" is 100/],
  ])('refuses %j with %j', async (options, own, message) => {
    const given = { context: { type: 'batch-max', ...own } };
    await expect(createModel(options).generate(tokens(33), given)).rejects.toThrow(message);
  });
});

/** Prompts with the model's own greedy answers, which a cap can only make less likely on the whole. */
async function samplesOf(model, length) {
  const prompts = [0, 1, 2].map((seed) => tokens(length - seed, seed));
  const results = await model.generateBatch(prompts, { maxTokens: 4 });
  return prompts.map((prompt, i) => ({ prompt, answer: results[i].ids.slice(0, 4 - i) }));
}

describe('calibrateBatchMax', () => {
  checkTensors();

  it('measures the loss of a full pass', async () => {
    const model = createModel();
    const samples = await samplesOf(model, 12);
    const losses = samples.flatMap(({ prompt, answer }) => {
      const logits = plainPass(model, [...prompt, ...answer]).logits.slice(prompt.length - 1);
      return answer.map((id, i) => Math.log(sum(logits[i].map(Math.exp))) - logits[i][id]);
    });
    const policy = contextPolicy({ type: 'batch-max', variant: 'full' });
    expect(await answerLoss(model.network, policy, samples, 2)).toBeCloseTo(sum(losses) / losses.length, 4);
  });

  it('takes the smallest budget that holds the loss, and fills the memory', async () => {
    const model = createModel();
    const samples = await samplesOf(model, 28);
    const { context, trials, batchSize, bytes } = await calibrateBatchMax(model, samples, {
      maxBytes: 1e5,
      tolerance: 0.01,
    });
    const [full, ...capped] = trials;
    const holds = ({ loss }) => loss <= 1.01 * full.loss;
    expect(capped.filter(({ budget }) => budget < context.budget).map(holds)).toContain(false);
    for (const trial of capped) expect(holds(trial)).toBe(trial.budget >= context.budget);
    expect(bytes).toBeLessThanOrEqual(1e5);
    const run = (count) => model.generateBatch(new Array(count).fill(samples[0].prompt), { context, maxTokens: 4 });
    expect(await run(batchSize)).toHaveLength(batchSize);
    await expect(run(batchSize + 1)).rejects.toThrow(/calibrateBatchMax/);
    const loose = await calibrateBatchMax(model, samples, { maxBytes: 1e5, tolerance: 99 });
    expect(loose.context.budget).toBe(8);
    expect(loose.batchSize).toBeGreaterThan(batchSize);
    await expect(calibrateBatchMax(model, samples, { maxBytes: 100 })).rejects.toThrow(/one sequence needs \d+ bytes/);
  });
});

describeNative('the memory of Batch-Max', () => {
  checkTensors('native');

  /** The most bytes held in distinct buffers during `run`. `tf.profile` counts a reshaped tensor twice. */
  async function peakOf(run) {
    const backend = tf.backend();
    const sizes = new Map();
    const engine = tf.engine();
    const track = engine.trackTensor;
    let peak = 0;
    engine.trackTensor = (tensor, ...rest) => {
      track.call(engine, tensor, ...rest);
      sizes.set(tensor.dataId, 4 * tensor.size);
      for (const id of sizes.keys()) if (!backend.data.has(id)) sizes.delete(id);
      peak = Math.max(peak, sum([...sizes.values()]));
    };
    await run().finally(() => delete engine.trackTensor);
    return peak;
  }

  it.each([
    [{}, { budget: 48 }],
    [
      { keyHeads: 1, activation: 'swiglu' },
      { budget: 96, chunkSize: 2 },
    ],
    [{ activation: 'swiglu' }, { variant: 'full' }],
    [{ ffnDim: 16 }, { variant: 'decode-only' }],
    [{ layers: 1 }, { variant: 'chunked' }],
  ])('stays within the plan, and near it, for %j with %j', async (modelOptions, options) => {
    const model = createModel({ dim: 32, ...modelOptions });
    const prompt = tokens(128);
    const plan = await calibrateBatchMax(model, [{ prompt, answer: [1, 2, 3] }], { ...options, maxBytes: 1e6 });
    const prompts = new Array(plan.batchSize).fill(prompt);
    const peak = await peakOf(() => model.generateBatch(prompts, { context: plan.context, maxTokens: 3 }));
    expect(peak).toBeLessThanOrEqual(plan.bytes);
    expect(peak).toBeGreaterThan(0.6 * plan.bytes);
  });
});
