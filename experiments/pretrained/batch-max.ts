/**
 * Batch-Max at equal memory on a pretrained model, against reading in chunks with a full cache. Each row continues one
 * batch of passages of a book, with the book's own tokens forced, so that one run gives its speed and its perplexity.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/pretrained/batch-max.ts MODEL LOG [ROW...]
 *
 * Timed rows need an idle machine. The row `reference` is not timed: it scores every passage with a full cache.
 */
import { parseArgs } from 'node:util';
import { calibrateBatchMax, loadModel, useBackend } from '../../src';
import { lossOf } from '../../src/inference/answer-loss';
import { contextPolicy } from '../../src/inference/contexts';
import { Decoder } from '../../src/inference/decoder';
import { chosenRows, run } from '../command';
import { printResult, resultOf } from './jobs';
import { bookSentences } from './prompts';

const [promptLength, maxTokens, passages] = [1024, 256, 8];
/** The memory is what the full cache needs for this many passages. */
const fullBatch = 2;

const rows = {
  reference: { batch: passages },
  chunked: { batch: fullBatch, variant: 'chunked' },
  'batch-4': { batch: 4 },
  'batch-8': { batch: 8 },
};
type Row = keyof typeof rows;

interface Result {
  /** By passage, the mean over its new tokens. */
  losses: number[];
  firstSeconds?: number;
  laterSeconds?: number;
  maxBytes?: number;
  cap?: number;
}

async function measure(path: string, row: Row): Promise<Result> {
  await useBackend('native');
  const model = await loadModel(path, { kind: 'CausalLM' });
  const { batch, ...options } = rows[row];
  const book = bookSentences('test');
  const cases = Array.from({ length: batch }, (_, i) => {
    const start = Math.floor((i * book.length) / passages);
    const ids = [...model.encode(book.slice(start, start + 200).join(' '), false)];
    return { prompt: ids.slice(0, promptLength), answer: ids.slice(promptLength, promptLength + maxTokens) };
  });
  const size = model.vocabularySize;
  const rowOf = (logits: Float32Array, i: number) => logits.subarray(i * size, (i + 1) * size);
  const losses = cases.map(() => 0);

  if (row === 'reference') {
    for (const [i, { prompt, answer }] of cases.entries()) {
      const decoder = new Decoder(model.network, [0]);
      const logits = await decoder.last([[...prompt, ...answer.slice(0, -1)]], [maxTokens]);
      for (const [step, id] of answer.entries()) losses[i] += lossOf(rowOf(logits, step), id) / maxTokens;
      decoder.dispose();
    }
    return { losses };
  }

  const roomy = await calibrateBatchMax(model, cases, { variant: 'chunked', maxBytes: 2 ** 40 });
  const maxBytes = (fullBatch * roomy.bytes) / roomy.batchSize;
  let tokens = cases.map(({ prompt }) => prompt);
  const reader = contextPolicy({ type: 'batch-max', maxBytes, ...options }).open(model.network, tokens, maxTokens);
  const seconds: number[] = [];
  for (let step = 0; step < maxTokens; step++) {
    const started = performance.now();
    const logits = await reader.read(tokens);
    seconds.push((performance.now() - started) / 1000);
    for (const [i, { answer }] of cases.entries()) losses[i] += lossOf(rowOf(logits, i), answer[step]) / maxTokens;
    tokens = cases.map(({ answer }) => [answer[step]]);
  }
  const cap = reader.memory?.(0).peakCacheTokens;
  return { losses, maxBytes, cap, firstSeconds: seconds[0], laterSeconds: mean(seconds.slice(1)) };
}

const mean = (values: number[]) => values.reduce((a, b) => a + b) / values.length;

run(async (args) => {
  const { values, positionals } = parseArgs({ args, options: { job: { type: 'string' } }, allowPositionals: true });
  const [path, log, ...names] = positionals;
  if (values.job) return printResult(JSON.parse(values.job), await measure(path, JSON.parse(values.job).row));
  if (!log) throw new Error('Name the model, and a file for the results.');

  console.log(
    '| Row | Allowed MB | Cap | Perplexity | With a full cache | First token | Later step | Tokens/s | Peak MB |',
  );
  for (const [row, { batch }] of chosenRows(rows, names)) {
    const result = resultOf<object, Result>(__filename, log, { row }, path);
    if (!result?.firstSeconds) continue;
    const { losses, maxBytes = NaN, cap, firstSeconds, laterSeconds = NaN, peakBytes } = result;
    const full = resultOf<object, Result>(__filename, log, { row: 'reference' })?.losses.slice(0, batch) ?? [NaN];
    const cells = [
      row,
      (maxBytes / 1e6).toFixed(0),
      cap,
      ...[losses, full].map((some) => Math.exp(mean(some)).toFixed(2)),
      `${firstSeconds.toFixed(1)} s`,
      `${(1000 * laterSeconds).toFixed(0)} ms`,
      ((batch * maxTokens) / (firstSeconds + (maxTokens - 1) * laterSeconds)).toFixed(1),
      (peakBytes / 1e6).toFixed(0),
    ];
    console.log(`| ${cells.join(' | ')} |`);
  }
});
