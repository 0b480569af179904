/**
 * LoRA with no options on a book: the loss on windows of its last tenth before and after, and the peak memory. The
 * adapters and their merged export are kept in FOLDER.
 *
 *   npx tsx experiments/fine-tuning.ts MODEL BOOK FOLDER [STEPS] [WINDOWS]
 */
import { join } from 'node:path';
import { exportModel, loadModel, loadText, type TokenExample, useBackend } from '../src';
import { run } from './command';

const length = 1024;
const peak = () => `peak memory ${((1024 * process.resourceUsage().maxRSS) / 1e9).toFixed(2)} GB`;

async function main(path: string, book: string, folder: string, steps = '10', windows = '4'): Promise<void> {
  console.log(`backend ${await useBackend()}`);
  const model = (await loadModel(path, { kind: 'CausalLM' })).withLoRA();
  const ids = Int32Array.from(model.tokenizer?.encode(await loadText(book)) ?? []);
  const cut = Math.floor(0.9 * ids.length);
  const heldOut = Array.from({ length: Number(windows) }, (_, i): TokenExample => {
    const start = cut + Math.floor((i * (ids.length - cut)) / Number(windows));
    const tokens = ids.slice(start, start + length + 1);
    return { tokens, scored: new Uint8Array(tokens.length).fill(1) };
  });
  const score = async (when: string) => {
    const losses = [];
    for (const window of heldOut) losses.push((await model.evaluate([window])).loss);
    const mean = losses.reduce((a, b) => a + b) / losses.length;
    console.log(`${when}: held-out loss ${mean.toFixed(4)} (${losses.map((loss) => loss.toFixed(3))}), ${peak()}`);
  };

  await score('before');
  await model.fit(ids.subarray(0, cut), {
    maxSteps: Number(steps),
    out: join(folder, 'adapters'),
    progress: true,
    onStep: ({ step, loss }) => console.log(`step ${step}: loss ${loss.toFixed(4)}, ${peak()}`),
  });
  await score('after');
  await exportModel(model, join(folder, 'merged'));
  console.log(`exported, ${peak()}`);
}

run(async ([path, book, folder, ...sizes]) => {
  if (!folder) throw new Error('Give a model, a book and a folder to write to.');
  await main(path, book, folder, ...sizes);
});
