/**
 * The long-sequence suite, in which every attention type trains for the same time. Each run has a process of its own and
 * gives quality, time and memory at once, so use an idle machine. Runs are appended to the log, and not repeated.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/long/main.ts TASK LOG [ROW...] [--seeds 0,1,2] [--seconds 20]
 *
 * A ROW is a name from the task's table, or JSON such as '{"attention":"mra"}'. `--validation`, which is for choosing
 * settings, reads no test data.
 */
import { parseArgs } from 'node:util';
import { useBackend } from '../../src';
import { chosenRows, run } from '../command';
import { type Logged, printResult, resultOf } from '../pretrained/jobs';
import { type Measured, measure, type Run } from './measure';
import type { Row } from './task';
import { tasks } from './tasks';

export type Job = Run & { task: string; name: string };
export type Entry = Logged<Job, Measured>;

function lineOf(entries: Entry[], dense?: Entry[]): string {
  const mean = (key: keyof Omit<Entry, 'job' | 'steps'>, some = entries) =>
    some.reduce((sum, entry) => sum + entry[key], 0) / some.length;
  const each = entries.length > 1 ? ` (${entries.map(({ quality }) => quality.toFixed(3)).join(', ')})` : '';
  const speed = dense && dense !== entries ? mean('inferenceSeconds', dense) / mean('inferenceSeconds') : undefined;
  const cells = [
    entries[0].job.name,
    mean('quality').toFixed(3) + each,
    `${mean('trainingSeconds').toFixed(1)} s`,
    entries[0].steps.join(' + '),
    `${(1000 * mean('inferenceSeconds')).toFixed(1)} ms${speed ? ` (${speed.toFixed(1)}x)` : ''}`,
    (mean('peakBytes') / 1e6).toFixed(0),
  ];
  return `| ${cells.join(' | ')} |`;
}

run(async (args) => {
  const [text, on] = [{ type: 'string' }, { type: 'boolean' }] as const;
  const options = { seeds: text, seconds: text, job: text, validation: on };
  const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
  const [name, log, ...words] = positionals;
  if (!Object.hasOwn(tasks, name)) throw new Error(`Name a task: ${Object.keys(tasks).join(', ')}.`);
  const task = tasks[name];
  if (values.job) {
    const job: Job = JSON.parse(values.job);
    await useBackend('native');
    return printResult(job, await measure(task, job));
  }
  if (!log) throw new Error('Name a file for the runs.');

  const own = words.filter((word) => word.startsWith('{')).map((word): [string, Row] => [word, JSON.parse(word)]);
  const rows = chosenRows({ ...task.rows, ...Object.fromEntries(own) }, words);
  const part = values.validation ? 'validation' : 'test';
  const plan = { task: name, part, seconds: Number(values.seconds ?? task.seconds) } as const;
  const results = new Map(rows.map(([row]): [string, Entry[]] => [row, []]));
  // Rows take turns, so that a drift in the machine's speed touches all alike.
  for (const seed of (values.seeds ?? '0').split(',').map(Number)) {
    for (const [rowName, row] of rows) {
      const entry = resultOf<Job, Measured>(__filename, log, { ...plan, name: rowName, row, seed }, name);
      if (entry) results.get(rowName)?.push(entry);
    }
  }
  console.log(`| Attention | ${task.metric} | Training | Steps | Inference | Peak MB |`);
  for (const entries of results.values()) console.log(lineOf(entries, results.get('dense')));
});
