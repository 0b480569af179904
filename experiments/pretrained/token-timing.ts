// Greedy decoding with drafts by name, against plain decoding, by the clock.
//   LONGSPAN_DATA=DIR npx tsx experiments/pretrained/token-timing.ts MODEL WORK_FOLDER tune|rows
//   LONGSPAN_DATA=DIR npx tsx experiments/pretrained/token-timing.ts MODEL WORK_FOLDER stories|code|summaries [DRAFT...]
// `tune` leaves a draft in WORK_FOLDER. Each DRAFT is a further model to time.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { CausalLM, type ChatMessage, loadModel, Tokenizer, useBackend } from '../../src';
import { Decoder } from '../../src/inference/decoder';
import { chosenRows, dataPath, run } from '../command';
import { lessons, workloads } from './token-timing-prompts';

const greedy = { maxTokens: 96, temperature: 0 };
const load = (path: string) => loadModel(path, { kind: 'CausalLM' });

/** Trains a draft, with its own tokenizer, on the target's answers. */
async function tune(target: CausalLM, draft: CausalLM, folder: string) {
  mkdirSync(folder, { recursive: true });
  const path = join(folder, 'answers.json');
  const texts: string[] = existsSync(path) ? JSON.parse(readFileSync(path, 'utf8')) : [];
  while (texts.length < lessons.length) {
    const prompts = lessons.slice(texts.length, texts.length + 48);
    for (const [i, { text }] of (await target.generateBatch(prompts, greedy)).entries())
      texts.push(`${prompts[i][0].content}\nassistant\n${text}`);
    writeFileSync(path, JSON.stringify(texts));
  }
  const examples = texts
    .map((text) => draft.encode(text))
    .map((tokens) => ({ tokens, scored: Uint8Array.from(tokens, () => 1) }));
  await draft.fit(examples, { epochs: 4, batchSize: 8, learningRate: 0.001, warmupSteps: 5 });
  await draft.save(join(folder, 'tuned'));
}

/** The median time of a pass with the logits of so many rows, after a prompt of 128 tokens. The sizes take turns. */
async function timeRows({ network }: CausalLM) {
  const decoder = new Decoder(network, [0]);
  await decoder.next([Array.from({ length: 128 }, (_, id) => id)]);
  const passes = [1, 5, 9, 13, 16].map((rows) => ({ rows, times: [] as number[] }));
  for (let turn = 0; turn < 41; turn++) {
    for (const { rows, times } of passes) {
      const started = performance.now();
      await decoder.last([new Array(rows).fill(turn)], [rows]);
      decoder.truncate([128]);
      times.push(performance.now() - started);
    }
  }
  const medians = passes.map(({ times }) => times.sort((a, b) => a - b)[times.length >> 1]);
  for (const [i, { rows }] of passes.entries())
    console.log(`${rows} rows: ${medians[i].toFixed(1)} ms, ${(medians[i] / medians[0]).toFixed(2)} times one`);
}

class Row {
  /** For each prompt. */
  readonly seconds: number[] = [];
  readonly texts: string[] = [];
  readonly counts = { tokens: 0, passes: 0, proposed: 0, accepted: 0 };
  /** The most that its caches held between tokens. */
  cacheBytes = 0;

  constructor(
    readonly name: string,
    readonly draft?: CausalLM | 'copy',
  ) {}

  /** Answers a prompt, and pauses after each token. Only its own time and tensors are counted. */
  async *answer(target: CausalLM, prompt: ChatMessage[]) {
    const pieces = target.stream(prompt, { ...greedy, draft: this.draft });
    let [text, seconds, bytes] = ['', 0, 0];
    for (;;) {
      const [started, before] = [performance.now(), tf.memory().numBytes];
      const { done, value } = await pieces.next();
      seconds += (performance.now() - started) / 1000;
      bytes += tf.memory().numBytes - before;
      this.cacheBytes = Math.max(this.cacheBytes, bytes);
      if (done) break;
      text += value.text;
      this.counts.tokens += Number(value.id !== undefined);
      for (const key of ['passes', 'proposed', 'accepted'] as const) this.counts[key] += value.draft?.[key] ?? 0;
      yield;
    }
    this.seconds.push(seconds);
    this.texts.push(text);
  }
}

/** The rows take turns token by token, so that a machine whose speed drifts treats them alike. */
async function race(target: CausalLM, rows: Row[], [warmUp, ...prompts]: ChatMessage[][]) {
  for (const { draft } of rows) await target.generate(warmUp, { ...greedy, maxTokens: 24, draft });
  for (const prompt of prompts) {
    const running = new Set(rows.map((row) => row.answer(target, prompt)));
    while (running.size > 0) for (const one of running) if ((await one.next()).done) running.delete(one);
  }
  const [plain] = rows;
  const total = ({ seconds }: Row) => seconds.reduce((a, b) => a + b);
  console.log(`${prompts.length} prompts, ${plain.counts.tokens} tokens; times include reading the prompt`);
  for (const row of rows) {
    const { tokens, passes, proposed, accepted } = row.counts;
    const weights = target.parameterCount + (row.draft instanceof CausalLM ? row.draft.parameterCount : 0);
    const each = row.seconds.map((seconds, i) => (plain.seconds[i] / seconds).toFixed(2));
    const figures = [
      `${total(row).toFixed(2)} s`,
      `${(total(plain) / total(row)).toFixed(2)}x (${each.join(' ')})`,
      `${row.texts.filter((text, i) => text === plain.texts[i]).length} texts as plain`,
      `${((4 * weights + row.cacheBytes) / 1e6).toFixed(0)} MB of weights and caches`,
      ...(row.draft ? [`${(tokens / passes).toFixed(2)} tokens a pass`, `${accepted} of ${proposed} accepted`] : []),
    ];
    console.log(`${row.name.padEnd(20)}${figures.join(', ')}`);
  }
}

run(async ([path, folder, task, ...others]) => {
  if (!task) throw new Error('Usage: token-timing.ts MODEL WORK_FOLDER tune|rows|stories|code|summaries [DRAFT...]');
  console.log(`backend ${await useBackend('auto')}`);
  const [target, story] = [await load(path), await load(dataPath('hf-llama-story-656k'))];
  if (task === 'tune') return tune(target, story, folder);
  if (task === 'rows') return timeRows(target);
  const [[, prompts]] = chosenRows(workloads(), [task]);
  const rows = [
    new Row('plain'),
    new Row('copy', 'copy'),
    new Row('story model', story),
    new Row('story model, tuned', await load(join(folder, 'tuned'))),
    new Row('untrained model', new CausalLM({ tokenizer: Tokenizer.bytes(), maxLength: 512 })),
  ];
  for (const other of others) rows.push(new Row(basename(other), await load(other)));
  await race(target, rows, prompts);
});
