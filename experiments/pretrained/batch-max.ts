/**
 * Batch-Max at equal memory on a pretrained model, against reading in chunks with a full cache, and against two simple
 * ways to fit the same batch. Each row continues one batch of passages of a book, with the book's own tokens forced, so
 * that one run gives its speed and its perplexity.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/pretrained/batch-max.ts MODEL LOG [ROW...]
 *
 * Timed rows need an idle machine. The row `reference` is not timed: it scores every passage with a full cache.
 */
import { parseArgs } from 'node:util';
import { loadModel, useBackend } from '../../src';
import { type Answered, lossOf } from '../../src/inference/answer-loss';
import { batchMaxSettings, sequenceBytes } from '../../src/inference/batch-max/options';
import { DecodingCache } from '../../src/inference/cache';
import { contextPolicy } from '../../src/inference/contexts';
import { Decoder } from '../../src/inference/decoder';
import { fullContext, type Reader } from '../../src/inference/policy';
import type { TokenNetwork } from '../../src/models/language';
import { chosenRows, run } from '../command';
import { printResult, resultOf, watchStalls } from './jobs';
import { bookSentences } from './prompts';

/** The paper times 512 new tokens too. */
const [promptLength, maxTokens, passages] = [2048, 512, 8];
/** The memory is what the full cache needs for this many passages. */
const fullBatch = 2;
const [sinks, chunkSize] = [4, 64];

type Tokens = readonly (readonly number[])[];
/** `cap` is what Batch-Max keeps of each of all the passages in `maxBytes`. */
type Open = (network: TokenNetwork, prompts: Tokens, memory: { maxBytes: number; cap: number }) => Reader;

/** Reads and evicts when Batch-Max does, but keeps the first and the latest tokens. */
const sinksAndWindow: Open = (network, prompts, { cap }) => {
  const decoder = new Decoder(network, new Array(prompts.length).fill(0), new DecodingCache(cap));
  const kept = Array.from({ length: cap - chunkSize }, (_, slot) => (slot < sinks ? slot : slot + chunkSize));
  return {
    async read(tokens) {
      for (let from = 0; ; ) {
        for (const slots of decoder.cache.slots.values()) if (slots.used === cap) slots.gather(() => kept);
        const to = from + Math.min(chunkSize, cap - (decoder.cache.slots.get(0)?.used ?? 0));
        const chunk = tokens.map((all) => all.slice(from, to));
        if (to >= tokens[0].length) return decoder.next(chunk);
        decoder.feed(chunk);
        from = to;
      }
    },
    dispose: () => decoder.dispose(),
  };
};

/** Plain decoding of as much of each prompt's end as leaves room for the new tokens. */
const truncation: Open = (network, prompts, { cap }) => {
  const cut = (tokens: Tokens) => tokens.map((all) => all.slice(maxTokens - 1 - cap));
  const reader = fullContext().open(network, cut(prompts), maxTokens);
  return { read: (tokens) => reader.read(cut(tokens)), dispose: reader.dispose };
};

const batchMax =
  (variant?: 'chunked'): Open =>
  (network, prompts, { maxBytes }) =>
    contextPolicy({ type: 'batch-max', maxBytes, variant }).open(network, prompts, maxTokens);

const rows: Record<string, { batch: number; open?: Open }> = {
  reference: { batch: passages },
  chunked: { batch: fullBatch, open: batchMax('chunked') },
  'batch-max': { batch: passages, open: batchMax() },
  window: { batch: passages, open: sinksAndWindow },
  truncation: { batch: passages, open: truncation },
};

interface Result {
  /** By passage, the mean over its new tokens. */
  losses: number[];
  timed?: { firstSeconds: number; laterSeconds: number; stallSeconds: number; maxBytes: number; cap: number };
}

const mean = (values: number[]) => values.reduce((a, b) => a + b) / values.length;

function memoryOf({ body }: TokenNetwork) {
  const load = { batch: passages, promptLength, maxTokens };
  const maxBytes =
    fullBatch * sequenceBytes(body, batchMaxSettings({ variant: 'chunked', ranking: 'average' }, body, load));
  return { maxBytes, cap: batchMaxSettings({ variant: 'batch-max', ranking: 'average', maxBytes }, body, load).budget };
}

async function measure(path: string, row: string): Promise<Result> {
  await useBackend('native');
  const model = await loadModel(path, { kind: 'CausalLM' });
  const { network, vocabularySize: size } = model;
  const { batch, open } = rows[row];
  const book = bookSentences('test');
  const cases = Array.from({ length: batch }, (_, i): Answered => {
    const start = Math.floor((i * book.length) / passages);
    const ids = [...model.encode(book.slice(start, start + 400).join(' '), false)];
    return { prompt: ids.slice(0, promptLength), answer: ids.slice(promptLength, promptLength + maxTokens) };
  });
  const rowOf = (logits: Float32Array, i: number) => logits.subarray(i * size, (i + 1) * size);
  const losses = cases.map(() => 0);

  if (!open) {
    for (const [i, { prompt, answer }] of cases.entries()) {
      const decoder = new Decoder(network, [0]);
      const logits = await decoder.last([[...prompt, ...answer.slice(0, -1)]], [maxTokens]);
      for (const [step, id] of answer.entries()) losses[i] += lossOf(rowOf(logits, step), id) / maxTokens;
      decoder.dispose();
    }
    return { losses };
  }

  const memory = memoryOf(network);
  let tokens = cases.map(({ prompt }) => prompt);
  const reader = open(network, tokens, memory);
  const longestStall = watchStalls();
  const seconds: number[] = [];
  let stallSeconds = 0;
  for (let step = 0; step < maxTokens; step++) {
    const started = performance.now();
    const logits = await reader.read(tokens);
    seconds.push((performance.now() - started) / 1000);
    if (step === 0) stallSeconds = longestStall();
    for (const [i, { answer }] of cases.entries()) losses[i] += lossOf(rowOf(logits, i), answer[step]) / maxTokens;
    tokens = cases.map(({ answer }) => [answer[step]]);
  }
  return { losses, timed: { ...memory, firstSeconds: seconds[0], laterSeconds: mean(seconds.slice(1)), stallSeconds } };
}

run(async (args) => {
  const { values, positionals } = parseArgs({ args, options: { job: { type: 'string' } }, allowPositionals: true });
  const [path, log, ...names] = positionals;
  if (values.job) return printResult(JSON.parse(values.job), await measure(path, JSON.parse(values.job).row));
  if (!log) throw new Error('Name the model, and a file for the results.');

  console.log('| Row | Batch | Perplexity | With a full cache | First token | Later step | Tokens/s | Peak MB |');
  for (const [row, { batch }] of chosenRows(rows, names)) {
    const result = resultOf<object, Result>(__filename, log, { row }, path);
    if (!result?.timed) continue;
    const { firstSeconds, laterSeconds } = result.timed;
    const full = resultOf<object, Result>(__filename, log, { row: 'reference' })?.losses.slice(0, batch) ?? [NaN];
    const cells = [
      row,
      batch,
      ...[result.losses, full].map((some) => Math.exp(mean(some)).toFixed(2)),
      `${firstSeconds.toFixed(1)} s`,
      `${(1000 * laterSeconds).toFixed(0)} ms`,
      ((batch * maxTokens) / (firstSeconds + (maxTokens - 1) * laterSeconds)).toFixed(1),
      (result.peakBytes / 1e6).toFixed(0),
    ];
    console.log(`| ${cells.join(' | ')} |`);
  }
});
