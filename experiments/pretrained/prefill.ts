/**
 * The five sparse prefills by name alone on a pretrained model, beside dense attention, sinks with a window, and
 * truncation. Each reading runs in a process of its own and gives quality, time and memory at once, so use an idle
 * machine. Readings are appended to the log, and those already there are not repeated.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/pretrained/prefill.ts MODEL LOG --length 8192 --documents 4 [ROW...]
 *
 * `--calibration` reads the other book, and `--tasks` plants other facts than the passkeys.
 */
import { parseArgs } from 'node:util';
import { type AttentionChoice, loadModel, useBackend } from '../../src';
import { chosenRows, run } from '../command';
import { type Logged, printResult, resultOf } from './jobs';
import { documentOf, easyKeys, type Part, type TaskName } from './prompts';
import { type Reading, readDocument } from './reading';

/** About what the methods keep. */
const density = 0.3;
/** Left for the question and the sequel. */
const room = 160;

const rows: Record<string, (length: number) => { attention: AttentionChoice; keep?: number }> = {
  dense: () => ({ attention: 'dense' }),
  ...Object.fromEntries(
    (['stem', 'flash-prefill', 'anchor', 'mminference', 'star'] as const).map((name) => [
      name,
      () => ({ attention: name }),
    ]),
  ),
  // The rival gets the methods' dense last queries and dense decoding too.
  window: (length) => {
    const window = 64 * Math.round((length * (1 - Math.sqrt(1 - density))) / 64) - 128;
    return {
      attention: { type: 'mminference', preset: 'paper', pattern: 'tri-shape', sinks: 64, window, lastRows: 64 },
    };
  },
  truncation: () => ({ attention: 'dense', keep: Math.sqrt(density) }),
};

interface Job {
  row: string;
  part: Part;
  length: number;
  tasks: TaskName[];
  index: number;
}
type Entry = Logged<Job, Reading>;

async function measure(path: string, job: Job): Promise<Reading> {
  await useBackend('native');
  const { attention, keep } = rows[job.row](job.length);
  const model = await loadModel(path, { kind: 'CausalLM', attention });
  const count = (text: string) => model.encode(text, false).length;
  const document = documentOf(job.part, job.index, job.length - room, count, job.tasks, easyKeys);
  // Dense attention is at its fastest when it takes the prompt in one piece, with no rests for the event loop.
  return readDocument(model, document, { keep, rests: attention !== 'dense' });
}

const mean = (values: number[]) => values.reduce((a, b) => a + b, 0) / values.length;

function lineOf(entries: Entry[], dense?: Entry[]): string {
  const of = (pick: (entry: Entry) => number, some = entries) => mean(some.map(pick));
  const seconds = of(({ firstSeconds }) => firstSeconds);
  const scores = entries[0].job.tasks.map((task) => {
    const answers = entries.flatMap((entry) => entry.answers.filter((answer) => answer.task === task));
    const loss = mean(answers.map((answer) => answer.loss));
    return `${answers.filter(({ right }) => right).length}/${answers.length} (${loss.toFixed(2)})`;
  });
  const cells = [
    entries[0].job.row,
    `${(100 * of((entry) => entry.density)).toFixed(0)}%`,
    ...scores,
    Math.exp(of(({ sequelLoss }) => sequelLoss)).toFixed(2),
    `${seconds.toFixed(1)} s${dense ? ` (${(of(({ firstSeconds }) => firstSeconds, dense) / seconds).toFixed(2)}x)` : ''}`,
    `${(1000 * of(({ laterSeconds }) => laterSeconds)).toFixed(0)} ms`,
    (Math.max(...entries.map(({ peakBytes }) => peakBytes)) / 1e6).toFixed(0),
    `${Math.max(...entries.map(({ stallSeconds }) => stallSeconds)).toFixed(2)} s`,
  ];
  return `| ${cells.join(' | ')} |`;
}

run(async (args) => {
  const text = { type: 'string' } as const;
  const options = { length: text, documents: text, tasks: text, job: text, calibration: { type: 'boolean' } } as const;
  const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
  const [path, log, ...names] = positionals;
  if (values.job) return printResult(JSON.parse(values.job), await measure(path, JSON.parse(values.job)));
  if (!log) throw new Error('Name the model, and a file for the readings.');

  const readingOf = (job: Job) => resultOf(__filename, log, job, path) as Entry;
  const tasks = (values.tasks ?? 'passkey').split(',') as TaskName[];
  const plan = {
    part: values.calibration ? 'calibration' : 'test',
    length: Number(values.length ?? 8192),
    tasks,
  } as const;
  const results = new Map(chosenRows(rows, names).map(([row]): [string, Entry[]] => [row, []]));
  // Rows take turns, so that a drift in the machine's speed touches all alike.
  for (let index = 0; index < Number(values.documents ?? 4); index++)
    for (const [row, entries] of results) entries.push(readingOf({ row, ...plan, index }));

  const scores = tasks.map((task) => `${task} (loss)`).join(' | ');
  console.log(
    `| Method | Density | ${scores} | Perplexity after | First token | Later token | Peak MB | Longest stall |`,
  );
  for (const entries of results.values()) console.log(lineOf(entries, results.get('dense')));
});
