/**
 * How long a process waits on a GGUF model: for a file that is cut short to be refused, and for an abort to be seen at
 * the worst point of a prompt of 8,000 tokens. Run it on an idle machine.
 *
 *   npx tsx experiments/responsiveness.ts MODEL.gguf BOOK
 */
import { copyFile, mkdtemp, rm, stat, truncate } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { loadModel, loadText, useBackend } from '../src';
import { run } from './command';

const since = (start: number) => Math.round(performance.now() - start);

async function refusals(path: string): Promise<void> {
  const [{ size }, folder] = [await stat(path), await mkdtemp(join(tmpdir(), 'longspan-'))];
  const copy = join(folder, 'cut.gguf');
  try {
    await copyFile(path, copy);
    for (const length of [size - 100, size >> 1, 1e6, 100]) {
      await truncate(copy, length);
      const start = performance.now();
      const outcome = await loadModel(copy).then(() => 'It loaded.', String);
      console.log(
        `cut to ${length} bytes: ${since(start)} ms, ${Math.round(process.memoryUsage().rss / 1e6)} MB. ${outcome}`,
      );
    }
  } finally {
    await rm(folder, { recursive: true });
  }
}

async function waits(path: string, book: string): Promise<void> {
  const model = await loadModel(path, { kind: 'CausalLM' });
  const ids = model.tokenizer?.encode((await loadText(book)).slice(0, 60_000)).slice(0, 8000) ?? [];
  const prompt = model.tokenizer?.decode(ids) ?? '';

  // The signal is read after each turn of the event loop, so an abort waits as long as a timer does.
  const start = performance.now();
  let [last, longest] = [start, 0];
  const tick = () => {
    longest = Math.max(longest, since(last));
    last = performance.now();
  };
  const timer = setInterval(tick, 1);
  await model.generate(prompt, { maxTokens: 2 });
  tick();
  clearInterval(timer);
  console.log(`${ids.length} tokens took ${since(start)} ms, and a timer waited at most ${longest} ms`);

  const due = performance.now() + 100;
  const { stopped } = await model.generate(prompt, { signal: AbortSignal.timeout(100) });
  console.log(`an abort 0.1 s in: ${stopped} after ${since(due)} ms`);
}

run(async ([path, book]) => {
  if (!book) throw new Error('Give a .gguf file and a book.');
  console.log(`backend ${await useBackend()}`);
  await refusals(path);
  await waits(path, book);
});
