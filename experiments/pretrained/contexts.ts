/**
 * Keys in a long document, for each context by name alone, beside the full context and three simple rivals.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/pretrained/contexts.ts MODEL LOG [ROW...] [--length 32768] [--documents 1]
 *
 * A context answers all of a document's questions in one batch, and is timed on the first question alone, which needs
 * an idle machine. `--only answers` or `--only times` runs one of the two, and `--only log` neither. `--calibration`
 * reads the other book.
 */
import { parseArgs } from 'node:util';
import { type CausalLM, type GenerateOptions, loadModel, useBackend } from '../../src';
import { copyingHeads } from '../../src/inference/copying';
import { Pace } from '../../src/inference/pace';
import { easyLength } from '../../src/inference/requirements';
import { chosenRows, run } from '../command';
import { bestSentences } from './bm25';
import { printResult, resultOf, timed } from './jobs';
import { documentOf, hardKeys, type Part, type Question, type TaskName } from './prompts';
import { readDocument } from './reading';

type Context = GenerateOptions['context'];

const tasks: TaskName[] = ['passkey', 'several keys'];
const columns = ['passkey', 'hard passkey', 'several keys'];
/** Left for the question and what follows it. */
const room = 160;

/** Plain decoding of this many tokens from the document's end. One reading gives both its answers and its times. */
const plain: Record<string, (model: CausalLM) => number> = {
  full: () => Infinity,
  truncation: ({ config }) => config.maxLength - room,
};

const contexts: Record<string, (model: CausalLM) => Context | Promise<Context>> = {
  ilre: () => 'ilre',
  youra: () => 'youra',
  ltri: () => 'ltri',
  // As many tokens as Ltri-LLM attends to, with none retrieved.
  window: () => ({ type: 'ltri', index: 'dynamic', topBlocks: 0, sinks: 32, blockSize: 32, window: 1536 }),
  bm25: () => undefined,
  'ilre-paper-layer': () => ({ type: 'ilre', layer: 2 }),
  'youra-paper': () => ({ type: 'youra', preset: 'paper' }),
  // The paper's index and positions, with the heads and the window that the name alone gives.
  'ltri-spans': async ({ network, config }) => ({
    type: 'ltri',
    index: 'dynamic',
    window: config.maxLength / 8,
    retrievalHeads: await copyingHeads(network, new Pace()),
  }),
};

interface Job {
  row: string;
  part: Part;
  length: number;
  index: number;
  kind: 'answers' | 'times';
}

interface Result {
  answers?: { task: TaskName; right: boolean; text?: string; kept?: boolean }[];
  firstSeconds?: number;
  laterSeconds?: number;
  stallSeconds?: number;
}

async function measure(path: string, { row, part, length, index, kind }: Job): Promise<Result> {
  await useBackend('native');
  const model = await loadModel(path, { kind: 'CausalLM' });
  const idsOf = (text: string) => [...model.encode(text, false)];
  const document = documentOf(part, index, length, (text) => idsOf(text).length, tasks);
  const whole = idsOf(document.text);
  if (row in plain) return readDocument(model, document, { keep: Math.min(1, plain[row](model) / whole.length) });

  const { questions } = document;
  const promptOf = ({ text }: Question) => {
    if (row !== 'bm25') return [...whole, ...idsOf(text)];
    return idsOf(bestSentences(document.text, text, easyLength(model.config), (some) => idsOf(some).length) + text);
  };
  const options = { context: await contexts[row](model), stopTokens: [] };
  if (kind === 'times') return timed(() => model.stream(promptOf(questions[0]), { ...options, maxTokens: 17 }));
  const maxTokens = Math.max(...questions.map(({ answer }) => idsOf(answer).length));
  const results = await model.generateBatch(questions.map(promptOf), { ...options, maxTokens });
  return {
    answers: results.map(({ text, kept }, i) => ({
      task: questions[i].task,
      right: text.startsWith(questions[i].answer),
      text,
      kept: kept?.passages.some((passage) => passage.text.includes(questions[i].answer)),
    })),
  };
}

run(async (args) => {
  const text = { type: 'string' } as const;
  const options = { length: text, documents: text, only: text, job: text, calibration: { type: 'boolean' } } as const;
  const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
  const [path, log, ...names] = positionals;
  if (values.job) return printResult(JSON.parse(values.job), await measure(path, JSON.parse(values.job)));
  if (!log) throw new Error('Name the model, and a file for the results.');

  const [part, length] = [values.calibration ? 'calibration' : 'test', Number(values.length ?? 32768)] as const;
  const of = (row: string, index: number, kind: Job['kind']) =>
    resultOf<Job, Result>(
      __filename,
      log,
      { row, part, length, index, kind },
      (values.only ?? kind) === kind ? path : undefined,
    );
  console.log(`| Context | ${columns.join(' | ')} | First token | Later token | Peak MB | Longest stall |`);
  for (const [row] of chosenRows({ ...plain, ...contexts }, names)) {
    const times = of(row, 0, 'times');
    const answers = Array.from({ length: Number(values.documents ?? 1) }, (_, index) =>
      index === 0 && row in plain ? times : of(row, index, 'answers'),
    ).flatMap((result, index) => {
      // The questions do not depend on how tokens are counted.
      const { questions } = documentOf(part, index, length, (text) => text.length, tasks);
      const isHard = (i: number) => hardKeys.some((name) => questions[i].fact.includes(name));
      return (result?.answers ?? []).map((one, i) => ({ ...one, column: isHard(i) ? 'hard passkey' : one.task }));
    });
    const scores = columns.map((column) => {
      const own = answers.filter((answer) => answer.column === column);
      const kept = own.some((answer) => 'kept' in answer) ? ` (${own.filter((one) => one.kept).length} kept)` : '';
      return `${own.filter(({ right }) => right).length}/${own.length}${kept}`;
    });
    const { firstSeconds = NaN, laterSeconds = NaN, stallSeconds = NaN, peakBytes = NaN } = times ?? {};
    const cost = [
      `${firstSeconds.toFixed(1)} s`,
      `${(1000 * laterSeconds).toFixed(0)} ms`,
      (peakBytes / 1e6).toFixed(0),
    ];
    console.log(`| ${[row, ...scores, ...cost, `${stallSeconds.toFixed(2)} s`].join(' | ')} |`);
  }
});
