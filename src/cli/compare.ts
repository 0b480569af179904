import { rmdir } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { runComparison } from '../api/compare';
import { readProgress } from '../api/compare/folder';
import { fitKeys, transformerKeys } from '../api/compare/options';
import { habitsOf } from '../data/interactions/habits';
import { withTies } from '../data/interactions/split';
import { attentionTypes, type CompareOptions, type Comparison, useBackend } from '../index';
import type { TrainFlags } from './flags';
import { interruptible } from './interrupt';
import { describeSize, noteReading, readLog } from './log';
import { note, quoted, report, warn } from './output';
import { Settings } from './settings';
import { toSplit } from './tasks/rec';
import { chooseHabits, forcing, leaveOneOut } from './tasks/rec-protocol';
import { describeBackend } from './tasks/task';
import { claimFolder, resumeFolder } from './train';

type CompareFlags = TrainFlags & { lengths?: number[] };

/** What the folder keeps for `--resume`. Paths are absolute. */
type Command = Omit<CompareFlags, 'out' | 'resume' | 'json'> & { file?: string; readsValues?: boolean };

const ownKeys = ['split', 'k', 'evalNegatives', 'includeSeen', 'lengths', 'seed'];

async function savedCommand(folder: string): Promise<Command> {
  const progress = await readProgress(folder);
  if (!progress) throw new Error(`${folder} holds no comparison to resume. To start one there, give --out alone.`);
  if (!progress.command)
    throw new Error(`A program started the comparison in ${folder}. Run that again, or give --out and all the flags.`);
  const saved: Command = progress.command;
  // As in a run's record: without the mark, the log's columns were chosen by their names alone.
  return saved.file === undefined || saved.readsValues ? saved : { detect: 'names', ...saved };
}

function optionsOf(command: Command): CompareOptions {
  const keys = [...transformerKeys, ...fitKeys, ...ownKeys];
  const unknown = Object.keys(command.set ?? {}).find((key) => !keys.includes(key));
  if (unknown !== undefined) {
    throw new Error(
      `--set has no key "${unknown}". A type's own options go in --attention, as in '["dense",{"type":"dense","window":64}]'. The keys: ${keys.toSorted().join(', ')}.`,
    );
  }
  const model = (['SASRec', 'BERT4Rec'] as const).find(
    (kind) => kind.toLowerCase() === (command.model ?? 'sasrec').toLowerCase(),
  );
  if (!model) throw new Error(`--model must be sasrec or bert4rec, but got "${command.model}".`);
  const settings = new Settings(command, keys);
  const { split, ...own } = settings.take(ownKeys);
  const attention = command.attention === 'all' ? Object.keys(attentionTypes) : command.attention;
  return {
    ...own,
    model,
    split: command.ties ? withTies(forcing(toSplit(split) ?? leaveOneOut, command.ties)) : toSplit(split),
    attention: (attention === undefined ? undefined : [attention].flat()) as CompareOptions['attention'],
    transformer: settings.take(transformerKeys),
    fit: settings.take(fitKeys),
  };
}

function summaryLines({ model, data, seed, protocol, k, results, skipped, recommendation }: Comparison): string[] {
  const rows = [
    ['method', 'validation', `test ndcg@${k} (95% interval)`, 'training', 'memory'],
    ...results.map(({ name, validation, test: { ndcg }, training }) => [
      name,
      validation.ndcg.mean.toFixed(4),
      `${ndcg.mean.toFixed(4)} (${ndcg.low.toFixed(4)} to ${ndcg.high.toFixed(4)})`,
      training ? `${training.seconds.toFixed(1)} s` : '',
      training ? `${(training.peakBytes / 1e6).toFixed(1)} MB` : '',
    ]),
  ];
  const widths = rows[0].map((_, i) => Math.max(...rows.map((row) => row[i].length)));
  const padded = (cell: string, i: number) => (i < 3 ? cell.padEnd(widths[i]) : cell.padStart(widths[i]));
  return [
    `${model.kind} on ${data.label}, seed ${seed}, backend ${describeBackend()} (${protocol})`,
    ...rows.map((row) => row.map(padded).join('  ').trimEnd()),
    ...skipped.map(({ name, reason }) => `${name} could not run: ${reason}`),
    `Recommended: ${recommendation.name}. ${recommendation.reason}`,
  ];
}

export async function compare(file: string | undefined, flags: CompareFlags): Promise<void> {
  const { out: named, resume: _, json, ...given } = flags;
  const resume = resumeFolder(flags);
  if (resume && named !== undefined && resolve(named) !== resolve(resume))
    throw new Error('A comparison resumes in its own folder. Give --resume DIR without --out.');
  const saved = resume ? await savedCommand(resume) : {};
  const command: Command = { ...saved, ...given, set: { ...saved.set, ...given.set }, readsValues: true };
  if (file !== undefined) command.file = resolve(file);
  if (typeof command.titles === 'string') command.titles = resolve(command.titles);
  const asked = optionsOf(command);

  await useBackend(command.backend);
  const data = await readLog(command.file, command);
  noteReading(data);
  const { out, created } = await claimFolder('compare', resume ?? named);
  note(`Data: ${command.file === undefined ? 'the built-in synthetic log' : data.label}, ${describeSize(data)}`);
  // A comparison that has begun keeps its protocol.
  const begun = await readProgress(out);
  const kept: Command = begun?.command ?? {};
  const { ties, includeSeen } = begun ? kept : chooseHabits(data, habitsOf(data), { ...asked, ties: command.ties });
  command.ties ??= ties;
  command.includeSeen ??= asked.includeSeen ?? includeSeen;
  const options = optionsOf(command);
  const comparison = await interruptible((signal) => {
    signal.addEventListener('abort', () => note('Stopping and saving. Ctrl-C again exits at once.'));
    return runComparison(data, { ...options, out, signal, progress: true }, command).catch((error) => {
      if (error !== signal.reason) throw error;
    });
  }).finally(() => created && rmdir(out).catch(() => {})); // only an empty folder goes

  if (!comparison) {
    note(`Interrupted, and saved. To go on: longspan compare --resume ${quoted(out)}`);
    report({ json }, { stopped: 'aborted', out }, []);
    return;
  }
  for (const caution of comparison.cautions) if (!data.warnings.includes(caution)) warn(caution);
  report({ json }, { ...comparison, out }, [...summaryLines(comparison), `Report: ${join(out, 'report.html')}`]);
}
