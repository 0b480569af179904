/**
 * Batch-Max beside its baselines in the same memory: each one's batch size, measured peak cache and quality.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/batch-max.ts stories LLAMA_FOLDER
 *   LONGSPAN_DATA=data npx tsx experiments/batch-max.ts host HOST_FOLDER
 *
 * The memory is what the full cache needs for two prompts. The budget is chosen on samples apart from the test's.
 */
import { type CausalLM, calibrateBatchMax, loadModel, useBackend } from '../src';
import { type Answered, answerLoss } from '../src/inference/answer-loss';
import { contextPolicy } from '../src/inference/contexts';
import { passkeyHost } from './passkey-host';
import { type Part, PasskeyPrompts } from './passkey-host-prompts';

interface Suite {
  model: CausalLM;
  calibration: Answered[];
  test: Answered[];
  /** Further budgets to report. */
  budgets: number[];
}

/** The model is near chance on other text, so it continues stories that it sampled itself with the full cache. */
async function stories(folder: string): Promise<Suite> {
  const model = await loadModel(folder, { kind: 'CausalLM' });
  const start = [...model.encode('Once upon a time')];
  const options = { maxTokens: 512 - start.length, temperature: 1, stopTokens: [], seed: 1 };
  const all = (await model.generateBatch(new Array(48).fill(start), options)).map(({ ids }) => ({
    prompt: [...start, ...ids.slice(0, -64)],
    answer: ids.slice(-64),
  }));
  return { model, calibration: all.slice(0, 16), test: all.slice(16), budgets: [128, 256] };
}

async function host(folder: string): Promise<Suite> {
  const model = await passkeyHost(folder);
  const cases = (part: Part, count: number) =>
    new PasskeyPrompts(model.tokenizer, part).sweep(1024, count).map(({ prompt, key }) => ({ prompt, answer: key }));
  return { model, calibration: cases('calibration', 8), test: cases('test', 20), budgets: [256, 512] };
}

async function main([name, folder]: string[]): Promise<void> {
  if (!folder || (name !== 'stories' && name !== 'host'))
    throw new Error('Write: npx tsx experiments/batch-max.ts stories|host FOLDER');
  const backend = await useBackend('auto');
  const { model, calibration, test, budgets } = await { stories, host }[name](folder);
  const roomy = await calibrateBatchMax(model, calibration, { variant: 'full', maxBytes: 2 ** 40 });
  const maxBytes = (2 * roomy.bytes) / roomy.batchSize;
  console.log(`backend ${backend}, ${maxBytes} bytes, ${test.length} test prompts of ${test[0].prompt.length} tokens`);
  console.log('options | batch | peak tokens | peak cache bytes of the batch | loss | exact answers');
  const rows = [
    { variant: 'full' },
    { variant: 'decode-only' },
    { variant: 'chunked' },
    {},
    ...budgets.map((budget) => ({ budget })),
    { budget: budgets[0], ranking: 'sum' },
  ] as const;
  for (const row of rows) {
    const { batchSize, context, trials } = await calibrateBatchMax(model, calibration, { ...row, maxBytes });
    if (trials.length > 0) console.log('calibration', JSON.stringify(trials));
    const loss = await answerLoss(model.network, contextPolicy(context), test, batchSize);
    let [exact, tokens, bytes] = [0, 0, 0];
    // A sampled story has no exact answer, so there one batch is enough to measure the cache.
    for (let start = 0; start < (name === 'host' ? test.length : 1); start += batchSize) {
      const batch = test.slice(start, start + batchSize);
      const prompts = batch.map(({ prompt }) => prompt);
      const results = await model.generateBatch(prompts, {
        context,
        maxTokens: batch[0].answer.length,
        stopTokens: [],
      });
      exact += results.filter(({ ids }, i) => ids.join() === batch[i].answer.join()).length;
      tokens = Math.max(tokens, results[0].memory?.peakCacheTokens ?? 0);
      bytes = Math.max(bytes, results.length * (results[0].memory?.peakCacheBytes ?? 0));
    }
    const cells = [JSON.stringify(context), batchSize, tokens, bytes, loss.toFixed(3), name === 'host' ? exact : ''];
    console.log(cells.join(' | '));
  }
}

void main(process.argv.slice(2));
